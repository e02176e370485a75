"""The study of when to renew a pipe, for the lower and the upper bound of its fuzzy probability of failure."""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
import pydantic

from jaxrel.files.errors import InputError
from jaxrel.files.studies.frame import Context, Outcome, Section
from jaxrel.files.studies.fuzzy import NEGLIGIBLE, Analysis, FuzzyStudy, Levels, bounds_table, grid, in_doubt
from jaxrel.files.studies.values import read_fraction
from jaxrel.fuzzy import FuzzyResult
from jaxrel.pipelines.buried import BuriedPipe
from jaxrel.pipelines.maintenance import (
    INDICATORS,
    MaintenanceCosts,
    MaintenancePlan,
    best_plan,
    maintenance_front,
    renewal_interval,
)

BOUNDS = ("lower", "upper")
RATIOS = 10 ** np.linspace(-3, 5, 81)


class Maintenance(Section):
    level: Annotated[float, pydantic.Field(ge=0, le=1)]
    renewal_cost: Annotated[float, pydantic.Field(gt=0)]
    indirect_cost: Annotated[float, pydantic.Field(ge=0)]
    discount: Any
    currency: Annotated[str, pydantic.Field(max_length=12)] = ""
    max_renewals: Annotated[int, pydantic.Field(ge=0, le=50)] = 10
    max_pf: Annotated[float, pydantic.Field(gt=0, le=1)] | None = None
    max_risk: Annotated[float, pydantic.Field(gt=0)] | None = None

    def costs(self) -> MaintenanceCosts:
        discount = read_fraction(self.discount, "maintenance.discount")
        return MaintenanceCosts(renewal=self.renewal_cost, indirect=self.indirect_cost, discount=discount)

    def choose(self, front: list[MaintenancePlan], against: str) -> MaintenancePlan | None:
        return (
            best_plan(front, max_risk=self.max_risk)
            if against == "risk"
            else best_plan(front, max_pf=self.max_pf)
        )

    def rule(self, against: str) -> str:
        """How the best plan of a front is chosen, in words."""
        if against == "reliability" and self.max_pf is not None:
            return f"the cheapest plan that keeps pf at or below {self.max_pf:g}"
        if against == "risk" and self.max_risk is not None:
            return f"the cheapest plan that keeps the risk at or below {self.max_risk:,.0f} {self.currency}".strip()
        return "the plan with the least present cost plus peak risk"


@dataclass(frozen=True)
class Findings:
    pipe: BuriedPipe
    costs: MaintenanceCosts
    result: FuzzyResult
    pf: np.ndarray
    """Without renewals, by bound, level and age."""
    planned: int
    """The place of the planning level."""
    fronts: dict[tuple[str, str], list[MaintenancePlan]]
    """By indicator and bound."""
    best: dict[tuple[str, str], MaintenancePlan | None]
    intervals: np.ndarray
    """By bound and cost ratio."""


def years_in_words(plan: MaintenancePlan | None) -> str:
    if plan is None:
        return "no plan meets the limit"
    return ", ".join(map(str, plan.renewals)) or "no renewal"


class FuzzyMaintenanceStudy(FuzzyStudy):
    horizon: Annotated[int, pydantic.Field(ge=2, le=500)] = 125
    levels: Levels | None = None
    analysis: Analysis = Analysis()
    maintenance: Maintenance

    outputs = ("bounds.csv", "front.csv", "plans.csv", "profiles.csv", "cost_ratio.csv")

    def run(self, context: Context) -> Outcome:
        pipe, wanted, years = self.fuzzy_pipe(), self.maintenance, np.arange(self.horizon + 1)
        try:
            costs = wanted.costs()
        except ValueError as error:
            raise error if isinstance(error, InputError) else InputError(f"maintenance: {error}") from None
        levels = sorted({*(self.levels or ()), wanted.level})
        self.analysis.check_size(pipe, len(years), len(levels))
        result = self.analysis.bounds(pipe.problem(year=0.0), years, levels, context)
        # An upper bound that is not known counts as the most that it could be.
        upper = np.where(
            np.isnan(result.pf_upper), np.nan_to_num(result.interval_upper[1], nan=1.0), result.pf_upper
        )
        pf = np.stack([np.nan_to_num(result.pf_lower).T, upper.T])
        pf, planned = np.where(pf > NEGLIGIBLE, pf, 0.0), levels.index(wanted.level)
        fronts = {
            (against, bound): maintenance_front(
                curve, costs, against=against, max_renewals=wanted.max_renewals
            )
            for against in INDICATORS
            for bound, curve in zip(BOUNDS, pf[:, planned], strict=True)
        }
        best = {case: wanted.choose(front, case[0]) for case, front in fronts.items()}
        intervals = np.stack([renewal_interval(curve, RATIOS) for curve in pf[:, planned]])
        findings = Findings(pipe, costs, result, pf, planned, fronts, best, intervals)

        assumptions = self.assumptions(pipe) | {
            "method": self.analysis.words(),
            "planning level": f"{wanted.level:g}",
            "renewal": f"{costs.renewal:,.0f} {wanted.currency}".strip()
            + "; it makes the pipe new at the end of its year",
            "failure": f"costs a renewal and {costs.indirect:,.0f} {wanted.currency}".strip(),
            "discount": f"{100 * costs.discount:g} % a year",
            "renewals": f"at most {wanted.max_renewals} in {self.horizon} years",
            **{f"best plan by {against}": wanted.rule(against) for against in INDICATORS},
        }
        summary = [f"Best years of renewal at level {wanted.level:g}:"]
        summary += [
            f"  by {case[0]}, {case[1]} bound of pf: {years_in_words(plan)}" for case, plan in best.items()
        ]
        if doubtful := in_doubt(result):
            summary.append(
                f"Caution: {doubtful} bounds are not ok. The status columns of bounds.csv say why."
            )
        renewals = {"_".join(case): plan and list(plan.renewals) for case, plan in best.items()}
        results = {"best_renewals": renewals, "bounds_not_ok": doubtful}
        return Outcome(_tables(findings), assumptions, summary, results, findings)


STUDY = FuzzyMaintenanceStudy


def _plans(plans: list[tuple[tuple[str, str], MaintenancePlan]]) -> dict[str, list[Any]]:
    table: dict[str, list[Any]] = {
        "against": [against for (against, _), _ in plans],
        "bound": [bound for (_, bound), _ in plans],
        "renewals": [" ".join(map(str, plan.renewals)) for _, plan in plans],
    }
    for name in ("present_cost", "future_cost", "max_pf", "max_risk"):
        table[name] = [getattr(plan, name) for _, plan in plans]
    return table | {"min_reliability": [1 - plan.max_pf for _, plan in plans]}


def _tables(findings: Findings) -> dict[str, Any]:
    years = np.arange(findings.pf.shape[-1])
    risk = findings.costs.risk(findings.pf)
    chosen = [(case, plan) for case, plan in findings.best.items() if plan is not None]
    return {
        "bounds.csv": bounds_table(findings.result, years, ["system"])
        | {f"risk_{bound}": values.T.ravel() for bound, values in zip(BOUNDS, risk, strict=True)},
        "front.csv": _plans([(case, plan) for case, front in findings.fronts.items() for plan in front]),
        "plans.csv": _plans(chosen),
        "profiles.csv": {
            "against": np.repeat([case[0] for case, _ in chosen], years.size),
            "bound": np.repeat([case[1] for case, _ in chosen], years.size),
            "year": np.tile(years, len(chosen)),
            "pf": np.ravel([plan.pf for _, plan in chosen]),
            "risk": np.ravel([plan.risk for _, plan in chosen]),
        },
        "cost_ratio.csv": grid(bound=BOUNDS, cost_ratio=RATIOS) | {"interval": findings.intervals.ravel()},
    }
