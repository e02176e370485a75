"""The study of when to renew a pipe, for the lower and the upper bound of its fuzzy probability of failure."""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
import pydantic

from jaxrel.files.studies.frame import Section
from jaxrel.files.studies.fuzzy import Analysis, FuzzyStudy, Levels, bounds_table, grid
from jaxrel.files.studies.values import read_fraction
from jaxrel.fuzzy import FuzzyResult
from jaxrel.pipelines.buried import BuriedPipe
from jaxrel.pipelines.maintenance import (
    MaintenanceCosts,
    MaintenancePlan,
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

    def rule(self, against: str) -> str:
        """How the best plan of a front is chosen, in words."""
        if against == "reliability" and self.max_pf is not None:
            return f"the cheapest plan that keeps pf at or below {self.max_pf:g}"
        if against == "risk" and self.max_risk is not None:
            return f"the cheapest plan that keeps the risk at or below {self.max_risk:,.0f} {self.currency}".strip()
        return "the plan with the least present cost plus peak risk"


@dataclass(frozen=True)
class FuzzyMaintenanceFindings:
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
    own_intervals: np.ndarray | None
    """By bound, for the study's own ratio of indirect to direct cost and for its inverse. None if that is 0."""

    def tables(self) -> dict[str, Any]:
        """The CSV files by name."""
        years = np.arange(self.pf.shape[-1])
        risk = self.costs.risk(self.pf)
        chosen = [(case, plan) for case, plan in self.best.items() if plan is not None]
        return {
            "bounds.csv": bounds_table(self.result, years, ["system"])
            | {f"risk_{bound}": values.T.ravel() for bound, values in zip(BOUNDS, risk, strict=True)},
            "front.csv": _plans([(case, plan) for case, front in self.fronts.items() for plan in front]),
            "plans.csv": _plans(chosen),
            "profiles.csv": {
                "against": np.repeat([case[0] for case, _ in chosen], years.size),
                "bound": np.repeat([case[1] for case, _ in chosen], years.size),
                "year": np.tile(years, len(chosen)),
                "pf": np.ravel([plan.pf for _, plan in chosen]),
                "risk": np.ravel([plan.risk for _, plan in chosen]),
            },
            "cost_ratio.csv": grid(bound=BOUNDS, cost_ratio=RATIOS) | {"interval": self.intervals.ravel()},
        }


class FuzzyMaintenanceStudy(FuzzyStudy):
    horizon: Annotated[int, pydantic.Field(ge=2, le=500)] = 125
    levels: Levels | None = None
    analysis: Analysis = Analysis()
    maintenance: Maintenance

    outputs = ("bounds.csv", "front.csv", "plans.csv", "profiles.csv", "cost_ratio.csv")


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
