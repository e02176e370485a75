"""The Pareto front of several objectives, by pymoo's NSGA-II alone or finished by goal attainment."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxrel.model.result import show, warn_unless_ok
from jaxrel.model.status import Status
from jaxrel.model.values import as_count, check_choice
from jaxrel.numerics.memory import require_level_fits
from jaxrel.numerics.random import check_key
from jaxrel.numerics.tracing import is_traced, lean_jit
from jaxrel.optimize.attainment import Aims, Attained, attain
from jaxrel.optimize.search import Box, verdict

METHODS = ("hybrid", "nsga2")
# The front must have moved by less than this share of its extent for so many generations.
_STANDSTILL = {"nsga2": (0.005, 20), "hybrid": (0.05, 5)}


class ParetoSet(eqx.Module):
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

    @property
    def ok(self) -> Any:
        return self.status == Status.OK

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
    """
    return warn_unless_ok(search(Aims.of(f, constraints, Box.of(lower, upper)), key, method, n, max_steps))  # type: ignore[type-var]


class _Designs(NamedTuple):
    unit: np.ndarray
    values: np.ndarray
    violation: np.ndarray

    def take(self, rows: Any) -> "_Designs":
        return _Designs(*(column[rows] for column in self))

    def best(self) -> "_Designs":
        """The distinct feasible ones that none dominates, in order; or else the least infeasible."""
        if self.violation.min() > 0:
            return self.take([self.violation.argmin()])
        feasible = self.take(self.violation == 0)
        extent = np.maximum(
            np.ptp(feasible.values, axis=0), 1e-6 * np.abs(feasible.values).max(axis=0) + 1e-300
        )
        distinct = feasible.take(
            np.unique(np.round(feasible.values / extent, 6), axis=0, return_index=True)[1]
        )
        return distinct.take(~_dominates(distinct.values, distinct.values).any(axis=0))


def _dominates(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.all(a[:, None] <= b, axis=2) & np.any(a[:, None] < b, axis=2)


@lean_jit
def _evaluate(aims: Aims, unit: Array) -> tuple[Array, Array]:
    return jax.vmap(aims.at)(unit)


def search(aims: Aims, key: Array, method: str, n: Any, max_steps: Any) -> ParetoSet:
    """`pareto_search` without its warning."""
    if is_traced():
        raise ValueError("A Pareto search cannot run under jit, vmap or grad.")
    check_key(key)
    check_choice(method, "method", METHODS)
    n = as_count(n, "n", least=4)
    require_level_fits(n, aims.box.size)
    front, calls, settled = _evolve(aims, key, n, as_count(max_steps, "max_steps"), _STANDSTILL[method])
    gradients = 0
    if method == "hybrid" and np.isfinite(front.violation[0]):
        front, gradients, settled = _polish(aims, front, n)
    status = verdict(True, front.violation[0], front.values.sum(), settled)
    return ParetoSet(aims.box.design(front.unit), front.values, calls + gradients, gradients, status)


def _evolve(
    aims: Aims, key: Array, n: int, max_steps: int, standstill: tuple[float, int]
) -> tuple[_Designs, int, bool]:
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.config import Config
    from pymoo.core.problem import Problem
    from pymoo.core.termination import NoTermination

    count = _evaluate_shape(aims)
    Config.warnings["not_compiled"] = False
    algorithm = NSGA2(pop_size=n, eliminate_duplicates=False)
    seed = int.from_bytes(np.asarray(jax.random.key_data(key)).tobytes(), "little")
    problem = Problem(n_var=aims.box.size, n_obj=count, n_ieq_constr=1, xl=0.0, xu=1.0)
    algorithm.setup(problem, termination=NoTermination(), seed=seed)
    mark, quiet, steps = None, 0, 0
    while steps < max_steps and quiet < standstill[1]:
        population = algorithm.ask()
        values, limits = jax.device_get(_evaluate(aims, population.get("X")))
        known = np.isfinite(values).all(axis=1) & ~np.isnan(limits).any(axis=1)
        violation = np.where(known, np.minimum(limits.max(axis=1, initial=0.0), 1e300), 1e300)
        population.set("F", np.where(known[:, None], values, np.nan), "G", violation[:, None])
        algorithm.tell(infills=population)
        unit, values, violation = algorithm.pop.get("X", "F", "G")
        front = _Designs(unit, values, np.where(violation[:, 0] < 1e300, violation[:, 0], np.inf)).best()
        if mark is None or _has_advanced(mark, front, standstill[0]):
            mark, quiet = front, 0
        else:
            quiet += 1
        steps += 1
    return front, steps * n, quiet >= standstill[1]


def _evaluate_shape(aims: Aims) -> int:
    count = _shapes.eval_shape(aims, np.zeros(aims.box.size))[0].size
    if count < 2:
        raise ValueError(
            f"A Pareto search needs two or more objectives, not {count}. Use subset_minimize for one."
        )
    return count


_shapes = jax.jit(lambda aims, unit: aims.at(unit))


def _has_advanced(old: _Designs, new: _Designs, tolerance: float) -> bool:
    """Whether an end of the front has moved, or its designs on average lie ahead of the old ones."""
    if old.violation[0] > 0:
        return bool(new.violation[0] < (1 - tolerance) * old.violation[0])
    extent = np.maximum(
        np.ptp(np.vstack([old.values, new.values]), axis=0), 1e-6 * np.abs(new.values).max(axis=0) + 1e-300
    )
    # A design that only fills a gap between old ones beats none of them in every objective.
    lead = ((old.values[:, None] - new.values) / extent).min(axis=2).max(axis=0)
    ends = (old.values.min(axis=0) - new.values.min(axis=0)) / extent
    return bool(ends.max() > tolerance or np.maximum(lead, 0).mean() > 0.2 * tolerance)


def _polish(aims: Aims, front: _Designs, n: int) -> tuple[_Designs, int, bool]:
    """Minimise each objective alone, then aim at goals spread evenly over the plane through those designs."""
    from pymoo.util.reference_direction import (
        UniformReferenceDirectionFactory,
        get_partition_closest_to_points,
    )

    count = front.values.shape[1]
    runs, calls = [], 0
    for i, alone in enumerate(np.eye(count, dtype=bool)):
        start = front.take(front.values[:, i].argmin())
        end = attain(aims, start.unit, np.where(alone, start.values, np.inf), 1.0 * alone, 100, 1e-9)
        if end.violation == 0:  # of the designs that are best in one objective, take the best in the others
            size = np.maximum(
                np.ptp(np.vstack([front.values, end.values]), axis=0), 1e-3 * np.abs(end.values) + 1e-300
            )
            second = attain(aims, end.unit, end.values + 1e-6 * size * alone, size * ~alone, 100, 1e-9)
            better = second.violation == 0 and np.any(second.values < end.values - 1e-4 * size)
            calls, end = calls + (end if better else second).calls, second if better else end
        runs.append(end)
    known = _joined(front, runs).best()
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
            runs.append(attain(aims, near.unit[miss.argmin()], goals, extent, 50, 1e-7))
    landed = _joined(front.take(slice(0)), runs)
    # A genetic design stays only where it beats one that goal attainment found, or where that failed.
    failed = sum(not run.settled or run.violation > 0 for run in runs)
    beats = _dominates(front.values, landed.values[landed.violation == 0]).any(axis=1)
    best = _joined(front.take(beats | (failed > 0.1 * len(runs))), runs).best()
    return best, calls + sum(run.calls for run in runs), failed <= 0.25 * len(runs)


def _joined(designs: _Designs, runs: list[Attained]) -> _Designs:
    violation = [run.violation if np.isfinite(run.values).all() else np.inf for run in runs]
    new = [run.unit for run in runs], [run.values for run in runs], violation
    return _Designs(*(np.concatenate([old, more]) for old, more in zip(designs, new, strict=True)))
