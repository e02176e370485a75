"""The probability that any linear component fails, by sampling the failures of one at a time.

This is the ALOE estimator of Owen, Maximov and Chertkov (2019). It is unbiased, and its relative error is
bounded however rare the failures are.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.numerics import special
from jaxrel.numerics.random import Stream
from jaxrel.numerics.tracing import tuned_jit
from jaxrel.systems.multinormal.batches import Goal, Integral, average
from jaxrel.systems.multinormal.bivariate import FAR, bounded, spread

_VECTORS = 64  # correlated normal vectors in a batch; each costs m^2
_TURNS = 64  # components that each vector is made to fail in turn; each costs only m


def _shares(beta: Array, correlation: Array, tails: Array) -> Array:
    """How often to make each component fail.

    Half follows the components' probabilities. Half is divided by the number that fail along with each, so
    that a lone component is not lost among a thousand that repeat one another.
    """
    typical = jnp.exp(special.normal_log_pdf(beta) - special.log_ndtr(-beta))
    company = special.ndtr((correlation * typical - beta[:, None]) / spread(correlation)).sum(axis=0)
    alone = tails / jnp.maximum(company, 1.0)
    return 0.5 * (tails / tails.sum() + alone / alone.sum())


@tuned_jit
def any_fails(beta: Array, correlation: Array, key: Array, goal: Goal, complement: Any = False) -> Integral:
    """P(Y_j > beta_j for some j). With `complement`, the target applies to one minus that."""
    stream, count = Stream.from_key(key), beta.size
    possible = beta.min() < FAR
    beta = bounded(beta, FAR)
    tails = special.ndtr(-beta)
    total = tails.sum()
    shares = _shares(beta, correlation, tails / total)
    edges = jnp.cumsum(shares)
    values, vectors = jnp.linalg.eigh(correlation)
    factor = vectors * jnp.sqrt(jnp.maximum(values, 0.0))

    def batch(number: Array) -> Array:
        own = stream.fold(number)
        y = factor @ own.fold(0).normals((count, _VECTORS))
        # Both the components and the depths of their failures are stratified.
        lots = (np.arange(_TURNS) + own.uniform(0)) / _TURNS * edges[-1]
        chosen = jnp.minimum(jnp.sum(edges < lots[:, None], axis=1), count - 1)
        strata = (np.arange(_VECTORS) + 27 * np.arange(_TURNS)[:, None]) % _VECTORS
        depth = (strata + own.fold(1).uniforms((_TURNS, _VECTORS))) / _VECTORS
        lift = -special.ndtri(jnp.maximum(depth * tails[chosen, None], 1e-307)) - y[chosen]
        # Given that the chosen component fails, every other one moves by its correlation with it.
        excess = y - beta[:, None]
        failures = (excess[:, None, :] + correlation[:, chosen, None] * lift > 0).sum(axis=0, dtype=jnp.int32)
        weights = tails[chosen] / total / shares[chosen]
        return jnp.mean(weights[:, None] / jnp.maximum(failures, 1))

    found = average(
        batch, _TURNS * _VECTORS, goal, lambda x: jnp.where(complement, 1 / total - x, x), possible
    )
    return found._replace(p=total * found.p, error=total * found.error)
