"""The tables of a dig plan: the repairs, the front, and the sheet that a crew takes to the field."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxrel.files.joint_table import JointTable
from jaxrel.files.outputs import write_csv, write_workbook
from jaxrel.files.tables import read_table
from jaxrel.files.tables.headers import Field
from jaxrel.pipelines.planning import DigPlan, DigProblem, Front

NAMES = ("plan.csv", "front.csv", "dig_sheet.csv", "dig_sheet.xlsx")
GENETIC_FRONT = "front_nsga2.csv"

_SIZES = {
    "distance_m": ("distance", "m"),
    "depth_pct": ("depth", "%"),
    "length_mm": ("length", "mm"),
    "grown_depth_pct": ("grown_depth", "%"),
}
_NUMBERS = ("row", "erf", "grown_erf")
_FEATURE_FIELDS = [
    Field("joint", required=True, strict=True),
    *(Field(name, units=(unit,), strict=True) for name, unit in _SIZES.values()),
    *(Field(name, numeric=True, strict=True) for name in _NUMBERS),
    *(Field(name, strict=True) for name in ("clock", "repaired", "immediate")),
]
_FEATURE_COLUMNS = [
    "joint",
    "year",
    "row",
    "distance_m",
    "clock",
    "depth_pct",
    "length_mm",
    "erf",
    "immediate",
]
# For each mode, the column of features.csv that ranks the features of a joint.
_SEVERITY = {"leak": "depth_pct", "burst": "erf"}
_GOVERNING_COLUMNS = ("row", "distance_m", "clock", "depth_pct", "length_mm", "erf")
_SHEET_ROWS = 1_000_000


@dataclass(frozen=True)
class DigSheet:
    """A row for each dig, and a row for each unrepaired feature in the joints to be dug."""

    digs: pd.DataFrame
    features: pd.DataFrame


def read_features(path: Path) -> pd.DataFrame:
    """Where the unrepaired features of an assessment's `features.csv` are, and how large."""
    table = read_table(path, _FEATURE_FIELDS)
    columns: dict[str, Any] = {
        "joint": table["joint"].labels(),
        "clock": table["clock"].text() if "clock" in table else "",
    }
    for header, (name, unit) in (_SIZES | {name: (name, None) for name in _NUMBERS}).items():
        columns[header] = table[name].parse(unit)[0] if name in table else np.nan
    flags = lambda name: table[name].flags() if name in table else np.zeros(len(table), bool)
    return pd.DataFrame(columns | {"immediate": flags("immediate")})[~flags("repaired")]


def dig_sheet(plan: DigPlan, joints: JointTable, features: pd.DataFrame | None) -> DigSheet:
    """The digs by year, the worst joint first, each with the features that govern its leak and its burst.

    A dig is placed at an immediate condition if there is one; else at the feature that governs leak where only
    the leak limit is passed, and otherwise at the one that governs burst.
    """
    problem, risks = plan.problem, plan.problem.risks
    index = np.array([dig.index for dig in plan.digs], int)
    deadline = np.array([dig.deadline for dig in plan.digs], int)
    labels = pd.Index([dig.joint for dig in plan.digs], dtype=object)
    by_leak = problem.deadlines(max_leak=1.0)[index] > deadline

    if features is None:
        features = pd.DataFrame(columns=_FEATURE_COLUMNS)
    features = features.assign(dig=labels.get_indexer(features["joint"]))
    features = features[features["dig"] >= 0]
    dig = features["dig"].to_numpy(int)
    severity = {
        mode: _when_due(features, name, deadline[dig] / problem.horizon) for mode, name in _SEVERITY.items()
    }
    features = features.assign(
        year=plan.years[index][dig],
        severity=np.where(by_leak[dig], severity["leak"], severity["burst"]),
        **severity,
    )

    def highest(*ranks: str) -> pd.DataFrame:
        """For each dig, the feature that ranks first."""
        ranked = features.sort_values(list(ranks), ascending=False, kind="stable")
        first = ranked.drop_duplicates("dig").set_index("dig").reindex(range(len(index)))
        return first.assign(clock=first["clock"].fillna(""))

    def column(chosen: pd.DataFrame, name: str) -> np.ndarray:
        return chosen[name].to_numpy(object if name == "clock" else float)

    worst = highest("immediate", "severity", "depth_pct")
    governing = {"leak": highest("leak", "burst"), "burst": highest("burst", "leak")}
    extent = features.groupby("dig")["distance_m"].agg(["min", "max", "size"]).reindex(range(len(index)))
    distance = column(worst, "distance_m")

    digs = pd.DataFrame(
        {
            "joint": labels,
            "distance_m": np.where(np.isnan(distance), joints.distance_m[index], distance),
            "clock": column(worst, "clock"),
            "year": plan.years[index],
            "reason": [dig.reason for dig in plan.digs],
            "latest_year": np.where(deadline < problem.horizon, deadline, np.nan),
            **{name: column(worst, name) for name in ("depth_pct", "length_mm", "erf")},
            "features": extent["size"].to_numpy(float),
            "first_feature_m": extent["min"].to_numpy(float),
            "last_feature_m": extent["max"].to_numpy(float),
            "status": [risks.status[q] for q in index],
            **{
                f"{mode}_{name}": column(chosen, name)
                for mode, chosen in governing.items()
                for name in _GOVERNING_COLUMNS
            },
        }
    )
    excess = _times_the_limit(problem, index, deadline)
    order = np.lexsort((digs["distance_m"], -excess, deadline, ~risks.immediate[index], digs["year"]))
    return DigSheet(
        digs.iloc[order], features.sort_values(["year", "distance_m"], kind="stable")[_FEATURE_COLUMNS]
    )


def _when_due(features: pd.DataFrame, name: str, share_of_horizon: np.ndarray) -> np.ndarray:
    """A column on its way from the reported to the grown value. Without the latter, the reported one stands."""
    reported = features[name].to_numpy(float)
    grown = np.asarray(features.get(f"grown_{name}", np.nan), float)
    return reported + share_of_horizon * np.nan_to_num(grown - reported)


def _times_the_limit(problem: DigProblem, index: np.ndarray, deadline: np.ndarray) -> np.ndarray:
    """How far each joint is past the nearer limit by the year after its deadline. An unknown value ranks worst."""
    annual = np.stack([problem.risks.annual_leak[index], problem.risks.annual_burst[index]])
    annual[:, :, 0] = np.nan_to_num(annual[:, :, 0])  # a table need not give year 0
    limits = np.maximum([problem.max_leak, problem.max_burst], np.finfo(float).tiny)  # a limit may be 0
    ratio = np.where(np.isnan(annual), np.inf, annual / limits[:, None, None]).max(axis=0)
    return ratio.max(axis=1, initial=0.0, where=np.arange(problem.horizon + 1) <= deadline[:, None] + 1)


def yearly_table(plan: DigPlan) -> dict[str, np.ndarray]:
    """Digs and money by year. A year without a budget has NaN."""
    problem = plan.problem
    return {
        "year": np.arange(problem.horizon),
        "due": problem.counts(problem.deadlines()),
        "digs": plan.counts,
        "cost_in_year": np.round(plan.yearly_cost / problem.costs.factors(problem.horizon), 2),
        "present_cost": np.round(plan.yearly_cost, 2),
        "present_budget": np.where(np.isinf(problem.budgets), np.nan, problem.budgets),
    }


def write_plan(folder: Path, plan: DigPlan, sheet: DigSheet) -> None:
    """Write `plan.csv` and the dig sheet, as CSV and as a workbook."""
    write_csv(folder / "plan.csv", sheet.digs[["joint", "year"]])
    write_csv(folder / "dig_sheet.csv", sheet.digs)
    sheets = {"Digs": sheet.digs, "Years": yearly_table(plan)}
    for part, start in enumerate(range(0, len(sheet.features), _SHEET_ROWS), 1):
        sheets["Features" + f" {part}" * (part > 1)] = sheet.features[start : start + _SHEET_ROWS]
    write_workbook(folder / "dig_sheet.xlsx", sheets)


def write_front(path: Path, front: Front) -> None:
    """Write a front. Its probabilities keep every digit, so that as limits they give that very plan."""

    def in_full(values: np.ndarray) -> np.ndarray:
        distinct, inverse = np.unique(values, return_inverse=True)
        return np.array([repr(value) for value in distinct.tolist()], dtype=object)[inverse]

    columns = {"cost": front.cost, "max_leak": in_full(front.max_leak), "max_burst": in_full(front.max_burst)}
    by_year = {f"digs_year_{year}": digs for year, digs in enumerate(front.counts.T)}
    write_csv(path, columns | {"digs": front.counts.sum(axis=1)} | by_year)
