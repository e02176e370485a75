"""Telling whether a user's function still computes what it did when it was compiled.

A version of the function is part of JAX's cache key. While the values that it can read stay the same, so does
the version. If they change, it is traced again, and only another program makes another version.
"""

import contextlib
import itertools
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax
from jax.extend.core import Jaxpr

from jaxrel.model.outer_state import Snapshot, snapshot
from jaxrel.numerics.derivatives import lacks_a_mode
from jaxrel.numerics.programs import program_key

_MOST_VERSIONS = 16  # of one function; an older one is compiled again if it comes back

retracing = jax.make_user_context(default_value=0)
"""Under a new value of this context, JAX traces loop bodies and jitted helpers again too."""
_contexts = itertools.count(1)


class Trace(NamedTuple):
    """One tracing of a function."""

    key: Hashable
    jaxpr: Jaxpr
    n_fields: int
    """How many of the first inputs of the jaxpr are the function's own arrays, and not its arguments."""


class Program(NamedTuple):
    """What is kept of a trace."""

    key: Hashable
    lacks_a_mode: bool

    @classmethod
    def of(cls, trace: Trace) -> "Program":
        return cls(trace.key, lacks_a_mode(trace.jaxpr))


def trace(function: Callable[..., Any], fields: list[Any], arguments: Any) -> Trace:
    closed, result = jax.make_jaxpr(function, return_shape=True)(fields, arguments)
    return Trace((program_key(closed), jax.tree.structure(result)), closed.jaxpr, len(fields))


class Version:
    """Compared by identity."""

    def __init__(self, state: Snapshot, context: int) -> None:
        self.state, self.context = state, context
        self.programs: dict[Hashable, Program | None] = {}
        """By the shapes of the arguments that it has been traced with. None if it cannot be traced alone."""


class _Held(threading.local):
    versions: dict[Hashable, tuple[Version, Any]] | None = None


_held = _Held()


@contextlib.contextmanager
def holding_versions() -> Iterator[None]:
    """Around one call of an estimator, in which each function is looked at only once."""
    before, _held.versions = _held.versions, {}
    try:
        yield
    finally:
        _held.versions = before


class History:
    """The versions of one function, the latest first."""

    def __init__(self, function: Any) -> None:
        self._function, self._parts = function, ()
        self._versions: list[Version] = []
        self._lock = threading.RLock()

    def current(self, parts: Any, retrace: Callable[[Hashable], Trace]) -> Version:
        """The version as of now.

        Args:
            parts: the objects that the function is made of now. They equal the first ones, but may be others.
            retrace: traces the function for a key of `Version.programs`.
        """
        if (held := _held.versions) is None:
            return self._look(parts, retrace)
        key = self, *map(id, parts)
        if key not in held:
            held[key] = (
                self._look(parts, retrace),
                parts,
            )  # the parts are kept, so that their ids stay their own
        return held[key][0]

    def _look(self, parts: Any, retrace: Callable[[Hashable], Trace]) -> Version:
        with self._lock:
            self._parts = parts
            if self._versions and (state := self._versions[0].state).is_recent and state.costly:
                return self._versions[0]
            state = self._snapshot()
            version = self._by_state(state, retrace) or self._by_program(state, retrace)
            self._versions = [version, *(v for v in self._versions if v is not version)][:_MOST_VERSIONS]
            return version

    def _snapshot(self) -> Snapshot:
        return snapshot(self._function, self._parts, self._versions[0].state if self._versions else None)

    def _by_state(self, state: Snapshot, retrace: Callable[[Hashable], Trace]) -> Version | None:
        for version in self._versions:
            if version.state.values != state.values:
                continue
            if state.complete or version.state.is_recent or not any(version.programs.values()):
                version.state = state
                return version
            if _matches(version, retrace, next(_contexts) if state.cached_by_jax else version.context, {}):
                version.state = self._snapshot()
                return version
        return None

    def _by_program(self, state: Snapshot, retrace: Callable[[Hashable], Trace]) -> Version:
        context = next(_contexts) if self._versions and state.cached_by_jax else 0
        keys: dict[Hashable, Hashable] = {}
        same = (version for version in self._versions if _matches(version, retrace, context, keys))
        version = next(same, None) or Version(state, context)
        version.state = self._snapshot() if keys else state  # it may count its own calls
        return version

    def note_call(self, version: Version) -> None:
        """Accept what the function has just changed itself, such as a count of its calls."""
        with self._lock:
            version.state = self._snapshot()


def _matches(
    version: Version, retrace: Callable[[Hashable], Trace], context: int, keys: dict[Hashable, Hashable]
) -> bool:
    """Whether the function traces as this version did. `keys` keeps the traces for the next comparison."""
    programs = list(version.programs.items())
    for shapes, program in programs:
        if shapes not in keys:
            try:
                with jax.core.eval_context(), retracing(context):
                    keys[shapes] = retrace(shapes).key
            except Exception:  # the call that follows raises it again, with an explanation
                keys[shapes] = None
        if program is None or keys[shapes] != program.key:
            return False
    return bool(programs)
