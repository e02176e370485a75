"""Preparing P(Y > beta in every component) for sampling: an order of the components, and a tilt for each.

With Y = L x and L lower triangular, each x_i has a lower limit that depends on the earlier ones
(Genz 1992). Shifting its mean by the minimax tilt of Botev (2017) keeps the weights even in the far tail.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxrel.numerics import special
from jaxrel.numerics.host import lazy_jit

_LAST_FLOOR = 4.0**-8
_MOST_STEPS = 200
_FRACTIONS = 2.0 ** -np.arange(16)


class Plan(NamedTuple):
    """Everything but `order` is in that order."""

    order: Array
    beta: Array
    lower: Array
    pull: Array
    """How hard each limit presses: about -d log P / d beta."""
    log_bound: Array
    """An upper bound on log P."""


class _Tail(NamedTuple):
    """A standard normal above a limit."""

    mean: Array
    excess: Array  # of the mean over the limit
    variance: Array
    dual: Array  # its term in the objective


def _tail(limit: Array) -> _Tail:
    near, inverse = jnp.clip(limit, -40.0, 50.0), 1 / jnp.maximum(limit, 50.0)
    log_tail = special.log_ndtr(-near)
    mean = jnp.exp(special.normal_log_pdf(near) - log_tail)
    far = limit > 50  # the differences cancel there, and their series take over
    excess = jnp.where(far, inverse * (1 - inverse**2 * (2 - 10 * inverse**2)), mean - limit)
    mean = jnp.where(far, limit + excess, mean)
    variance = jnp.where(far, inverse**2 * (1 - 6 * inverse**2), 1 - mean * excess)
    distant = -0.5 * (excess**2 + math.log(2 * math.pi)) - special.log_positive(jnp.maximum(mean, 1.0))
    return _Tail(mean, excess, variance, jnp.where(far, distant, log_tail + mean * (0.5 * mean - excess)))


def _factor(beta: Array, matrix: Array, jitter: Array) -> tuple[Array, Array]:
    """A Cholesky factor that takes next whichever component is least likely to fail, given those before it."""
    places = jnp.arange(beta.size)

    def step(i: Array, state: Any) -> Any:
        columns, order, left, means, variances = state
        limits = (beta - means) * lax.rsqrt(variances)
        pivot = jnp.argmax(jnp.where(left, limits, -jnp.inf))
        scale, room = jnp.sqrt(variances[pivot]), jnp.sqrt(variances)
        left &= places != pivot
        column = jnp.clip((matrix[pivot] - columns[:, pivot] @ columns) / scale, -room, room)
        column = jnp.where(left, column, jnp.where(places == pivot, scale, 0.0))
        means += column * _tail(limits[pivot]).mean
        return (
            columns.at[i].set(column),
            order.at[i].set(pivot),
            left,
            means,
            jnp.maximum(variances - column**2, jitter),
        )

    start = jnp.zeros_like(matrix), places, places >= 0, jnp.zeros_like(beta), jnp.full_like(beta, 1 + jitter)
    columns, order, *_ = lax.fori_loop(0, beta.size, step, start)
    return order, columns.T[order]


def _tilt(beta: Array, lower: Array) -> tuple[Array, Array]:
    """Botev's saddle point from its convex dual, by Newton's method in the limits of the tilted variables.

    A singular matrix has pivots near 0, which make the problem stiff. So the pivots start out raised to a
    floor, which is lowered each time the search settles. Any tilt leaves the estimator unbiased.
    """
    pivots, matrix = jnp.diag(lower), lower @ lower.T

    def evaluate(limits: Array, scales: Array) -> tuple[Array, Array, _Tail]:
        tail = _tail(limits)
        pull = tail.mean / scales
        point = pull @ matrix + (scales**2 - pivots**2) * pull
        return jnp.sum(pull * (0.5 * point - beta) + tail.dual, axis=-1), point, tail

    def step(state: Any) -> Any:
        limits, floor, _, _, count, _ = state
        scales = jnp.maximum(pivots, floor)
        value, point, tail = evaluate(limits, scales)
        residual = point - beta - scales * tail.excess
        slope = tail.mean * tail.excess
        weight = jnp.sqrt(slope) / scales
        softened = matrix + jnp.diag(scales**2 - pivots**2)
        factor = jnp.linalg.cholesky(
            weight[:, None] * softened * weight + jnp.diag(tail.variance), symmetrize_input=False
        )
        change = -weight * cho_solve((factor, True), weight * residual)
        move = jnp.where(
            slope > 0.5, change * scales / slope, -(residual + softened @ change) / (scales * tail.variance)
        )
        trials = limits + _FRACTIONS[:, None] * move
        values, _, tails = evaluate(trials, scales)
        values = jnp.where(jnp.isnan(values), jnp.inf, values)
        best = jnp.argmax(values <= values.min() + 1e-9)
        improved = values[best] <= value + 1e-9
        settled = ~improved | (jnp.max(jnp.abs(move) / (1 + jnp.abs(limits))) < 0.03)
        limits, value = jnp.where(improved, trials[best], limits), jnp.minimum(values[best], value)
        pull = jnp.where(improved, tails.mean[best], tail.mean) / scales
        done = (settled & (floor <= jnp.maximum(pivots.min(), _LAST_FLOOR))) | ((value < -800) & (count > 20))
        floor = jnp.where(settled, floor / 4, floor)
        # A limit that is far from binding keeps its distance under the new scale.
        limits -= (scales / jnp.maximum(pivots, floor) - 1) * jnp.maximum(-limits - 4, 0.0)
        return limits, floor, pull, value, count + 1, done

    zero = jnp.zeros_like(beta)
    start = jnp.minimum(beta, 0.0), jnp.float64(1), zero, jnp.float64(0), 0, jnp.array(False)
    _, _, pull, value, _, _ = lax.while_loop(lambda s: ~s[5] & (s[4] < _MOST_STEPS), step, start)
    return pull, value


def least_jitter(correlation: Array) -> Array:
    """The variance to add to each component that makes the matrix safely positive definite."""
    return 1e-13 + 2 * jnp.maximum(-jnp.linalg.eigvalsh(correlation)[0], 0.0)


@lazy_jit
def plan(beta: Array, correlation: Array, jitter: Array | None = None) -> Plan:
    """A limit of -inf leaves its component free."""
    beta = jnp.clip(beta, -45.0, 45.0)
    order, lower = _factor(beta, correlation, least_jitter(correlation) if jitter is None else jitter)
    return Plan(order, beta[order], lower, *_tilt(beta[order], lower))
