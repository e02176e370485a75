"""Minima and sums over the features of a joint, in the two ways that suit a CPU and a GPU."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.pipelines.joints._kernel.rows import take

_RADIX = 8  # terms that one pass of `side_by_side` combines


class Fold(NamedTuple):
    """How to combine the features' terms, and the value to start from."""

    combine: Callable[[Array, Array], Array]
    start: Array


def _each(function: Callable[..., Array], folds: Any, *values: Any) -> Any:
    return jax.tree.map(function, folds, *values, is_leaf=lambda node: isinstance(node, Fold))


def in_turn(term: Callable[[Array], Any], folds: Any, count: Array) -> Any:
    """Combine `term(k)` for k below `count`, in a loop. `folds` has a `Fold` for each array of a term."""

    def add(k: Array, totals: Any) -> Any:
        return _each(lambda fold, total, new: fold.combine(total, new), folds, totals, term(k))

    return lax.fori_loop(0, count, add, _each(lambda fold: fold.start, folds))


def side_by_side(term: Callable[[Array], Any], folds: Any, count: Array, pairs: int) -> Any:
    """`in_turn` for use under a `vmap` over tasks, whose counts add up to `pairs` at most.

    A loop under `vmap` would run every task for as long as the longest. This lays the pairs of a task and a feature
    end to end, and evaluates them all at once.
    """
    # A rule for `vmap` sees only arguments, so what the term closes over is made into some.
    traced, shapes = jax.make_jaxpr(term, return_shape=True)(jnp.int32(0))

    def evaluate(captured: list[Array], k: Array) -> Any:
        return jax.tree.unflatten(jax.tree.structure(shapes), jax.core.eval_jaxpr(traced.jaxpr, captured, k))

    @jax.custom_batching.custom_vmap
    def combined(captured: list[Array], count: Array) -> Any:
        return jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)  # only `vmap` runs it

    @combined.def_vmap
    def _(tasks: int, batched: Any, captured: list[Array], counts: Array) -> tuple[Any, Any]:
        ends, pair = jnp.cumsum(counts, dtype=jnp.int32), jnp.arange(pairs, dtype=jnp.int32)
        owner = jnp.minimum(jnp.sum(pair[:, None] >= ends, axis=1, dtype=jnp.int32), tasks - 1)
        left = take(ends, owner) - pair  # the pairs of its task from this one on
        place = jnp.where(left > 0, take(counts, owner) - left, 0)

        def of_pair(task: Array, k: Array) -> Any:
            return evaluate([take(x, task) if b else x for x, b in zip(captured, batched[0], strict=True)], k)

        terms, first = jax.vmap(of_pair)(owner, place), jnp.minimum(ends - counts, pairs - 1)
        totals = _each(lambda fold, x: take(_to_the_end(fold.combine, x, left), first), folds, terms)
        return totals, jax.tree.map(lambda _: True, totals)

    totals = combined([jnp.asarray(x) for x in traced.consts], count)
    return _each(lambda fold, x: jnp.where(count > 0, fold.combine(fold.start, x), fold.start), folds, totals)


def _to_the_end(combine: Callable[[Array, Array], Array], terms: Array, left: Array) -> Array:
    """Combine each term with the rest of its task's (Hillis and Steele 1986).

    The order depends on the task alone, so its rounding does not depend on its neighbours.
    """
    left, stride = left.reshape(-1, *[1] * (terms.ndim - 1)), 1
    while stride < len(terms):
        total = terms
        for shift in np.arange(stride, min(_RADIX * stride, len(terms)), stride):
            total = jnp.where(shift < left, combine(total, jnp.roll(terms, -shift, axis=0)), total)
        terms, stride = total, _RADIX * stride
    return terms
