"""Nodes and weights for expectations over a standard normal. Both rules are symmetric about 0."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# The trapezoidal rule, which converges geometrically on smooth functions.
NODES = np.linspace(-20.0, 20.0, 641)
WEIGHTS = np.exp(-0.5 * NODES**2) / np.exp(-0.5 * NODES**2).sum()

_EVEN_EDGES = np.linspace(0.0, 20.0, 161)
_ADDED_EDGES = 160  # on each side of 0
_REFINEMENTS = 3  # each narrows the cell around a jump about a hundredfold
_POINTS, _SHARES = np.polynomial.legendre.leggauss(4)


def adaptive_rule(monotone: Callable[[Array], Array]) -> tuple[Array, Array]:
    """A rule for functions that may jump, such as the quantile of a load that is mostly absent.

    `monotone` maps n points to n rows of rising functions. The cells of a composite Gauss-Legendre rule are
    crowded where those functions change fastest.
    """

    def refine(_: int, edges: Array) -> Array:
        values = lax.stop_gradient(monotone(jnp.concatenate([edges, -edges]))).reshape(2, edges.size, -1)
        # The root of the density weighs a change as its square would count in the variance.
        change = jnp.abs(jnp.diff(values, axis=1)).sum(axis=0) * jnp.exp(-0.25 * edges[:-1, None] ** 2)
        change = jnp.where(jnp.isfinite(change), change, 0.0)
        mass = (change / (change.sum(axis=0) + 1e-300)).sum(axis=1) + 1e-6 * jnp.diff(edges)
        below = jnp.append(0.0, jnp.cumsum(mass))
        added = jnp.interp((np.arange(_ADDED_EDGES) + 0.5) / _ADDED_EDGES * below[-1], below, edges)
        return jnp.sort(jnp.concatenate([_EVEN_EDGES, added]))

    first = jnp.linspace(0.0, _EVEN_EDGES[-1], _EVEN_EDGES.size + _ADDED_EDGES)
    edges = lax.fori_loop(0, _REFINEMENTS, refine, first)
    half = 0.5 * jnp.diff(edges)[:, None]
    nodes = (edges[:-1, None] + half * (1 + _POINTS)).ravel()
    weights = (half * _SHARES).ravel() * jnp.exp(-0.5 * nodes**2)
    return jnp.append(-nodes[::-1], nodes), jnp.append(weights[::-1], weights) / (2 * weights.sum())
