"""The loop that runs every genetic search: ask pymoo for offspring, score them all at once, and tell it.

pymoo is slow to import, so it is imported only when a search starts.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxrel.numerics.progress import Progress, reporter

_WORST_VIOLATION = 1e300  # stands for infinity inside pymoo, which takes sums and differences of violations


class Designs(NamedTuple):
    """Scored designs, a row each."""

    genes: np.ndarray
    values: np.ndarray
    """A column for each objective."""
    violation: np.ndarray
    """0 if the design meets the constraints, and infinite if it could not be scored."""

    def take(self, rows: Any) -> "Designs":
        return Designs(*(column[rows] for column in self))


class Evolution(NamedTuple):
    """How a search ended."""

    population: Designs
    n_steps: int
    settled: bool
    """False if it ran out of generations first."""


def seed_from(key: Array) -> int:
    """pymoo's seed for a JAX key."""
    return int.from_bytes(np.asarray(jax.random.key_data(key)).tobytes(), "little")


def evolve(
    algorithm: Any,
    score: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    has_settled: Callable[[Designs], bool],
    *,
    upper: np.ndarray,
    n_objectives: int,
    seed: int,
    max_steps: int,
    progress: bool | Progress = False,
) -> Evolution:
    """Run one of pymoo's genetic algorithms until it settles, or can breed nothing new.

    Args:
        algorithm: from pymoo, with its operators and the size of its population, and not yet set up.
        score: takes genes with a row for each design, and returns the `values` and `violation` of `Designs`.
        has_settled: is given each generation's offspring, once `population_of(algorithm)` holds the survivors.
        upper: the greatest value of each gene. The least is 0.
        max_steps: the most generations, the first included.
        progress: counts generations. When a search stops early, its total becomes the number that were run.
    """
    from pymoo.core.problem import Problem
    from pymoo.core.termination import NoTermination

    problem = Problem(n_var=len(upper), n_obj=n_objectives, n_ieq_constr=1, xl=np.zeros_like(upper), xu=upper)
    algorithm.setup(problem, termination=NoTermination(), seed=seed)
    steps, settled = 0, False
    with reporter(progress, "generations") as report:
        while steps < max_steps and not settled:
            offspring = algorithm.ask()
            if offspring is None:  # every child was a duplicate
                settled = True
            else:
                genes = offspring.get("X")
                values, violation = score(genes)
                offspring.set("F", values, "G", np.minimum(violation, _WORST_VIOLATION)[:, None])
                algorithm.tell(infills=offspring)
                steps, settled = steps + 1, has_settled(Designs(genes, values, violation))
            report(steps, steps if settled else max_steps)
    return Evolution(population_of(algorithm), steps, settled)


def population_of(algorithm: Any) -> Designs:
    """The designs that have survived so far."""
    genes, values, violation = algorithm.pop.get("X", "F", "G")
    return Designs(genes, values, np.where(violation[:, 0] < _WORST_VIOLATION, violation[:, 0], np.inf))


def new_algorithm(kind: Callable[..., Any], **settings: Any) -> Any:
    """`kind(**settings)`, without the notice that pymoo prints where it lacks its compiled modules."""
    from pymoo.config import Config

    Config.warnings["not_compiled"] = False
    return kind(**settings)
