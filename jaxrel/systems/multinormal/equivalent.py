"""Replacing two linear components of a series system by one, until one is left (Gong 2017, chapter 3).

A component fails when its standard normal variable Y = alpha . u exceeds beta. A parallel system is the
series system of the opposite events, so it needs no code of its own.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrel.model.values import as_numbers, check_choice
from jaxrel.numerics import special
from jaxrel.numerics.host import lazy_jit
from jaxrel.numerics.precision import require_x64
from jaxrel.numerics.tracing import has_tracers
from jaxrel.systems.multinormal.bivariate import FAR, bounded, joint_tail, spread

ORDERS = ("adaptive", "plain")
_STEP = 0.01  # of the finite differences in the equivalent planes method


def union_index(first: Array, second: Array, rho: Array) -> Array:
    """The index of the failure of either of two components, from whichever tail is the smaller."""
    least = jnp.minimum(first, second)
    settled = (jnp.maximum(first, second) >= FAR) | (least <= -FAR)
    first, second = bounded(first, FAR), bounded(second, FAR)
    sign = jnp.where(least < 0.5, -1.0, 1.0)
    both = joint_tail(sign * first, sign * second, rho)
    tail = jnp.where(sign < 0, both, special.ndtr(-jnp.stack([first, second])).sum(axis=0) - both)
    index = -sign * special.ndtri(jnp.maximum(tail, 1e-300))
    return jnp.where(settled, least, jnp.where(index <= -FAR, -jnp.inf, index))


def _normalised(weights: Array, betas: Array, rho: Array) -> Array:
    """Weights that make a unit normal. If the two normals cancel, the weaker component's is kept."""
    square = weights[0] ** 2 + weights[1] ** 2 + 2 * rho * weights[0] * weights[1]
    usable = (square > 1e-12) & (jnp.abs(betas).max(axis=0) < FAR)
    weaker = jnp.stack([betas[0] <= betas[1], betas[0] > betas[1]])
    return jnp.where(usable, weights * lax.rsqrt(jnp.where(usable, square, 1.0)), weaker)


def _analytic_weights(betas: Array, rho: Array) -> Array:
    """Equation 3.7: each normal counts by the derivative of the union's probability in its index."""
    near = bounded(betas, FAR)
    logs = special.log_ndtr(bounded((near[::-1] - rho * near) / spread(rho), 60.0)) - 0.5 * near**2
    return _normalised(jnp.exp(logs - lax.stop_gradient(logs.max(axis=0))), betas, rho)


def combine(beta1: Array, alpha1: Array, beta2: Array, alpha2: Array) -> tuple[Array, Array]:
    """One step, over any leading axes. A component with beta of 37 or more changes nothing, whatever its alpha."""
    betas = jnp.stack(jnp.broadcast_arrays(beta1, beta2))
    alpha1, alpha2 = (
        jnp.where(betas[0][..., None] >= FAR, 0.0, alpha1),
        jnp.where(betas[1][..., None] >= FAR, 0.0, alpha2),
    )
    rho = bounded(jnp.sum(alpha1 * alpha2, axis=-1), 1.0)
    weights = _analytic_weights(betas, rho)[..., None]
    return union_index(betas[0], betas[1], rho), weights[0] * alpha1 + weights[1] * alpha2


class _Merged(NamedTuple):
    beta: Array
    weights: Array  # of the pair's normals in the new one
    row: Array  # its correlation with every component


Rule = Callable[[Array, Array, Array, Array], _Merged]
"""From the pair's indices, their correlation, their two rows of the matrix, and the indices of all."""


def _ieca(pair: Array, rho: Array, rows: Array, _: Array) -> _Merged:
    weights = _analytic_weights(pair, rho)
    return _Merged(union_index(pair[0], pair[1], rho), weights, weights[0] * rows[0] + weights[1] * rows[1])


def _equivalent_planes(pair: Array, rho: Array, rows: Array, _: Array) -> _Merged:
    """The normal by finite differences, in the part of the second margin that follows the first and in the rest."""
    s = jnp.maximum(spread(rho), 1e-6)
    moved = union_index(pair[0] + _STEP * np.array([0, 1, 0]), pair[1] + _STEP * jnp.stack([0, rho, s]), rho)
    along, across = (bounded(moved[1:], FAR) - bounded(moved[0], FAR)) / _STEP
    weights = _normalised(jnp.stack([along - rho * across / s, across / s]), pair, rho)
    return _Merged(moved[0], weights, weights[0] * rows[0] + weights[1] * rows[1])


def _sequential_compounding(pair: Array, rho: Array, rows: Array, betas: Array) -> _Merged:
    """Kang and Song (2010): the new correlations keep the pair's probability given each other component's failure.

    Conditional margins are taken as normal. Their equation for a correlation is then a quadratic.
    """
    merged = _ieca(pair, rho, rows, betas)
    others, beta = bounded(betas, FAR), bounded(merged.beta, FAR)
    mean = jnp.exp(special.normal_log_pdf(others) - special.log_ndtr(-others))
    shrink = mean * (mean - others)
    scales = jnp.sqrt(1 - rows**2 * shrink)
    given = (pair[:, None] - rows * mean) / jnp.where(jnp.isinf(pair[:, None]), 1.0, scales)
    index = union_index(given[0], given[1], (rho - rows[0] * rows[1] * shrink) / (scales[0] * scales[1]))
    # A failure that is all but certain tells nothing, and leaves the equation without a root.
    usable = (others > -5) & (jnp.abs(index) < FAR) & (jnp.abs(pair).max() < FAR)
    index = bounded(index, FAR)
    square = jnp.where(usable, mean**2 + index**2 * shrink, 1.0)
    row = (beta * mean - index * jnp.sqrt(jnp.maximum(square - shrink * beta**2, 1e-30))) / square
    return merged._replace(row=jnp.where(usable, row, merged.row))


RULES: dict[str, Rule] = {
    "ieca": _ieca,
    "equivalent-planes": _equivalent_planes,
    "sequential-compounding": _sequential_compounding,
}


def _rank(correlations: Array, eligible: Array) -> Array:
    """Correlations as they count for the order. Rounding lets the first of equals win, whatever their last bits."""
    return jnp.where(eligible, jnp.round(lax.stop_gradient(correlations) * 2.0**40), -jnp.inf)


def _closest_pair(matrix: Array, live: Array, ceiling: Array) -> tuple[Array, Array, Array]:
    """The two most correlated components, and the updated `ceiling`.

    No pair is more correlated than the higher ceiling of its two rows. Only a row that claims the lead is
    searched, which makes the whole reduction quadratic in the components and not cubic.
    """
    places = jnp.arange(live.size)

    def look(state: Any) -> Any:
        ceiling = state[2]
        i = jnp.argmax(ceiling)
        row = _rank(matrix[i], live & (places != i))
        j = jnp.argmax(row)
        return i, j, jnp.where(places == i, row[j], ceiling), row[j] < ceiling[i]

    i, j, ceiling, _ = lax.while_loop(lambda s: s[3], look, (places[0], places[0], ceiling, jnp.array(True)))
    return jnp.minimum(i, j), jnp.maximum(i, j), ceiling


@lazy_jit
def reduce_series(
    beta: Array, correlation: Array, *, rule: str = "ieca", order: str = "adaptive"
) -> tuple[Array, Array]:
    """The equivalent index, and the weight of each component's normal in the equivalent normal.

    The normals enter only through their inner products, so the matrix is all that is needed. That is
    Gong's appendix A without its Cholesky factor, and so holds for singular matrices too.
    """
    places = jnp.arange(beta.size)
    # Components that cannot fail rank below every real pair, so that they do not disturb the order.
    absent = beta >= FAR
    matrix = jnp.where(absent[:, None] | absent, -2.0, bounded(correlation, 1.0))

    def step(state: Any, turn: Array) -> tuple[Any, None]:
        beta, matrix, ceiling, owner, share = state
        live = owner == places
        i, j = places[0], turn
        if order == "adaptive":
            i, j, ceiling = _closest_pair(lax.stop_gradient(matrix), live, ceiling)
        rows = bounded(jnp.stack([matrix[i], matrix[j]]), 1.0)
        merged = RULES[rule](jnp.stack([beta[i], beta[j]]), rows[0, j], rows, beta)
        row = jnp.where(beta >= FAR, -2.0, bounded(merged.row, 1.0))
        share *= jnp.where(owner == i, merged.weights[0], jnp.where(owner == j, merged.weights[1], 1.0))
        highest = _rank(row, live & (places != i) & (places != j)).max()
        ceiling = jnp.where(places == i, highest, jnp.where(places == j, -jnp.inf, ceiling))
        matrix = lax.dynamic_update_index_in_dim(matrix, row, i, 0)
        matrix = lax.dynamic_update_index_in_dim(matrix, row, i, 1)
        return (
            jnp.where(places == i, merged.beta, beta),
            matrix,
            ceiling,
            jnp.where(owner == j, i, owner),
            share,
        ), None

    ceiling = _rank(matrix, places[:, None] != places).max(axis=1)
    end = lax.scan(step, (beta, matrix, ceiling, places, jnp.ones(beta.size)), places[1:])[0]
    return jnp.where(jnp.isnan(beta).any(), jnp.nan, end[0][0]), end[4]


def equivalent_component(
    beta: ArrayLike, alpha: ArrayLike, *, order: str = "adaptive"
) -> tuple[Array, Array]:
    """The index and unit normal of the one plane that stands for a series system (Gong 2017, chapter 3).

    It runs under jit, vmap and grad. Its probability can be off by 20 % with hundreds of components. For a
    parallel system, change the sign of `beta` and of the index returned.

    Args:
        beta: the m reliability indices. A component at 37 or more changes nothing, and can pad a batch.
        alpha: their unit normals, as the rows of an m by n array.
        order: "adaptive" merges the two most correlated components first; "plain" merges them as listed.
    """
    require_x64()
    check_choice(order, "order", ORDERS)
    indices, normals = as_numbers(beta, "beta"), as_numbers(alpha, "alpha")
    if indices.ndim != 1 or not indices.size or normals.ndim != 2 or len(normals) != indices.size:
        raise ValueError(
            f"beta must hold m indices and alpha m rows, not the shapes {indices.shape} and {normals.shape}."
        )
    if not has_tracers((indices, normals)):
        for row in np.flatnonzero((np.abs(np.linalg.norm(normals, axis=1) - 1) > 1e-6) & (indices < FAR))[:1]:
            raise ValueError(f"The rows of alpha must have length 1, and row {row} does not.")
    return equivalent_plane(indices, normals, order=order)


@lazy_jit
def equivalent_plane(beta: Any, alpha: Any, *, order: str = "adaptive") -> tuple[Array, Array]:
    """`equivalent_component` without its checks."""
    alpha = jnp.where(beta[:, None] >= FAR, 0.0, alpha)
    index, share = reduce_series(beta, alpha @ alpha.T, order=order)
    return index, share @ alpha
