"""Subset optimisation against the genetic algorithm, SciPy and an exhaustive search.

python -m benchmarks.optimize [rastrigin] [renewal]
"""

import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from scipy.optimize import differential_evolution

import jaxrel as rel
from jaxrel.pipelines.renewal.costs import cost_in_year
from jaxrel.workflows import run_study

Solver = Callable[[int], tuple[bool, int]]
"""Solves one numbered case, and says whether it found the optimum and with how many calls."""


def compare(solvers: dict[str, tuple[Solver, int]]) -> None:
    print(f"{'':<36}{'solved':>12}{'calls':>9}{'ms a run':>10}{'first call, s':>15}")
    for label, (solve, count) in solvers.items():
        start = time.perf_counter()
        solve(0)
        middle = time.perf_counter()
        solved, calls = np.array([solve(case) for case in range(count)]).T
        each = 1e3 * (time.perf_counter() - middle) / count
        print(
            f"{label:<36}{f'{solved.sum()} of {count}':>12}{calls.mean():>9,.0f}{each:>10.3g}{middle - start:>15.1f}"
        )


def _rastrigin(shift: Any, x: Any, xp: Any = jnp) -> Any:
    return xp.sum((x - shift) ** 2 + 10 - 10 * xp.cos(2 * np.pi * (x - shift)), axis=-1)


def rastrigin() -> None:
    """Two dimensions, a new shift for each key. Solved means x and the value both within 1e-3."""
    shifts = np.random.default_rng(0).uniform(-4.5, 4.5, (1000, 2))

    def ours(minimize: Any) -> Solver:
        def solve(case: int) -> tuple[bool, int]:
            found = minimize(Partial(_rastrigin, shifts[case]), [-5.12] * 2, 5.12, key=jax.random.key(case))
            return max(np.abs(np.asarray(found.x) - shifts[case]).max(), float(found.value)) < 1e-3, int(
                found.n_evals
            )

        return solve

    def scipy(population: int) -> Solver:
        def solve(case: int) -> tuple[bool, int]:
            f = lambda x: _rastrigin(shifts[case], x.T, np)
            settings = {"popsize": population // 2, "vectorized": True, "updating": "deferred", "atol": 1e-6}
            found = differential_evolution(f, [(-5.12, 5.12)] * 2, rng=case, polish=False, **settings)
            return max(np.abs(found.x - shifts[case]).max(), found.fun) < 1e-3, (found.nit + 1) * population

        return solve

    compare(
        {
            "subset_minimize": (ours(rel.subset_minimize), 1000),
            "genetic_minimize": (ours(rel.genetic_minimize), 20),
            "SciPy's differential evolution, 30": (scipy(30), 100),
            "SciPy's differential evolution, 100": (scipy(100), 100),
        }
    )


def renewal() -> None:
    """The best year of each of the six sections of Khan and Tee (2016), from its costs by year."""
    path = Path(rel.__file__).parent / "examples" / "network-renewal" / "study.toml"
    sections = run_study(path).tables["costs.csv"].groupby("section", sort=False)
    costs = np.stack([rows["equivalent_annual_cost"] for _, rows in sections])

    def search(minimize: Any, **settings: Any) -> Solver:
        def solve(case: int) -> tuple[bool, int]:
            row = costs[case % len(costs)]
            found = minimize(
                Partial(cost_in_year, row), 1, len(row), key=jax.random.key(case), integer=True, **settings
            )
            return int(found.x) == np.argmin(row) + 1, int(found.n_evals)

        return solve

    def exhaustive(case: int) -> tuple[bool, int]:
        row = costs[case % len(costs)]
        return row[np.argmin(row)] == row.min(), len(row)

    compare(
        {
            "exhaustive": (exhaustive, 600),
            "subset, 100 a level": (search(rel.subset_minimize, n=100), 600),
            "subset, the paper's 500 at 0.1": (
                search(rel.subset_minimize, n=500, level_probability=0.1),
                600,
            ),
            "genetic, 100 a generation": (search(rel.genetic_minimize), 30),
            "genetic, 20, patience 10": (search(rel.genetic_minimize, n=20, patience=10), 60),
        }
    )


PARTS = {part.__name__: part for part in (rastrigin, renewal)}

if __name__ == "__main__":
    for chosen in sys.argv[1:] or PARTS:
        PARTS[chosen]()
