"""What a function can read besides its arguments: globals, closures, attributes and the contents of containers.

JAX freezes those values into compiled code. A snapshot of them shows cheaply that nothing has changed. It errs
on the side of seeing a change; `versions` then traces the function to learn whether the change matters.
"""

import collections
import dis
import functools
import inspect
import itertools
import random
import sys
import sysconfig
import types
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxrel.numerics.programs import checksum

_MOST_OBJECTS = 2000  # beyond this, tracing the function is the cheaper way to know
_MOST_AFTER_TOO_MANY = 200  # a walk that was cut short is likely to be so again, and need not go as far
_CHEAP_OBJECTS, _CHEAP_BYTES = 100, 2**16  # a snapshot within both takes under about 0.1 ms

_PLAIN = frozenset({int, bool, str, bytes, range, type(None), type(...)})
# The functions of these packages depend on their arguments alone, but for those named in _READERS.
_STATELESS = frozenset(
    {
        "jax",
        "jaxlib",
        "jaxrel",
        "equinox",
        "numpy",
        "scipy",
        "ml_dtypes",
        "builtins",
        "math",
        "cmath",
        "typing",
    }
    | {
        "operator",
        "_operator",
        "functools",
        "itertools",
        "collections",
        "dataclasses",
        "abc",
        "types",
        "enum",
    }
)
_READERS = frozenset(
    {"open", "load", "loadtxt", "genfromtxt", "fromfile", "loadmat", "memmap", "eval", "exec", "globals"}
)
# JAX keeps the traces of the functions that are passed to these.
_CACHING = frozenset(
    {"scan", "cond", "switch", "while_loop", "fori_loop", "piecewise", "odeint", "closure_convert"}
    | {"jit", "filter_jit", "checkpoint", "remat", "filter_checkpoint", "custom_root", "custom_linear_solve"}
)
_CONSTRUCTORS = frozenset({"__init__", "__new__"})
# Python and dataclasses add these to a class, and no margin comes out of them.
_BOOKKEEPING = frozenset(
    {"__repr__", "__eq__", "__hash__", "__setattr__", "__delattr__", "__annotate_func__"}
)
_LIBRARIES = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_GENERATORS = (np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random)

_looks = itertools.count()
_look = next(_looks)


def look_again() -> None:
    """Mark a moment since which the user's code has run. A costly snapshot is taken once for each."""
    global _look
    _look = next(_looks)


class CalledAtRunTime:
    """Base of objects whose state is not frozen into compiled code, and need not be watched."""


class Same:
    """Compares an object by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and other.value is self.value


class Snapshot(NamedTuple):
    values: tuple[Hashable, ...]
    complete: bool
    """False if the function may read something that is not among the values, such as a file."""
    cached_by_jax: bool
    """Whether JAX may hold a trace of some part of the function."""
    generators: tuple[Any, ...]
    """The random generators within reach."""
    costly: bool
    cut_short: bool
    """True if there were too many objects to visit."""
    look: int

    @property
    def is_recent(self) -> bool:
        return self.look == _look


def snapshot(function: Any, parts: tuple[Any, ...] = (), last: Snapshot | None = None) -> Snapshot:
    """Of a function, and of further objects that it is made of. `last` is the one before, if there is one."""
    home = function.func if isinstance(function, functools.partial) else function
    walk = _Walk(_package(home.__func__ if isinstance(home, types.MethodType) else home))
    brief = last is not None and last.cut_short
    cut_short = not walk.run([*parts, function], _MOST_AFTER_TOO_MANY if brief else _MOST_OBJECTS)
    return Snapshot(
        values=tuple(walk.values),
        complete=walk.complete and not cut_short,
        cached_by_jax=walk.cached or (cut_short and last is not None and last.cached_by_jax),
        generators=tuple(walk.generators),
        costly=len(walk.values) > _CHEAP_OBJECTS or walk.bytes > _CHEAP_BYTES,
        cut_short=cut_short,
        look=_look,
    )


class _Names(NamedTuple):
    globals: tuple[str, ...]
    all: frozenset[str]
    imports: frozenset[str]


@functools.lru_cache(maxsize=4096)
def _names(code: types.CodeType) -> _Names:
    """The names that a function uses, with the functions defined inside it."""
    steps = list(dis.get_instructions(code))
    inner = [_names(constant) for constant in code.co_consts if isinstance(constant, types.CodeType)]
    read = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    imports = {step.argval.partition(".")[0] for step in steps if step.opname == "IMPORT_NAME"}
    return _Names(
        tuple(sorted(read.union(*(names.globals for names in inner)))),
        frozenset(code.co_names).union(*(names.all for names in inner)),
        frozenset(imports).union(*(names.imports for names in inner)),
    )


def _package(value: Any) -> str:
    if isinstance(value, types.ModuleType):
        return value.__name__.partition(".")[0]
    if isinstance(value, types.FunctionType):  # functools.wraps copies __module__ from another function
        return str(value.__globals__.get("__name__", "")).partition(".")[0]
    owner = value if isinstance(value, type | types.BuiltinFunctionType) else type(value)
    return str(owner.__module__ or "").partition(".")[0]


@functools.lru_cache(maxsize=1024)
def _is_installed(package: str) -> bool:
    path = getattr(sys.modules.get(package), "__file__", None) or ""
    return package != "__main__" and (package in sys.builtin_module_names or path.startswith(_LIBRARIES))


class _Walk:
    """Visits all that is within reach of a function. The user's code is followed, and libraries are not."""

    def __init__(self, home: str) -> None:
        self.home = home
        self.values: list[Any] = []
        self.generators: list[Any] = []
        self.complete, self.cached, self.bytes = True, False, 0
        self._seen: dict[int, Any] = {}
        self._classes: set[type] = set()
        self._names: set[str] = set()
        self._modules: dict[types.ModuleType, set[str]] = {}
        """The user's modules, with those of their attributes that have been followed."""

    def run(self, roots: list[Any], most: int) -> bool:
        """Visit up to `most` objects, and return whether those were all.

        The nearest come first, and long containers last, so that data cannot crowd out the code.
        """
        waiting = collections.deque(roots)
        long: list[list[Any]] = []
        while len(self.values) < most:
            if not waiting:
                waiting.extend(self._module_attributes() or (long.pop() if long else ()))
                if not waiting:
                    return True
            value = waiting.popleft()
            if type(value) in _PLAIN:
                self.values.append((type(value), value))
            elif issubclass(type(value), float | complex | np.generic | slice):
                self.values.append(repr(value))
            elif id(value) in self._seen:
                self.values.append(self._seen[id(value)][0])
            else:
                self._seen[id(value)] = len(self.values), value  # holding it keeps its id from being reused
                held = list(itertools.islice(self._visit(value), most))
                if len(held) > _CHEAP_OBJECTS:
                    long.append(held)
                else:
                    waiting.extend(held)
        return False

    def _module_attributes(self) -> list[Any]:
        """Of the user's modules, the attributes that some function names and that have not been followed."""
        attributes = []
        for module, followed in self._modules.items():
            self.complete &= self._names.isdisjoint({"getattr", "vars", "__dict__"})
            names = sorted((self._names & vars(module).keys()) - followed)
            followed.update(names)
            attributes += [vars(module)[name] for name in names]
        return attributes

    def _is_library(self, value: Any) -> bool:
        """Whether the value's code is not the user's. Unless it is known to have no state, that leaves doubt."""
        package = _package(value)
        if package in _STATELESS:
            return True
        foreign = package != self.home and _is_installed(package)
        self.complete &= not foreign
        return foreign

    def _visit(self, value: Any) -> Iterable[Any]:
        """Record a value, and return those that it holds."""
        if isinstance(value, eqx.Module):  # first, since every other test of its type is slow
            self.values.append(type(value))
            return [*self._methods(type(value)), *vars(value).values()]
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            self.values.append(checksum(value))
            self.bytes += value.nbytes
            return [value.mask] if isinstance(value, np.ma.MaskedArray) else ()
        if isinstance(value, tuple | list | set | frozenset | dict):
            self.values.append((type(value), len(value)))
            items = itertools.chain.from_iterable(value.items()) if isinstance(value, dict) else value
            own = [getattr(value, name, None) for name in ("__dict__", "default_factory")]
            return itertools.chain(self._methods(type(value)), filter(None, own), items)
        if isinstance(value, types.FunctionType):
            self.values.append(Same(value.__code__))
            return self._function(value)
        if isinstance(value, type | types.ModuleType | jax.Array | CalledAtRunTime | np.dtype):
            self.values.append(Same(value))
            if isinstance(value, types.ModuleType) and not self._is_library(value):
                self._modules[value] = set()
            return self._class(value) if isinstance(value, type) else ()
        self.values.append(type(value))
        if isinstance(value, _GENERATORS):
            self.generators.append(value)
            return ()
        return self._object(value)

    def _function(self, function: types.FunctionType) -> list[Any]:
        held: list[Any] = [function.__defaults__, function.__kwdefaults__, vars(function) or None]
        for cell in function.__closure__ or ():
            try:
                held.append(cell.cell_contents)
            except ValueError:  # not assigned yet
                held.append(...)
        if self._is_library(function):
            self.complete &= function.__name__ not in _READERS
            # This sees `from jax.lax import scan as loop`, and the wrapper that `jax.checkpoint(f)` returns.
            self.cached |= function.__code__.co_qualname.partition(".")[0] in _CACHING
            self.cached |= function.__name__ in _CACHING
            return held
        names = _names(function.__code__)
        self.complete &= names.all.isdisjoint(_READERS) and names.imports <= _STATELESS
        self.cached |= not names.all.isdisjoint(_CACHING)
        self._names |= names.all
        return held + [function.__globals__.get(name) for name in names.globals]

    def _class(self, kind: type) -> list[Any]:
        """What a class holds that the function may also call, to make an object."""
        own = [vars(base) for base in kind.__mro__ if not self._is_library(base)]
        constructors = [members[name] for members in own for name in _CONSTRUCTORS if name in members]
        return self._methods(kind) + constructors

    def _methods(self, kind: type) -> list[Any]:
        """What a class holds for an object that exists. Its constructor has run, and may well read a file."""
        new = [base for base in kind.__mro__ if base not in self._classes]
        self._classes.update(new)
        own = (vars(base).items() for base in new if not self._is_library(base))
        return [value for members in own for name, value in members if _may_be_read(name, value)]

    def _object(self, value: Any) -> list[Any]:
        if isinstance(value, types.MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, functools.partial):
            return [value.func, value.args, value.keywords]
        if isinstance(value, property):
            return [value.fget]
        if isinstance(value, staticmethod | classmethod):
            return [value.__func__]
        if isinstance(value, types.BuiltinFunctionType | np.ufunc):
            self._is_library(value)
            self.values.append(value.__name__)
            owner = getattr(value, "__self__", None)
            return [] if isinstance(owner, types.ModuleType) else [owner]
        if _package(value) in ("jax", "jaxlib") and callable(value):
            self.values.append(Same(value))
            inner = getattr(value, "__wrapped__", None)
            if inner is None or (_package(inner) in _STATELESS and inner.__module__.startswith("jax.")):
                return []
            self.cached = True
            return [inner]
        if self._is_library(value) and not hasattr(value, "__dict__"):
            self.complete = False  # its state is not in Python
        slots = (member for kind in type(value).__mro__ for member in vars(kind).values())
        own = [] if _package(value) in _STATELESS else _slot_values(value, slots)
        attributes: Mapping[str, Any] | None = getattr(value, "__dict__", None)
        return [*self._methods(type(value)), attributes, *own]


def _may_be_read(name: str, value: Any) -> bool:
    """False for a constructor, and for the members that Python and dataclasses add to a class."""
    if name.startswith("__"):
        return isinstance(value, types.FunctionType) and name not in _CONSTRUCTORS | _BOOKKEEPING
    is_slot = inspect.isdatadescriptor(value) and not hasattr(value, "__dict__")
    return isinstance(value, property) or not (name.startswith("_abc") or is_slot)


def _slot_values(value: Any, members: Iterable[Any]) -> list[Any]:
    return [getattr(value, m.__name__, None) for m in members if isinstance(m, types.MemberDescriptorType)]
