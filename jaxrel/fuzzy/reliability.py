"""The bounds of the failure probability when inputs, or the parameters of their distributions, are fuzzy."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxrel.fuzzy import boxes, extremes
from jaxrel.fuzzy._inner.estimator import EstimatorInner
from jaxrel.fuzzy._inner.importance import NOT_SCORED, ImportanceInner
from jaxrel.fuzzy._inner.interface import Estimates, Inner, is_unreached, joined
from jaxrel.fuzzy._inner.variants import Variants
from jaxrel.fuzzy.ascent import ScoreCache, heights
from jaxrel.fuzzy.cuts import read_levels
from jaxrel.fuzzy.extremes import SIGN, Cuts
from jaxrel.fuzzy.propagation import read_points
from jaxrel.fuzzy.result import MEANINGLESS, FuzzyResult, conclude
from jaxrel.methods._sampling.cross_check import AGREEMENT
from jaxrel.model.distributions import Distribution
from jaxrel.model.problem import Problem, check_problem
from jaxrel.model.result import warn_unless_ok
from jaxrel.model.status import Status
from jaxrel.model.values import as_fraction, check_choice
from jaxrel.numerics.progress import Progress, reporter
from jaxrel.numerics.random import check_key
from jaxrel.numerics.tracing import is_traced

SEARCHES = ("pattern", "genetic", "corners")
_GROUP = 32  # cases that are searched together
_MISLEADING_GAP, _MISLEADING_NOISE = (
    0.15,
    0.2,
)  # in ln pf: a score's error beyond chance, and its standard error


def fuzzy_reliability(
    problem: Problem,
    *,
    key: Array,
    levels: Any = 11,
    over: Mapping[str, Any] | None = None,
    estimator: Callable[..., Any] | str | None = None,
    search: str = "pattern",
    points: int | None = None,
    progress: bool | Progress | None = None,
    **settings: Any,
) -> FuzzyResult:
    """The least and the greatest pf within each cut of the fuzzy inputs (Ebenuwa 2018, chapter 6).

    The search sees every point through the same random numbers. The points that it picks are estimated
    afresh from others, so that no bound is a lucky error. Like any search it can miss a narrow peak: raise
    `points` if pf may have one. It runs in Python, and not under jit, vmap or grad; `over` makes a batch.

    Args:
        levels: how many evenly spaced membership levels from 0 to 1, or a list of them.
        over: lists of values for fixed inputs, such as `{"year": [25, 50]}`, with a case for each row.
        estimator: any crisp one or its name, such as `form` or "subset-simulation". By default, importance sampling at
            every failure region, checked by subset simulation, and replaced by `estimate` where in doubt.
        search: "pattern" climbs from scattered points; "genetic" is the thesis's, and far slower; "corners"
            tries nothing else, and is right only if pf is monotone in each fuzzy element.
        points: scattered over the cuts: 64 for each fuzzy element, from 96 to 512. Or the genetic population, 20.
        progress: True prints to standard error. A function is called with the cases done and their total.
        settings: the estimator's own, such as `n`. The default takes `target_cov` (0.02); `negligible`
            (1e-30), far below which a bound is not refined; and `check_regions` (True), which lets `estimate`
            look for failure regions that the slope of g does not lead to.
    """
    check_problem(problem)
    check_key(key)
    if is_traced():
        raise ValueError(
            'fuzzy_reliability cannot run under jit, vmap or grad. For a batch, pass over={"year": years}.'
        )
    check_choice(search, "search", SEARCHES)
    if not (progress is None or isinstance(progress, bool) or callable(progress)):
        raise ValueError(
            f"progress must be True, or a function of the cases done and their total, not {progress!r}."
        )
    if not any(isinstance(value, Distribution) for value in problem.inputs.values()):
        raise ValueError("None of the inputs is random: give a distribution, or call jaxrel.fuzzy.propagate.")
    alpha = read_levels(levels)
    boxes.check_supports(problem.inputs, alpha[0])
    cuts = Cuts(*boxes.boxes(problem.inputs, alpha))
    if not np.all(np.diff(np.vstack([cuts.low, cuts.high[::-1]]), axis=0) >= 0):
        raise ValueError("The points of a fuzzy input are out of order.")
    usual = 20 if search == "genetic" else int(np.clip(64 * cuts.low.shape[1], 96, 512))
    outer = _Outer(cuts, search, usual if points is None else read_points(points), key)
    variants = Variants(problem, over, cuts.low[-1])
    own = _read_settings(**settings) if estimator is None else None
    inner = (
        EstimatorInner(variants, key, estimator, settings)
        if own is None
        else ImportanceInner(variants, key, own.target_cov, own.negligible)
    )

    parts, total = [], variants.n_evals.size
    with reporter(progress or False, "cases") as report:
        for cases in np.array_split(np.arange(total), -(-total // _GROUP)):
            parts.append(_solve_group(outer, inner, cases))
            report(int(cases[-1]) + 1, total)
    point = np.concatenate([part.point for part in parts])
    answer = joined(part.answer for part in parts)
    if isinstance(inner, ImportanceInner) and own is not None and own.check_regions:
        inner.flag_hidden_regions(point, answer)
    return warn_unless_ok(conclude(variants, alpha, point, answer))


class _Settings(NamedTuple):
    target_cov: float
    negligible: float
    check_regions: bool


def _read_settings(
    target_cov: Any = 0.02, negligible: Any = 1e-30, check_regions: bool = True, **others: Any
) -> _Settings:
    if others:
        raise ValueError(
            f"The default estimator takes target_cov, negligible and check_regions, not {', '.join(others)}. "
            "Name an estimator, such as estimator=jaxrel.subset_simulation, to pass it settings of its own."
        )
    return _Settings(
        as_fraction(target_cov, "target_cov"), as_fraction(negligible, "negligible"), check_regions
    )


class _Found(NamedTuple):
    """By case, side and level."""

    point: np.ndarray
    answer: Estimates
    score: np.ndarray
    noise: np.ndarray
    unscored: np.ndarray
    """Whether a point that could not be scored might lie beyond the upper bound."""

    def misled(self, negligible: float) -> np.ndarray:
        """For each case, whether the search went by scores that the final estimates contradict."""
        pf, cov = self.answer.pf, self.answer.cov
        with np.errstate(all="ignore"):
            gap = np.abs(np.log(pf) - self.score) - AGREEMENT * np.hypot(
                np.minimum(self.noise, _MISLEADING_NOISE / 2), cov
            )
        return np.any(
            (pf > negligible) & (self.unscored | (gap > _MISLEADING_GAP) | (self.noise > _MISLEADING_NOISE)),
            axis=(1, 2),
        )


class _Outer(NamedTuple):
    cuts: Cuts
    search: str
    points: int
    key: Array

    def solve(self, inner: Inner, cases: np.ndarray, earlier: np.ndarray | None = None) -> _Found:
        """Search, let close rivals compete on new samples, and estimate the winners from others again."""
        size = self.cuts.low.shape[1]
        cache, grid = ScoreCache(inner.score, size), cases[:, None, None]
        best = corner = extremes.best_corner(cache, cases, self.cuts, every=self.search == "corners")
        settled = np.ones(best.shape[:3], bool)
        if self.search == "genetic":
            best, settled = extremes.evolve(cache, cases, self.cuts, self.points, self.key)
        elif self.search == "pattern" and size:
            best, settled = extremes.climb(cache, cases, self.cuts, self.points)
        rivals = np.stack([corner, best, *([] if earlier is None else [earlier])], axis=3)
        point = _play_off(inner, cache, grid, rivals)

        outermost = np.zeros(point.shape[:3], bool)
        outermost[:, :, 0] = outermost[:, 1, -1] = True
        case, unique, inverse = _distinct(np.broadcast_to(grid, outermost.shape), point)
        answer = inner.estimate(case, unique, np.isin(np.arange(len(case)), inverse[outermost]))
        answer = Estimates(*(field[inverse] for field in answer))
        answer.code[~settled & (answer.code == Status.OK.code)] = Status.SEARCH_LIMIT.code
        unscored = _spread_doubt(cache, cases, self.cuts, answer, isinstance(inner, ImportanceInner))
        return _Found(point, answer, *cache(grid, point), unscored)


def _solve_group(outer: _Outer, inner: Inner, cases: np.ndarray) -> _Found:
    """With the default estimator, a search that its scores have misled is made again by subset simulation."""
    found = outer.solve(inner, cases)
    if isinstance(inner, ImportanceInner) and (again := found.misled(inner.negligible)).any():
        better = outer.solve(inner.fallback, cases[again], found.point[again])
        for old, new in zip((found.point, *found.answer), (better.point, *better.answer), strict=True):
            old[again] = new
    return found


def _distinct(case: np.ndarray, point: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct variants, and which of them each given one is."""
    rows = np.column_stack([case.ravel(), point.reshape(case.size, point.shape[-1])])
    unique, inverse = np.unique(rows, axis=0, return_inverse=True)
    return unique[:, 0].astype(int), unique[:, 1:], inverse.reshape(case.shape)


def _play_off(inner: Inner, cache: ScoreCache, grid: np.ndarray, rivals: np.ndarray) -> np.ndarray:
    """The best rival for each bound. The best of many noisy scores is lucky, so a narrow lead is tested again."""
    values, noise = cache(grid[..., None], rivals)
    height = heights(values, SIGN[:, None, None])
    winner = np.take_along_axis(rivals, height.argmax(axis=3)[..., None, None], axis=3)
    close = height > height.max(axis=3, keepdims=True) - AGREEMENT * np.sqrt(2) * noise.max(
        axis=3, keepdims=True
    )
    close &= np.any(close & np.any(rivals != winner, axis=4), axis=3, keepdims=True)
    if close.any():
        case, unique, inverse = _distinct(np.broadcast_to(grid[..., None], close.shape)[close], rivals[close])
        again = np.full(close.shape, np.nan)
        again[close] = inner.compare(case, unique)[inverse]
        height = np.where(close.any(axis=3, keepdims=True), heights(again, SIGN[:, None, None]), height)
    return np.take_along_axis(rivals, height.argmax(axis=3)[..., None, None], axis=3)[:, :, :, 0]


def _spread_doubt(
    cache: ScoreCache, cases: np.ndarray, cuts: Cuts, answer: Estimates, default: bool
) -> np.ndarray:
    """Give trouble met anywhere in a cut to the bounds that it could move. Returns `_Found.unscored`."""
    unscored = np.zeros(answer.pf.shape, bool)
    scores = cache.scores
    with np.errstate(all="ignore"):
        log_upper = np.log(np.where(is_unreached(answer.code[:, 1]), answer.high[:, 1], answer.pf[:, 1]))
    for c in np.flatnonzero(np.isin(cases, cache.case[scores.doubt > -np.inf])):
        rows = np.flatnonzero((cache.case == cases[c]) & (scores.doubt > -np.inf))
        inside = cuts.hold(cache.point[rows])
        upper = inside & (scores.doubt[rows] > log_upper[c, :, None])
        repeatable = (scores.code[rows] == NOT_SCORED) & default
        unscored[c, 1] = np.any(upper & repeatable, axis=1)
        for side, touched in enumerate((inside & np.isnan(scores.value[rows]), upper & ~repeatable)):
            hit = touched.any(axis=1) & ~np.isin(answer.code[c, side], MEANINGLESS)
            answer.code[c, side, hit] = scores.code[rows][touched.argmax(axis=1)][hit]
    return unscored
