"""A genetic algorithm, from pymoo, behind the interface of `subset_minimize`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.model.result import warn_unless_ok
from jaxrel.model.values import as_count, as_fraction
from jaxrel.numerics.memory import require_level_fits
from jaxrel.numerics.progress import Progress
from jaxrel.numerics.random import check_key
from jaxrel.numerics.tracing import is_traced, tuned_jit
from jaxrel.optimize._pymoo import Designs, evolve, new_algorithm, seed_from
from jaxrel.optimize.search import Box, Goal, Optimum, verdict


def genetic_minimize(
    f: Callable[[Any], Any],
    lower: Any,
    upper: Any,
    *,
    key: Array,
    constraints: Callable[[Any], Any] | None = None,
    integer: Any = False,
    n: int = 100,
    max_steps: int = 1000,
    tolerance: float = 1e-6,
    patience: int = 30,
    batched: bool = False,
    progress: bool | Progress = False,
) -> Optimum:
    """Find a minimum by pymoo's genetic algorithm, with simulated binary crossover and polynomial mutation.

    The arguments are those of `subset_minimize`. Each generation is one compiled call, but the search itself
    runs in Python: it does not work under jit or vmap, and it can drive code that is not JAX.

    Args:
        n: the size of the population.
        max_steps: the most generations.
        tolerance, patience: stop when the best design has moved by less than this share of the bounds' range,
            or its value by less than the square, for so many generations.
        batched: `f` and `constraints` take n designs at once, as NumPy along a first axis, and may be any
            Python code.
        progress: True prints a line. A function is called with the generations done and planned.
    """
    if is_traced():
        raise ValueError("genetic_minimize cannot run under jit, vmap or grad. Use subset_minimize there.")
    check_key(key)
    n, max_steps, patience = (
        as_count(n, "n", 4),
        as_count(max_steps, "max_steps"),
        as_count(patience, "patience"),
    )
    tolerance = as_fraction(tolerance, "tolerance")
    goal, box = Goal.of(f, constraints), Box.of(lower, upper, integer)
    require_level_fits(int(n), box.size)

    from pymoo.algorithms.soo.nonconvex.ga import GA

    def score(unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        violation, value = (
            _score_batch(goal, box, unit) if batched else jax.device_get(_score(goal, box, unit))
        )
        return value[:, None], violation

    record = _Record(box, tolerance, patience)
    run = evolve(
        new_algorithm(GA, pop_size=n, eliminate_duplicates=False),
        score,
        record.has_settled,
        upper=np.ones(box.size),
        n_objectives=1,
        seed=seed_from(key),
        max_steps=max_steps,
        progress=progress,
    )
    best = record.best
    found = Optimum(
        x=box.design(best.unit),
        value=jnp.float64(np.nan if np.isinf(best.violation) else best.value),
        violation=jnp.float64(best.violation),
        n_evals=jnp.int64(run.n_steps * n),
        n_steps=jnp.int64(run.n_steps),
        status=verdict(True, best.violation, best.value, run.settled),
    )
    return warn_unless_ok(found)


class _Best(NamedTuple):
    violation: float
    value: float
    unit: np.ndarray


class _Record:
    """Keeps the best design so far, and counts the generations since it last improved by the tolerance."""

    def __init__(self, box: Box, tolerance: float, patience: int) -> None:
        self.best = self._last_advance = _Best(np.inf, np.inf, np.full(box.size, 0.5))
        self._box, self._tolerance, self._patience = box, tolerance, patience
        self._stalled = 0
        self._value_scale = 0.0  # from the best to the median, in the first generation where they differ

    def has_settled(self, offspring: Designs) -> bool:
        value, violation = offspring.values[:, 0], offspring.violation
        top = np.lexsort((value, violation))[0]
        if (violation[top], value[top]) < (self.best.violation, self.best.value):
            self.best = _Best(violation[top], value[top], offspring.genes[top])
        known = value[np.isfinite(value)]
        if known.size and not self._value_scale:
            self._value_scale = float(np.median(known) - known.min())
        if self._has_advanced():
            self._last_advance, self._stalled = self.best, 0
        else:
            self._stalled += 1
        return self._stalled >= self._patience

    def _has_advanced(self) -> bool:
        new, old, box = self.best, self._last_advance, self._box
        moved = np.abs(box.flat(new.unit) - box.flat(old.unit)) > self._tolerance * (box.upper - box.lower)
        improved = new.value < old.value - self._tolerance**2 * self._value_scale
        return bool(new.violation < old.violation or (moved.any() and improved))


@tuned_jit
def _score(goal: Goal, box: Box, unit: Array) -> tuple[Array, Array]:
    return jax.vmap(goal.score)(box.design(unit))


def _score_batch(goal: Goal, box: Box, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`Goal.score` for functions of a whole population."""
    designs, count = box.design(unit), len(unit)
    value = np.asarray(goal.objective.function(designs), float)
    limits = np.zeros(count) if goal.constraints is None else np.asarray(goal.constraints.function(designs))
    if value.size != count or limits.shape[:1] != (count,) or limits.dtype == bool:
        raise ValueError(
            f"With batched=True, f and constraints must return numbers for each of {count} designs."
        )
    violation = limits.reshape(count, -1).max(axis=1, initial=0.0)
    unknown = np.isnan(violation) | np.isnan(value.ravel())
    return np.where(unknown, np.inf, violation), np.where(unknown, np.inf, value.ravel())
