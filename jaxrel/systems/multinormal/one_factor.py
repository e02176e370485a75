"""Components that depend on one another through one common variable, which leaves a single integral.

That is so if rho_jk = r_j r_k (Dunnett and Sobel 1955): equal correlation, and independence, among others.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.numerics import special
from jaxrel.numerics.host import lazy_jit
from jaxrel.numerics.tracing import tuned_jit
from jaxrel.systems.multinormal.bivariate import FAR, bounded, spread

_COARSE = np.linspace(-39.0, 39.0, 256)
_FINE = np.linspace(0.0, 1.0, 1024)


@lazy_jit
def loadings(correlation: Array) -> tuple[Array, Array]:
    """The r that the most correlated pair suggests, and whether it gives the whole matrix."""
    places = jnp.arange(len(correlation))
    off = jnp.where(places[:, None] == places, 0.0, correlation)
    p = jnp.argmax(jnp.abs(off).max(axis=1))
    q = jnp.argmax(jnp.abs(off[p]))
    first, second = (jnp.where((places == p) | (places == q), 0.0, off[row]) for row in (p, q))
    ratio = jnp.where(second @ second > 1e-20, jnp.abs(first @ second) / (second @ second), 1.0)
    lead = jnp.sqrt(jnp.abs(off[p, q]) * ratio)
    r = jnp.where(places == p, lead, off[p] / jnp.maximum(lead, 1e-100))
    misfit = jnp.where(places[:, None] == places, 0.0, off - r[:, None] * r)
    # Next to a correlation of 1 the components' own parts are tiny, and the misfit must be small beside them.
    allowed = jnp.minimum(1e-6, 1e-3 * spread(r)[:, None] * spread(r))
    return bounded(r, 1.0), jnp.all(jnp.abs(misfit) < allowed) & (jnp.abs(r).max() < 1)


@functools.partial(lazy_jit, jit=tuned_jit)
def series_index(beta: Array, r: Array) -> tuple[Array, Array]:
    """The index of the series system, and whether the integral converged."""
    scale = spread(r)

    def log_integrand(common: Array, failure: Array) -> Array:
        safe = special.log_ndtr((bounded(beta, 1e3)[:, None] - r[:, None] * common) / scale[:, None]).sum(
            axis=0
        )
        return special.normal_log_pdf(common) + jnp.where(failure, special.log(-jnp.expm1(safe)), safe)

    def integrate(failure: Array) -> tuple[Array, Array]:
        coarse = log_integrand(jnp.asarray(_COARSE), failure)
        matters, margin = coarse >= coarse.max() - 32, _COARSE[1] - _COARSE[0]
        low, high = (
            jnp.where(matters, _COARSE, 39.0).min() - margin,
            jnp.where(matters, _COARSE, -39.0).max() + margin,
        )
        step = (high - low) * _FINE[1]
        values = step * jnp.exp(log_integrand(low + (high - low) * _FINE, failure))
        total = values.sum()
        # The trapezoidal rule converges geometrically, so half the nodes agreeing this well means far better.
        settled = (jnp.abs(2 * values[::2].sum() - total) <= 1e-4 * total) | (total < 1e-300)
        return total, settled & (scale.min() > step)  # a narrower peak could lie between the nodes

    (failure, survival), resolved = lax.map(integrate, jnp.array([True, False]))
    rare = failure < survival
    index = jnp.where(rare, -1.0, 1.0) * special.ndtri(jnp.minimum(failure, survival))
    return jnp.where(jnp.abs(index) >= FAR, index * jnp.inf, index), jnp.where(rare, resolved[0], resolved[1])
