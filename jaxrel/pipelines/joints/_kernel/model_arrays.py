"""A joint model and its features as plain arrays, which is what the compiled kernels take.

A feature has eight inputs, each a function of one standard normal score. A score is the sum of a part common
to the joint and the feature's own part, which makes an input shared, independent or correlated.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import special

from jaxrel.pipelines.burst import Values, usable_strength
from jaxrel.pipelines.features import Features
from jaxrel.pipelines.joints.model import JointModel

INPUTS = 8
ERROR, PRESSURE, STRENGTH, WALL, DEPTH_GROWTH, LENGTH_GROWTH, DEPTH, LENGTH = range(INPUTS)
FACTORS = 6  # the inputs before this one are factors on a nominal value; the last two are normal errors
GROWTHS = slice(DEPTH_GROWTH, LENGTH_GROWTH + 1)

# Quantiles are tabulated against the score, so one compiled kernel serves every distribution. The nearest
# knot is within 0.0007 of a score, and scores beyond 12 have a probability of 2e-33.
KNOTS = 16385
REACH = 12.0


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Structure:
    """The part of a model that changes the compiled code. Everything else is data."""

    burst_model: str
    first_own: int  # the inputs before this one are shared by the features of a joint
    processes: tuple[bool, bool]  # whether depth and length grow by a gamma process

    @property
    def own(self) -> int:
        """How many normals a feature has to itself."""
        return INPUTS - self.first_own


class Law(NamedTuple):
    structure: Structure
    quantiles: Values  # [factor, knot]
    error_scores: Values  # [knot]: the inverse, on an even grid of the model error's logarithm
    error_grid: Values  # the start of that grid, and knots per unit
    exact_error: Values  # 1 if the model error is random and shared, so that it can be integrated exactly
    common: Values  # [2, input]: a score's weights on its joint-wide normal, and on that of the depth growth
    own: Values  # [2, input]: the same for the feature's own normals
    exponents: Values  # [2]: the power of time in the depth and length growth
    leak_fraction: Values
    one: Values = 1.0

    def settle(self, x: Values) -> Values:
        """x, computed once and stored.

        XLA copies cheap work into every loop that uses it, however long the chain, and on a CPU drops
        optimisation barriers first. It never copies a division, here by a 1 that it cannot see.
        """
        return jax.lax.div(x, self.one.astype(x.dtype))

    def astype(self, dtype: Any) -> "Law":
        return jax.tree.map(lambda leaf: np.asarray(leaf, dtype), self)


class Nominal(NamedTuple):
    """What differs between features. Lengths in mm, growth in mm in the first year."""

    wall: Values
    diameter: Values
    strength: Values  # with the cap on the flow stress, which thus holds for every estimator
    pressure: Values
    depth: Values
    depth_std: Values
    length: Values
    length_std: Values
    depth_growth: Values
    length_growth: Values


def build_law(model: JointModel) -> Law:
    growths = (model.depth_growth, model.length_growth)
    factors = (model.model_error, model.pressure, model.strength, model.wall, *growths)
    scores = np.linspace(-REACH, REACH, KNOTS)
    # The floor keeps a wide normal or Gumbel from giving a negative wall, or corrosion that heals.
    quantiles = np.maximum([unit_quantile(f.distribution, f.cov, scores) for f in factors], 1e-9)
    quantiles[:DEPTH_GROWTH] *= [[f.mean] for f in factors[:DEPTH_GROWTH]]  # mean growth is in Nominal
    correlation = np.array([f.correlation if f.cov else 1.0 for f in factors[:DEPTH_GROWTH]])
    correlation = np.append(correlation, [f.correlation for f in (*growths, model.depth, model.length)])

    # The depth and length growth have the same correlation in their common and in their own parts.
    coupling = np.zeros(INPUTS)
    if model.growth_correlation:
        coupling[LENGTH_GROWTH] = np.clip(model.growth_correlation / model.growth_correlation_limit, -1, 1)
    mixing = np.stack([np.sqrt(1 - coupling**2), coupling])
    logs = np.log(quantiles[ERROR])
    span = max(logs[-1] - logs[0], 1e-9)
    return Law(
        Structure(
            model.burst_model,
            first_own=DEPTH_GROWTH if (correlation[:DEPTH_GROWTH] == 1).all() else 0,
            processes=(growths[0].law == "gamma-process", growths[1].law == "gamma-process"),
        ),
        quantiles,
        error_scores=np.interp(logs[0] + np.linspace(0, span, KNOTS), logs, scores),
        error_grid=np.array([logs[0], (KNOTS - 1) / span]),
        exact_error=np.float64(correlation[ERROR] == 1 and model.model_error.cov >= 0.005),
        common=mixing * np.sqrt(correlation),
        own=mixing * np.sqrt(1 - correlation),
        exponents=np.array([growth.exponent for growth in growths]),
        leak_fraction=np.float64(model.leak_fraction),
    )


def unit_quantile(distribution: str, cov: float, score: np.ndarray) -> np.ndarray:
    """The value at a normal score, for a mean of 1."""
    if distribution == "normal" or cov < 1e-6:
        return 1 + cov * score
    if distribution == "lognormal":
        variance = math.log1p(cov**2)
        return np.exp(math.sqrt(variance) * score - variance / 2)
    if distribution == "gumbel":
        return 1 - cov * math.sqrt(6) / math.pi * (np.euler_gamma + np.log(-special.log_ndtr(score)))
    if distribution == "gamma":
        shape, tail = cov**-2, special.ndtr(-np.abs(score))
        return (
            np.where(score < 0, special.gammaincinv(shape, tail), special.gammainccinv(shape, tail)) / shape
        )
    low, high = 0.0, 4.0  # Weibull: bisect for one over the shape
    for _ in range(60):
        power = (low + high) / 2
        wide = math.lgamma(1 + 2 * power) - 2 * math.lgamma(1 + power) > math.log1p(cov**2)
        low, high = (low, power) if wide else (power, high)
    return (-special.log_ndtr(-score)) ** power / math.gamma(1 + power)


def nominal_table(features: Features, model: JointModel) -> np.ndarray:
    """A row for each feature, with the columns of `Nominal`."""
    depth, depth_std = model.depth.moments(features.depth_pct, features.depth_tolerance_pct)
    length, length_std = model.length.moments(features.length_mm, features.length_tolerance_mm)
    stated = features.growth_mm_per_year
    columns = Nominal(
        wall=features.wall_mm,
        diameter=features.diameter_mm,
        strength=usable_strength(model.burst_model, features.smys_mpa, features.smts_mpa),
        pressure=features.pressure_mpa,
        depth=depth / 100 * features.wall_mm,
        depth_std=depth_std / 100 * features.wall_mm,
        length=length,
        length_std=length_std,
        depth_growth=features.grows * np.where(np.isnan(stated), model.depth_growth.mean, stated),
        length_growth=features.grows * model.length_growth.mean,
    )
    return np.stack(columns, axis=1)
