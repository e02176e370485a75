"""A user's function as a pytree, so that compiled code is reused exactly when that is safe."""

import contextlib
import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from jaxrel.model.outer_state import Same, look_again
from jaxrel.model.versions import History, Program, Trace, Version, retracing, trace
from jaxrel.numerics.tracing import is_traced


def _is_data(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | float) or (
        isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "biuf"
    )


def _hashable(value: Any) -> Any:
    try:
        hash(value)
    except TypeError:
        return Same(value)
    return value


class _Skeleton(NamedTuple):
    """A function without the floats and arrays that are traced."""

    structure: Any
    is_data: tuple[bool, ...]
    fixed: tuple[Any, ...]

    def filled(self, data: Any) -> Any:
        sources = iter(leaf.value if isinstance(leaf, Same) else leaf for leaf in self.fixed), iter(data)
        return jax.tree.unflatten(self.structure, [next(sources[flag]) for flag in self.is_data])


@functools.lru_cache(maxsize=1024)
def _history(kind: str, skeleton: _Skeleton) -> History:
    """One for each kind of wrapper, since each traces the function in its own way."""
    blank = skeleton.filled([0.0] * sum(skeleton.is_data))
    # A function that is wrapped again inside this one has its own history, and its version is in the skeleton.
    is_wrapped = lambda node: isinstance(node, Compiled)
    return History(jax.tree.map(lambda node: 0.0 if is_wrapped(node) else node, blank, is_leaf=is_wrapped))


@jax.tree_util.register_pytree_node_class
class Compiled:
    """Carries a function into jit. The floats and arrays of an Equinox module or a `Partial` are traced.

    Whatever else the function reads is frozen by JAX, so it is compiled again if that changes its program.
    """

    _is_data: tuple[bool, ...] | None = None

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        look_again()

    def tree_flatten(self) -> tuple[list[Any], tuple[_Skeleton, Version]]:
        leaves, structure = jax.tree.flatten(self.function)
        flags = self._is_data or tuple(_is_data(leaf) for leaf in leaves)
        fixed = tuple(_hashable(leaf) for leaf, flag in zip(leaves, flags, strict=True) if not flag)
        skeleton = _Skeleton(structure, flags, fixed)
        version = _history(type(self).__name__, skeleton).current(
            fixed, functools.partial(self._trace, skeleton)
        )
        return [leaf for leaf, flag in zip(leaves, flags, strict=True) if flag], (skeleton, version)

    @classmethod
    def tree_unflatten(cls, static: tuple[_Skeleton, Any], data: Any) -> Self:
        new = object.__new__(cls)
        new.function = static[0].filled(data)
        # JAX fills pytrees with placeholders such as axis numbers, which must flatten the same way again.
        if all(jax.tree_util.all_leaves([leaf]) for leaf in data):
            new._is_data = static[0].is_data
        return new

    def __call__(self, *arguments: Any) -> Any:
        with self._watched(*arguments):
            return self._apply(*arguments)

    def _apply(self, *arguments: Any) -> Any:
        return self.function(*arguments)

    def _examine(self, trace: Callable[[], Trace]) -> Program | None:
        """The function's program, when it is first called with arguments of some shapes."""
        try:
            return Program.of(trace())
        except Exception:  # the call itself raises whatever matters
            return None

    @classmethod
    def _trace(cls, skeleton: _Skeleton, shapes: Any) -> Trace:
        def call(data: list[Any], arguments: tuple[Any, ...]) -> Any:
            return cls.tree_unflatten((skeleton, None), data)._apply(*arguments)

        return trace(call, *jax.tree.unflatten(*shapes))

    @contextlib.contextmanager
    def _watched(self, *arguments: Any) -> Iterator[Program | None]:
        """Around a call. If it is being traced, remember its program, to know later whether that has changed."""
        if not is_traced():
            yield None
            return
        data, (skeleton, version) = self.tree_flatten()
        shapes = _shapes((data, arguments))
        with retracing(version.context) if version.context else contextlib.nullcontext():
            if shapes not in version.programs:
                version.programs[shapes] = self._examine(functools.partial(self._trace, skeleton, shapes))
                _history(type(self).__name__, skeleton).note_call(version)
            yield version.programs[shapes]
        _history(type(self).__name__, skeleton).note_call(version)


def _shapes(tree: Any) -> Hashable:
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(jax.ShapeDtypeStruct(kind.shape, kind.dtype) for kind in map(jax.typeof, leaves))
