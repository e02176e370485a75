"""What a function can read besides its arguments: globals, closures, attributes and the contents of containers.

JAX freezes those values into compiled code. A snapshot of them shows cheaply that nothing has changed. It errs
on the side of seeing a change; `versions` then traces the function to learn whether the change matters.
"""

import dis
import enum
import functools
import inspect
import itertools
import random
import sys
import sysconfig
import types
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrel.numerics.programs import checksum

_MOST_OBJECTS = 2000  # beyond this, tracing the function is the cheaper way to know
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
    | {"operator", "_operator", "functools", "itertools", "collections", "dataclasses", "abc", "types"}
)
_READERS = frozenset(
    {"open", "load", "loadtxt", "genfromtxt", "fromfile", "loadmat", "memmap", "eval", "exec", "globals"}
)
# JAX keeps the traces of the functions that are passed to these.
_CACHING = frozenset({"scan", "cond", "switch", "while_loop", "fori_loop", "checkpoint", "odeint", "jit"})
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
    look: int

    @property
    def is_recent(self) -> bool:
        return self.look == _look


def snapshot(function: Any, parts: tuple[Any, ...] = ()) -> Snapshot:
    """Of a function, and of further objects that it is made of."""
    home = function.func if isinstance(function, functools.partial) else function
    walk = _Walk(_package(home.__func__ if isinstance(home, types.MethodType) else home))
    walk.run([*parts, function])
    costly = len(walk.values) > _CHEAP_OBJECTS or walk.bytes > _CHEAP_BYTES
    return Snapshot(tuple(walk.values), walk.complete, walk.cached, tuple(walk.generators), costly, _look)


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

    def run(self, waiting: list[Any]) -> None:
        while waiting and len(self.values) < _MOST_OBJECTS:
            value = waiting.pop()
            if type(value) in _PLAIN:
                self.values.append((type(value), value))
            elif isinstance(value, float | complex | np.generic | slice):
                self.values.append(repr(value))
            elif id(value) in self._seen:
                self.values.append(self._seen[id(value)][0])
            else:
                self._seen[id(value)] = len(self.values), value  # holding it keeps its id from being reused
                waiting.extend(itertools.islice(self._visit(value), _MOST_OBJECTS))
        self.complete &= not waiting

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
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            self.values.append(checksum(value))
            self.bytes += value.nbytes
            return ()
        if isinstance(value, tuple | list | set | frozenset | dict):
            self.values.append((type(value), len(value)))
            items = itertools.chain.from_iterable(value.items()) if isinstance(value, dict) else value
            return itertools.chain([type(value), getattr(value, "__dict__", None)], items)
        if isinstance(value, types.FunctionType):
            self.values.append(Same(value.__code__))
            return self._function(value)
        if isinstance(value, type | types.ModuleType | jax.Array | CalledAtRunTime | enum.Enum | np.dtype):
            self.values.append(Same(value))
            if isinstance(value, types.ModuleType):  # the function that names it follows its attributes
                self._is_library(value)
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
            return held
        names = _names(function.__code__)
        self.complete &= names.all.isdisjoint(_READERS) and names.imports <= _STATELESS
        self.cached |= not names.all.isdisjoint(_CACHING)
        held += [function.__globals__.get(name) for name in names.globals]
        modules = [value for value in held if isinstance(value, types.ModuleType)]
        for module in modules:
            if not self._is_library(module):
                self.complete &= "getattr" not in names.all
                attributes = [vars(module)[name] for name in sorted(names.all & vars(module).keys())]
                modules += [a for a in attributes if isinstance(a, types.ModuleType) and a not in modules]
                held += attributes
        return held

    def _class(self, kind: type) -> list[Any]:
        if self._is_library(kind):
            return []
        own = vars(kind).items()
        return [
            *kind.__bases__,
            *(value for name, value in own if _may_be_read(name, value)),
        ]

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
        if any(isinstance(a, types.ModuleType) for a in (attributes or {}).values()):
            self.complete = False
        return [type(value), attributes, *own]


def _may_be_read(name: str, value: Any) -> bool:
    """False for the members that Python and dataclasses add to a class."""
    if name.startswith("__"):
        return isinstance(value, types.FunctionType) and name in ("__call__", "__getitem__", "__getattr__")
    return (not name.startswith("_abc") and not inspect.isdatadescriptor(value)) or isinstance(
        value, property
    )


def _slot_values(value: Any, members: Iterable[Any]) -> list[Any]:
    return [getattr(value, m.__name__, None) for m in members if isinstance(m, types.MemberDescriptorType)]
