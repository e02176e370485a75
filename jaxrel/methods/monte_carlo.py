"""Plain Monte Carlo, and its stratified forms."""

import functools
import os
from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jax import Array

from jaxrel.methods._route import method
from jaxrel.methods._sampling.budget import read_budget
from jaxrel.methods._sampling.rounding_check import needs_double
from jaxrel.methods._sampling.sampler import SpaceSampler
from jaxrel.methods._sampling.sensitivity import Scores
from jaxrel.methods._sampling.single_sampler import SingleSampler, read_precision
from jaxrel.methods._sampling.witnesses import Witnesses
from jaxrel.model import single
from jaxrel.model.packing import packed
from jaxrel.model.problem import Problem, check_problem
from jaxrel.model.result import ByName, SamplingResult, show, warn_unless_ok
from jaxrel.model.space import Space, sampled
from jaxrel.model.status import Status, select_status
from jaxrel.model.values import check_choice
from jaxrel.numerics import driver, special
from jaxrel.numerics.designs import REPLICATES, Latin, Sobol
from jaxrel.numerics.host import (
    arrays,
    per_sample,
    stage,
    xp,
)
from jaxrel.numerics.intervals import binomial_interval, log_interval
from jaxrel.numerics.progress import Progress
from jaxrel.numerics.random import Stream, check_key

# Of a count, as its interval is never narrower than 3. One changed sample is then no alarm.
_LEAST_DEVIATION = 2.5


class MonteCarloResult(SamplingResult):
    """For a vector-valued g, the probabilities, counts and statuses have its shape."""

    n_failures: Array
    n_nan: Array
    """Samples at which g was NaN. The interval allows for their being safe or failed."""
    sensitivities: ByName | None

    _title = "Monte Carlo"

    def _lines(self) -> Iterator[tuple[str, str]]:
        yield from super()._lines()
        yield "failures", show(self.n_failures, ",")
        if np.any(self.n_nan):
            yield "NaN samples", f"{show(self.n_nan, ',')} ({show(self.n_nan / self.n_evals.max(), '.2%')})"


def monte_carlo(
    problem: Problem,
    *,
    key: Array,
    n: int | None = None,
    target_cov: float | None = None,
    points: str = "random",
    sensitivities: bool = False,
    precision: str = "double",
    progress: bool | Progress = False,
    checkpoint: str | os.PathLike[str] | None = None,
    chunk: int | None = None,
) -> MonteCarloResult:
    """Count the failures among n samples.

    It assumes nothing about g and cannot mislead, but needs about 400 / pf samples for a COV of 5 %.
    Memory is constant in n. A vector-valued g is evaluated on the same samples.

    Args:
        problem: the limit state and its inputs.
        key: a JAX key, such as `jax.random.key(0)`. The same key gives the same samples.
        n: the number of samples. With `target_cov`, the upper limit (10^9 by default).
        target_cov: stop once every component's COV is this small.
        points: "random", or "sobol" or "latin" for 32 independently randomised designs. Those help
            when pf is not small and a few inputs govern it.
        sensitivities: also estimate the derivative of pf in each distribution parameter.
        precision: "single" draws and evaluates the samples in float32, which is quicker in a long run. A few
            thousand are checked in float64, and the result is not ok if rounding matters.
        progress: True prints to standard error. A function is called with (done, total).
        checkpoint: a file that is saved every few seconds, and resumed from if it exists.
        chunk: samples held at once. It changes speed and memory, never the result.

    Returns:
        `pf`, its `cov` and 95 % `interval`, `n_evals` and `status`; and the counts `n_failures` and `n_nan`.

    Example:
        >>> inputs = {"R": rel.Normal(mean=10.0, std=1.2), "S": rel.Normal(mean=4.0, std=1.6)}
        >>> problem = rel.Problem(lambda x: x["R"] - x["S"], inputs)
        >>> result = rel.monte_carlo(problem, key=jax.random.key(0), n=300_000)
        >>> print(f"{result.pf:.0e}", result.ok)
        1e-03 True
    """
    check_problem(problem)
    check_key(key)
    check_choice(points, "points", ("random", "sobol", "latin"))
    in_single = read_precision(precision, sensitivities=sensitivities)
    budget = read_budget(
        n, target_cov, most=10**9, first=2**14, chunk=chunk, progress=progress, checkpoint=checkpoint
    )
    if points == "latin" and target_cov is not None:
        raise ValueError("Latin hypercubes need a fixed n, not target_cov.")
    if points != "random" and budget.n < 2 * REPLICATES:
        raise ValueError(f"points={points!r} needs n of at least {2 * REPLICATES}.")
    if in_single and points != "random":
        raise ValueError(f'points={points!r} needs precision="double": its design is laid out in float64.')
    if in_single:
        return warn_unless_ok(_count_in_single(packed(problem), key, budget=budget))
    return warn_unless_ok(
        _count_failures(
            problem if sensitivities else packed(problem), key, points, bool(sensitivities), budget=budget
        )
    )


@method(compile_seconds=2.0)
def _count_failures(
    problem: Problem, key: Array, points: str, sensitivities: bool, *, budget: driver.Budget
) -> MonteCarloResult:
    counter = _prepare(problem, key, np.int64(-(-budget.n // REPLICATES)), points, sensitivities)
    counts, n = driver.run(counter, budget)
    return _finish(counts, n, budget.target_cov or np.inf, counter.space.valid, counter.scores)


class _Counts(NamedTuple):
    failed: Array
    nan: Array
    by_replicate: Array | None
    score_moments: Array | None

    @classmethod
    def of(cls, witnesses: Witnesses) -> "_Counts":
        return cls(witnesses.failures.sum(axis=-1), witnesses.nans.sum(axis=-1), None, None)

    def progress(self, n: Array, valid: Array) -> Array:
        """The COV that the driver compares with its target. More samples cannot mend NaNs, or invalid inputs."""
        return xp.where((self.nan > 0) | ~valid, 0.0, _cov(self, n)).max()


class _Counter(SpaceSampler):
    checkpoint_name: ClassVar[str] = "Counter"

    design: Sobol | Latin | None
    scores: Scores | None

    def compile_seconds(self) -> float:
        return super().compile_seconds() + (0 if self.scores is None else Scores.COMPILE_SECONDS)

    def sums(self, index: Array, live: Array) -> _Counts:
        space = self.space
        if self.design is None:
            x = space.draw(self.stream, index)
        else:
            cube = self.design.points(self.stream, index)
            x = per_sample(Space.from_uniform, space, cube)
        g = sampled(per_sample(Space.evaluate, space, x))
        failed = live & (g <= 0)
        # Both counts share one word, so that the kernel ends in a single reduction.
        both = xp.where(failed, 1, xp.where(live & xp.isnan(g), 1 << 32, 0)).sum(axis=-1)
        by_replicate = moments = None
        if self.design is not None:
            by_replicate = arrays.segment_sum(xp.moveaxis(failed, -1, 0) * 1, index % REPLICATES, REPLICATES)
        if self.scores is not None:
            u = space.drawn_normals(self.stream, index) if self.design is None else special.ndtri(cube)
            crossings = self.scores.crossings(u, lambda _: live * 1.0)
            moments = self.scores.moments(u, failed.ravel() * 1.0, crossings)
        return _Counts(both & 0xFFFFFFFF, both >> 32, by_replicate, moments)

    def cov(self, sums: _Counts, n: Array) -> Array:
        return sums.progress(n, self.space.valid)


@functools.partial(stage, static_argnums=(3, 4))
def _prepare(problem: Problem, key: Array, strata: Array, points: str, sensitivities: bool) -> _Counter:
    space = Space.of(problem)
    if sensitivities:
        space.require_scalar("sensitivities=True")
    design = {"random": None, "sobol": Sobol(space.size), "latin": Latin(space.size, strata)}[points]
    scores = Scores.of(problem, space) if sensitivities else None
    return _Counter(space.for_sampling(), Stream.from_key(key), design, scores)  # type: ignore[arg-type]


def _replicates_resolve(counts: _Counts, n: Array) -> Array:
    """Whether the replicates hold enough of both outcomes for their scatter to be trusted."""
    return xp.minimum(counts.failed, n - counts.failed) >= 2 * REPLICATES


def _cov(counts: _Counts, n: Array) -> Array:
    binomial = xp.sqrt((n - counts.failed) / n / counts.failed)
    if counts.by_replicate is None:
        return binomial
    # Equal counts do not mean no error: each replicate has at least one stratum astride the surface.
    variance = xp.maximum(xp.var(counts.by_replicate.astype(float), axis=0, ddof=1), 0.1)
    return xp.where(_replicates_resolve(counts, n), xp.sqrt(REPLICATES * variance) / counts.failed, binomial)


@stage
def _finish(
    counts: _Counts, n: Array, target: Array, valid: Array, scores: Scores | None
) -> MonteCarloResult:
    pf, cov = counts.failed / n, _cov(counts, n)
    interval = binomial_interval(counts.failed, counts.failed + counts.nan, n)
    if counts.by_replicate is not None:
        narrow = _replicates_resolve(counts, n) & (counts.nan == 0)
        interval = arrays.select(narrow, log_interval(pf, cov, REPLICATES - 1), interval)
    status = select_status(
        (~valid, Status.INVALID_INPUT),
        (counts.nan > 0, Status.NAN_IN_LIMIT_STATE),
        (counts.failed == 0, Status.NO_FAILURES),
        (cov > target, Status.BUDGET_SPENT),
    )
    pf, cov = (xp.where(valid & (counts.nan == 0), x, xp.nan) for x in (pf, cov))
    table = None if scores is None else scores.from_moments(counts.score_moments, n, pf.reshape(()))  # type: ignore[arg-type]
    return MonteCarloResult(
        pf=pf,
        beta=0.0 - special.ndtri(pf),
        n_evals=n if scores is None else n * (1 + scores.extra_calls),
        status=status,
        cov=cov,
        interval=(xp.where(valid, interval[0], xp.nan), xp.where(valid, interval[1], xp.nan)),
        n_failures=counts.failed,
        n_nan=counts.nan,
        sensitivities=table,
    )


@method(compile_seconds=5.0)
def _count_in_single(problem: Problem, key: Array, *, budget: driver.Budget) -> MonteCarloResult:
    counter = _prepare_single(problem, key)
    return _finish_single(counter, *driver.run(counter, budget), budget.target_cov or np.inf)


class _SingleCounter(SingleSampler):
    checkpoint_name: ClassVar[str] = "Monte Carlo in single precision, version 1"

    def draw(self, index: Array, *, in_float64: bool) -> tuple[single.Sources, Array]:
        sources = single.draw_sources(self.space, self.stream, index, in_float64=in_float64)
        return sources, xp.zeros(index.size, xp.float32)

    def sums(self, index: Array, live: Array) -> Witnesses:
        return Witnesses.of(self.in_single(index)[0], index)

    def cov(self, sums: Witnesses, n: Array) -> Array:
        return _Counts.of(sums).progress(n, self.space.valid)


@stage
def _prepare_single(problem: Problem, key: Array) -> _SingleCounter:
    return _SingleCounter(Space.of(problem).for_single(), Stream.from_key(key))


@stage
def _finish_single(counter: _SingleCounter, sums: Witnesses, n: Array, target: Array) -> MonteCarloResult:
    counts, valid = _Counts.of(sums), counter.space.valid
    result = _finish(counts, n, target, valid, None)
    deviation = xp.maximum(xp.sqrt(counts.failed * (1 - counts.failed / n)), _LEAST_DEVIATION)
    spoiled = valid & needs_double(counter, sums, n, deviation / n)
    status = select_status((spoiled, Status.NEEDS_DOUBLE_PRECISION), (True, result.status))
    return eqx.tree_at(lambda result: result.status, result, status)
