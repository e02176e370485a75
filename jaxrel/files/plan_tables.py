"""The tables of a dig plan: the repairs, the front, and the sheet that a crew takes to the field."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxrel.files import result_names
from jaxrel.files.joint_table import JointTable
from jaxrel.files.outputs import Columns
from jaxrel.files.record import new_record
from jaxrel.files.tables import read_table
from jaxrel.files.tables.headers import Field
from jaxrel.pipelines.planning import DigPlan, Front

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
FEATURE_COLUMNS = [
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
_SHEET_ROWS = 1_000_000  # a round number below what a sheet of a workbook can hold


@dataclass(frozen=True)
class DigSheet:
    """A row for each dig, and a row for each unrepaired feature in the joints to be dug."""

    digs: pd.DataFrame
    features: pd.DataFrame


@dataclass(frozen=True)
class PlanRun:
    """All that goes into the tables and the report of a plan."""

    joints: JointTable
    plan: DigPlan
    front: Front
    genetic: Front | None
    sheet: DigSheet
    assumptions: Mapping[str, str]
    notes: Sequence[str]
    """Remarks on the inputs."""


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


def plan_tables(run: PlanRun) -> dict[str, Columns]:
    """The CSV files by name."""
    tables = {
        result_names.PLAN: run.sheet.digs[["joint", "year"]],
        result_names.DIG_SHEET: run.sheet.digs,
        result_names.FRONT: _front_table(run.front),
    }
    return tables if run.genetic is None else tables | {result_names.GENETIC_FRONT: _front_table(run.genetic)}


def _front_table(front: Front) -> dict[str, np.ndarray]:
    columns = {"cost": front.cost, "max_leak": front.max_leak, "max_burst": front.max_burst}
    by_year = {f"digs_year_{year}": digs for year, digs in enumerate(front.counts.T)}
    return columns | {"digs": front.counts.sum(axis=1)} | by_year


def with_every_digit(table: Columns) -> Columns:
    """A table with a front's probabilities as text in full, so that as limits they give that very plan."""
    columns = dict(table)
    for name in columns.keys() & {"max_leak", "max_burst"}:
        distinct, inverse = np.unique(columns[name], return_inverse=True)
        columns[name] = np.array([repr(value) for value in distinct.tolist()], dtype=object)[inverse]
    return columns


def dig_workbook(run: PlanRun) -> dict[str, Columns]:
    """The sheets of the workbook that a crew takes to the field."""
    sheets, features = {"Digs": run.sheet.digs, "Years": yearly_table(run.plan)}, run.sheet.features
    for part, start in enumerate(range(0, len(features), _SHEET_ROWS), 1):
        sheets["Features" + f" {part}" * (part > 1)] = features[start : start + _SHEET_ROWS]
    return sheets


def plan_record(
    run: PlanRun, source: Path, *, settings: Mapping[str, Any], seed: int | None, cautions: Sequence[str]
) -> dict[str, Any]:
    """A plan's entries of run.json. `source` is its table of joints."""
    plan = run.plan
    return new_record(
        "plan",
        source,
        seed=seed,
        sha256=run.joints.sha256,
        assumptions={**settings, "in_words": run.assumptions},
        columns=run.joints.columns,
        result={
            "cost": plan.cost,
            "digs_by_year": plan.counts,
            "max_leak": plan.max_leak,
            "max_burst": plan.max_burst,
            "front_plans": len(run.front),
            "front_complete": run.front.complete,
        },
        cautions=cautions,
        doubtful_joints={caution.kind: caution.joints for caution in plan.cautions},
    )
