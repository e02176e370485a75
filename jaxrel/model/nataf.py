"""The Nataf model: from Pearson correlations to those of the underlying normals.

Mehler's formula turns the Nataf integral into a power series, rho_x = sum of a_k b_k rho^k, where a and b
are the Hermite coefficients of the two standardised marginals. Each marginal is then
integrated once, in one dimension, however many pairs it is part of.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.model.correlation import Correlation
from jaxrel.model.distributions import Distribution, Normal
from jaxrel.numerics.host import lazy_jit
from jaxrel.numerics.quadrature import NODES, WEIGHTS, adaptive_rule
from jaxrel.numerics.roots import solve_increasing

_TERMS = 64
_TERMS_WITH_JUMPS = 256  # the coefficients of a jump fall only as a power of their order
_ROUNDING = 1e-10  # how far past its limit a correlation may be, and a matrix from semidefinite
_NEXT_TO_ONE = 1e-6  # nearer to 1 than this, a jitter of _ROUNDING would change 1 - rho noticeably


@functools.cache
def _projection() -> np.ndarray:
    """Maps values at the nodes to the coefficients of the orthonormal Hermite polynomials 1 to 64."""
    rows = [np.ones_like(NODES), NODES]
    for k in range(1, _TERMS):
        rows.append((NODES * rows[k] - np.sqrt(k) * rows[k - 1]) / np.sqrt(k + 1))
    return np.array(rows[1:]) * WEIGHTS


def _values(marginals: Sequence[Distribution], nodes: Any) -> Array:
    """Shape (nodes, elements)."""
    return jnp.hstack(
        [jax.vmap(marginal.from_normal)(nodes).reshape(nodes.size, -1) for marginal in marginals]
    )


def _centred(marginals: Sequence[Distribution], nodes: Any, weights: Any) -> Array:
    """The values less their median, scaled. A constant is treated as a normal: its correlations have no effect."""
    values = _values(marginals, nodes)
    values -= values[nodes.size // 2]
    spread = lax.stop_gradient(weights @ jnp.abs(values))
    return jnp.where(spread > 0, values / jnp.where(spread > 0, spread, 1.0), nodes[:, None])


def _smooth_series(marginals: Sequence[Distribution], rows: np.ndarray, columns: np.ndarray) -> Array:
    """For each pair of elements, the coefficients of rho, rho^2 and so on. Shape (terms, pairs)."""
    series = _projection() @ _centred(marginals, NODES, WEIGHTS)
    series *= lax.rsqrt(jnp.sum(series**2, axis=0))
    return series[:, rows] * series[:, columns]


def _general_series(marginals: Sequence[Distribution], rows: np.ndarray, columns: np.ndarray) -> Array:
    """The same for marginals that may jump. Two last terms make the series exact at rho = 1 and -1."""
    nodes, weights = adaptive_rule(functools.partial(_values, marginals))
    values = _centred(marginals, nodes, weights)
    values -= weights @ values
    values *= lax.rsqrt(weights @ values**2)

    def raise_order(pair: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        lower, current = pair
        higher = (nodes * current - jnp.sqrt(k) * lower) / jnp.sqrt(k + 1)
        return (current, higher), current @ values

    series = lax.scan(raise_order, (weights, weights * nodes), jnp.arange(1.0, _TERMS_WITH_JUMPS + 1))[1]
    terms = series[:, rows] * series[:, columns]
    high, low = (((values.T * weights) @ other)[rows, columns] for other in (values, values[::-1]))
    odd, even = 0.5 * (high - low) - terms[::2].sum(axis=0), 0.5 * (high + low) - terms[1::2].sum(axis=0)
    return jnp.vstack([terms, odd, even])


def _pearson(terms: Array, rho: Array) -> Array:
    return lax.scan(lambda total, term: ((total + term) * rho, None), 0 * rho, terms, reverse=True)[0]


def normal_correlation(marginals: Sequence[Distribution], given: Correlation) -> tuple[Array, Array, Array]:
    """The matrix in normal space, and the least and greatest value that each given entry could take."""
    matrix = given.matrix()
    ones = jnp.ones_like(matrix)
    if given.in_normal_space or all(isinstance(marginal, Normal) for marginal in marginals):
        return matrix, -ones, ones
    if given.places is None:
        rows, columns = np.triu_indices(matrix.shape[0], 1)
    else:
        rows, columns = (np.concatenate([place[side] for place in given.places]) for side in (0, 1))
    smooth = all(marginal._is_built_in for marginal in marginals)
    terms = (_smooth_series if smooth else _general_series)(marginals, rows, columns)
    target = matrix[rows, columns]
    rho = solve_increasing(lambda rho: _pearson(terms, rho) - target, target, -1.0, 1.0)
    signs = (-1.0) ** np.arange(1, len(terms) + 1)

    def fill(base: Array, values: Array) -> Array:
        return base.at[rows, columns].set(values).at[columns, rows].set(values)

    return fill(matrix, rho), fill(-ones, signs @ terms), fill(ones, terms.sum(axis=0))


def _cholesky(matrix: Array, jitter: Any) -> Array:
    """The jitter admits a singular matrix, as with correlations of exactly 1 and -1."""
    return jnp.linalg.cholesky((matrix + jitter * np.eye(len(matrix))) / (1 + jitter))


def factor(marginals: Sequence[Distribution], given: Correlation) -> tuple[Array, Array, Array]:
    """The lower Cholesky factor in normal space, the same with the usual jitter, and whether they are possible.

    The two differ only if a correlation is next to 1 or -1. The difference between two such inputs may be
    all that matters, as in an outcrossing rate, so the jitter is then as small as the matrix allows.
    """
    matrix, low, high = normal_correlation(marginals, given)
    plain, least = lax.stop_gradient(matrix), np.finfo(float).eps * len(matrix)
    delicate = jnp.abs(jnp.tril(plain, -1)).max() > 1 - _NEXT_TO_ONE
    delicate = lax.cond(delicate, lambda: jnp.isfinite(_cholesky(plain, least)).all(), lambda: False)
    lower, asked = _cholesky(matrix, jnp.where(delicate, least, _ROUNDING)), given.matrix()
    in_range = jnp.all((asked >= low - _ROUNDING) & (asked <= high + _ROUNDING))
    return lower, _cholesky(matrix, _ROUNDING), in_range & jnp.all(jnp.isfinite(lower))


def nearest_correlation(matrix: np.ndarray) -> np.ndarray:
    """The nearest positive definite correlation matrix, by the alternating projections of Higham (2002)."""
    current, correction = np.array(matrix, dtype=float), np.zeros(np.shape(matrix))
    for _ in range(200):
        values, vectors = np.linalg.eigh(current - correction)
        definite = (vectors * np.maximum(values, 1e-6)) @ vectors.T
        correction = definite - (current - correction)
        previous, current = current, definite - np.diag(np.diag(definite) - 1)
        if np.abs(current - previous).max() < 1e-9:
            break
    scale = np.sqrt(np.diag(definite))
    return 0.5 * (definite + definite.T) / np.outer(scale, scale)


class CorrelationError(ValueError):
    """The correlations cannot all hold. `nearest` is the nearest valid matrix over the elements `labels`."""

    def __init__(self, message: str, nearest: np.ndarray | None = None, labels: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.nearest, self.labels = nearest, tuple(labels)


@lazy_jit
def _solve(marginals: Sequence[Distribution], given: Correlation) -> tuple[Array, ...]:
    return given.matrix(), *normal_correlation([marginal._resolved() for marginal in marginals], given)


def check_correlation(marginals: Sequence[Distribution], given: Correlation) -> None:
    """Explain what is wrong with concrete correlations, if anything is."""
    with jax.core.eval_context():
        asked, matrix, low, high = map(np.asarray, _solve(marginals, given))
    labels = given.labels
    if not given.in_normal_space:
        for name, marginal in zip(given.names, marginals, strict=True):
            if not marginal._has_variance():
                raise ValueError(
                    f"{name} has no finite variance, so no Pearson correlation. Use normal_correlation."
                )
    for i, j in np.argwhere(~((asked >= low - _ROUNDING) & (asked <= high + _ROUNDING)))[:1]:
        raise ValueError(
            f"The correlation {asked[i, j]:g} of {labels[i]} and {labels[j]} is out of reach: their marginals "
            f"limit it to between {low[i, j]:.6f} and {high[i, j]:.6f}."
        )
    least = np.linalg.eigvalsh(matrix)[0]
    if least < -0.5 * _ROUNDING:
        if np.linalg.eigvalsh(asked)[0] < -0.5 * _ROUNDING:
            why = "The correlation matrix is not positive definite: its entries contradict each other"
        else:
            why = (
                "The correlation matrix is positive definite in physical space, but not once it is mapped to "
                "normal space, where correlations are larger in size, so the Nataf model cannot represent it"
            )
        nearest = nearest_correlation(matrix)
        raise CorrelationError(
            f"{why} (least eigenvalue {least:.3g}). The nearest valid matrix in normal space, over "
            f"{', '.join(labels[:12])}{', ...' if len(labels) > 12 else ''}, is this error's `nearest`; pass it "
            f"as normal_correlation:\n{np.array2string(nearest, precision=7, separator=', ')}",
            nearest,
            labels,
        )
