"""The estimator that chooses for you."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxrel.methods._mcmc.levels import Layout, Run, run_levels
from jaxrel.methods._route import method
from jaxrel.methods._sampling.cross_check import AGREEMENT, standard_errors_above
from jaxrel.methods._sampling.importance_sampler import ImportanceSampler
from jaxrel.methods._sampling.proposals import Mixture
from jaxrel.methods._sampling.weights import NEGLIGIBLE_NAN, Moments
from jaxrel.methods._search.regions import FailureRegions, find_regions
from jaxrel.model.packing import packed
from jaxrel.model.problem import Problem, check_problem
from jaxrel.model.result import SamplingResult, show, warn_unless_ok
from jaxrel.model.space import Space
from jaxrel.model.status import Status, select_status
from jaxrel.model.values import as_count, as_fraction
from jaxrel.numerics import driver, special
from jaxrel.numerics.host import control, stage, xp
from jaxrel.numerics.intervals import log_interval
from jaxrel.numerics.progress import Progress
from jaxrel.numerics.random import Stream, check_key
from jaxrel.numerics.tracing import tuned_jit

_LAYOUT = Layout(chains=300, length=10, max_levels=40)
_COMMON = 0.02  # from this pf up, plain samples cost little more than exploring would
_FEWEST_RUNS = 6  # of subset simulation, when it gives the answer
_TRIAL_SAMPLES = 2**15  # before importance sampling may be judged too slow
_AT_CORNERS = 2**15  # the fewest samples if the surface has corners or jumps
_HIDDEN_SAMPLES = 25  # sample until this many failures in a hidden region are needed to move pf by the target
_HIDDEN_SHARE = 0.25  # of pf: what a hidden region may hold although its few samples say less
_METHODS = ("Monte Carlo", "importance sampling", "subset simulation")
_CHECKS = ("subset simulation", "subset simulation led by the importance density", "importance sampling")


class Estimate(SamplingResult):
    """`method` gave the answer, and `check_method` gave `check_pf` with `check_cov` from other samples."""

    check_pf: Array
    check_cov: Array
    n_design_points: Array
    n_nan: Array
    _method: Array
    _check_method: Array

    _title = "Estimate"

    @property
    def method(self) -> Any:
        return np.array(_METHODS, dtype=object)[np.asarray(self._method)]

    @property
    def check_method(self) -> Any:
        return np.array(_CHECKS, dtype=object)[np.asarray(self._check_method)]

    def _lines(self) -> Iterator[tuple[str, str]]:
        yield from super()._lines()
        if np.ndim(self.pf) == 0:
            if self._method != 0:
                yield (
                    "explored",
                    f"by subset simulation, wide samples and gradients; design points: {self.n_design_points}",
                )
            yield "method", self.method
            yield (
                "checked by",
                f"{self.check_method}: {show(self.check_pf)}, cov {show(self.check_cov, '.2g')}",
            )
        if np.any(self.n_nan):
            yield "NaN samples", show(self.n_nan, ",")


def estimate(
    problem: Problem,
    *,
    key: Array,
    target_cov: float = 0.05,
    max_evals: int = 10**7,
    progress: bool | Progress = False,
) -> Estimate:
    """Explore the problem, choose a method, run it to `target_cov`, and check it by another.

    Subset simulation gives a first pf. If failure is common, Monte Carlo finishes. Otherwise importance
    sampling does, from a density that covers every region found by three kinds of search. Its answer stands
    only if a second subset simulation agrees, and finds no failures that the density neglects. If not,
    subset simulation is repeated to the target. Whatever is left in doubt makes the result not ok.

    Args:
        problem: the limit state and its inputs.
        key: a JAX key, such as `jax.random.key(0)`. The same key gives the same samples.
        target_cov: the COV of pf to reach.
        max_evals: about the most calls of g for each of the two final methods.
        progress: True prints to standard error. A function is called with (done, total). It follows the samples
            of Monte Carlo or importance sampling.

    Returns:
        `pf`, its `cov` and 95 % `interval`, `n_evals` and `status`. `method` gave them, and `check_method`
        gave `check_pf` and `check_cov`.

    Example:
        >>> inputs = {"R": rel.Normal(mean=10.0, std=1.2), "S": rel.Normal(mean=4.0, std=1.6)}
        >>> problem = rel.Problem(lambda x: x["R"] - x["S"], inputs)
        >>> result = rel.estimate(problem, key=jax.random.key(0))
        >>> print(f"{result.pf:.0e}", result.ok)
        1e-03 True
    """
    check_problem(problem)
    check_key(key)
    target, most = as_fraction(target_cov, "target_cov"), as_count(max_evals, "max_evals")
    budget = driver.Budget(most, target, first=2**13, progress=progress)
    return warn_unless_ok(_estimate(packed(problem), key, budget=budget))


@method(compile_seconds=30.0)
def _estimate(problem: Problem, key: Array, *, budget: driver.Budget) -> Estimate:
    target, most = np.float64(budget.target_cov), np.int64(budget.n)
    space, stream, plain = _prepare(problem, key)

    def subset(label: Any, guide: Mixture, guided: Any = False) -> Run:
        return _subset(space, stream, xp.asarray(label, xp.int64), guide, xp.asarray(guided, bool))

    first, second = (subset(label, plain.mixture) for label in (2, 3))
    rare, hopeless = _first_look(space, first, second)
    found = control.cond(rare & ~hopeless, lambda: _explore(space, stream, first), lambda: plain)
    sampler = _sampler(space, stream, found, first, second, rare, hopeless, target)
    (moments, _), n = driver.run(sampler, budget)

    trial = _judge(sampler, found, moments, n, first, second, rare, target)
    led = control.cond(trial.outruns, lambda: subset(4, found.mixture, True), lambda: second)
    empty: list[Any] = [*np.zeros(5), np.int32(0)]
    pool = _pool(_pool(_Pool(*empty), first), second)
    pool = control.while_loop(
        lambda pool: _unfinished(pool, trial.stands | ~rare, target, most),
        lambda pool: _pool(pool, subset(pool.runs + 3, plain.mixture)),
        pool,
    )
    return _conclude(space, found, trial, led, pool, rare, target)


@stage
def _prepare(problem: Problem, key: Array) -> tuple[Space, Stream, FailureRegions]:
    space = Space.of(problem)
    space.require_scalar("estimate")
    return (
        space.for_sampling().balanced(any_minimum=True),
        Stream.from_key(key),
        FailureRegions.unexplored(space.size),
    )


@functools.partial(stage, jit=tuned_jit)
def _subset(space: Space, stream: Stream, label: Array, guide: Mixture, guided: Array) -> Run:
    """If `guided`, the levels follow the importance weight, which falls towards every known region, not g."""

    def margins(u: Array) -> Array:
        g = space.margins(u)
        return control.cond(guided, lambda: xp.where(g > 0, xp.exp(guide.log_weight(None, u)), g), lambda: g)

    return run_levels(margins, space.size, stream.fold(label), _LAYOUT)


_explore = stage(lambda space, stream, run: find_regions(space, stream.fold(0), run))


@stage
def _first_look(space: Space, first: Run, second: Run) -> tuple[Array, Array]:
    rare = ~(first.reached & (first.probability >= _COMMON))
    return rare, ~space.valid | (first.n_nan + second.n_nan > 0)


class _RivalledSampler(ImportanceSampler):
    """Importance sampling that is abandoned if subset simulation would reach the target sooner."""

    largest_variance: Array
    """The relative variance of one sample from which it is abandoned. At 0 it does not go past its first samples."""
    rival_pf: Array
    """Subset simulation's estimate. Sampling is not abandoned while its own estimate is higher."""
    fewest_samples: Array
    """Before these the COV is not believed, since a short run understates the tail of some weights."""

    def fewest(self) -> Array:
        return self.fewest_samples

    def cov(self, sums: tuple[Moments, Any], n: Array) -> Array:
        moments = sums[0]
        slow = (n >= _TRIAL_SAMPLES) & (n * moments.cov(n) ** 2 > self.largest_variance)
        abandoned = (self.largest_variance == 0) | (slow & (self.unit * moments.first / n < self.rival_pf))
        return moments.progress(n, ~abandoned)


@stage
def _sampler(
    space: Space,
    stream: Stream,
    found: FailureRegions,
    first: Run,
    second: Run,
    rare: Array,
    hopeless: Array,
    target: Array,
) -> _RivalledSampler:
    # Importance sampling gives way if it would take more calls than subset simulation.
    cost = xp.where(first.reached, first.n_evals * first.cov**2, xp.inf)
    rival = 0.5 * (first.probability + second.probability) * (1 + first.cov)
    patience = xp.where(hopeless | (found.pf == 0), 0.0, xp.where(rare & ~found.hidden, cost, xp.inf))
    unit = xp.maximum(found.pf, 1e-300)
    needed = xp.minimum(_HIDDEN_SAMPLES * found.hidden_weight / (unit * target), 2.0**60)
    least = xp.maximum(found.uncovered.any() * _AT_CORNERS, needed).astype(xp.int64)
    return _RivalledSampler(
        space=space,
        stream=stream.fold(1),
        proposal=found.mixture,
        unit=unit,
        setup=Status.OK,
        setup_evals=xp.int64(0),
        scores=None,
        largest_variance=patience,
        rival_pf=rival,
        fewest_samples=least,
    )


class _Trial(NamedTuple):
    """The importance sampling run, or the plain one, and what the subset simulations say of it."""

    pf: Array
    cov: Array
    dof: Array
    moments: Moments
    stands: Array
    outruns: Array
    """It found more probability than subset simulation did, which only a lost region explains."""
    cut_short: Array
    """The budget ended before a hidden region had been sampled well."""


@stage
def _judge(
    sampler: ImportanceSampler,
    found: FailureRegions,
    moments: Moments,
    n: Array,
    first: Run,
    second: Run,
    rare: Array,
    target: Array,
) -> _Trial:
    total, cov = sampler.unit * moments.first, xp.maximum(moments.cov(n), 1 / n)
    pf = total / n
    # The second run played no part in the density. Its failures show how much probability lies where a
    # single sample would have moved the estimate by more than the target, and so has hardly been sampled.
    failed, log_weights = second.g.ravel() <= 0, sampler.proposal.log_weight(sampler.space, second.points)

    def neglected_at(share: Array) -> Array:
        heavy = failed & (log_weights > xp.log(total * share))
        seen = xp.where(second.reached, second.probability * heavy.sum() / failed.sum(), 0.0)
        return seen + found.neglected(xp.log(total * share))

    neglected = neglected_at(target)
    # A run that went on past its target claims no more precision than was checked, nor than the weights in a
    # hidden region allow.
    doubt = xp.maximum(
        xp.hypot(cov, neglected_at(cov) / pf), xp.sqrt(_HIDDEN_SHARE * found.hidden_weight / total)
    )
    cov = xp.where(rare & (cov < target), xp.fmin(doubt, target), cov)
    gap = standard_errors_above(pf, cov, second.probability, second.cov)
    sound = (moments.first > 0) & ~moments.degenerate(n) & (neglected <= 0.5 * target * pf)
    short = second.reached & (gap < -AGREEMENT)
    ahead = ~second.reached | (gap > AGREEMENT)
    # Where subset simulation falls short it is no fallback, so a sound run stands even short of its target.
    stands = rare & sound & ~short & ((cov <= target) | ahead | found.hidden)
    cut_short = found.hidden & (found.hidden_weight > total * target / 3)
    dof = xp.minimum(n - 1, 2 * moments.variance_samples)
    return _Trial(pf, cov, dof, moments, stands, stands & ahead, cut_short)


class _Pool(NamedTuple):
    """Independent subset simulations."""

    runs: Array
    total: Array
    squares: Array
    variances: Array
    n_evals: Array
    code: Array
    n_nan: Any = 0

    @property
    def pf(self) -> Array:
        return self.total / self.runs

    @property
    def cov(self) -> Array:
        """From the scatter between the runs or within them, whichever is larger."""
        between = (self.squares - self.total * self.pf) * self.runs / (self.runs - 1)
        return xp.sqrt(xp.maximum(between, self.variances)) / self.total


@stage
def _pool(pool: _Pool, run: Run) -> _Pool:
    pf = xp.where(run.reached, run.probability, 0.0)
    code = xp.where(run.reached, pool.code, run.status.code)
    sums = (pool.runs + 1, pool.total + pf, pool.squares + pf**2, pool.variances + (pf * run.cov) ** 2)
    return _Pool(*sums, pool.n_evals + run.n_evals, code, pool.n_nan + run.n_nan)


@stage
def _unfinished(pool: _Pool, settled: Array, target: Array, most: Array) -> Array:
    wanting = (pool.runs < _FEWEST_RUNS) | (pool.cov > target)
    return ~settled & wanting & (pool.code == Status.OK.code) & (pool.n_evals < most)


@stage
def _conclude(
    space: Space, found: FailureRegions, trial: _Trial, led: Run, pool: _Pool, rare: Array, target: Array
) -> Estimate:
    weighted = trial.stands | ~rare
    pf, cov = xp.where(weighted, trial.pf, pool.pf), xp.where(weighted, trial.cov, pool.cov)
    check_pf = xp.where(weighted, xp.where(led.reached, led.probability, xp.nan), trial.pf)
    check_cov = xp.where(weighted, led.cov, trial.cov)
    gap = standard_errors_above(pf, cov, check_pf, check_cov)
    # Weights that missed the target may fall short, but cannot well exceed the truth. Plain samples need no check.
    disagree = rare & xp.where(weighted, ~(xp.abs(gap) <= AGREEMENT), gap < -AGREEMENT)
    # Subset simulation cannot answer for a hidden region, unless the weights show that it holds next to nothing.
    unvouched = found.hidden & ~weighted & ~(trial.pf * (1 + 2 * trial.cov) <= pf * (1 + 3 * target))
    has_nan = trial.moments.has_nan | (pool.n_nan > 0) | (found.nan_probability > NEGLIGIBLE_NAN * pf)
    status = select_status(
        (~space.valid, Status.INVALID_INPUT),
        (has_nan, Status.NAN_IN_LIMIT_STATE),
        (~weighted & (pool.code != Status.OK.code), Status(pool.code)),
        (disagree, Status.METHODS_DISAGREE),
        (unvouched, Status.SEVERAL_REGIONS),
        (~(cov <= target) | trial.cut_short | (~weighted & (pool.runs < _FEWEST_RUNS)), Status.BUDGET_SPENT),
    )
    known = (status == Status.OK) | (status == Status.BUDGET_SPENT) | (status == Status.METHODS_DISAGREE)
    known = known | (status == Status.SEVERAL_REGIONS)
    pf, cov = xp.where(known, xp.minimum(pf, 1.0), xp.nan), xp.where(known, cov, xp.nan)
    n_evals = (
        space.balancing_calls
        + pool.n_evals.astype(xp.int64)
        + found.n_evals
        + trial.moments.n_evals
        + trial.outruns * led.n_evals
    )
    return Estimate(
        pf=pf,
        beta=0.0 - special.ndtri(pf),
        n_evals=n_evals,
        status=status,
        cov=cov,
        interval=log_interval(pf, cov, xp.where(weighted, trial.dof, 2 * pool.runs)),
        check_pf=check_pf,
        check_cov=check_cov,
        n_design_points=found.n_design_points,
        n_nan=pool.n_nan + trial.moments.n_nan.astype(xp.int64),
        _method=xp.where(weighted, rare * 1, 2),
        _check_method=xp.where(weighted, trial.outruns * 1, 2),
    )
