"""The genetic search of Gong (2017), section 6.4: NSGA-II over each joint's repair year."""

import math
from collections.abc import Callable
from typing import Literal

import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxrel.model.values import as_count, check_choice
from jaxrel.numerics.memory import require_memory
from jaxrel.optimize.dominance import non_dominated
from jaxrel.pipelines.arguments import counting_progress, either, read_seed
from jaxrel.pipelines.planning.plans import Front, NoPlanFits, shortfalls
from jaxrel.pipelines.planning.problem import DigProblem

_POPULATION, _GENERATIONS = 500, 300  # those of the thesis


def nsga2_front(
    problem: DigProblem,
    *,
    key: Array | None = None,
    start: Literal["pretrained", "random"] = "pretrained",
    n: int | None = None,
    max_steps: int | None = None,
    penalty: float = 1.0,
    tolerance: float = 1e-3,
    progress: bool | Callable[..., object] | None = None,
    seed: int = 0,
    population: int = _POPULATION,
    generations: int = _GENERATIONS,
) -> Front:
    """An approximate Pareto front by NSGA-II (Deb et al. 2002), with the settings of Gong (2017) as defaults.

    It is here to reproduce that thesis: `pareto_front` is exact and far quicker.

    Args:
        problem: the joints, costs, limits and budgets.
        key: a JAX key. The default is `jax.random.key(0)`.
        start: "pretrained" starts from the deadlines of single limits, and "random" from random plans alone.
        n: the size of the population (default 500).
        max_steps: the most generations (default 300).
        penalty: spending over a budget adds this many times the excess to the cost (equation 6.9).
        tolerance: the search stops early once the front has long moved by less than this in each generation.
        progress: as for `pareto_front`, counting generations.
        seed, population, generations: other names for `key=jax.random.key(seed)`, `n` and `max_steps`.

    Returns:
        A `Front`. The limits play no part in the search. Plans that break a limit or a budget are removed at
        the end, so the front may be empty although a plan exists.
    """
    check_choice(start, "start", ("pretrained", "random"))
    seed = read_seed(key, seed)
    population = as_count(*either(_POPULATION, n=n, population=population), least=4)
    generations = as_count(*either(_GENERATIONS, max_steps=max_steps, generations=generations))
    for name, number in (("penalty", penalty), ("tolerance", tolerance)):
        if not 0 <= number < math.inf:
            raise ValueError(f"{name} must be finite and zero or more, not {number!r}")
    if lacking := shortfalls(problem):
        raise NoPlanFits(lacking)

    # Immediate joints and unknown probabilities bound a gene; nothing else does.
    latest = problem.deadlines(1.0, 1.0)
    years = latest[None]
    if latest.any():
        # Ranking compares every pair of parents and children, and each plan is copied a few times.
        needed = 8 * population * (4 * population + 8 * len(latest))
        require_memory(needed, f"A population of {population:,}", "Take a smaller one")
        # pymoo is slow to import, and nothing else needs it.
        from jaxrel.pipelines.planning.evolution import last_population

        years = np.random.default_rng(seed).integers(0, latest + 1, (population, len(latest)))
        if start == "pretrained":
            trained = pretrained(problem, population)
            years[: len(trained)] = trained
        years = last_population(
            lambda genes: objectives(problem, genes, penalty),
            years,
            latest,
            seed=seed,
            max_steps=generations,
            tolerance=tolerance,
            progress=counting_progress(progress),
        )
    return _survivors(problem, years)


def pretrained(problem: DigProblem, size: int) -> NDArray[np.int64]:
    """Up to `size` plans that each repair at the deadlines of one leak limit or one burst limit (6.4.2)."""
    plans = []
    for exposure in problem.exposure[:, :, 1:]:
        levels = np.unique(np.append(exposure[np.isfinite(exposure)], 0.0))
        chosen = levels[np.linspace(0, len(levels) - 1, size // 2).round().astype(int)]
        plans += [(exposure <= level).sum(axis=1) for level in np.unique(chosen)]
    return np.unique(plans, axis=0)


def objectives(problem: DigProblem, years: NDArray[np.int64], penalty: float) -> NDArray[np.float64]:
    """For a whole population: the penalised cost, and log10 of the worst leak and burst probability.

    Logarithms change no dominance, but let crowding spread the plans over every decade of probability.
    """
    yearly = problem.costs.yearly(problem.counts(years))
    cost = yearly.sum(axis=1) + penalty * np.maximum(yearly - problem.budgets, 0.0).sum(axis=1)
    # A probability of zero ranks one decade below the smallest other.
    floor = np.log10(problem.exposure.min(where=problem.exposure > 0, initial=1.0)) - 1
    with np.errstate(divide="ignore"):
        return np.column_stack([cost, *np.maximum(np.log10(problem.worst(years)), floor)])


def _survivors(problem: DigProblem, years: NDArray[np.int64]) -> Front:
    """The plans of a population that keep the limits and budgets, and that no other such plan beats."""
    keep = (years <= problem.deadlines()).all(axis=1) & (problem.counts(years) <= problem.capacity).all(
        axis=1
    )
    years = years[keep]
    outcomes = np.column_stack([problem.costs.total(problem.counts(years)), *problem.worst(years)])
    outcomes, first = np.unique(outcomes, axis=0, return_index=True)
    years = years[first[non_dominated(outcomes)]]
    leak, burst = problem.worst(years)
    return Front(problem, problem.counts(years), leak, burst, optimal=False, complete=False, years=years)
