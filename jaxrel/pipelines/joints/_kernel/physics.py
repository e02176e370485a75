"""From normals to the sizes and capacity of a feature, for the sampling kernels. Samples are the last axis.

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
    PRESSURE,
    STRENGTH,
    WALL,
    ModelArrays,
)
from jaxrel.pipelines.joints._kernel.quantiles import KNOTS, MAX_SCORE
from jaxrel.pipelines.joints._kernel.rows import take
from jaxrel.pipelines.joints.nominal import Nominal

NEVER_REACHED = 30.0  # a normal score
NO_FAILURE = 2  # starts a minimum of leak times or capacity ratios, in which anything above 1 is safe

_ROUNDER = 2.0**23  # adding it to a float32 leaves the nearest whole number in the lowest bits
_LEAST_GROWTH = 1e-12  # mm; gives a feature that does not grow a leak time far away, and not NaN
_SMALL = 1e-30  # keeps a float32 logarithm or divisor from 0


def correlate(weights: Values, normals: Values, first: int = 0) -> Values:
    """Independent normals of the inputs from `first` on, as the common or own part of their scores."""
    rows = slice(first, first + len(normals))
    return weights[0, rows, None] * normals + weights[1, rows, None] * normals[DEPTH_GROWTH - first]


def _nearest(position: Array) -> Array:
    """The nearest knot. A cast to integers would keep XLA from vectorising the loop; this addition rounds."""
    return lax.bitcast_convert_type(jnp.clip(position, 0, KNOTS - 2) + _ROUNDER, jnp.int32) & 0xFFFF


def factors_at(arrays: ModelArrays, scores: Array, first: int) -> Array:
    """The factors on nominal values, for the inputs from `first` on."""
    knot = _nearest((scores + MAX_SCORE) * ((KNOTS - 1) / (2 * MAX_SCORE)))
    return take(
        arrays.quantiles.ravel(), knot + KNOTS * (first + lax.broadcasted_iota(jnp.int32, knot.shape, 0))
    )


def error_score(arrays: ModelArrays, log_error: Array) -> Array:
    """The score at which the model error has this logarithm. Unless it is integrated exactly, the error is 1."""

    def position() -> Array:
        return jnp.clip((log_error - arrays.error_grid[0]) * arrays.error_grid[1], 0, KNOTS - 1)

    def from_table() -> Array:
        knot = _nearest(position() - 0.5)
        left, right = take(arrays.error_scores, knot), take(arrays.error_scores, knot + 1)
        return left + (position() - knot.astype(log_error.dtype)) * (right - left)

    def of_lognormal() -> Array:  # its table is a straight line
        return position() * (2 * MAX_SCORE / (KNOTS - 1)) - MAX_SCORE

    def of_constant() -> Array:
        return jnp.where(log_error >= 0, 1, -1).astype(log_error.dtype) * NEVER_REACHED

    kind = arrays.exact_error * (1 + arrays.lognormal_error)
    return lax.switch(kind.astype(jnp.int32), [of_constant, from_table, of_lognormal])


class SharedInputs(NamedTuple):
    """What the features of a joint have in common in each sample."""

    scores: Array  # the common part, of the inputs that also have an own part
    factors: Array  # of the other inputs

    @classmethod
    def of(cls, arrays: ModelArrays, normals: Array) -> "SharedInputs":
        """From the normals common to the joint."""
        first = arrays.structure.first_own
        scores = correlate(arrays.common, normals)
        return cls(scores[first:], factors_at(arrays, scores[:first], 0))


class SampledFeature(NamedTuple):
    """One feature at the time of the inspection. Pairs are of depth, then length."""

    diameter: Array
    wall: Array
    strength: Array
    pressure: Array
    error: Array  # of the burst model
    sizes: tuple[Array, Array]  # not yet floored at zero
    mean_growth: tuple[Array, Array]
    growth_scores: Array
    rates: Array  # of growth, over their means

    @classmethod
    def of(
        cls, arrays: ModelArrays, nominal: Nominal, shared: SharedInputs, normals: Array
    ) -> "SampledFeature":
        """From the feature's own normals."""
        first = arrays.structure.first_own
        scores = arrays.materialise(shared.scores + correlate(arrays.own, normals, first))
        own = factors_at(arrays, scores[: FACTORS - first], first)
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

    def ligament(self, arrays: ModelArrays, growth: Array) -> Array:
        """The depth that is left before a leak, after this growth."""
        return arrays.leak_fraction * self.wall - self.size(0, growth)

    def leak_time(self, arrays: ModelArrays, start: Array, end: Array) -> Array:
        """How far through a year's depth growth the feature leaks: above 1 if later, 0 or less if earlier."""
        return self.ligament(arrays, start) / jnp.maximum(self.mean_growth[0] * (end - start), _LEAST_GROWTH)

    def capacity_ratio(self, arrays: ModelArrays, depth: Array, length: Array) -> Array:
        """Capacity over pressure at these sizes, before the model error."""
        burst = capacity(
            arrays.structure.burst_model,
            diameter=self.diameter,
            wall=self.wall,
            depth=depth,
            length=length,
            strength=self.strength,
        )
        return burst / self.pressure


def interpolate(start: Array, end: Array, share: Array) -> Array:
    """The value this share of the way from start to end."""
    return start + share * (end - start)


def growth_times(exponents: Values, year: Values) -> Values:
    """t^exponent, by which a growth rate is multiplied, at the start and the end of a year.

    The axes are start or end, depth or length, and those of `year`.
    """
    times = jnp.maximum(jnp.stack([year - 1, year]), 0).astype(exponents.dtype)
    return times[:, None] ** exponents.reshape(2, *[1] * jnp.ndim(year))


def length_growth_done(arrays: ModelArrays, ends: Array, depth_share: Array) -> Array:
    """How much of a year's length growth is done when this share of its depth growth is."""
    power = arrays.exponents[1] / arrays.exponents[0]
    reached = jnp.exp(power * jnp.log(interpolate(ends[0, 0], ends[1, 0], depth_share) + _SMALL))
    return jnp.clip((reached - ends[0, 1]) / jnp.maximum(ends[1, 1] - ends[0, 1], _SMALL), 0, 1)
