"""Arrays of a few long rows, for code that runs both in NumPy and compiled. The last axis is the long one."""

import functools
import operator
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.pipelines.burst import Values, array_module


def take(table: Values, index: Values) -> Values:
    """Rows of a table, with no check of bounds or sign."""
    if array_module(table, index) is np:
        return table.take(index, axis=0)
    return table.at[index.astype(jnp.uint32)].get(mode="promise_in_bounds")


def rows_from(table: Array, first: Array | int, count: int) -> Array:
    """`table[first : first + count]`, where `first` is traced and not negative."""
    return lax.dynamic_slice_in_dim(table, first, count, allow_negative_indices=False)


def stack(rows: Sequence[Values]) -> Values:
    """`np.stack`, which takes numbers too. Compiled, it selects: XLA does not vectorise a concatenation."""
    if array_module(*rows) is np:
        shape = np.broadcast_shapes(*map(np.shape, rows))
        stacked = np.empty((len(rows), *shape), np.result_type(*rows))
        for i, row in enumerate(rows):
            stacked[i] = row
        return stacked
    place = np.arange(len(rows)).reshape(-1, *[1] * max(map(np.ndim, rows)))
    return functools.reduce(
        lambda whole, i: jnp.where(place == i, rows[i], whole), range(1, len(rows)), rows[0]
    )


def dot(a: Values, b: Values) -> Values:
    """Over the last axis but one, and always in the same order, however long the rows."""
    if array_module(a, b) is not np:
        products = map(operator.mul, jnp.unstack(a, axis=-2), jnp.unstack(b, axis=-2))
        return functools.reduce(operator.add, products)
    product = a * b
    return np.cumsum(product, axis=-2)[..., -1, :] if product.shape[-1] == 1 else product.sum(axis=-2)


def squared_length(points: np.ndarray) -> np.ndarray:
    """Over the last axis but one."""
    points = np.ascontiguousarray(points)
    return dot(points, points)
