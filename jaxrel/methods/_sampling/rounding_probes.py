"""Comparing g in float32 and float64 far out in the tails, where float32 may hide failures without any sign of it."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxrel.methods._sampling.proposals import Mixture, log_sum
from jaxrel.model.single import evaluate_in_single
from jaxrel.model.space import Space
from jaxrel.numerics.host import control, per_sample, xp
from jaxrel.numerics.random import Stream

BY_CHANCE = 2
"""Changes of outcome that are overlooked in a small sample. Any g has a few, at points on the surface itself."""

_WIDE, _CLOSER = 1024, 1024  # probes in the first and the second round
_SPREADS = np.array([1.0, 1.5, 2.0, 3.0])  # of all the inputs at once, in standard deviations
_REACH = 7.5  # of one input alone
_HELD = 2**20  # elements of inputs or of g in one batch
_LABEL = 2**40  # of the probes' stream, apart from those of any sampler


def in_batches(space: Space, function: Callable[..., Any], *columns: Array) -> Any:
    """A function of vectors of one length, which keeps that axis last, in bounded memory."""
    count = len(columns[0])
    batches = -(-count * max(space.size, math.prod(space.output_shape)) // _HELD)
    if batches == 1:
        return function(*columns)
    rows = (xp.pad(column, (0, -count % batches)).reshape(batches, -1) for column in columns)
    found = control.map_rows(function, *rows)
    return jax.tree.map(lambda x: xp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1)[..., :count], found)


def sum_beyond_chance(terms: Array) -> Array:
    """The sum along the last axis, without the `BY_CHANCE` largest terms."""
    for _ in range(BY_CHANCE):
        terms = xp.where(xp.arange(terms.shape[-1]) == terms.argmax(axis=-1)[..., None], 0.0, terms)
    return terms.sum(axis=-1)


class _Round(NamedTuple):
    changed: Array
    """Whether each component of g has another outcome in float32, at each probe."""
    log_weight: Array

    @property
    def probability(self) -> Array:
        weights = xp.where(self.changed, xp.exp(self.log_weight), 0.0)
        return sum_beyond_chance(weights) / self.log_weight.size


def changed_probability(space: Space, stream: Stream, centres: Array) -> Array:
    """For each component of g, about how likely a sample is to fail in one precision and not in the other.

    Wide probes look for such samples. Their weights are too uneven to tell how much that matters, and in many
    dimensions they seldom reach the surface. So a second round is drawn around the likeliest two that they found, and
    around the `centres`, which are rows near the surface.
    """
    stream = stream.fold(_LABEL)
    wide = _compare(space, lambda index: _wide(space, stream, index), _WIDE)
    weights = xp.where(wide.changed.reshape(-1, _WIDE).any(axis=0), wide.log_weight, -xp.inf)
    likeliest = weights.argmax()
    found = xp.stack([likeliest, xp.where(xp.arange(_WIDE) == likeliest, -xp.inf, weights).argmax()])
    shares = xp.append(xp.full(len(centres), 1 / len(centres)), xp.where(weights[found] > -xp.inf, 0.5, 0.0))
    around = Mixture(xp.concatenate([centres, _wide(space, stream, found)[0].T]), shares / shares.sum())
    closer = _compare(space, lambda index: around.draw(space, stream.fold(3), index), _CLOSER)
    return xp.maximum(wide.probability, closer.probability)


def _wide(space: Space, stream: Stream, index: Array) -> tuple[Array, Array]:
    """Probes as columns, and the logarithms of their weights. Half spread all the inputs, and half move only one."""
    noise, size = space.normals(stream.fold(0), index), space.size
    chosen = xp.arange(size)[:, None] == (stream.fold(1).uniform(index) * size).astype(xp.int64)
    alone = xp.where(chosen, _REACH * (2 * stream.fold(2).uniform(index) - 1), noise)
    u = xp.where(index % 2 == 0, alone, xp.asarray(_SPREADS)[index // 2 % len(_SPREADS)] * noise)
    spreads = _SPREADS[:, None]
    together = 0.5 * (1 - spreads**-2) * xp.sum(u**2, axis=0) - size * np.log(spreads) - np.log(len(spreads))
    singly = 0.5 * u**2 + np.log(np.sqrt(2 * np.pi) / (2 * _REACH * size))
    return u, np.log(2) - log_sum(xp.concatenate([together, xp.where(xp.abs(u) < _REACH, singly, -xp.inf)]))


def _compare(space: Space, draw: Callable[[Array], tuple[Array, Array]], count: int) -> _Round:
    def batch(index: Array) -> _Round:
        u, log_weight = draw(index)
        return _Round(per_sample(_changes, space, u), log_weight)

    return in_batches(space, batch, xp.arange(count))


def _changes(space: Space, u: Array) -> Array:
    x = space.physical(space.split(u))
    rounded = evaluate_in_single(space, jax.tree.map(lambda value: value.astype(xp.float32), x))
    return (space.evaluate(x) <= 0) != (rounded <= 0)
