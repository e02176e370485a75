"""The Pareto front of several objectives, by pymoo's NSGA-II alone or finished by goal attainment."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxrel.model.result import Outcome, show, warn_unless_ok
from jaxrel.model.status import Status
from jaxrel.model.values import as_count, check_choice
from jaxrel.numerics.memory import require_level_fits
from jaxrel.numerics.progress import Progress
from jaxrel.numerics.random import check_key
from jaxrel.numerics.tracing import is_traced, lean_jit
from jaxrel.optimize._pymoo import Designs, Evolution, evolve, new_algorithm, population_of, seed_from
from jaxrel.optimize.attainment import Aims, Attained, attain
from jaxrel.optimize.dominance import dominates, non_dominated
from jaxrel.optimize.search import Box, verdict

METHODS = ("hybrid", "nsga2")


class _Standstill(NamedTuple):
    """A search stops once its front has moved by less than `tolerance` of its extent for `patience` generations."""

    tolerance: float
    patience: int


# The hybrid needs only a rough front, since goal attainment finishes it.
_STANDSTILL = {"nsga2": _Standstill(0.005, 20), "hybrid": _Standstill(0.05, 5)}
_DIGITS = 6  # designs whose objectives agree to so many digits of the front's extent count as one


class ParetoSet(eqx.Module, Outcome):
    """Designs of which none is better than another in every objective, in the order of the first objective.

    If no design meets the constraints, it holds the one that misses them least, and is not `ok`.
    """

    x: Any
    """In the form of the bounds, with the designs along a first axis."""
    values: np.ndarray
    """A row of objectives for each design."""
    n_evals: int
    """Designs evaluated."""
    n_gradients: int
    """How many of them were differentiated too."""
    status: Status

    _title: ClassVar[str] = "Pareto search"

    def __repr__(self) -> str:
        ranges = (
            f"objective {i + 1}  {show(x.min())} to {show(x.max())}" for i, x in enumerate(self.values.T)
        )
        calls = f"calls  {self.n_evals:,}, of which {self.n_gradients:,} with gradients"
        return "\n  ".join(
            [self._title, f"designs  {len(self.values)}", *ranges, calls, f"status  {self.status}"]
        )


def pareto_search(
    f: Callable[[Any], Any],
    lower: Any,
    upper: Any,
    *,
    key: Array,
    constraints: Callable[[Any], Any] | None = None,
    method: str = "hybrid",
    n: int = 50,
    max_steps: int = 500,
    progress: bool | Progress = False,
) -> ParetoSet:
    """Find the designs in which no objective can fall unless another rises.

    Args:
        f: a pure JAX function of one design that returns two or more objectives, all to be minimised.
        lower, upper, constraints: as for `subset_minimize`.
        method: "nsga2" (Deb and others 2002) runs until its front stands still, and needs no gradient.
            "hybrid" (Ebenuwa 2018, section 5.4) stops it early, and moves designs onto the front by goal
            attainment. That takes fewer calls and lands exactly, but it follows the valleys that the short
            genetic search has found: check it by "nsga2" where there are many local fronts.
        n: the population, and about the number of designs returned.
        max_steps: the most generations.
        progress: True prints a line. A function is called with the generations done and planned.
    """
    aims = Aims.of(f, constraints, Box.of(lower, upper))
    return warn_unless_ok(search(aims, key, method, n, max_steps, progress))


def _extent(values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The range of each objective. Where that is next to nothing, a small share of the size in `sizes`."""
    return np.maximum(np.ptp(values, axis=0), 10.0**-_DIGITS * np.abs(sizes).max(axis=0) + 1e-300)


def _front(designs: Designs) -> Designs:
    """The distinct feasible designs that none dominates, in order; or else the least infeasible."""
    if designs.violation.min() > 0:
        return designs.take([designs.violation.argmin()])
    feasible = designs.take(designs.violation == 0)
    rounded = np.round(feasible.values / _extent(feasible.values, feasible.values), _DIGITS)
    distinct = feasible.take(np.unique(rounded, axis=0, return_index=True)[1])
    return distinct.take(non_dominated(distinct.values))


@lean_jit
def _evaluate(aims: Aims, unit: Array) -> tuple[Array, Array]:
    return jax.vmap(aims.at)(unit)


def search(
    aims: Aims, key: Array, method: str, n: Any, max_steps: Any, progress: bool | Progress = False
) -> ParetoSet:
    """`pareto_search` without its warning."""
    if is_traced():
        raise ValueError("A Pareto search cannot run under jit, vmap or grad.")
    check_key(key)
    check_choice(method, "method", METHODS)
    n = as_count(n, "n", least=4)
    require_level_fits(n, aims.box.size)
    run = _nsga2(aims, key, n, as_count(max_steps, "max_steps"), _STANDSTILL[method], progress)
    front, gradients, settled = _front(run.population), 0, run.settled
    if method == "hybrid" and np.isfinite(front.violation[0]):
        front, gradients, settled = _polish(aims, front, n)
    status = verdict(True, front.violation[0], front.values.sum(), settled)
    return ParetoSet(
        aims.box.design(front.genes), front.values, run.n_steps * n + gradients, gradients, status
    )


def _nsga2(
    aims: Aims, key: Array, n: int, max_steps: int, standstill: _Standstill, progress: bool | Progress
) -> Evolution:
    from pymoo.algorithms.moo.nsga2 import NSGA2

    algorithm = new_algorithm(NSGA2, pop_size=n, eliminate_duplicates=False)
    last_advance: Designs | None = None
    stalled = 0

    def score(unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, limits = jax.device_get(_evaluate(aims, unit))
        known = np.isfinite(values).all(axis=1) & ~np.isnan(limits).any(axis=1)
        return np.where(known[:, None], values, np.nan), np.where(
            known, limits.max(axis=1, initial=0.0), np.inf
        )

    def has_settled(offspring: Designs) -> bool:
        nonlocal last_advance, stalled
        front = _front(population_of(algorithm))
        if last_advance is None or _has_advanced(last_advance, front, standstill.tolerance):
            last_advance, stalled = front, 0
        else:
            stalled += 1
        return stalled >= standstill.patience

    return evolve(
        algorithm,
        score,
        has_settled,
        upper=np.ones(aims.box.size),
        n_objectives=_count_objectives(aims),
        seed=seed_from(key),
        max_steps=max_steps,
        progress=progress,
    )


def _count_objectives(aims: Aims) -> int:
    count = _shapes.eval_shape(aims, np.zeros(aims.box.size))[0].size
    if count < 2:
        raise ValueError(
            f"A Pareto search needs two or more objectives, not {count}. Use subset_minimize for one."
        )
    return count


_shapes = jax.jit(lambda aims, unit: aims.at(unit))


def _has_advanced(old: Designs, new: Designs, tolerance: float) -> bool:
    """Whether an end of the front has moved, or its designs on average lie ahead of the old ones."""
    if old.violation[0] > 0:
        return bool(new.violation[0] < (1 - tolerance) * old.violation[0])
    extent = _extent(np.vstack([old.values, new.values]), new.values)
    # A design that only fills a gap between old ones beats none of them in every objective.
    lead = ((old.values[:, None] - new.values) / extent).min(axis=2).max(axis=0)
    ends = (old.values.min(axis=0) - new.values.min(axis=0)) / extent
    return bool(ends.max() > tolerance or np.maximum(lead, 0).mean() > 0.2 * tolerance)


def _polish(aims: Aims, front: Designs, n: int) -> tuple[Designs, int, bool]:
    """Minimise each objective alone, then aim at goals spread evenly over the plane through those designs."""
    from pymoo.util.reference_direction import (
        UniformReferenceDirectionFactory,
        get_partition_closest_to_points,
    )

    count = front.values.shape[1]
    runs, calls = [], 0
    for i, alone in enumerate(np.eye(count, dtype=bool)):
        start = front.take(front.values[:, i].argmin())
        end = attain(aims, start.genes, np.where(alone, start.values, np.inf), 1.0 * alone, 100, 1e-9)
        if end.violation == 0:  # of the designs that are best in one objective, take the best in the others
            size = np.maximum(
                np.ptp(np.vstack([front.values, end.values]), axis=0), 1e-3 * np.abs(end.values) + 1e-300
            )
            second = attain(aims, end.unit, end.values + 1e-6 * size * alone, size * ~alone, 100, 1e-9)
            better = second.violation == 0 and np.any(second.values < end.values - 1e-4 * size)
            calls, end = calls + (end if better else second).calls, second if better else end
        runs.append(end)
    known = _front(_joined(front, runs))
    extent = np.ptp(known.values, axis=0)
    if extent.all():
        ends = known.values[known.values.argmin(axis=0)]
        parts = get_partition_closest_to_points(max(n, count), count)
        for shares in UniformReferenceDirectionFactory(count, n_partitions=max(parts, 1)).do():
            if shares.max() > 1 - 1e-9:  # an end itself
                continue
            goals = shares @ ends
            near = _joined(known, runs)
            miss = np.where(near.violation > 0, np.inf, ((near.values - goals) / extent).max(axis=1))
            runs.append(attain(aims, near.genes[miss.argmin()], goals, extent, 50, 1e-7))
    landed = _joined(front.take(slice(0)), runs)
    # A genetic design stays only where it beats one that goal attainment found, or where that failed.
    failed = sum(not run.settled or run.violation > 0 for run in runs)
    beats = dominates(front.values, landed.values[landed.violation == 0]).any(axis=1)
    best = _front(_joined(front.take(beats | (failed > 0.1 * len(runs))), runs))
    return best, calls + sum(run.calls for run in runs), failed <= 0.25 * len(runs)


def _joined(designs: Designs, runs: list[Attained]) -> Designs:
    violation = [run.violation if np.isfinite(run.values).all() else np.inf for run in runs]
    new = [run.unit for run in runs], [run.values for run in runs], violation
    return Designs(*(np.concatenate([old, more]) for old, more in zip(designs, new, strict=True)))
