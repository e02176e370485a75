"""The cheapest plan and the Pareto front, without search.

A pair of limits gives each joint a deadline, and the least cost f of meeting the deadlines depends only on
how many fall in each year. f never rises as a limit is relaxed. So a pair of limits is the outcome of a
Pareto plan exactly when tightening either one to the next value that occurs would raise f.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from jaxrel.numerics.progress import Progress, reporter
from jaxrel.pipelines.arguments import counting_progress
from jaxrel.pipelines.planning.costs import ROUNDING
from jaxrel.pipelines.planning.limits import LimitGrid
from jaxrel.pipelines.planning.lots import cheapest_counts
from jaxrel.pipelines.planning.plans import DigPlan, Front, NoPlanFits, schedule, shortfalls
from jaxrel.pipelines.planning.problem import DigProblem

# The whole front is listed unasked while it takes a few seconds. Both count cells times years: the first
# all cells of the grid, the second those that need a programme solved.
_MOST_SCANNED = 200_000_000
_MOST_SOLVED = 15_000_000
# A longer front, unasked, is tens of megabytes of plans that nobody can tell apart.
_MOST_LISTED = 200_000
# Cells times years in one band of the sweep, which bounds its memory.
_BAND = 2_000_000
# Values of each limit from which a sampled front starts; fewer past 10 years, as programmes grow dearer.
_SAMPLED_LEVELS = 40

_Cells = tuple[NDArray[np.int64], NDArray[np.int64], NDArray[np.int64]]  # i, j and digs by year


def cheapest_plan(problem: DigProblem) -> DigPlan:
    """The plan of least present cost within the limits and budgets. Raises `NoPlanFits` if there is none.

    Of equally cheap plans it is one with the lowest worst burst probability, and then the lowest worst
    leak probability, so it is always on the Pareto front.
    """
    grid = _feasible_grid(problem)
    i, j, counts = _tighten(problem, grid, np.array([grid.shape[0] - 1]), np.array([grid.shape[1] - 1]))
    return schedule(problem, counts[0], grid.leak[i[0]], grid.burst[j[0]])


def pareto_front(
    problem: DigProblem, *, complete: bool | None = None, progress: bool | Callable[..., object] | None = None
) -> Front:
    """The plans within the limits and budgets that no other beats in cost, worst leak and worst burst.

    The front grows with the square of joints × years, to millions of plans for a thousand joints. By default
    it is complete while that takes a few seconds and at most 200,000 plans. Beyond, it is a sample from the
    cheapest plan to the safest, each still exactly Pareto-optimal, and `Front.complete` is false. Pass `complete`
    to choose. Raises `NoPlanFits` if there is no plan.

    `progress=True` prints a line while the complete front is listed. A function is called with the leak limits
    done and their total, or with the fraction done if it accepts a single argument.
    """
    grid = _feasible_grid(problem)
    if complete or (complete is None and _sweep_is_quick(grid)):
        with reporter(counting_progress(progress), "leak limits") as report:
            i, j, counts = _sweep(problem, grid, report)
        complete = complete or len(i) <= _MOST_LISTED
    if not complete:
        i, j, counts = _sample(problem, grid)
    return Front(problem, counts, grid.leak[i], grid.burst[j], optimal=True, complete=bool(complete))


def _feasible_grid(problem: DigProblem) -> LimitGrid:
    if lacking := shortfalls(problem):
        raise NoPlanFits(lacking)
    return LimitGrid(problem)


def _bands(grid: LimitGrid) -> list[range]:
    rows, columns = grid.shape
    height = max(1, _BAND // (columns * grid.horizon))
    return [range(start, min(start + height, rows)) for start in range(0, rows, height)]


def _sweep_is_quick(grid: LimitGrid) -> bool:
    if grid.shape[0] * grid.shape[1] * grid.horizon > _MOST_SCANNED:
        return False
    cells = sum(int(np.count_nonzero(grid.reachable(rows))) for rows in _bands(grid))
    return cells * grid.horizon <= _MOST_SOLVED


def _sweep(problem: DigProblem, grid: LimitGrid, report: Progress) -> _Cells:
    """Every Pareto cell, one band of leak limits at a time."""
    found = []
    previous = np.full(grid.shape[1] + 1, np.inf)
    for rows in _bands(grid):
        i, j = np.nonzero(grid.reachable(rows))
        due = grid.due_in_rows(rows, i + rows.start, j)
        cost, counts = cheapest_counts(due, problem.capacity, problem.costs)

        # f on the band, framed by the row before it and by a column of limits that nothing meets.
        least = np.full((len(rows) + 1, grid.shape[1] + 1), np.inf)
        least[0], least[i + 1, j + 1] = previous, cost
        least = np.minimum.accumulate(np.minimum.accumulate(least, axis=1), axis=0)
        previous = least[-1]

        pareto = cost * (1 + ROUNDING) < np.minimum(least[i, j + 1], least[i + 1, j])
        found.append((i[pareto] + rows.start, j[pareto], counts[pareto]))
        report(rows.stop, grid.shape[0])
    i, j, counts = map(np.concatenate, zip(*found, strict=True))
    return i, j, counts


def _sample(problem: DigProblem, grid: LimitGrid) -> _Cells:
    """The Pareto cells under a coarse grid of limits, which is finest near the problem's own."""
    spread = np.linspace(0.0, 1.0, round(_SAMPLED_LEVELS * min(1.0, 10 / grid.horizon) ** 0.6)) ** 2
    levels = [np.unique(np.round((size - 1) * (1 - spread)).astype(np.int64)) for size in grid.shape]
    i, j = (index.ravel() for index in np.meshgrid(*levels))
    i, j, counts = _tighten(problem, grid, i, j)
    _, first = np.unique(i * grid.shape[1] + j, return_index=True)
    return i[first], j[first], counts[first]


def _tighten(problem: DigProblem, grid: LimitGrid, i: NDArray[np.int64], j: NDArray[np.int64]) -> _Cells:
    """From each feasible cell, the Pareto cell of the same cost: bisect the burst limit, then the leak's."""

    def solve(cells: NDArray[np.int64]) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
        return cheapest_counts(grid.due(*cells), problem.capacity, problem.costs)

    cells = np.stack([i, j])
    cost, counts = solve(cells)
    feasible = np.isfinite(cost)
    cells, cost, counts = cells[:, feasible], cost[feasible], counts[feasible]
    for axis in (1, 0):
        too_strict = np.full(len(cost), -1)
        while len(todo := np.flatnonzero(cells[axis] - too_strict > 1)):
            trial = cells[:, todo]
            trial[axis] = (trial[axis] + too_strict[todo]) // 2
            trial_cost, trial_counts = solve(trial)
            free = trial_cost <= cost[todo] * (1 + ROUNDING)
            cells[:, todo[free]], counts[todo[free]] = trial[:, free], trial_counts[free]
            too_strict[todo[~free]] = trial[axis, ~free]
    return cells[0], cells[1], counts
