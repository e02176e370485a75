"""Averaging independent batches of an estimator until their scatter is small enough."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax


class Goal(NamedTuple):
    """When to stop. The counts are of samples, and are rounded up to whole batches."""

    target_cov: Any
    least: Any
    most: Any
    patience: Any = float("inf")
    """Give up at once on a target that would take so many times `most`."""


class Integral(NamedTuple):
    """A probability with its standard error."""

    p: Array
    error: Array
    samples: Array
    batches: Array


def average(
    batch: Callable[[Array], Array],
    size: int,
    goal: Goal,
    scale: Callable[[Array], Array],
    needed: Any = True,
) -> Integral:
    """The mean of `batch(0)`, `batch(1)`, ..., until its error is within the target times `scale(mean)`.

    A batch holds `size` samples, with values of at most about 1. At least 16 batches are drawn.
    """

    def error(mean: Array, squares: Array, count: Array) -> Array:
        # Where next to nothing was seen, the error is what one sample could have carried.
        return jnp.where(mean > 1e-140, jnp.sqrt(squares / (count * (count - 1))), 1 / (count * size))

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        mean, _, count = state
        # A scatter from few batches may be small by chance: ask for its upper two-sigma limit.
        rough = error(*state) * (1 + jnp.sqrt(2 / count)) > goal.target_cov * scale(mean)
        wanted = count * size * (error(*state) / (goal.target_cov * scale(mean))) ** 2
        within_reach = (count * size < goal.most) & ~((count >= 256) & (wanted > goal.patience * goal.most))
        return needed & ((count < 16) | (count * size < goal.least) | (rough & within_reach))

    def add(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        mean, squares, count = state
        change = batch(count.astype(jnp.int64)) - mean
        return mean + change / (count + 1), squares + change**2 * count / (count + 1), count + 1

    mean, squares, count = lax.while_loop(unfinished, add, (jnp.float64(0),) * 3)
    return Integral(mean, jnp.where(needed, error(mean, squares, count), 0.0), count * size, count)
