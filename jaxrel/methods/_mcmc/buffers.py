"""Telling XLA which arrays to keep in memory, and to write into them in place. No value is changed."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrel.numerics.host import arrays, on_host, xp
from jaxrel.numerics.random import Stream
from jaxrel.numerics.special import by_platform

_BLOCKS = 8


def computed_once(x: Array) -> Array:
    """`x`, worked out once. On a CPU XLA repeats cheap arithmetic in each of its users, but never a quotient."""
    return by_platform(x, cpu=lambda x: x / xp.where(xp.isnan(x), 2.0, 1.0), default=lambda x: x)


class StoringStream(Stream):
    """A stream whose words are made once under `chain_jit`. XLA would make one again for each normal of a pair."""

    def fold(self, label: ArrayLike) -> "StoringStream":
        return StoringStream(*super().fold(label))

    def bits(self, counter: ArrayLike) -> Array:
        return by_platform(super().bits(counter), cpu=lax.optimization_barrier, default=lambda x: x)


def with_row(rows: Array, index: Any, row: Array) -> Array:
    """`rows` with `row` at `index` of its last axis but one. Unlike `arrays.put` it spends nothing on bounds."""
    if on_host():
        return arrays.put(rows, (..., index, slice(None)), row)
    return lax.dynamic_update_index_in_dim(rows, row, index, rows.ndim - 2, allow_negative_indices=False)


def leading_columns(columns: Callable[[Array], Any], count: Array, size: int) -> Any:
    """`columns(arange(size))`, a pytree of arrays that are known to be NaN from column `count` on.

    Compiled for a CPU, it works in blocks and leaves out those that are all NaN. A GPU would wait for each.
    """
    if on_host() or jax.default_backend() != "cpu":
        return columns(xp.arange(size))
    width = -(-size // _BLOCKS)
    block = jax.jit(lambda i: columns(i * width + xp.arange(width)))  # so that it is traced once

    def add(i: Array, blocks: Any) -> Any:
        return jax.tree.map(lambda rows, row: with_row(rows, i, row), blocks, block(i))

    shapes = jax.eval_shape(block, xp.int64(0))
    empty = jax.tree.map(lambda x: xp.full((*x.shape[:-1], _BLOCKS, width), xp.nan, x.dtype), shapes)
    blocks = lax.fori_loop(xp.int64(0), -(-count // width), add, empty)
    return jax.tree.map(lambda x: x.reshape(*x.shape[:-2], _BLOCKS * width)[..., :size], blocks)
