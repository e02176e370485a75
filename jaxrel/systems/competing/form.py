"""Competing modes over time, from one equivalent plane for each mode and time (Gong 2017, chapter 4)."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.numerics import special
from jaxrel.numerics.host import lazy_jit
from jaxrel.systems.multinormal.bivariate import FAR, bounded, joint_tail, spread
from jaxrel.systems.multinormal.equivalent import combine

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)


def _dot(a: Array, b: Array) -> Array:
    return bounded(jnp.sum(a * b, axis=-1), 1.0)


def _rivals(beta: Array, alpha: Array) -> tuple[Array, Array]:
    """For each mode, the plane that stands for all the others."""
    if len(beta) == 1:
        return jnp.full_like(beta, jnp.inf), jnp.zeros_like(alpha)
    others = [(jnp.roll(beta, turn, 0), jnp.roll(alpha, turn, 0)) for turn in range(1, len(beta))]
    return functools.reduce(lambda a, b: combine(*a, *b), others)


def _before(beta: Array, alpha: Array) -> tuple[Array, Array]:
    """The planes one step earlier. Nothing has failed before the first time."""
    return (
        jnp.concatenate([jnp.full_like(beta[:, :1], jnp.inf), beta[:, :-1]], axis=1),
        jnp.concatenate([alpha[:, :1], alpha[:, :-1]], axis=1),
    )


def _between_parallel(new: Array, old: Array, rival: Array, rho: Array) -> Array:
    """Equation 4.11: P(new < Y <= old and Y_rival <= rival), from the tail in which nothing cancels."""
    sign = jnp.where(old < 0, -1.0, 1.0)
    tails = joint_tail(sign * jnp.stack([new, old])[:, None], -rival, -sign * rho)
    return sign * (tails[0] - tails[1])


def _between_turning(
    new: Array, old: Array, rival: Array, to_old: Array, to_rival: Array, rho: Array
) -> Array:
    """Equation 4.10: P(Y_new > new, Y_old <= old and Y_rival <= rival), as an integral over Y_new.

    Where planes are nearly parallel the integrand has steps, so the range is cut at them.
    """
    new, old, rival, to_old, to_rival, rho = jnp.broadcast_arrays(
        bounded(new, 40.0), bounded(old, 40.0), bounded(rival, 40.0), to_old, to_rival, rho
    )
    low, high = jnp.maximum(new, -9.0), jnp.sqrt(jnp.maximum(new, 0.0) ** 2 + 81.0)
    steps = [
        jnp.clip(b / jnp.where(jnp.abs(r) > 1e-9, r, 1e-9), low, high)
        for b, r in ((old, to_old), (rival, to_rival))
    ]
    edges = jnp.stack([low, jnp.minimum(*steps), jnp.maximum(*steps), high])
    nodes = _NODES.reshape(-1, *[1] * edges.ndim)
    half = 0.5 * (edges[1:] - edges[:-1])
    y = edges[:-1] + half * (nodes + 1)
    scales = spread(to_old), spread(to_rival)
    safe = joint_tail(
        (to_old * y - old) / scales[0],
        (to_rival * y - rival) / scales[1],
        (rho - to_old * to_rival) / (scales[0] * scales[1]),
    )
    return jnp.tensordot(_WEIGHTS, half * special.normal_pdf(y) * safe, 1).sum(axis=0)


@lazy_jit
def first_failures(beta: Array, alpha: Array, *, turning: bool = False, ties: str = "split") -> Array:
    """The probability that each mode is the first to fail, by each time, in the shape of `beta`.

    Args:
        beta: shape (modes, times). It is 37 or more where a mode cannot fail, and its normal is then ignored.
        alpha: the unit normals, shape (modes, times, n).
        turning: let a mode's plane turn within a step (equation 4.10), where 4.11 keeps it parallel.
        ties: what becomes of modes that fail within the same step, or at the first time. "both" counts the
            failure under each, as Gong does; "split" gives each half.
    """
    alpha = jnp.where(beta[..., None] >= FAR, 0.0, alpha)
    # What has failed stays failed. Unlike lax.cummin, a scan keeps this small to compile and to differentiate.
    beta = lax.scan(lambda least, b: (jnp.minimum(least, b),) * 2, beta[:, 0], beta.T)[1].T
    old, old_alpha = _before(beta, alpha)
    rival, rival_alpha = _rivals(beta, alpha)
    old_rival, old_rival_alpha = _before(rival, rival_alpha)
    # A failure counts if the rivals were safe at the step's start. Half of a tie goes if they must be at its end.
    limits = jnp.stack([old_rival, rival] if ties == "split" else [old_rival])
    if turning:
        normals = jnp.stack([old_rival_alpha, rival_alpha][: len(limits)])
        gains = _between_turning(
            beta, old, limits, _dot(alpha, old_alpha), _dot(alpha, normals), _dot(old_alpha, normals)
        )
    else:
        own = jnp.where(old[..., None] >= FAR, alpha, old_alpha)
        other = jnp.where(old_rival[..., None] >= FAR, rival_alpha, old_rival_alpha)
        gains = _between_parallel(beta, old, limits, _dot(own, other))
    gains = jnp.where(beta >= FAR, 0.0, jnp.maximum(gains.mean(axis=0), 0.0))
    return jnp.minimum(jnp.cumsum(gains, axis=1), 1.0)
