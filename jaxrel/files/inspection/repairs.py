"""Which features lie under a sleeve or a composite wrap, and which are only said to be repaired."""

import re

import numpy as np

from jaxrel.files.cells import is_error
from jaxrel.files.inspection.event_words import Kind, may_repair
from jaxrel.files.inspection.events import Events
from jaxrel.files.inspection.findings import Findings
from jaxrel.files.tables import Table

# A longer range is more likely the start of one repair and the end of another, with the rows between lost.
_LONGEST_REPAIR_M = 50.0
_LONGEST_ONE_ROW_REPAIR_M = 6.0  # a longer one may be the length of the joint that it is on
_ROUNDING_M = 1e-6
_REMARK = re.compile(
    r"(?<!not )(?<!un)repaired|sleeved|wrapped|(under|beneath) (\w+ )?(sleeve|wrap)", re.IGNORECASE
)
_DENIAL = re.compile(r"|-+|n/?a|no?|false|0|none|not .*|un.*|open", re.IGNORECASE)


def find_repaired(
    table: Table, events: Events, distance: np.ndarray, length_mm: np.ndarray, findings: Findings
) -> np.ndarray:
    """Features whose distance is within a repair, or that the user's column marks."""
    ends = np.flatnonzero(np.isin(events.kind, (Kind.REPAIR_START, Kind.REPAIR_END)) & ~np.isnan(distance))
    is_start = events.kind[ends] == Kind.REPAIR_START
    order = np.lexsort((is_start, distance[ends]))  # where two repairs abut, one ends before the next starts
    ends, is_start = ends[order], is_start[order]
    pairs = np.flatnonzero(is_start[:-1] & ~is_start[1:] & (np.diff(distance[ends]) <= _LONGEST_REPAIR_M))
    starts, stops = distance[ends[pairs]], distance[ends[pairs + 1]]

    loose = np.isin(events.kind, (Kind.REPAIR_START, Kind.REPAIR_END, Kind.REPAIR))
    loose[ends[pairs]] = loose[ends[pairs + 1]] = False
    sized = (length_mm > 0) & ~np.isnan(distance)
    whole = loose & sized & (events.kind != Kind.REPAIR_END)  # one row that gives the repair's length
    text = f"Sleeve or wrap rows with no length and no other end within {_LONGEST_REPAIR_M:g} m, which repair nothing"
    findings.note(loose & ~sized, text + ": {rows}.")

    stop = np.append(stops, -np.inf)[np.searchsorted(starts, distance, side="right") - 1]
    repaired = findings.assessed & (distance <= stop)
    length = length_mm / 1000
    reach = distance + length
    # A row's distance may be the repair's start or its middle. Half of its length is covered either way.
    sure = whole & (length <= _LONGEST_ONE_ROW_REPAIR_M)
    inside = findings.assessed & (reach <= _furthest(distance[sure], (distance + length / 2)[sure], distance))
    findings.note(
        repaired | inside, "Features under a sleeve or wrap, left out of the probabilities: {rows}."
    )
    covered = reach <= np.append(stops, -np.inf)[np.searchsorted(starts, reach, side="right") - 1]
    text = "Repaired features that may reach past their sleeve or wrap: {rows}. See the dig records."
    findings.note(repaired & ~covered & ~inside, text, warning=True)
    repaired |= inside

    if "repaired" in table:
        marked = np.zeros(len(table), bool)
        marked[findings.assessed] = table.select(findings.assessed)["repaired"].flags()
        findings.note(
            marked, "Features marked in the repaired column, left out of the probabilities: {rows}."
        )
        repaired |= marked

    maybe = sized & (loose | ((events.kind == Kind.IGNORE) & events.where(may_repair)))
    first = distance - np.where(events.kind == Kind.REPAIR_END, length, length / 2)
    near = distance <= _furthest(first[maybe], reach[maybe], reach)
    text = (
        "Features that may lie under a repair that is listed as one row, still assessed: {rows}. "
        "Mark those that do in a column, and give --column 'repaired=HEADER'."
    )
    findings.note(findings.assessed & near & ~repaired, text, warning=True)
    return repaired


def _furthest(starts: np.ndarray, stops: np.ndarray, places: np.ndarray) -> np.ndarray:
    """For each place, the furthest stop of the ranges that start at or before it."""
    order = np.argsort(starts)
    furthest = np.append(np.maximum.accumulate(stops[order]) + _ROUNDING_M, -np.inf)
    return furthest[np.searchsorted(starts[order], places, side="right") - 1]


def repair_remarks(table: Table) -> np.ndarray:
    """For each row, a remark which says or suggests that it was repaired; '' if there is none."""
    remarks = np.full(len(table), "", dtype=object)
    for column in table.columns.get("repair_remark", []):
        said = ~column.map(lambda text: bool(_DENIAL.fullmatch(text)) or is_error(text), bool)
        remarks[said] = f"{column.header}: " + column.text()[said]
    for column in table.columns.get("event", []) + table.columns.get("comment", []):
        said = column.map(lambda text: bool(_REMARK.search(text)), bool)
        remarks[said] = column.text()[said]
    return remarks
