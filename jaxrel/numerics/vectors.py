"""A short vector that can be held whole, or as separate numbers."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxrel.numerics.host import (
    on_host,
    xp,
)

SHORT = 12


@jax.tree_util.register_pytree_node_class
class Vector:
    """Under vmap, a whole vector becomes a (batch, size) array, across which XLA does not vectorise.

    Separate numbers become one contiguous array each. That runs several times as fast in a large batch,
    and takes longer to compile. A whole vector may also be a batch of them, as the columns of one array.
    """

    def __init__(self, parts: Any) -> None:
        self.parts = tuple(parts)

    @classmethod
    def of(cls, array: Array, separate: bool) -> "Vector":
        return cls(xp.unstack(array) if separate else [array])

    def tree_flatten(self) -> tuple[tuple[Any, ...], None]:
        return self.parts, None

    @classmethod
    def tree_unflatten(cls, _: None, parts: Any) -> "Vector":
        return cls(parts)

    @property
    def array(self) -> Array:
        return self.parts[0] if self.parts[0].ndim else xp.stack(self.parts)

    def _with(self, combine: Callable[[Any, Any], Array], other: Any) -> "Vector":
        others = other.parts if isinstance(other, Vector) else [other] * len(self.parts)
        return Vector(map(combine, self.parts, others))

    def __add__(self, other: Any) -> "Vector":
        return self._with(operator.add, other)

    def __sub__(self, other: Any) -> "Vector":
        return self._with(operator.sub, other)

    def __mul__(self, other: Any) -> "Vector":
        return self._with(operator.mul, other)

    def __abs__(self) -> "Vector":
        return Vector(map(xp.abs, self.parts))

    def sum(self) -> Array:
        first = self.parts[0]
        if on_host() or (first.ndim and len(first) > SHORT):
            return first.sum(axis=0)
        # Written out, a short sum fuses with its neighbours.
        return functools.reduce(operator.add, xp.unstack(first) if first.ndim else self.parts)

    def __matmul__(self, other: "Vector") -> Array:
        return (self * other).sum()
