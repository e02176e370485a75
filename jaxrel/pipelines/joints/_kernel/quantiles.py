"""Tables of the inputs' values against their normal scores, from the engine's distributions.

The kernels read an input from its table, so one compiled kernel serves every distribution.
"""

from collections.abc import Callable, Sequence

import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy import special

from jaxrel.model.distributions import Distribution, Gumbel, LogNormal, Normal, Weibull
from jaxrel.numerics.host import interpreted
from jaxrel.numerics.host.context import hosting

# The nearest knot is within 0.0007 of any score, and scores beyond 12 have a probability of 2e-33.
KNOTS = 16385
MAX_SCORE = 12.0

_FAMILIES: dict[str, Callable[..., Distribution]] = {
    "normal": Normal,
    "lognormal": LogNormal,
    "gumbel": Gumbel,
    "weibull": Weibull,
}
_NEARLY_CONSTANT = 1e-6  # a COV below which every family is normal, to far more digits than float32 has


def unit_quantiles(inputs: Sequence[tuple[str, float]], scores: np.ndarray) -> np.ndarray:
    """A row for each input, given by its family and COV: its values at the normal scores, for a mean of 1."""
    families = np.array([family if cov >= _NEARLY_CONSTANT else "normal" for family, cov in inputs])
    covs = np.array([[cov] for _, cov in inputs], float)
    table = np.empty((len(inputs), len(scores)))
    if laws := {
        name: family(mean=1.0, cov=covs[families == name])
        for name, family in _FAMILIES.items()
        if name in families
    }:
        with hosting():
            for name, rows in _from_normal(laws, scores).items():
                table[families == name] = rows
    table[families == "gamma"] = _gamma_quantiles(covs[families == "gamma"], scores)
    return table


@interpreted
def _from_normal(laws: dict[str, Distribution], scores: ArrayLike) -> dict[str, Array]:
    return {name: law.from_normal(scores) for name, law in laws.items()}


def _gamma_quantiles(cov: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """By SciPy. The engine's `Gamma` gives the same table, but takes several times as long even once compiled.

    A gamma process needs a table for each year. `python -m benchmarks.joint_kernel` measures both.
    """
    shape, tail = cov**-2, special.ndtr(-np.abs(scores))
    return np.where(scores < 0, special.gammaincinv(shape, tail), special.gammainccinv(shape, tail)) / shape
