"""A joint model as plain arrays, which is what the compiled kernels take.

A feature has eight random inputs. Each is a function of its score, which is a standard normal variable. A score
is a weighted sum of two independent normals: one common to the joint, and the feature's own. The weights make an
input shared by all the features, independent between them, or correlated.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrel.pipelines.burst import Values
from jaxrel.pipelines.joints._kernel.quantiles import KNOTS, MAX_SCORE, unit_quantiles
from jaxrel.pipelines.joints.model import JointModel

INPUTS = 8
ERROR, PRESSURE, STRENGTH, WALL, DEPTH_GROWTH, LENGTH_GROWTH, DEPTH, LENGTH = range(INPUTS)
FACTORS = 6  # the inputs before this one are factors on a nominal value; the last two are normal errors
GROWTHS = slice(DEPTH_GROWTH, LENGTH_GROWTH + 1)

_LEAST_FACTOR = 1e-9  # keeps a wide normal or Gumbel from giving a negative wall, or corrosion that heals
_LEAST_EXACT_COV = 0.005  # a narrower model error is nearly a step, which float32 cannot integrate
_LEAST_LOG_RANGE = 1e-9  # gives the table of a constant model error a length


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class ModelStructure:
    """The part of a model that changes the compiled code. Everything else is data."""

    burst_model: str
    first_own: int  # the inputs before this one are shared by the features of a joint
    processes: tuple[bool, bool]  # whether depth and length grow by a gamma process

    @property
    def n_own(self) -> int:
        """How many normals a feature has to itself."""
        return INPUTS - self.first_own

    @property
    def coordinates(self) -> int:
        """Of a point: the normals common to the joint, then a feature's own, then its rival's."""
        return INPUTS + 2 * self.n_own


class ModelArrays(NamedTuple):
    """The numbers of a `JointModel`. They are arguments of a kernel, so changing them compiles nothing."""

    structure: ModelStructure
    quantiles: Values  # [factor, knot]: the factor at each of `KNOTS` evenly spaced scores
    error_scores: Values  # [knot]: the inverse, on an even grid of the model error's logarithm
    error_grid: Values  # the start of that grid, and knots per unit
    exact_error: Values  # 1 if the model error is random and shared, so that it can be integrated exactly
    lognormal_error: Values  # 1 if it is lognormal, and `error_scores` a straight line
    common: Values  # [2, input]: a score's weights on its joint-wide normal, and on that of the depth growth
    own: Values  # [2, input]: the same for the feature's own normals
    exponents: Values  # [2]: the power of time in the depth and length growth
    leak_fraction: Values  # the depth, over the wall, at which a feature leaks
    one: Values = 1.0  # for `materialise`

    def materialise(self, x: Values) -> Values:
        """x, which XLA must compute once and keep in memory.

        XLA copies cheap work into every loop that uses it, however long the chain, and on a CPU drops
        optimisation barriers first. It never copies a division, here by a 1 that it cannot see.
        """
        return jax.lax.div(x, self.one.astype(x.dtype)) if isinstance(x, jax.Array) else x

    def astype(self, dtype: Any) -> "ModelArrays":
        return jax.tree.map(lambda leaf: np.asarray(leaf, dtype), self)


def model_arrays(model: JointModel) -> ModelArrays:
    """Tabulate a model's distributions, and turn its correlations into weights."""
    growths = (model.depth_growth, model.length_growth)
    factors = (model.model_error, model.pressure, model.strength, model.wall, *growths)
    scores = np.linspace(-MAX_SCORE, MAX_SCORE, KNOTS)
    quantiles = np.maximum(unit_quantiles([(f.distribution, f.cov) for f in factors], scores), _LEAST_FACTOR)
    quantiles[:DEPTH_GROWTH] *= [[f.mean] for f in factors[:DEPTH_GROWTH]]  # mean growth is in Nominal
    correlation = np.array([f.correlation if f.cov else 1.0 for f in factors[:DEPTH_GROWTH]])
    correlation = np.append(correlation, [f.correlation for f in (*growths, model.depth, model.length)])

    # The depth and length growth have the same correlation in their common and in their own parts.
    coupling = np.zeros(INPUTS)
    if model.growth_correlation:
        coupling[LENGTH_GROWTH] = np.clip(model.growth_correlation / model.growth_correlation_limit, -1, 1)
    mixing = np.stack([np.sqrt(1 - coupling**2), coupling])
    logs = np.log(quantiles[ERROR])
    span = max(logs[-1] - logs[0], _LEAST_LOG_RANGE)
    return ModelArrays(
        ModelStructure(
            model.burst_model,
            first_own=DEPTH_GROWTH if (correlation[:DEPTH_GROWTH] == 1).all() else 0,
            processes=(growths[0].law == "gamma-process", growths[1].law == "gamma-process"),
        ),
        quantiles,
        error_scores=np.interp(logs[0] + np.linspace(0, span, KNOTS), logs, scores),
        error_grid=np.array([logs[0], (KNOTS - 1) / span]),
        exact_error=np.float64(correlation[ERROR] == 1 and model.model_error.cov >= _LEAST_EXACT_COV),
        lognormal_error=np.float64(
            model.model_error.distribution == "lognormal" and quantiles[ERROR, 0] > _LEAST_FACTOR
        ),
        common=mixing * np.sqrt(correlation),
        own=mixing * np.sqrt(1 - correlation),
        exponents=np.array([growth.exponent for growth in growths]),
        leak_fraction=np.float64(model.leak_fraction),
    )
