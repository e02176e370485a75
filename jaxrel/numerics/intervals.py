"""95 % confidence intervals for probabilities."""

import functools

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel.numerics import special
from jaxrel.numerics.host import control, xp

Z_95 = 1.959963984540054


@functools.cache
def _gauss_legendre() -> tuple[np.ndarray, np.ndarray]:
    return np.polynomial.legendre.leggauss(96)


def _lower_logit(k: Array, n: Array) -> Array:
    """The logit of the 2.5 % quantile of Beta(k, n - k + 1), for k >= 1.

    JAX's incomplete beta loses its digits at n near 1e10. In the logit the density is smooth and
    log-concave at any size, so it is integrated directly, in standard deviations s from its mode.
    """
    a, b = k[..., None], (n - k + 1)[..., None]
    spread, small = xp.sqrt(1 / a + 1 / b), xp.minimum(a, b)
    direction = xp.where(a <= b, spread, -spread)

    def density(s: Array) -> Array:
        t = direction * s
        return xp.exp(small * t - (a + b) * xp.log1p(small / (a + b) * xp.expm1(t)))

    nodes, weights = _gauss_legendre()

    def step(_: int, s: Array) -> Array:
        # Both sides of s, out to 36 deviations, and s itself.
        values = density(s + np.concatenate([-18 * (nodes + 1), 18 * (nodes + 1), [0.0]]))
        below, above = (values[..., i : i + 96] @ (18 * weights) for i in (0, 96))
        return s - (xp.log(below / (0.025 * (below + above))) * below / values[..., -1])[..., None]

    return (xp.log(a / b) + spread * control.fori_loop(0, 6, step, xp.full(a.shape, -2.0)))[..., 0]


def binomial_interval(least: ArrayLike, most: ArrayLike, n: ArrayLike) -> tuple[Array, Array]:
    """The exact interval of Clopper and Pearson (1934), for a count known to lie from `least` to `most`.

    If no sample or every sample failed, only one end is in doubt, and it takes the whole 5 %.
    """
    least, most, n = xp.broadcast_arrays(*map(special.as_float, (least, most, n)))
    low, high = _lower_logit(xp.maximum(xp.stack([least, n - most]), 1.0), n)
    low = xp.where(least == n, xp.exp(np.log(0.05) / n), 1 / (1 + xp.exp(-low)))
    high = xp.where(most == 0, -xp.expm1(np.log(0.05) / n), 1 / (1 + xp.exp(high)))
    return xp.where(least == 0, 0.0, low), xp.where(most == n, 1.0, high)


def student_95(freedom: ArrayLike) -> Array:
    """The 97.5 % point of Student's t by its series in 1 / freedom: within 1 % from 2 up, 0.01 % from 5 up."""
    series = (Z_95, 2.372271230298562, 2.8224986157396116, 2.555849679507722, 1.5895340533938225)
    return special.polynomial(series, 1 / xp.maximum(special.as_float(freedom), 1.0))


def log_interval(pf: Array, cov: Array, freedom: ArrayLike = np.inf) -> tuple[Array, Array]:
    """An interval for an estimate that is about lognormal, with a variance of `freedom` degrees."""
    factor = xp.exp(student_95(freedom) * xp.sqrt(xp.log1p(cov**2)))
    unknown = xp.isinf(cov)
    return xp.where(unknown, 0.0, pf / factor), xp.where(unknown, 1.0, xp.minimum(pf * factor, 1.0))
