"""What the terminal and the report both say of an assessment."""

import numpy as np

from jaxrel.files import result_names
from jaxrel.files.assessment import Case
from jaxrel.pipelines import JointAssessment
from jaxrel.report.frame import count

# Annual probabilities a joint that orient the reader. The operator's own limits are options of the plan.
LEAK_LEVEL, BURST_LEVEL = 1e-2, 1e-4


def above_levels(result: JointAssessment) -> np.ndarray:
    """For each joint and year, whether it has passed a reference level by then."""
    return np.logical_or.accumulate(
        (result.annual_leak > LEAK_LEVEL) | (result.annual_burst > BURST_LEVEL), axis=1
    )


def headline(case: Case, result: JointAssessment) -> tuple[str, str]:
    """How bad it is (bad, warn or good), and the verdict with whatever in the input puts it in doubt."""
    level, verdict = _verdict(result)
    warnings = [note for note in case.notes if note.warning]
    if not warnings:
        return level, verdict
    if clauses := [note.verdict for note in warnings if note.verdict]:
        doubt = f"This may be too favourable: {'; '.join(clauses)}."
    else:
        doubt = f"The input needs checking: see the warning{'s' * (len(warnings) > 1)}."
    return "warn" if level == "good" else level, f"{verdict} {doubt}"


def _verdict(result: JointAssessment) -> tuple[str, str]:
    immediate, last = int(result.immediate.sum()), result.years[-1]
    later = int((above_levels(result)[:, -1] & ~result.immediate).sum())
    passing = f"{'passes' if later == 1 else 'pass'} a reference level of leak or burst by year {last}"
    if immediate:
        start = f"{count(immediate, 'joint')} {'needs' if immediate == 1 else 'need'} immediate repair"
        return "bad", f"{start}, and {later:,} more {passing}." if later else f"{start}."
    if later:
        return "warn", f"No joint needs immediate repair, but {later:,} {passing}."
    if not result.ok.all():
        return (
            "warn",
            f"No joint needs immediate repair, but the result of {(~result.ok).sum():,} is in doubt.",
        )
    return "good", f"No joint needs immediate repair, or passes a reference level by year {last}."


def column_rows(mapping: list[dict[str, str | None]]) -> list[tuple[str, str, str]]:
    """What each column was taken for, its header or the option's value, and its unit."""
    return [
        (str(entry["field"]), entry["column"] or f"(given: {entry['value']})", entry["unit"] or "")
        for entry in mapping
    ]


def worst_joints(result: JointAssessment, count: int) -> np.ndarray:
    """Immediate joints, then those likeliest to fail by the last year. An unknown chance ranks high."""
    failure = np.nan_to_num(result.p_leak[:, -1] + result.p_burst[:, -1], nan=2.0)
    return np.lexsort((-result.p_burst[:, -1], -failure.round(6), ~result.immediate))[:count]


def joints_not_ok(result: JointAssessment) -> str:
    """How many joints are not ok, as a clause."""
    return f"the status of {count(int((~result.ok).sum()), 'joint')} is not ok: see {result_names.JOINTS}."
