"""Bounds on the failure probability of series and parallel systems of linear components."""

import functools

import jax.numpy as jnp
from jax import Array, lax

from jaxrel.numerics import special
from jaxrel.numerics.tracing import lean_jit
from jaxrel.systems.multinormal.bivariate import joint_tail


@functools.partial(lean_jit, static_argnums=2)
def unimodal(beta: Array, correlation: Array, parallel: bool) -> tuple[Array, Array]:
    """From the components' own probabilities. If no two correlations differ in sign, independence is a bound too."""
    off = correlation - jnp.eye(beta.size)
    together, apart = off.min() >= -1e-12, off.max() <= 1e-12
    tails = special.ndtr(-beta)
    if parallel:
        independent = jnp.exp(special.log_ndtr(-beta).sum())
        rest = jnp.where(jnp.arange(beta.size) == jnp.argmax(beta), 0.0, special.ndtr(beta)).sum()
        low, high = jnp.maximum(tails.min() - rest, 0.0), tails.min()
        return jnp.where(together, independent, low), jnp.where(apart, independent, high)
    independent = 0.0 - jnp.expm1(special.log_ndtr(beta).sum())
    return jnp.where(apart, independent, tails.max()), jnp.where(
        together, independent, jnp.minimum(tails.sum(), 1.0)
    )


@functools.partial(lean_jit, static_argnums=2)
def ditlevsen(beta: Array, correlation: Array, parallel: bool) -> tuple[Array, Array]:
    """From the probabilities of pairs as well (Ditlevsen 1979), and never wider than the unimodal bounds.

    For a parallel system they bound the opposite event, and the least likely pair is an upper bound.
    """
    signed = -beta if parallel else beta
    order = jnp.argsort(signed)
    places, ranked = jnp.arange(beta.size), signed[order]

    def pairs(j: Array) -> tuple[Array, ...]:
        row = correlation[order[j]][order]
        earlier = jnp.where(places < j, joint_tail(ranked[j], ranked, row), 0.0)
        return (
            earlier.sum(),
            earlier.max(),
            joint_tail(-ranked[j], -ranked, row).min() if parallel else row[0],
        )

    summed, largest, rarest = lax.map(pairs, places)
    tails = special.ndtr(-ranked)
    low, high = jnp.maximum(tails - summed, 0.0).sum(), (tails - largest).sum()
    if parallel:  # the slack covers the rounding of a difference from 1
        low, high = 1 - high - 1e-10 * high, jnp.minimum(1 - low + 1e-10 * low, rarest.min())
    outer = unimodal(beta, correlation, parallel)
    high = jnp.clip(high, *outer)
    return jnp.clip(low, outer[0], high), high
