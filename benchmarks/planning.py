"""The exact dig planner against NSGA-II on the dig-plan example, and against HiGHS on 10,000 joints.

Run as `python -m benchmarks.planning [genetic] [large]`. Nothing here is compiled; imports and the
assessment of the example's joints are outside the timings.
"""

import sys
import tomllib
from collections.abc import Callable
from functools import partial
from importlib.resources import files
from typing import Any

import numpy as np
import pandas as pd
from pymoo.indicators.hv import HV
from scipy.optimize import Bounds, LinearConstraint, milp

from benchmarks.timing import once
from jaxrel.pipelines import Features, JointModel, assess_joints
from jaxrel.pipelines.planning import (
    DigCosts,
    DigProblem,
    Front,
    JointRisks,
    cheapest_plan,
    nsga2_front,
    pareto_front,
)

COSTS = DigCosts(dig=125_000, mobilisation=200_000, discount=0.05)
BUDGETS = {"constant": 3e6, "variable": [3e6, 2e6, 1.5e6, 1e6], "none": None}


def example_risks() -> JointRisks:
    """The 90 synthetic joints of the dig-plan example, assessed."""
    folder = files("jaxrel.examples") / "dig-plan"
    table = pd.read_csv(str(folder / "synthetic_list.csv"))
    features = Features(
        joint=table["joint"],
        depth_pct=table["depth [%]"],
        length_mm=table["length [mm]"],
        growth_mm_per_year=table["growth [mm/year]"],
        wall_mm=5.56,
        diameter_mm=508.0,
        smys_mpa=414.0,
        pressure_mpa=5.7,
    )
    model = JointModel.from_config(tomllib.loads((folder / "model.toml").read_text()))
    return JointRisks.from_assessment(assess_joints(features, model, years=5))


def synthetic_risks(joints: int, horizon: int) -> JointRisks:
    """Probabilities that start between 1e-9 and 1e-4 and rise by one to five decades."""
    rng = np.random.default_rng(0)
    start = rng.uniform(-9, -4, (joints, 1)) + rng.normal(0, 0.5, (2, joints, 1))
    rise = rng.uniform(1, 5, (2, joints, 1)) * np.linspace(0, 1, horizon + 1)
    return JointRisks(*np.minimum(10 ** (start + rise), 1))


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[Any, float]:
    """The result, and the median seconds."""
    results, seconds = zip(*(once(work) for _ in range(repeats)), strict=True)
    return results[-1], float(np.median(seconds))


def solve(solver: Callable[[DigProblem], Any], risks: JointRisks, budget: Any) -> Any:
    """State the problem afresh, so that no timing gains from what an earlier one cached."""
    return solver(DigProblem(risks, COSTS, max_leak=1e-2, max_burst=1e-4, budget=budget))


def outcomes(front: Front) -> np.ndarray:
    return np.column_stack([front.cost, front.max_leak, front.max_burst])


def dominated(points: np.ndarray, rivals: np.ndarray) -> int:
    """How many of `points` a rival beats. Costs within rounding are equal."""
    slack = np.array([1 + 1e-12, 1, 1])
    beaten = np.zeros(len(points), bool)
    for rival in rivals:
        beaten |= (rival <= points * slack).all(axis=1) & (rival * slack < points).any(axis=1)
    return int(beaten.sum())


def hypervolume(front: Front, exact: Front) -> float:
    """The volume that a front dominates in cost and log probabilities, from 1e-12 to the limits."""
    corner = np.array([exact.cost[-1], -2.0, -4.0])
    points = np.column_stack([front.cost, np.log10(np.maximum(outcomes(front)[:, 1:], 1e-12))])
    return float(HV(ref_point=corner)(points)) if len(front) else 0.0


def against_nsga2() -> None:
    risks = example_risks()
    solve(partial(nsga2_front, population=10, generations=2), risks, None)  # imports pymoo
    print("| Budget | Method | Seconds | Ratio | Plans | Cheapest | Beaten by the other | Hypervolume |")
    print("|---|---|---|---|---|---|---|---|")
    for name, budget in BUDGETS.items():
        exact, quick = timed(partial(solve, pareto_front, risks, budget), repeats=7)
        assert exact.complete
        rows, lost = [], 0
        for start in ("pretrained", "random") if name == "constant" else ("pretrained",):
            found, slow = timed(partial(solve, partial(nsga2_front, start=start), risks, budget))
            lost += dominated(outcomes(exact), outcomes(found))
            cheapest = f"{found.cost[0]:,.0f}" if len(found) else "none"
            rows.append(
                f"| {name} | NSGA-II, {start} | {slow:.1f} | {slow / quick:,.0f} | {len(found)} | "
                f"{cheapest} | {dominated(outcomes(found), outcomes(exact))} | "
                f"{hypervolume(found, exact) / hypervolume(exact, exact):.3f} |"
            )
        print(f"| {name} | exact | {quick:.3f} | 1 | {len(exact):,} | {exact.cost[0]:,.0f} | {lost} | 1 |")
        print("\n".join(rows), flush=True)
        assert lost == 0, "NSGA-II beat a plan of the exact front"


def highs_cost(problem: DigProblem) -> float:
    """The least cost by a general solver, on the small programme in digs by year. It assigns no joints."""
    horizon = problem.horizon
    factors = COSTS.factors(horizon)
    due = np.cumsum(problem.counts(problem.deadlines()))
    result = milp(
        np.concatenate([COSTS.dig * factors, COSTS.mobilisation * factors]),
        constraints=[
            LinearConstraint(np.hstack([np.tri(horizon), np.zeros((horizon, horizon))]), lb=due),
            LinearConstraint(np.hstack([np.eye(horizon), -np.diag(problem.capacity)]), ub=0),
        ],
        integrality=np.ones(2 * horizon),
        bounds=Bounds(0, np.append(problem.capacity, np.ones(horizon))),
        options={"mip_rel_gap": 0},
    )
    return float(result.fun)


def at_scale() -> None:
    print("| Joints | Years | Digs | Cheapest plan, s | HiGHS, cost only, s | Front, s | Plans listed |")
    print("|---|---|---|---|---|---|---|")
    for joints, horizon in ((300, 5), (10_000, 10), (10_000, 50), (100_000, 10)):
        risks, budget = synthetic_risks(joints, horizon), 60_000.0 * joints / horizon
        plan, seconds = timed(partial(solve, cheapest_plan, risks, budget), repeats=3)
        cost, peer = timed(partial(solve, highs_cost, risks, budget), repeats=3)
        assert abs(plan.cost - cost) <= 1e-8 * cost, "HiGHS found another least cost"
        front, sweep = timed(partial(solve, pareto_front, risks, budget))
        print(
            f"| {joints:,} | {horizon} | {plan.counts.sum():,} | {seconds:.3f} | {peer:.3f} | {sweep:.2f} | "
            f"{len(front):,}, {'all' if front.complete else 'a sample'} |",
            flush=True,
        )


def main(arguments: list[str] | None = None) -> None:
    parts = {"genetic": against_nsga2, "large": at_scale}
    for name in arguments or parts:
        parts[name]()
        print()


if __name__ == "__main__":
    main(sys.argv[1:])
