"""The dig plan's part of `report.html`, and the sentences that the terminal shares with it."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from markupsafe import Markup

from jaxrel.files.arguments import argument
from jaxrel.files.plan_tables import PlanRun, yearly_table
from jaxrel.pipelines.planning import DigPlan, DigProblem, Front, NoPlanFits
from jaxrel.pipelines.planning.plans import limit_text
from jaxrel.report import plan_figures
from jaxrel.report.frame import count, number, probability, render_part

YEAR_HEADERS = ("year", "fall due", "digs", "cost in that year", "present cost", "budget")
_DIG_ROWS = 2000


class StricterPlan(NamedTuple):
    """The cheapest plan under stricter limits than the chosen one's, or the reason that there is none."""

    max_leak: float
    max_burst: float
    found: DigPlan | NoPlanFits


def money(amount: float) -> str:
    """Whole units, unless the amounts are evidently in thousands or millions."""
    return number(amount, 0 if amount >= 1000 or amount == round(amount) else 2)


def headline(plan: DigPlan) -> str:
    """The verdict: how many digs are due now, and what to dig."""
    problem, digs = plan.problem, int(plan.counts.sum())
    joints = count(len(problem.risks), "joint")
    if not digs:
        return f"No dig is needed: none of {joints} passes a limit in years 1 to {problem.horizon}."
    first = int(np.flatnonzero(plan.counts)[0])
    due = problem.counts(problem.deadlines())
    start = f"{plan.counts[first]:,} {'now, ' if first == 0 and due[0] else ''}in year {first}"
    what = f"Dig {digs:,} of {joints} for a present cost of {money(plan.cost)}, starting with {start}."
    return f"{_due_now(due)} {what}"


def _due_now(due_by_year: np.ndarray) -> str:
    if now := int(due_by_year[0]):
        return f"{count(now, 'dig')} {'is' if now == 1 else 'are'} due now."
    if due_by_year.any():
        return f"None of the digs is due now: the first falls due in year {np.flatnonzero(due_by_year)[0]}."
    return "None of the digs is due before the horizon."


def early_digs(plan: DigPlan) -> str:
    """How many digs come before they fall due, and why. Empty if none does."""
    early = int((plan.years < plan.problem.deadlines()).sum())
    if not early:
        return ""
    text = f"{count(early, 'dig')} {'comes' if early == 1 else 'come'} earlier than the limits require"
    if plan.problem.costs.discount == 0:
        return f"{text}. Without {argument('discount')} an early dig costs no more, and it lowers the risk."
    return f"{text}; the dig sheet says why."


def worst_left(plan: DigPlan) -> str:
    """The probabilities that the plan leaves, beside their limits."""
    leak, burst = limit_text(plan.problem.max_leak), limit_text(plan.problem.max_burst)
    return (
        f"Worst annual probability left: leak {probability(plan.max_leak)} (limit {leak}), "
        f"burst {probability(plan.max_burst)} (limit {burst})."
    )


def _cure(kind: str) -> str:
    """What to do about a kind of `Caution`."""
    again = f"Assess them again with another {argument('method')}"
    return {
        "unknown": f"{again}.",
        "flagged": f"{again} or more {argument('samples')}.",
        "close": f"{argument('cautious', True)} plans for the higher values.",
        "year 0": "Mark them immediate to repair them at once.",
    }[kind]


def cautions(run: PlanRun) -> list[str]:
    """Every doubt about the plan, each with what to do."""
    plan, problem = run.plan, run.plan.problem
    found = [f"{caution} {_cure(caution.kind)}" for caution in plan.cautions]
    due = np.cumsum(problem.counts(problem.deadlines()))
    forced = int((due - np.cumsum(np.append(0, problem.capacity[1:]))).max() - due[0])
    if forced and problem.budget_now is None:
        found.append(
            f"The budgets cannot hold all that falls due, which moves {count(forced, 'dig')} to year 0. "
            f"That year has no cap unless {argument('budget_now')} sets one."
        )
    return [*found, *run.notes]


def front_summary(front: Front) -> str:
    """What `front.csv` holds."""
    plans = count(len(front), "plan")
    if front.complete:
        return f"The whole Pareto front within the limits and budgets has {plans}."
    return (
        f"The Pareto front is very large, so it is sampled: {plans} from the cheapest on, "
        f"each exactly Pareto-optimal. {argument('full_front', True)} lists all."
    )


def genetic_summary(genetic: Front, plan: DigPlan) -> str:
    """How NSGA-II's cheapest plan compares with the exact one."""
    if not len(genetic):
        return "NSGA-II found no plan within the limits and budgets."
    excess = max(genetic.cost[0] / plan.cost - 1, 0.0) if plan.cost else 0.0
    return (
        f"NSGA-II found {count(len(genetic), 'plan')}. Its cheapest costs {money(genetic.cost[0])}, "
        f"{100 * excess:.2f} % above the least possible."
    )


def year_rows(plan: DigPlan) -> list[list[str]]:
    """The rows under `YEAR_HEADERS`."""
    return [
        [str(year), number(due), number(digs), *("none" if np.isnan(x) else money(x) for x in amounts)]
        for year, due, digs, *amounts in zip(*yearly_table(plan).values(), strict=True)
    ]


def describe(problem: DigProblem) -> dict[str, str]:
    """The problem's assumptions in words, by name."""
    costs, last = problem.costs, problem.horizon
    budgets = []
    for amount, group in itertools.groupby(range(last), key=problem.budgets.tolist().__getitem__):
        first, *rest = group
        years = f"each of years {first} to {rest[-1]}" if rest else f"year {first}"
        budgets.append(f"{'no cap' if np.isinf(amount) else money(amount)} in {years}")
    return {
        "horizon": f"year {last}, the last in the file; repairs fall in years 0 to {last - 1}",
        "limits": f"for each joint and each of years 1 to {last}, an annual probability of at most "
        f"{limit_text(problem.max_leak)} for leak and {limit_text(problem.max_burst)} for burst, "
        "given no failure before",
        "dig cost": f"{money(costs.dig)} a joint, the same for every joint",
        "mobilisation": f"{money(costs.mobilisation)} in each year that has a dig",
        "discount rate": f"{100 * costs.discount:g} % a year",
        "budgets": f"{'; '.join(budgets)} (present values)" if np.isfinite(problem.budgets).any() else "none",
        "repair": "a joint repaired in year r cannot fail in the years after r",
        "immediate conditions": "repaired in year 0",
        "unknown probabilities": "repaired before the first such year" if problem.dig_unknown else "refused",
        "equally cheap plans": "the one with the lowest worst burst probability, then leak probability",
    }


def _stricter_rows(plan: DigPlan, stricter: Sequence[StricterPlan]) -> list[list[str]]:
    """The chosen plan, and under it what stricter limits would cost."""
    rows = []
    for leak, burst, found in [(plan.problem.max_leak, plan.problem.max_burst, plan), *stricter]:
        if isinstance(found, NoPlanFits):
            outcome = ["–", f"year {found.shortfalls[0].year} lacks money", "–"]
        else:
            extra = "chosen" if found is plan else f"+{money(max(found.cost - plan.cost, 0.0))}"
            outcome = [number(found.counts.sum()), money(found.cost), extra]
        rows.append([limit_text(burst), limit_text(leak), *outcome])
    return rows


def _feature_text(dig: Any, mode: str) -> str:
    """Where the feature that governs a mode is, and how large, from a row of the dig sheet."""
    distance, clock, depth, length = (
        getattr(dig, f"{mode}_{name}") for name in ("distance_m", "clock", "depth_pct", "length_mm")
    )
    if np.isnan(distance) and np.isnan(depth):
        return "–"
    place = f"{number(distance, 2)} m" + (f", {clock}" if clock else "")
    return f"{number(depth)} % × {number(length)} mm at {place}"


def plan_part(run: PlanRun, stricter: Sequence[StricterPlan], has_assessment: bool) -> Markup:
    """The plan's sections. `has_assessment` says that those of its assessment follow."""
    plan, digs = run.plan, run.sheet.digs
    risks = plan.problem.risks
    places = [digs[name].to_numpy() for name in ("distance_m", "year", "latest_year")]
    doubts = cautions(run)
    return render_part(
        "plan",
        "plan.html",
        level="bad" if risks.immediate.any() else "warn" if doubts or len(digs) else "good",
        headline=headline(plan),
        early_digs=early_digs(plan),
        plan=plan,
        immediate=[risks.joints[q] for q in np.flatnonzero(risks.immediate)],
        cautions=doubts,
        tiles=[
            (number(len(digs)), "digs"),
            (number(plan.counts[0]), "of them in year 0"),
            (money(plan.cost), "present cost"),
            (
                probability(plan.max_burst),
                f"worst annual burst (limit {limit_text(plan.problem.max_burst)})",
            ),
            (probability(plan.max_leak), f"worst annual leak (limit {limit_text(plan.problem.max_leak)})"),
        ],
        year_headers=YEAR_HEADERS,
        year_rows=year_rows(plan),
        years_figure=plan_figures.years_figure(plan),
        line_figure=plan_figures.line_figure(plan, *places) if np.isfinite(places[0]).any() else None,
        front_figure=plan_figures.front_figure(plan, run.front, run.genetic),
        front_summary=front_summary(run.front),
        genetic_summary="" if run.genetic is None else genetic_summary(run.genetic, plan),
        stricter_rows=_stricter_rows(plan, stricter),
        dig_rows=[
            [
                d.joint,
                number(d.distance_m, 2),
                d.clock or "–",
                d.year,
                number(d.latest_year),
                _feature_text(d, "leak"),
                _feature_text(d, "burst"),
                d.reason,
                d.status,
            ]
            for d in digs[:_DIG_ROWS].itertuples()
        ],
        dig_count=len(digs),
        assumptions=list(run.assumptions.items()),
        joints=run.joints,
        has_assessment=has_assessment,
    )
