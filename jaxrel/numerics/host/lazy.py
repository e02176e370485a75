"""JAX functions that run on the host until compiling them has become worth while.

Such a function is ordinary JAX code, with any loops and branches. It is traced once, and its jaxpr is evaluated in
NumPy, which gives a first answer about three times as soon as XLA would. Code written with `xp` is quicker still,
since it is not even traced.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from jaxrel.numerics.host.context import leaving_host, on_host
from jaxrel.numerics.host.loops import Allowance, TooLong, allowing
from jaxrel.numerics.host.program import Listing
from jaxrel.numerics.programs import calls_black_box, count_operations
from jaxrel.numerics.tracing import is_traced, lean_jit, quick_jit, tuned_jit

Function = TypeVar("Function", bound=Callable[..., Any])
Value = TypeVar("Value")

# XLA takes about this long for any program, and for each of its operations.
_SECONDS_TO_COMPILE = 0.04
_SECONDS_FOR_EACH: dict[Any, float] = {quick_jit: 5e-4, lean_jit: 1e-3, tuned_jit: 2.5e-3}
USUAL_PATIENCE = 0.5
"""The work that the host may do for a function, as a multiple of the time that compiling it would take."""


def kind_of(leaf: Any) -> tuple[Any, ...]:
    """The shape, the type of number, and whether that is weak: all that a trace knows of an array."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.shape, leaf.dtype, False
    kind = jax.typeof(leaf)
    return kind.shape, kind.dtype, kind.weak_type


class Traced:
    """A function's jaxpr for one structure of arguments, whose leaves are of these kinds."""

    def __init__(self, function: Callable[..., Any], structure: Any, kinds: tuple[Any, ...]) -> None:
        def flat(*leaves: Any) -> Any:
            return function(*jax.tree.unflatten(structure, leaves))

        like = [jax.ShapeDtypeStruct(shape, dtype, weak_type=weak) for shape, dtype, weak in kinds]
        self.closed, result = jax.make_jaxpr(flat, return_shape=True)(*like)
        self.result_structure = jax.tree.structure(result)

    def evaluate(self, *leaves: Any) -> list[Any]:
        """The jaxpr as a JAX function."""
        return jax.core.eval_jaxpr(self.closed.jaxpr, self.closed.consts, *leaves)


class Lazy(Traced):
    """A jaxpr with the work that the host may still do for it. With a black box, that has no limit."""

    def __init__(self, jit: Callable[..., Any], *traced: Any, patience: float = USUAL_PATIENCE) -> None:
        super().__init__(*traced)
        seconds = _SECONDS_TO_COMPILE + _SECONDS_FOR_EACH[jit] * count_operations(self.closed.jaxpr)
        unlimited = calls_black_box(self.closed.jaxpr)
        self._allowance: Allowance | None = Allowance(np.inf if unlimited else patience * seconds)

    def try_host(self, work: Callable[[], Value], least_seconds: float = 0.0) -> Value | None:
        """What `work` returns; or None, from the first time that it takes more than is left."""
        if (allowance := self._allowance) is None:
            return None
        try:
            allowance.require(least_seconds)
            with allowing(allowance), np.errstate(all="ignore"):
                return work()
        except TooLong:
            self._allowance = None
            return None


class _Call(Lazy):
    def __init__(self, jit: Callable[..., Any], *traced: Any) -> None:
        super().__init__(jit, *traced)
        self.compiled = jit(self.evaluate)

    @functools.cached_property
    def _listing(self) -> Listing:
        count = len(self.closed.in_avals)
        return Listing(self.closed, count, [False] * count, width=1)

    def on_host(self, leaves: Sequence[Any]) -> list[Any] | None:
        return self.try_host(lambda: self._listing.results(leaves))


@functools.lru_cache(maxsize=512)
def _call(jit: Any, function: Any, settings: tuple[tuple[str, Any], ...], *arguments: Any) -> _Call:
    return _Call(jit, functools.partial(function, **dict(settings)), *arguments)


def _find(jit: Any, function: Any, arguments: Any, settings: dict[str, Any]) -> tuple[_Call, list[Any]]:
    leaves, structure = jax.tree.flatten(arguments)
    return _call(jit, function, tuple(settings.items()), structure, tuple(map(kind_of, leaves))), leaves


def interpreted(function: Function) -> Function:
    """For a JAX function that a method calls: on the host it takes and gives NumPy arrays, and elsewhere it is itself.

    Its arguments are pytrees of arrays, and its keywords are static settings.
    """

    @functools.wraps(function)
    def call(*arguments: Any, **settings: Any) -> Any:
        if not on_host():
            return function(*arguments, **settings)
        found, leaves = _find(lean_jit, function, arguments, settings)
        if (results := found.on_host(leaves)) is None:
            results = jax.device_get(found.compiled(*leaves))
        return jax.tree.unflatten(found.result_structure, results)

    return call  # type: ignore[return-value]


def lazy_jit(function: Function, jit: Callable[..., Any] = lean_jit) -> Function:
    """`jit`, but the first plain calls are not compiled. The function's keyword-only arguments are static."""
    code = function.__code__
    static = code.co_varnames[code.co_argcount : code.co_argcount + code.co_kwonlyargcount]
    inner = jax.jit(function, static_argnames=static)  # which keeps one trace for both routes

    @functools.wraps(function)
    def call(*arguments: Any, **settings: Any) -> Any:
        if is_traced() or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            return inner(*arguments, **settings)
        found, leaves = _find(jit, inner, arguments, settings)
        if (results := found.on_host(leaves)) is not None:
            return jax.tree.unflatten(found.result_structure, jax.device_put(list(map(np.asarray, results))))
        with leaving_host():
            return jax.tree.unflatten(found.result_structure, found.compiled(*leaves))

    return call  # type: ignore[return-value]
