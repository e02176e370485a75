"""The failure probability of series and parallel systems, from their components' indices and correlations."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrel.model.frames import aligned
from jaxrel.model.nataf import CorrelationError, nearest_correlation
from jaxrel.model.result import Result, SamplingResult, show, warn_unless_ok
from jaxrel.model.status import Status, select_status
from jaxrel.model.values import as_count, as_fraction, as_numbers, check_choice
from jaxrel.numerics import special
from jaxrel.numerics.host import lazy_jit
from jaxrel.numerics.intervals import student_95
from jaxrel.numerics.precision import require_x64
from jaxrel.numerics.random import check_key
from jaxrel.numerics.tracing import has_tracers
from jaxrel.systems.multinormal import bounds, one_factor, orthant, union
from jaxrel.systems.multinormal.batches import Goal, Integral
from jaxrel.systems.multinormal.bivariate import bounded
from jaxrel.systems.multinormal.equivalent import ORDERS, RULES, reduce_series, union_index

_BOUNDS = {"unimodal": bounds.unimodal, "ditlevsen": bounds.ditlevsen}
METHODS = ("auto", *RULES, "genz", "aloe", *_BOUNDS)
TARGET_COV = 0.005  # so that 2 % is four standard errors
_SLACK = 1e-8  # how far from positive semidefinite a matrix may be
_RESOLVED = 2e-13  # the least 1 + rho whose root is still good to 1 % after the rounding in a few sums


class SystemProbability(SamplingResult):
    """`cov` is 0 for an exact answer. For an approximation or a bound it is NaN, and `interval` holds bounds.

    `n_evals` counts samples of the linear components.
    """

    _title = "System probability"

    def _lines(self) -> Iterator[tuple[str, str]]:
        if np.all(np.isnan(self.cov)):
            yield from Result._lines(self)
            yield "bounds", f"{show(self.interval[0])} to {show(self.interval[1])}"
        else:
            yield from super()._lines()


class Settings(NamedTuple):
    """The checked options of an integration."""

    method: str
    order: str
    key: Any
    n: int | None
    target_cov: float | None

    def goal(self, components: int) -> Goal:
        if self.n is not None and self.target_cov is None:
            return Goal(np.float64(np.inf), np.float64(self.n), np.float64(self.n), np.float64(np.inf))
        most = self.n or np.clip(2**31 // components, 2**21, 2**24)
        return Goal(
            np.float64(self.target_cov or TARGET_COV),
            np.float64(min(2**16, most) / 2),
            np.float64(most),
            np.float64(np.inf if self.n else 3),
        )


def read_settings(method: str, order: str | None, key: Any, n: Any, target_cov: Any) -> Settings:
    check_choice(method, "method", METHODS)
    if order is not None:
        check_choice(order, "order", ORDERS)
        if method not in RULES:
            raise ValueError(f"order applies to the methods {', '.join(RULES)}, not to {method!r}.")
    if key is not None:
        check_key(key)
    return Settings(
        method,
        order or ("plain" if method == "sequential-compounding" else "adaptive"),
        np.zeros(2, np.uint32) if key is None else key,
        None if n is None else as_count(n, "n"),
        None if target_cov is None else as_fraction(target_cov, "target_cov"),
    )


def series_probability(
    beta: ArrayLike,
    correlation: ArrayLike,
    *,
    method: str = "auto",
    key: Array | None = None,
    order: str | None = None,
    n: int | None = None,
    target_cov: float | None = None,
) -> SystemProbability:
    """The probability that any component fails: 1 - Phi_m(beta, correlation).

    Args:
        beta: the components' reliability indices.
        correlation: of their margins; a matrix, which may be singular, or one number for every pair.
        method: "auto" is exact for two components or one common factor, and otherwise samples to a COV of
            0.5 %. "ieca" (Gong 2017), "equivalent-planes" and "sequential-compounding" merge the components
            pair by pair: quick and differentiable, but 20 % off or more with hundreds of them. "aloe" and
            "genz" always sample. "unimodal" and "ditlevsen" give bounds, and the upper one as pf.
        key: for the methods that sample. Without one, a fixed key makes the answer repeatable.
        order: of merging; "adaptive", the most correlated pair first, or "plain", as listed.
        n: the samples to draw; with `target_cov`, the most.
        target_cov: stop sampling at this COV, which is 0.005 unless it or n is given.
    """
    settings = read_settings(method, order, key, n, target_cov)
    return warn_unless_ok(integrate(*_read_system(beta, correlation), False, settings))


def parallel_probability(
    beta: ArrayLike,
    correlation: ArrayLike,
    *,
    method: str = "auto",
    key: Array | None = None,
    order: str | None = None,
    n: int | None = None,
    target_cov: float | None = None,
) -> SystemProbability:
    """The probability that every component fails: Phi_m(-beta, correlation).

    The arguments are those of `series_probability`, but "aloe" does not apply, and the methods that merge
    pairs can be several times too high from about 20 components. To ask that a component be
    safe instead, change the sign of its index and of its correlations with the others.
    """
    settings = read_settings(method, order, key, n, target_cov)
    return warn_unless_ok(integrate(*_read_system(beta, correlation), True, settings))


def _read_system(beta: Any, correlation: Any) -> tuple[Any, Any, Any]:
    """The indices, the matrix, and whether those that are traced are valid."""
    require_x64()
    correlation = aligned(correlation, beta, "correlation", "beta")
    beta, matrix = as_numbers(beta, "beta"), as_numbers(correlation, "correlation")
    if not hasattr(beta, "ndim") or not hasattr(matrix, "ndim"):
        raise ValueError("beta and correlation must be crisp, not fuzzy.")
    if beta.ndim > 1 or not beta.size:
        raise ValueError(
            f"beta must hold one index for each component, not have shape {beta.shape}. Use jax.vmap for "
            "several systems."
        )
    beta, count = beta.reshape(-1), beta.size
    if not matrix.ndim:
        matrix = (jnp if has_tracers(matrix) else np).where(np.eye(count, dtype=bool), 1.0, matrix)
    if matrix.shape != (count, count):
        raise ValueError(
            f"correlation must be one number or a {count} by {count} matrix, with a row for each index in beta, "
            f"not of shape {matrix.shape}."
        )
    if has_tracers(matrix):
        return beta, bounded(0.5 * (matrix + matrix.T), 1.0), _is_valid(lax.stop_gradient(matrix))
    _check_matrix(matrix)
    return beta, np.clip(0.5 * (matrix + matrix.T), -1.0, 1.0), True


def _is_valid(matrix: Array) -> Array:
    misfit = jnp.maximum(jnp.abs(matrix - matrix.T).max(), jnp.abs(jnp.diag(matrix) - 1).max())
    return (misfit <= _SLACK) & jnp.isfinite(jnp.linalg.cholesky(matrix + _SLACK * np.eye(len(matrix)))).all()


def _advice(gap: float) -> str:
    return " Compute it in float64." * bool(gap < 1e-5)


def _check_matrix(matrix: np.ndarray) -> None:
    if np.abs(matrix).max() > 1 + _SLACK:
        raise ValueError(
            f"correlation must lie from -1 to 1, not at {matrix.flat[np.abs(matrix).argmax()]:g}."
        )
    if (gap := np.abs(matrix - matrix.T).max()) > _SLACK:
        raise ValueError(f"correlation must be a symmetric matrix, and is off by {gap:.1g}.{_advice(gap)}")
    if (gap := np.abs(np.diag(matrix) - 1).max()) > _SLACK:
        raise ValueError(
            f"correlation must have ones on its diagonal, and is off by {gap:.1g}.{_advice(gap)}"
        )
    try:
        np.linalg.cholesky(matrix + _SLACK * np.eye(len(matrix)))
    except np.linalg.LinAlgError:
        small = len(matrix) <= 250  # beyond that the search for the nearest takes seconds
        raise CorrelationError(
            "correlation is not positive semidefinite: its entries contradict each other (least eigenvalue "
            f"{np.linalg.eigvalsh(matrix)[0]:.3g}). Rounding can do that to a singular matrix."
            + " The nearest valid matrix is this error's `nearest`."
            * small,
            nearest_correlation(matrix) if small else None,
        ) from None


def integrate(
    beta: Any, correlation: Any, valid: Any, parallel: bool, settings: Settings
) -> SystemProbability:
    """`series_probability` or `parallel_probability` without the checks and the warning."""
    method, goal = settings.method, settings.goal(beta.size)
    if method in RULES:
        return _merged(beta, correlation, valid, parallel=parallel, rule=method, order=settings.order)
    if method in _BOUNDS:
        return _bounded(beta, correlation, valid, parallel=parallel, method=method)
    if method == "aloe" and parallel:
        raise ValueError('method="aloe" is for series systems. For a parallel one use "genz" or "auto".')
    if method == "auto" and beta.size <= 2:
        return _pair(beta, correlation, valid, parallel=parallel)
    beta, correlation, valid = for_sampling(beta, correlation, valid)
    if method == "auto":
        return _auto(beta, correlation, valid, parallel, settings.key, goal)
    kernel = orthant.all_fail if parallel else union.any_fails if method == "aloe" else orthant.first_to_fail
    return from_integral(kernel(beta, correlation, settings.key, goal), False, goal.target_cov, valid)


def _auto(beta: Any, correlation: Any, valid: Any, parallel: bool, key: Any, goal: Goal) -> SystemProbability:
    series = -beta if parallel else beta  # a parallel system survives if any of its components does
    r, fits = one_factor.loadings(correlation)
    index, resolved = _either(
        fits, lambda: one_factor.series_index(series, r), lambda: (np.float64(0), np.False_)
    )

    def by_union() -> SystemProbability:
        found = union.any_fails(series, correlation, key, goal, parallel)
        return from_integral(found, parallel, goal.target_cov, valid)

    def by_intersection() -> SystemProbability:
        found = orthant.all_fail(-series, correlation, key, goal, not parallel)
        return from_integral(found, not parallel, goal.target_cov, valid)

    def sampled() -> SystemProbability:
        # A pf near 1 is found from its complement, so that beta keeps its accuracy too.
        rough = _either(
            _surely_below_half(beta, parallel=parallel),
            lambda: np.float64(0),
            lambda: reduce_series(series, correlation)[0],
        )
        return _either(rough > (1.3 if parallel else -1.3), by_union, by_intersection)

    return _either(resolved, lambda: _exact(index, valid, parallel=parallel), sampled)


@lazy_jit
def _surely_below_half(beta: Array, *, parallel: bool) -> Array:
    return beta.max() > 0 if parallel else special.ndtr(-beta).sum() < 0.5


def _either(condition: Any, first: Callable[[], Any], second: Callable[[], Any]) -> Any:
    """`lax.cond`, but a plain call compiles only the branch that it takes."""
    if has_tracers(condition):
        return lax.cond(condition, first, second)
    return first() if condition else second()


@jax.custom_jvp
def _without_gradient(beta: Array, correlation: Array) -> tuple[Array, Array]:
    return beta, correlation


@_without_gradient.defjvp
def _refuse_gradient(primals: Any, tangents: Any) -> Any:
    raise ValueError(
        'A sampled system probability has no gradient. Pass method="ieca" to series_probability, '
        "parallel_probability or system_form, and differentiate that."
    )


@lazy_jit
def for_sampling(beta: Array, correlation: Array, valid: Array | bool) -> tuple[Array, Array, Array]:
    """The same system; or, if it is invalid, one that cannot keep a batch waiting."""
    beta, correlation = _without_gradient(beta, correlation)
    valid = ~jnp.isnan(beta).any() & valid
    return jnp.where(valid, beta, 0.0), jnp.where(valid, correlation, 1.0), valid


def report(
    pf: Array,
    beta: Array,
    cov: Any,
    interval: tuple[Array, Array],
    valid: Array,
    samples: Any = 0,
    status: Status = Status.OK,
) -> SystemProbability:
    valid &= ~jnp.isnan(pf)
    known = jnp.where(valid, 1.0, jnp.nan)
    return SystemProbability(
        pf=known * pf,
        beta=known * beta + 0.0,
        n_evals=jnp.asarray(samples).astype(jnp.int64),
        status=select_status((~valid, Status.INVALID_INPUT), (True, status)),
        cov=lax.stop_gradient(known * cov),
        interval=(known * interval[0], known * interval[1]),
    )


@lazy_jit
def _exact(
    series_index: Array, valid: Array, status: Status = Status.OK, *, parallel: bool
) -> SystemProbability:
    beta = -series_index if parallel else series_index
    pf = special.ndtr(-beta)
    return report(pf, beta, 0.0, (pf, pf), valid, status=status)


def _conditioning(beta: Array, correlation: Array, parallel: bool) -> Status:
    """Not ok if two components fail together only in a sliver whose width is lost in rounding."""
    if not parallel:
        return Status.OK
    gap, opposed = jnp.abs(beta[:, None] + beta), 1 + correlation
    sliver = (opposed < _RESOLVED) & (gap < 5 * np.sqrt(2 * _RESOLVED))
    return select_status((jnp.any(sliver & (gap + opposed > 0)), Status.ILL_CONDITIONED))


@lazy_jit
def _pair(beta: Array, correlation: Array, valid: Array, *, parallel: bool) -> SystemProbability:
    series = -beta if parallel else beta
    index = series[0] if beta.size == 1 else union_index(series[0], series[1], correlation[0, 1])
    return _exact(index, valid, _conditioning(beta, correlation, parallel), parallel=parallel)


@lazy_jit
def _merged(
    beta: Array, correlation: Array, valid: Array, *, parallel: bool, rule: str, order: str
) -> SystemProbability:
    sign = -1.0 if parallel else 1.0
    index = sign * reduce_series(sign * beta, correlation, rule=rule, order=order)[0]
    limits, status = bounds.unimodal(beta, correlation, parallel), _conditioning(beta, correlation, parallel)
    return report(special.ndtr(-index), index, jnp.nan, limits, valid, status=status)


@lazy_jit
def _bounded(
    beta: Array, correlation: Array, valid: Array, *, parallel: bool, method: str
) -> SystemProbability:
    low, high = _BOUNDS[method](beta, correlation, parallel)
    return report(high, -special.ndtri(high), jnp.nan, (low, high), valid)


@lazy_jit
def from_integral(
    found: Integral, complement: Array | bool, target: Array, valid: Array
) -> SystemProbability:
    """The result of a sampled integral, which is of pf or of its complement."""
    p = jnp.minimum(found.p, 1.0)
    pf = jnp.where(complement, 1 - p, p)
    cov = jnp.where(found.error > 0, found.error / pf, 0.0)
    reach = student_95(found.batches - 1) * found.error
    status = select_status(
        ((found.samples == 0) & (pf == 0) & (cov > 0), Status.ILL_CONDITIONED),  # too thin a domain to sample
        ((pf == 0) & (cov > 0), Status.NO_FAILURES),
        (cov > target, Status.BUDGET_SPENT),
    )
    interval = jnp.maximum(pf - reach, 0.0), jnp.minimum(pf + reach, 1.0)
    return report(
        pf, jnp.where(complement, 1, -1) * special.ndtri(p), cov, interval, valid, found.samples, status
    )
