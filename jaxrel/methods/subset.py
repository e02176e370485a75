"""Subset simulation."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxrel.methods._mcmc.buffers import StoringStream, computed_once, leading_columns
from jaxrel.methods._mcmc.kernels import KERNELS
from jaxrel.methods._mcmc.levels import Layout, Run, run_levels
from jaxrel.methods._mcmc.short_loops import in_short_loops
from jaxrel.methods._route import method
from jaxrel.methods._sampling.sensitivity import Scores
from jaxrel.methods._search import region_check
from jaxrel.model.problem import Problem, check_problem
from jaxrel.model.result import ByName, SamplingResult, show, warn_unless_ok
from jaxrel.model.space import Space
from jaxrel.model.status import Status, select_status
from jaxrel.model.values import as_count, as_fraction, check_choice
from jaxrel.numerics import special
from jaxrel.numerics.host import control, stage, xp
from jaxrel.numerics.host.context import leaving_host
from jaxrel.numerics.intervals import log_interval
from jaxrel.numerics.memory import require_level_fits
from jaxrel.numerics.progress import Progress, check_progress, reporter
from jaxrel.numerics.random import check_key
from jaxrel.numerics.selection import true_first
from jaxrel.numerics.tracing import chain_jit, is_traced

_USUAL_LEVELS = 6  # for a pf of 1e-6, to judge the length of a run before it starts


class SubsetResult(SamplingResult):
    """Under jit or vmap, where shapes are fixed, the arrays by level and by sample are padded with NaN."""

    n_levels: Array
    thresholds: Array
    """The value of g that each level leads down to. The last is 0."""
    level_probabilities: Array
    acceptance_rates: Array
    """Of the chains in each level; 1 for the first, whose samples are independent."""
    exceedance: tuple[Array, Array]
    """Values c, falling to 0, and the probability of g <= c at each."""
    failure_samples: ByName
    """The random inputs of the last level's failures, sample axis first. Chains repeat some of them."""
    n_failures: Array
    n_nan: Array
    sensitivities: ByName | None

    _title = "Subset simulation"

    def _lines(self) -> Iterator[tuple[str, str]]:
        yield from super()._lines()
        yield "levels", show(self.n_levels, "d")
        if np.any(self.n_nan):
            yield "NaN samples", show(self.n_nan, ",")


def subset_simulation(
    problem: Problem,
    *,
    key: Array,
    n: int,
    level_probability: float = 0.1,
    kernel: str = "conditional",
    max_levels: int = 30,
    sensitivities: bool = False,
    progress: bool | Progress = False,
) -> SubsetResult:
    """Reach a rare event through a chain of likelier ones (Au and Beck 2001).

    It needs no gradient, and suits many inputs, kinks and curved surfaces. It follows the slope of g, so
    it can lose a region where g falls late and steeply; a few probes look for that, and `estimate` looks
    harder. The COV allows for the correlation within chains and between levels.

    Args:
        problem: the limit state and its inputs.
        key: a JAX key, such as `jax.random.key(0)`. The same key gives the same samples.
        n: samples in each level, rounded up to chains of equal length. Below 500 the COV is rough.
        level_probability: the share of a level that seeds the next.
        kernel: "conditional" for adaptive conditional sampling, or "metropolis" for the component-wise
            modified Metropolis of Tee, Khan and Li (2014).
        max_levels: the most levels, counting the first.
        sensitivities: also estimate the derivative of pf in each distribution parameter.
        progress: True prints how far the run is. A function is called with the samples drawn and those planned,
            which grow by one level at a time. The levels then run in Python, which is slower for a very cheap g.

    Returns:
        `pf`, its `cov` and 95 % `interval`, `n_evals` and `status`. Each level's `thresholds`, the
        `exceedance` curve and the `failure_samples` show the way there.

    Example:
        >>> inputs = {"R": rel.Normal(mean=10.0, std=1.2), "S": rel.Normal(mean=4.0, std=1.6)}
        >>> problem = rel.Problem(lambda x: x["R"] - x["S"], inputs)
        >>> result = rel.subset_simulation(problem, key=jax.random.key(0), n=5000)
        >>> print(result.n_levels, result.ok)
        3 True
    """
    check_problem(problem)
    check_key(key)
    check_choice(kernel, "kernel", tuple(KERNELS))
    n, share = as_count(n, "n", least=2), as_fraction(level_probability, "level_probability", 0.5 + 1e-9)
    chains = min(max(round(n * share), 1), n // 2)
    layout = Layout(chains, -(-n // chains), as_count(max_levels, "max_levels"), kernel)
    check_progress(progress)
    with reporter(progress) as report:
        result = _simulate(
            problem,
            key,
            layout,
            bool(sensitivities),
            report if progress else None,
            stay_on_host=bool(progress),
        )
    return warn_unless_ok(result if is_traced() else _trimmed(result))


def _trimmed(result: SubsetResult) -> SubsetResult:
    levels, failures = int(result.n_levels), int(result.n_failures)
    points = levels * result.exceedance[0].size // result.thresholds.size

    def first(count: int, rows: Array) -> Any:
        return np.asarray(rows)[:count]

    return dataclasses.replace(
        result,
        thresholds=first(levels, result.thresholds),
        level_probabilities=first(levels, result.level_probabilities),
        acceptance_rates=first(levels, result.acceptance_rates),
        exceedance=(first(points, result.exceedance[0]), first(points, result.exceedance[1])),
        failure_samples=ByName({name: first(failures, x) for name, x in result.failure_samples.items()}),
    )


def _host_seconds(space: Space, key: Array, layout: Layout, *_: object) -> float:
    return _USUAL_LEVELS * layout.size * space.host_seconds


class _Reporting:
    """g at a batch of points, with a report after each batch."""

    def __init__(self, space: Space, layout: Layout, report: Progress) -> None:
        self._space, self._layout, self._report, self._done = space, layout, report, 0

    def __call__(self, u: Array) -> Array:
        g, first, later = self._space.margins(u), self._layout.size, self._layout.size - self._layout.chains
        self._done += u.shape[-1]
        with leaving_host():
            self._report(self._done, first + later * ((self._done - first) // later + 1))
        return g

    def finish(self) -> None:
        with leaving_host():
            self._report(self._done, self._done)


@method(compile_seconds=5.0, host_seconds=_host_seconds)
@functools.partial(stage, jit=chain_jit, static_argnums=(2, 3, 4))
def _simulate(
    problem: Problem, key: Array, layout: Layout, sensitivities: bool, report: Progress | None
) -> SubsetResult:
    exact = Space.of(problem)
    exact.require_scalar("subset_simulation")
    require_level_fits(layout.size, exact.size)
    space, scores = exact.for_sampling().balanced(), Scores.of(problem, exact) if sensitivities else None
    observe = None if scores is None else functools.partial(_add_inflow, scores)
    inflow = None if scores is None else _Inflow.zero(layout.chains, scores.size)
    stream = StoringStream.from_key(key)
    reporting = None if report is None else _Reporting(space, layout, report)
    margins = reporting or functools.partial(in_short_loops, space.margins)
    run = run_levels(margins, space.size, stream, layout, observe, inflow)
    if reporting:
        reporting.finish()

    points, failed = run.points, (run.g <= 0).ravel()
    far, failing = region_check.probe(space, run.probability, -0.25)

    def any_unreached() -> Array:
        reached = xp.where(failed, far.T @ points, -xp.inf).max(axis=1) > 0.7 * xp.sum(far**2, axis=0)
        return xp.any(failing & ~reached)

    missed = control.cond(failing.any(), any_unreached, lambda: xp.array(False))
    # A chain that found a region late does reach it, but its share of the samples says little.
    probed = far[:, xp.argmax(failing)]
    floor, probe_calls = region_check.least_probability(
        space, stream.fold(layout.max_levels), probed, failing.any()
    )
    status = select_status(
        (~space.valid, Status.INVALID_INPUT),
        (run.status != Status.OK, run.status),
        (
            missed | (floor > run.probability * xp.exp(2 * run.cov)),
            Status.SEVERAL_REGIONS,
        ),
    )
    known = space.valid & run.reached
    pf = xp.where(known, run.probability, xp.nan)
    # Too few chains cannot show their own scatter. Independent samples would have this much.
    least = xp.sqrt(xp.nansum(1 / run.history.fractions - 1) / layout.size)
    cov = xp.where(known, xp.maximum(run.cov, least), xp.inf)
    low, high = log_interval(run.probability, xp.maximum(cov, 1.5 / layout.size), run.genealogy.dof)

    extra_calls = 0 if scores is None else scores.extra_calls * run.levels * layout.size
    return SubsetResult(
        pf=pf,
        beta=0.0 - special.ndtri(pf),
        n_evals=space.balancing_calls
        + run.n_evals
        + region_check.count(space.size)
        + probe_calls
        + extra_calls,
        status=status,
        cov=cov,
        interval=(low, high),
        n_levels=run.levels,
        thresholds=run.history.thresholds,
        level_probabilities=run.history.fractions,
        acceptance_rates=run.history.acceptance,
        exceedance=(run.history.curve_g.ravel(), run.history.curve_p.ravel()),
        failure_samples=_failure_samples(space, points, failed),
        n_failures=failed.sum(),
        n_nan=run.n_nan,
        sensitivities=None if scores is None else _sensitivities(scores, run, pf),
    )


def _failure_samples(space: Space, points: Array, failed: Array) -> ByName:
    """The inputs at the failed points, sample axis first, and then NaN up to the number of points."""
    count, order = failed.sum(), true_first(failed)

    def inputs(ranks: Array) -> ByName:
        x = in_short_loops(space.inputs_at, computed_once(points[:, order[ranks]]))
        return jax.tree.map(lambda x: xp.where(ranks < count, x, xp.nan), x)

    return jax.tree.map(lambda x: xp.moveaxis(x, -1, 0), leading_columns(inputs, count, failed.size))


class _Inflow(NamedTuple):
    """The term of moving bounds in each sensitivity."""

    total: Array
    variance: Array
    """From the levels before the last."""
    scatter: Array
    """The last level's error, by family."""

    @classmethod
    def zero(cls, chains: int, size: int) -> "_Inflow":
        return cls(xp.zeros(size), xp.zeros(size), xp.zeros((chains, size)))


def _add_inflow(scores: Scores, run: Run, mass: Array) -> _Inflow:
    """The samples that each level leaves behind cover the space."""
    weight = xp.where(run.passed & (run.threshold > 0), 0.0, mass / run.g.size).ravel()
    crossings = scores.crossings(run.points, lambda _: weight)
    by_chain = scores.inflows(crossings.reshape(2, -1, *run.g.shape).sum(axis=2)).T
    scatter = run.genealogy.by_family(by_chain - by_chain.mean(axis=0))
    old = run.extra
    return _Inflow(old.total + by_chain.sum(axis=0), old.variance + xp.sum(old.scatter**2, axis=0), scatter)


def _sensitivities(scores: Scores, run: Run, pf: Array) -> ByName:
    """The papers' sum over levels telescopes to pf times the mean score of the failures."""
    failed = (run.g <= 0)[..., None]
    score = scores.scores(run.points).T.reshape(*run.g.shape, -1)
    mean = xp.where(failed, score, 0.0).sum(axis=(0, 1)) / failed.sum()
    scatter = run.genealogy.by_family(xp.where(failed, score - mean, 0.0).sum(axis=0)) / failed.sum()
    inflow = run.extra
    value = pf * mean + inflow.total
    # The error of pf scales the whole value; its recent part shares families with that of the mean score.
    recent = run.genealogy.errors[-1]
    earlier = xp.maximum(run.genealogy.log_variance - xp.sum(recent**2), 0.0)
    # The last level's share of failures does not scale the inflow.
    last = run.genealogy.by_family(run.genealogy.errors[0])
    errors = value * recent[:, None] - inflow.total * last[:, None] + pf * scatter + inflow.scatter
    variance = xp.sum(errors**2, axis=0) + value**2 * earlier + inflow.variance
    return scores.table(value, xp.sqrt(variance), pf)
