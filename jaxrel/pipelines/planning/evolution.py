"""pymoo's NSGA-II on whole-number genes, with the operators that Gong (2017) describes in section 6.4.1."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.duplicate import DuplicateElimination
from pymoo.core.mutation import Mutation
from pymoo.core.problem import Problem
from pymoo.operators.crossover.ux import UniformCrossover
from pymoo.operators.selection.tournament import TournamentSelection
from pymoo.termination.ftol import MultiObjectiveSpaceTermination
from pymoo.termination.robust import RobustTermination

from jaxrel.numerics.progress import Progress
from jaxrel.optimize._pymoo import evolve, new_algorithm

_PATIENCE = 30  # generations for which the front must have stood still before the search stops early
_OBJECTIVES = 3  # cost, worst leak and worst burst


def last_population(
    objectives: Callable[[NDArray[np.int64]], NDArray[np.float64]],
    genes: NDArray[np.int64],
    highest: NDArray[np.int64],
    *,
    seed: int,
    max_steps: int,
    tolerance: float,
    progress: bool | Progress,
) -> NDArray[np.int64]:
    """The last population that descends from `genes`, each gene from 0 to its `highest`."""
    algorithm = new_algorithm(
        NSGA2,
        pop_size=len(genes),
        sampling=genes,
        selection=TournamentSelection(func_comp=_tournament),
        crossover=UniformCrossover(),
        mutation=_Redraw(),
        eliminate_duplicates=_SameGenes(),
    )
    standstill = RobustTermination(MultiObjectiveSpaceTermination(tolerance), period=_PATIENCE)
    run = evolve(
        algorithm,
        score=lambda years: (objectives(years.astype(np.int64)), np.zeros(len(years))),
        has_settled=lambda offspring: standstill.update(algorithm) >= 1,
        upper=highest,
        n_objectives=_OBJECTIVES,
        seed=seed,
        max_steps=max_steps,
        progress=progress,
    )
    return run.population.genes.astype(np.int64)


def _tournament(pop: Any, pairs: NDArray[np.int64], **kwargs: Any) -> NDArray[np.int64]:
    """The winner of each pair by rank, then crowding. pymoo's own loops over the pairs in Python."""
    rank, crowding = (values[pairs].T for values in pop.get("rank", "crowding"))
    second_wins = (rank[1] < rank[0]) | ((rank[1] == rank[0]) & (crowding[1] > crowding[0]))
    return np.where(second_wins, pairs[:, 1], pairs[:, 0])[:, None]


class _Redraw(Mutation):
    """Draws afresh one gene of each offspring, on average."""

    def _do(
        self, problem: Problem, x: np.ndarray, *args: Any, random_state: Any, **kwargs: Any
    ) -> np.ndarray:
        row, gene = np.nonzero(random_state.random(x.shape) < min(0.5, 1 / problem.n_var))
        mutated = x.copy()
        mutated[row, gene] = random_state.integers(0, problem.xu[gene].astype(np.int64) + 1)
        return mutated


class _SameGenes(DuplicateElimination):
    """Finds duplicates by hashing. pymoo's own measures the distance between every pair."""

    def _do(self, pop: Any, other: Any, is_duplicate: NDArray[np.bool_]) -> NDArray[np.bool_]:
        seen = set() if other is None else {member.X.tobytes() for member in other}
        for k, member in enumerate(pop):
            key = member.X.tobytes()
            is_duplicate[k] = key in seen
            seen.add(key)
        return is_duplicate
