"""The bivariate normal distribution, with relative accuracy in its far tail."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel.model.values import as_numbers
from jaxrel.numerics import special
from jaxrel.numerics.host import lazy_jit
from jaxrel.numerics.precision import require_x64
from jaxrel.numerics.tracing import has_tracers

FAR = 37.0
"""An index past which an event counts as impossible: Phi(-37) is 6e-300."""

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(64)
_DROP = 32.0  # the integrand is followed until its logarithm has fallen by this much


def bivariate_normal_cdf(x: ArrayLike, y: ArrayLike, correlation: ArrayLike) -> Array:
    """P(X <= x and Y <= y) for standard normals, elementwise, under jit, vmap and grad.

    The relative error is below 1e-8 down to 1e-290, for any correlation from -1 to 1 inclusive.
    """
    require_x64()
    rho = as_numbers(correlation, "correlation")
    if not has_tracers(rho) and np.any(np.abs(rho) > 1 + 1e-12):
        raise ValueError(f"correlation must lie from -1 to 1, not at {rho.flat[np.argmax(np.abs(rho))]:g}.")
    return _checked_tail(-as_numbers(x, "x"), -as_numbers(y, "y"), rho)


@lazy_jit
def _checked_tail(h: Array, k: Array, rho: Array) -> Array:
    return jnp.where(jnp.abs(rho) <= 1 + 1e-12, joint_tail(h, k, rho), jnp.nan)


def bounded(x: ArrayLike, limit: float) -> Array:
    """x clipped to +-limit. Unlike `jnp.clip`, it keeps the whole derivative at the limit itself."""
    x = special.as_float(x)
    return jnp.where(jnp.abs(x) > limit, jnp.sign(x) * limit, x)


def spread(rho: Array) -> Array:
    """sqrt(1 - rho^2), kept above zero so that it can be divided by."""
    return jnp.sqrt(jnp.maximum((1 - rho) * (1 + rho), 1e-60))


def joint_tail(h: ArrayLike, k: ArrayLike, rho: ArrayLike) -> Array:
    """P(X > h and Y > k)."""
    return _joint_tail(*jnp.broadcast_arrays(bounded(h, 40.0), bounded(k, 40.0), bounded(rho, 1.0)))


@jax.custom_jvp
@jax.jit
def _joint_tail(h: Array, k: Array, rho: Array) -> Array:
    """The density integrated over the correlation (Plackett 1954), from 0, or from -1 if rho is negative.

    So no term is subtracted. With r = tanh(t), a = |h + k| / 2, b = |h - k| / 2 and w = a e^-t - b e^t,
    the integrand is exp(-(a + b)^2 / 2 - w^2 / 2) / (2 pi cosh t). The nodes go where w is small.
    """
    a, b = jnp.maximum(0.5 * jnp.abs(h + k), 1e-30), jnp.maximum(0.5 * jnp.abs(h - k), 1e-30)
    inner = jnp.clip(rho, -1 + 1e-16, 1 - 1e-16)
    last = jnp.sqrt((1 + inner) / (1 - inner))  # these limits are values of e^t
    first = jnp.where(rho < 0, last * np.exp(-_DROP + 4), 1.0)
    least = jnp.maximum(jnp.maximum(a / last - b * last, b * first - a / first), 0.0)
    reach = jnp.sqrt(least**2 + 2 * _DROP)
    root = reach + jnp.sqrt(reach**2 + 4 * a * b)
    low, high = jnp.clip(2 * a / root, first, last), jnp.clip(root / (2 * b), first, last)
    half = 0.5 * special.log_positive(high / low)

    x = low[..., None] * jnp.exp(half[..., None] * (_NODES + 1))
    w = a[..., None] / x - b[..., None] * x
    values = jnp.exp(-0.5 * (w * w + ((a + b) ** 2)[..., None])) * x / (1 + x * x)
    integral = half / np.pi * (values @ _WEIGHTS)

    lesser = jnp.minimum(h, k)
    rarer, other = special.ndtr(jnp.stack([-jnp.maximum(h, k), jnp.where(rho < 0, lesser, -lesser)]))
    base = jnp.where(rho < 0, jnp.maximum(rarer - other, 0.0), rarer * other)
    return jnp.where(rho == 1, rarer, jnp.minimum(base + jnp.where(rho == -1, 0.0, integral), rarer))


@_joint_tail.defjvp
def _joint_tail_rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
    h, k, rho = primals
    s = spread(rho)
    given_h, given_k = bounded((rho * h - k) / s, 60.0), bounded((rho * k - h) / s, 60.0)
    density = jnp.where(jnp.abs(rho) < 1, special.normal_pdf(h) * special.normal_pdf(given_h) / s, 0.0)
    slopes = -special.normal_pdf(h) * special.ndtr(given_h), -special.normal_pdf(k) * special.ndtr(given_k)
    return _joint_tail(h, k, rho), slopes[0] * tangents[0] + slopes[1] * tangents[1] + density * tangents[2]
