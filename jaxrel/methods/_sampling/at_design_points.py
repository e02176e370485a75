"""The importance density that design points suggest: a normal at each."""

import numpy as np
from jax import Array

from jaxrel.methods._sampling.proposals import Covariances, Mixture
from jaxrel.methods._search import hlrf
from jaxrel.methods.form import hessian_cost
from jaxrel.model import margins
from jaxrel.model.space import Space
from jaxrel.numerics import special
from jaxrel.numerics.host import arrays, xp

_MOST_DIMENSIONS, _MOST_CALLS = 200, 2500  # beyond either, a Hessian costs more than it saves
_LEAST_BEND = 0.05  # of beta times a curvature: a flatter surface needs no wider normal
_LEAST_PRECISION = 0.2  # caps the variance at 5, where the surface follows the sphere


def mixture_at(centres: Array, beta: Array) -> tuple[Mixture, Array]:
    """The mixture at design points with these indices (NaN for none), and a rough pf."""
    log_shares = xp.where(xp.isnan(beta), -xp.inf, special.log_ndtr(-xp.abs(beta)))
    plain = xp.any(beta <= 0) | xp.isnan(beta).all()
    mixture = Mixture.around(xp.where(plain, 0.0, centres), xp.where(plain, 0.0, log_shares))
    return mixture, xp.where(plain, 1.0, xp.maximum(xp.exp(log_shares.max()), 1e-300))


def curved_covariance(
    space: Space, point: hlrf.Found, *, symmetric: bool = True
) -> tuple[Covariances | None, int]:
    """A covariance that is wider where the surface bends towards the origin, and the calls of g that it took.

    There failures scatter more widely than a unit normal does, and the weights would have a heavy tail
    that a short run does not show. None where the Hessian would cost too much.
    """
    cost = hessian_cost(space)
    if not 1 < space.size <= _MOST_DIMENSIONS or cost > _MOST_CALLS:
        return None, 0
    alpha, length = hlrf.unit_normal(point.gradient)
    across = np.eye(space.size) - xp.outer(alpha, alpha)
    bend = xp.maximum(point.beta, 0.0) / length * across @ margins.hessian(space, point.u) @ across
    values, axes = arrays.eigh(xp.where(xp.isfinite(bend).all(), bend, 0.0))
    deviations = xp.where(values < -_LEAST_BEND, arrays.rsqrt(xp.maximum(1 + values, _LEAST_PRECISION)), 1.0)
    return Covariances.along(axes, deviations, symmetric=symmetric), cost


def widened(
    mixture: Mixture, space: Space, found: hlrf.Found, *, symmetric: bool = True
) -> tuple[Mixture, int]:
    """The mixture with its first normal fitted to the curvature at the first point found, and the calls."""
    covariance, cost = curved_covariance(space, arrays.take(found, 0), symmetric=symmetric)
    return Mixture(mixture.centres, mixture.shares, covariance), cost
