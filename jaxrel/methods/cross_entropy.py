"""Importance sampling from a Gaussian mixture that is fitted level by level."""

import functools
import os
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxrel.methods._route import method
from jaxrel.methods._sampling.budget import read_budget
from jaxrel.methods._sampling.importance_sampler import ImportanceResult, ImportanceSampler, finish
from jaxrel.methods._sampling.proposals import Covariances, Mixture, fit_normals
from jaxrel.methods._sampling.sensitivity import Scores
from jaxrel.methods._search import region_check
from jaxrel.model.problem import Problem, check_problem
from jaxrel.model.result import show, warn_unless_ok
from jaxrel.model.space import Space
from jaxrel.model.status import Status, select_status
from jaxrel.model.values import as_count, as_fraction
from jaxrel.numerics import driver
from jaxrel.numerics.host import (
    arrays,
    control,
    stage,
    xp,
)
from jaxrel.numerics.memory import require_level_fits
from jaxrel.numerics.progress import Progress
from jaxrel.numerics.random import Stream, check_key
from jaxrel.numerics.selection import kth_smallest
from jaxrel.numerics.tracing import is_traced, tuned_jit

MOST_COMPONENTS = 6  # of the mixture, unless the user asks for more
_MOST_FINAL_SAMPLES = 10**7  # with a target COV and no `max_evals`
_PASSES = 20  # about what all the levels and their fits cost, in draws of n samples
_UNCAPPED = 2**62  # more calls than any run makes


class CrossEntropyResult(ImportanceResult):
    n_levels: Array

    _title = "Cross-entropy importance sampling"

    def _lines(self) -> Iterator[tuple[str, str]]:
        yield from super()._lines()
        yield "levels", show(self.n_levels, "d")


def cross_entropy(
    problem: Problem,
    *,
    key: Array,
    n: int,
    target_cov: float | None = None,
    max_evals: int | None = None,
    components: int | None = None,
    level_probability: float = 0.1,
    max_levels: int = 30,
    sensitivities: bool = False,
    progress: bool | Progress = False,
    checkpoint: str | os.PathLike[str] | None = None,
) -> CrossEntropyResult:
    """Fit a Gaussian mixture to ever deeper levels of g, then sample it afresh (Kurtz and Song 2013).

    It needs no gradient, and suits kinks and several regions in up to a few dozen dimensions; beyond
    that, fitting takes more samples than subset simulation does. It follows the slope of g, and can lose
    a region where g falls late and steeply.

    Args:
        problem: the limit state and its inputs.
        key: a JAX key, such as `jax.random.key(0)`. The same key gives the same samples.
        n: samples in each level, and in the final estimate.
        target_cov: go on with the final estimate, past n, until its COV is this small. Without
            `max_evals` it stops at 10^7 samples.
        max_evals: the most calls of g, counting the levels. A run that it cuts short is not ok.
        components: of the mixture. By default up to 6, as many as the samples can fit.
        level_probability: the share of a level that the next density is fitted to.
        max_levels: the most levels of fitting.
        sensitivities: also estimate the derivative of pf in each distribution parameter.
        progress: True prints to standard error. A function is called with (done, total). It follows the final estimate.
        checkpoint: a file that is saved every few seconds, and resumed from if it exists. It holds
            the final estimate only, so a resumed run fits the levels again.

    Returns:
        `pf`, its `cov` and 95 % `interval`, `n_evals` and `status`; and `n_levels` and `effective_samples`.

    Example:
        >>> inputs = {"R": rel.Normal(mean=10.0, std=1.2), "S": rel.Normal(mean=4.0, std=1.6)}
        >>> problem = rel.Problem(lambda x: x["R"] - x["S"], inputs)
        >>> result = rel.cross_entropy(problem, key=jax.random.key(0), n=2000, target_cov=0.02)
        >>> print(f"{result.pf:.0e}", result.ok)
        1e-03 True
    """
    check_problem(problem)
    check_key(key)
    n, share = as_count(n, "n", least=10), as_fraction(level_probability, "level_probability")
    calls = _UNCAPPED if max_evals is None else as_count(max_evals, "max_evals")
    most = _MOST_FINAL_SAMPLES if max_evals is None else calls
    budget = read_budget(
        n if target_cov is None else None,
        target_cov,
        most=max(most, n),
        first=n,
        progress=progress,
        checkpoint=checkpoint,
    )
    components = None if components is None else as_count(components, "components")
    plan = _Plan(
        n, max(round(n * share), 2), components, as_count(max_levels, "max_levels"), bool(sensitivities)
    )
    return warn_unless_ok(_sample(problem, key, plan, calls=calls, budget=budget))


class _Plan(NamedTuple):
    n: int
    elite: int
    components: int | None
    max_levels: int
    sensitivities: bool


def _host_seconds(space: Space, key: Array, plan: _Plan) -> float:
    return _PASSES * plan.n * space.host_seconds


@method(compile_seconds=6.0, host_seconds=_host_seconds)
def _sample(
    problem: Problem, key: Array, plan: _Plan, *, calls: int, budget: driver.Budget
) -> CrossEntropyResult:
    sampler, levels, affordable = _adapt(problem, key, plan, np.int64(calls))
    if not is_traced() and affordable < 1:
        raise ValueError(
            f"max_evals = {calls:,} leaves no room for two rounds of n = {plan.n:,}. Raise it, or lower n."
        )
    sums, drawn = driver.run(sampler, budget, None if calls == _UNCAPPED else xp.maximum(affordable, 1))
    result = finish(sampler, sums, drawn, budget.target_cov or np.inf)
    return CrossEntropyResult(**vars(result), n_levels=levels)


def _cluster(u: Array, weight: Array, components: int) -> Array:
    """Each point's share in each cluster, times its weight: EM for unit normals, from far-apart starts."""

    def add(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        centres, gap = state
        centre = u[:, xp.argmax(gap * weight**0.1)]
        return arrays.put(centres, k, centre), xp.minimum(gap, xp.sum((u - centre[:, None]) ** 2, axis=0))

    start = xp.zeros((components, len(u))), xp.full(weight.shape, 1e30)
    mixture = Mixture(control.fori_loop(0, components, add, start)[0], xp.full(components, 1 / components))

    def assign(_: int, state: tuple[Mixture, Array]) -> tuple[Mixture, Array]:
        member = arrays.softmax(state[0].log_ratios(u)) * weight
        mass = member.sum(axis=1) + 1e-300
        return Mixture(member @ u.T / mass[:, None], mass), member

    return control.fori_loop(0, 12, assign, (mixture, xp.zeros((components, weight.size))))[1]


def _fit(u: Array, weight: Array, components: int) -> Mixture:
    """The mixture nearest in cross-entropy to the weighted points."""
    member = _cluster(u, weight / weight.sum(), components)
    centres, covariances = fit_normals(u, member)
    return Mixture(centres, 0.8 * member.sum(axis=1) + 0.2 / components, covariances)


class _Level(NamedTuple):
    mixture: Mixture
    threshold: Array
    probability: Array
    number: Array
    has_nan: Array


@functools.partial(stage, jit=tuned_jit, static_argnums=2)
def _adapt(problem: Problem, key: Array, plan: _Plan, calls: Array) -> tuple[ImportanceSampler, Array, Array]:
    """The final sampler, the levels taken, and the final samples that the remaining `calls` pay for."""
    exact = Space.of(problem)
    exact.require_scalar("cross_entropy")
    space, stream, size = exact.for_sampling().balanced(), Stream.from_key(key), exact.size
    components = plan.components or min(max(plan.elite // (8 * size), 1), MOST_COMPONENTS)
    require_level_fits(plan.n, size, components=components)
    scores = Scores.of(problem, exact) if plan.sensitivities else None
    # A level is taken only if it leaves enough calls for the probes and a final estimate of n samples.
    final_cost = 1 if scores is None else 1 + scores.extra_calls
    calls = calls - space.balancing_calls - region_check.count(size)
    most_levels = xp.minimum(plan.max_levels, calls // plan.n - final_cost)

    def level(old: _Level) -> _Level:
        u, log_weight = old.mixture.draw(space, stream.fold(old.number + 1), xp.arange(plan.n))
        g = space.margins(u)
        nan = xp.isnan(g)
        g = xp.where(nan, xp.inf, g)
        threshold = xp.maximum(kth_smallest(g, plan.elite), 0.0)
        # On a plateau, only what lies below it shows the way.
        below = (threshold > 0) & (xp.sum(g <= threshold) > 2 * plan.elite) & xp.any(g < threshold)
        elite = xp.where(below, g < threshold, g <= threshold)
        top = xp.where(elite, log_weight, -xp.inf).max()
        weight = xp.exp(log_weight - top)
        total = xp.sum(xp.where(elite, weight, 0.0))
        has_nan = xp.sum(xp.where(nan, weight, 0.0)) > 1e-3 * total
        mixture = _fit(u, xp.where(elite, weight, 0.0), components)
        return _Level(mixture, threshold, xp.exp(top) * total / plan.n, old.number + 1, has_nan)

    plain = Mixture(
        xp.zeros((components, size)), xp.full(components, 1 / components), Covariances.unit(components, size)
    )
    start = _Level(plain, xp.float64(xp.inf), xp.float64(1), xp.int64(0), xp.array(False))
    end = control.while_loop(
        lambda s: (s.threshold > 0) & (s.number < most_levels) & ~s.has_nan, level, start
    )
    # Where most samples fail, plain sampling is better than any fit.
    mixture = arrays.select(end.probability > 0.3, plain, end.mixture)
    status = select_status(
        (~space.valid, Status.INVALID_INPUT),
        (end.has_nan, Status.NAN_IN_LIMIT_STATE),
        ((end.threshold > 0) & (end.number < plan.max_levels), Status.BUDGET_SPENT),
        (end.threshold > 0, Status.LEVEL_LIMIT),
    )
    unit = xp.maximum(end.probability, 1e-300)
    spent = end.number * plan.n
    sampler = ImportanceSampler(
        space, stream.fold(0), mixture, unit, status, space.balancing_calls + spent, scores
    )
    return sampler, end.number, xp.where(most_levels < 1, 0, (calls - spent) // final_cost)
