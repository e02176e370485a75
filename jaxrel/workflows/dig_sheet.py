"""Work out the dig sheet: where to dig in each joint of a plan, and in which order."""

from pathlib import Path

import numpy as np
import pandas as pd

from jaxrel.files.errors import InputError, listing
from jaxrel.files.joint_table import JointTable
from jaxrel.files.plan_tables import FEATURE_COLUMNS, DigSheet, read_features
from jaxrel.pipelines.planning import DigPlan, DigProblem

# For each mode, the column of features.csv that ranks the features of a joint.
_SEVERITY = {"leak": "depth_pct", "burst": "erf"}
_GOVERNING_COLUMNS = ("row", "distance_m", "clock", "depth_pct", "length_mm", "erf")


def locate_digs(plan: DigPlan, joints: JointTable, path: Path) -> tuple[DigSheet, list[str]]:
    """The dig sheet, with places from the features at `path` if that exists, and what is wrong with those."""
    features, notes = None, []
    if plan.digs and path.is_file():
        try:
            features = read_features(path)
        except InputError as error:
            notes.append(f"The dig sheet has no clock positions, as the features could not be read. {error}")
    sheet = dig_sheet(plan, joints, features)
    absent = sheet.digs["joint"][sheet.digs["features"].isna()]
    if features is not None and len(absent):
        notes.append(f"{path.name} has no unrepaired feature in these joints to be dug: {listing(absent)}.")
    return sheet, notes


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
        features = pd.DataFrame(columns=FEATURE_COLUMNS)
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
        digs.iloc[order], features.sort_values(["year", "distance_m"], kind="stable")[FEATURE_COLUMNS]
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
