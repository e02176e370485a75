"""A genetic algorithm, from pymoo, behind the interface of `subset_minimize`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.model.result import warn_unless_ok
from jaxrel.model.values import as_count, as_fraction
from jaxrel.numerics.memory import require_level_fits
from jaxrel.numerics.random import check_key
from jaxrel.numerics.tracing import is_traced, tuned_jit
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
    from pymoo.config import Config
    from pymoo.core.problem import Problem
    from pymoo.core.termination import NoTermination

    Config.warnings["not_compiled"] = False
    algorithm = GA(pop_size=n, eliminate_duplicates=False)
    seed = int.from_bytes(np.asarray(jax.random.key_data(key)).tobytes(), "little")
    problem = Problem(n_var=box.size, n_obj=1, n_ieq_constr=1, xl=0.0, xu=1.0)
    algorithm.setup(problem, termination=NoTermination(), seed=seed)

    best = mark = (np.inf, np.inf, np.full(box.size, 0.5))
    steps, quiet, spread = 0, 0, 0.0
    while steps < max_steps and quiet < patience:
        population = algorithm.ask()
        unit = population.get("X")
        violation, value = (
            _score_batch(goal, box, unit) if batched else jax.device_get(_score(goal, box, unit))
        )
        population.set("F", value[:, None], "G", np.minimum(violation, 1e300)[:, None])
        algorithm.tell(infills=population)
        top = np.lexsort((value, violation))[0]
        if (violation[top], value[top]) < best[:2]:
            best = violation[top], value[top], unit[top]
        known = value[np.isfinite(value)]
        spread = spread or (float(np.median(known) - known.min()) if known.size else 0.0)
        moved = np.any(np.abs(box.flat(best[2]) - box.flat(mark[2])) > tolerance * (box.upper - box.lower))
        if best[0] < mark[0] or (moved and best[1] < mark[1] - tolerance**2 * spread):
            mark, quiet = best, 0
        else:
            quiet += 1
        steps += 1
    status = verdict(True, best[0], best[1], quiet >= patience)
    value = np.nan if np.isinf(best[0]) else best[1]
    found = Optimum(
        x=box.design(best[2]),
        value=jnp.float64(value),
        violation=jnp.float64(best[0]),
        n_evals=jnp.int64(steps * n),
        n_steps=jnp.int64(steps),
        status=status,
    )
    return warn_unless_ok(found)  # type: ignore[type-var]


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
