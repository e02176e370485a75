"""From normals to the sizes and reserve of a feature, for the sampling kernels. Samples are the last axis.

Inputs are stacked in one array wherever they can be: compile time goes with the number of loops that XLA
makes, and hardly with their size.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrel.pipelines.burst import Values, capacity
from jaxrel.pipelines.joints._kernel.model_arrays import (
    DEPTH,
    DEPTH_GROWTH,
    ERROR,
    FACTORS,
    KNOTS,
    PRESSURE,
    REACH,
    STRENGTH,
    WALL,
    Law,
    Nominal,
)


def take(table: Array, index: Array) -> Array:
    """Rows of a table, with no check of bounds or sign."""
    return table.at[index.astype(jnp.uint32)].get(mode="promise_in_bounds")


def correlate(weights: Values, normals: Values, first: int = 0) -> Values:
    """Independent normals of the inputs from `first` on, as the common or own part of their scores."""
    rows = slice(first, first + len(normals))
    return weights[0, rows, None] * normals + weights[1, rows, None] * normals[DEPTH_GROWTH - first]


def _nearest(position: Array) -> Array:
    """The nearest knot. A cast to integers would keep XLA from vectorising the loop; this addition rounds."""
    return lax.bitcast_convert_type(jnp.clip(position, 0, KNOTS - 2) + 2.0**23, jnp.int32) & 0xFFFF


def factors_at(law: Law, scores: Array, first: int) -> Array:
    """The factors on nominal values, for the inputs from `first` on."""
    knot = _nearest((scores + REACH) * ((KNOTS - 1) / (2 * REACH)))
    return take(
        law.quantiles.ravel(), knot + KNOTS * (first + lax.broadcasted_iota(jnp.int32, knot.shape, 0))
    )


def error_score(law: Law, log_error: Array) -> Array:
    """The score at which the model error has this logarithm."""
    position = jnp.clip((log_error - law.error_grid[0]) * law.error_grid[1], 0, KNOTS - 1)
    knot = _nearest(position - 0.5)
    left, right = take(law.error_scores, knot), take(law.error_scores, knot + 1)
    return left + (position - knot.astype(position.dtype)) * (right - left)


class Shared(NamedTuple):
    """What the features of a joint have in common in each sample."""

    scores: Array  # the common part, of the inputs that also have an own part
    factors: Array  # of the other inputs

    @classmethod
    def of(cls, law: Law, normals: Array) -> "Shared":
        first = law.structure.first_own
        scores = correlate(law.common, normals)
        return cls(scores[first:], factors_at(law, scores[:first], 0))


class Feature(NamedTuple):
    """One feature at the time of the inspection. Pairs are of depth, then length."""

    diameter: Array
    wall: Array
    strength: Array
    pressure: Array
    error: Array
    sizes: tuple[Array, Array]  # not yet floored at zero
    mean_growth: tuple[Array, Array]
    growth_scores: Array
    rates: Array  # over their means

    @classmethod
    def of(cls, law: Law, nominal: Nominal, shared: Shared, normals: Array) -> "Feature":
        first = law.structure.first_own
        scores = law.settle(shared.scores + correlate(law.own, normals, first))
        own = factors_at(law, scores[: FACTORS - first], first)
        pipe = shared.factors if first else own
        errors = scores[DEPTH - first :]
        return cls(
            nominal.diameter,
            wall=nominal.wall * pipe[WALL],
            strength=nominal.strength * pipe[STRENGTH],
            pressure=nominal.pressure * pipe[PRESSURE],
            error=pipe[ERROR],
            sizes=(
                nominal.depth + nominal.depth_std * errors[0],
                nominal.length + nominal.length_std * errors[1],
            ),
            mean_growth=(nominal.depth_growth, nominal.length_growth),
            growth_scores=scores[DEPTH_GROWTH - first : FACTORS - first],
            rates=own[-2:],
        )

    def size(self, i: int, growth: Array) -> Array:
        """The depth (0) or length (1) after so many times the mean first-year growth."""
        return jnp.maximum(self.sizes[i], 0) + self.mean_growth[i] * growth

    def leak_share(self, law: Law, start: Array, end: Array) -> Array:
        """How far through a year's depth growth the feature leaks: above 1 if later, 0 or less if earlier."""
        room = law.leak_fraction * self.wall - self.size(0, start)
        return room / jnp.maximum(self.mean_growth[0] * (end - start), 1e-12)

    def reserve(self, law: Law, depth: Array, length: Array) -> Array:
        """Capacity over pressure at these sizes, before the model error."""
        burst = capacity(
            law.structure.burst_model,
            diameter=self.diameter,
            wall=self.wall,
            depth=depth,
            length=length,
            strength=self.strength,
        )
        return burst / self.pressure


def between(start: Array, end: Array, share: Array) -> Array:
    return start + share * (end - start)


def clocks(exponents: Values, year: Values) -> Values:
    """[start or end of the year, depth or length, ...]: time to the power in which each growth is linear."""
    times = jnp.maximum(jnp.stack([year - 1, year]), 0).astype(exponents.dtype)
    return times[:, None] ** exponents.reshape(2, *[1] * jnp.ndim(year))


def length_share(law: Law, ends: Array, depth_share: Array) -> Array:
    """How much of a year's length growth is done when this share of its depth growth is."""
    power = law.exponents[1] / law.exponents[0]
    reached = jnp.exp(power * jnp.log(between(ends[0, 0], ends[1, 0], depth_share) + 1e-30))
    return jnp.clip((reached - ends[0, 1]) / jnp.maximum(ends[1, 1] - ends[0, 1], 1e-30), 0, 1)
