"""The report of an assessment. Long tables are cut off, so that it stays small for any list."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from markupsafe import Markup

from jaxrel.files.assessment import Case
from jaxrel.files.inspection.findings import row_list
from jaxrel.pipelines import JointAssessment
from jaxrel.report import assessment_figures as figures
from jaxrel.report import wording
from jaxrel.report.frame import count, number, probability, render_part

_ROWS_SHOWN = 200
_JOINTS_SHOWN = 25
_RANGES_SHOWN = 2_000

_Columns = Mapping[str, Any]


def assessment_part(case: Case, result: JointAssessment, settings: Mapping[str, Any]) -> Markup:
    """The assessment's sections. `settings` are the estimator's."""
    inspection, columns = case.inspection, case.feature_columns()
    worst = wording.worst_joints(result, _JOINTS_SHOWN)
    immediate = np.flatnonzero(columns["immediate"])
    remarked = np.flatnonzero((columns["repair_remark"] != "") & ~columns["repaired"])
    above = wording.above_levels(result)
    return render_part(
        "assessment",
        "assessment.html",
        case=case,
        inspection=inspection,
        settings=settings,
        last=int(result.years[-1]),
        headline=wording.headline(case, result),
        levels=(probability(wording.LEAK_LEVEL), probability(wording.BURST_LEVEL)),
        joints=len(result.joint),
        immediate_joints=int(result.immediate.sum()),
        above=above.sum(axis=0).tolist(),
        expected=[_expected(p[:, -1]) for p in (result.p_leak, result.p_burst)],
        statuses=pd.Series(result.status[~result.ok]).value_counts().to_dict(),
        immediate=_immediate_rows(case, columns, immediate),
        immediate_total=len(immediate),
        worst=_worst_rows(case, result, columns, worst, above),
        remarked=[
            (*_place(columns, i), number(columns["depth_pct"][i]), columns["repair_remark"][i][:200])
            for i in remarked[:_ROWS_SHOWN]
        ],
        remarked_total=len(remarked),
        mapping=wording.column_rows(inspection.mapping),
        skipped=_skipped_rows(inspection.skipped),
        skipped_total=inspection.skipped["reason"].nunique(),
        along=figures.along_the_line(result, case.joint_distances(result)),
        depths=figures.depths(columns),
        over_time=figures.over_time(result, worst),
        passing=figures.joints_above_levels(result),
        unity=case.calibration and figures.unity_plot(case.calibration),
        calibration_mapping=case.field_depths and wording.column_rows(case.field_depths.mapping),
    )


def _expected(p: np.ndarray) -> str:
    total = float(p.sum())
    return number(total, 1) if total >= 1 else probability(total)


def _place(columns: _Columns, i: int) -> tuple[str, ...]:
    return (
        str(columns["joint"][i]),
        str(columns["row"][i]),
        number(columns["distance_m"][i], 2),
        columns["clock"][i],
    )


def _immediate_rows(case: Case, columns: _Columns, found: np.ndarray) -> list[tuple[str, ...]]:
    model, rows = case.model, []
    ratio = columns["burst_mod_b31g_mpa"] / columns["pressure_mpa"]
    for i in found[np.argsort(ratio[found], kind="stable")][:_ROWS_SHOWN]:
        weak = ratio[i] <= model.immediate_pressure_ratio
        deep = not weak or columns["depth_pct"][i] >= model.immediate_depth_pct
        why = [f"at least {model.immediate_depth_pct:g} % deep"] * int(deep)
        why += [f"bursts at {ratio[i]:.2f} × pressure"] * int(weak)
        sizes = number(columns["depth_pct"][i]), number(columns["assessed_length_mm"][i])
        strength = number(columns["burst_mod_b31g_mpa"][i], 2), number(columns["erf"][i], 2)
        rows.append((*_place(columns, i), *sizes, *strength, "; ".join(why)))
    return rows


def _worst_rows(
    case: Case, result: JointAssessment, columns: _Columns, worst: np.ndarray, above: np.ndarray
) -> list[tuple[str, ...]]:
    distance = case.joint_distances(result)
    rows: list[tuple[str, ...]] = []
    active = pd.Series(~case.features.repaired).groupby(case.features.joint).sum()
    for j in worst:
        leak, burst = result.p_leak[j, -1], result.p_burst[j, -1]
        mode, i = ("Leak", result.leak_driver[j]) if leak > burst else ("Burst", result.burst_driver[j])
        driver = "All its features are repaired" if i < 0 else f"{mode} at {_describe(columns, i)}"
        rows.append(
            (
                str(result.joint[j]),
                number(distance[j], 1),
                number(active[result.joint[j]]),
                _estimate(leak, result.cov_leak[j, -1]),
                _estimate(burst, result.cov_burst[j, -1]),
                "immediate" if result.immediate[j] else f"year {above[j].argmax()}" if above[j, -1] else "–",
                driver if result.ok[j] else f"{driver}. Status: {result.status[j]}",
            )
        )
    return rows


def _estimate(p: float, cov: float) -> str:
    if np.isinf(cov):
        return "none seen"
    return f"{probability(p)} ({100 * cov:.0f} %)" if cov >= 0.005 else probability(p)


def _describe(columns: _Columns, i: int) -> str:
    parts = [
        f"row {columns['row'][i]}: {columns['depth_pct'][i]:.0f} % deep",
        f"{columns['assessed_length_mm'][i]:,.0f} mm long"
        + " with its cluster" * int(columns["cluster"][i] > 0),
        f"ERF {columns['erf'][i]:.2f}",
        columns["clock"][i] and f"at {columns['clock'][i]}",
    ]
    return ", ".join(filter(None, parts))


def _skipped_rows(skipped: pd.DataFrame) -> list[tuple[str, str, str]]:
    """Each reason with its count and its rows; those that could not be assessed come first."""
    groups = sorted(
        skipped.groupby("reason").indices.items(),
        key=lambda group: (not str(group[0]).startswith("cannot"), -len(group[1])),
    )
    rows = skipped["row"].to_numpy()
    return [
        (str(reason)[:200], count(len(found), "row"), row_list(rows[found], _RANGES_SHOWN))
        for reason, found in groups[:_ROWS_SHOWN]
    ]
