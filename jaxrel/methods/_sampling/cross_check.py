"""Comparing two independent estimates of one probability."""

from typing import Any

from jax import Array

from jaxrel.numerics.host import xp

AGREEMENT = 4.0
"""The standard errors by which two sound estimates may differ. Chance exceeds it once in 16,000 times."""


def standard_errors_above(pf: Any, cov: Any, other: Any, other_cov: Any) -> Array:
    """How far `pf` lies above `other`, with both taken as lognormal."""
    return xp.log(pf / other) / xp.sqrt(xp.log1p(cov**2) + xp.log1p(other_cov**2) + 1e-12)
