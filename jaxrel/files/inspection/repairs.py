"""Which features lie under a sleeve or a composite wrap, and which are only said to be repaired."""

import re
from collections.abc import Callable

import numpy as np

from jaxrel.files.arguments import column_argument
from jaxrel.files.inspection.event_words import Kind, doubts_repair, is_known, may_repair
from jaxrel.files.inspection.events import Events
from jaxrel.files.inspection.findings import Findings
from jaxrel.files.tables import Table
from jaxrel.files.tables.cells import is_error

# A longer range is more likely the start of one repair and the end of another, with the rows between lost.
_LONGEST_REPAIR_M = 50.0
_LONGEST_ONE_ROW_REPAIR_M = 6.0  # a longer one may be the length of the joint that it is on
_USUAL_REPAIR_M = 1.0  # how far one may reach from a row that gives no length
_ROUNDING_M = 1e-6
_REMARK = re.compile(
    r"(?<!not )(?<!un)repaired|sleeved|wrapped|(under|beneath) (\w+ )?(sleeve|wrap)", re.IGNORECASE
)
_DENIAL = re.compile(r"|-+|n/?a|no?|false|0|none|not .*|un.*|open", re.IGNORECASE)


def find_repaired(
    table: Table,
    events: Events,
    joint: np.ndarray,
    distance: np.ndarray,
    length_mm: np.ndarray,
    findings: Findings,
) -> np.ndarray:
    """Features whose distance is within a repair, or that the user's column marks. `joint` numbers the joints."""
    length = length_mm / 1000
    reach = distance + length
    starts, ends = _pairs(events, distance)
    loose = np.isin(events.kind, (Kind.REPAIR_START, Kind.REPAIR_END, Kind.REPAIR))
    loose[starts] = loose[ends] = False
    doubted = events.where(doubts_repair) | _commented(table, doubts_repair)
    sound = ~(doubted[starts] | doubted[ends])
    unsound_starts, unsound_ends, starts, ends = starts[~sound], ends[~sound], starts[sound], ends[sound]
    sized = (length > 0) & ~np.isnan(distance)
    text = f"Sleeve or wrap rows with no length and no other end within {_LONGEST_REPAIR_M:g} m"
    findings.note(loose & ~sized, text + ", which repair nothing: {rows}.")
    labelled = ~table["joint"].blank() if "joint" in table else np.zeros(len(table), bool)

    def under(first: np.ndarray, last: np.ndarray, stop: np.ndarray, place: np.ndarray) -> np.ndarray:
        """Features whose `place` is within a repair, which has a `first` and a `last` row and ends at `stop`."""
        if not len(first):
            return np.zeros(len(table), bool)
        i = np.searchsorted(distance[first], distance, side="right") - 1
        first, last = first[i], last[i]
        # A distance that starts again further on must not carry a repair to another joint.
        elsewhere = labelled[first] & labelled[last] & ((joint - joint[first]) * (joint - joint[last]) > 0)
        return findings.assessed & (i >= 0) & (place <= stop[i] + _ROUNDING_M) & ~elsewhere

    between = under(starts, ends, distance[ends], distance)
    # One row may give a whole repair, at its start or at its middle. Half of its length is covered either way.
    single = np.flatnonzero(
        loose & sized & ~doubted & (events.kind != Kind.REPAIR_END) & (length <= _LONGEST_ONE_ROW_REPAIR_M)
    )
    single = single[np.argsort(distance[single])]
    inside = under(single, single, (distance + length / 2)[single], reach)
    repaired = between | inside
    findings.note(repaired, "Features under a sleeve or wrap, left out of the probabilities: {rows}.")
    covered = reach <= _furthest(distance[starts], distance[ends], reach)
    text = "Repaired features that may reach past their sleeve or wrap: {rows}. See the dig records."
    findings.note(between & ~covered & ~inside, text, warning=True)
    spanned = findings.assessed & (distance <= _furthest(distance[starts], distance[ends], distance))
    text = "Features at the distance of a sleeve or wrap, but in another joint, still assessed: {rows}."
    findings.note(spanned & ~repaired, text, warning=True)

    if "repaired" in table:
        marked = np.zeros(len(table), bool)
        marked[findings.assessed] = table.select(findings.assessed)["repaired"].flags()
        findings.note(
            marked, "Features marked in the repaired column, left out of the probabilities: {rows}."
        )
        repaired |= marked

    unrepaired = findings.assessed & ~repaired
    cure = f"Mark those that are repaired in a column, and give {column_argument('repaired')}."
    within = distance <= _furthest(distance[unsound_starts], distance[unsound_ends], distance)
    text = "Features under a sleeve or wrap whose words leave doubt that it holds, still assessed: {rows}."
    findings.note(unrepaired & within, f"{text} {cure}", warning=True)
    text = "Features that may lie under a repair that is listed as one row, still assessed: {rows}."
    near = _near_one_row_repair(table, events, loose, distance, length)
    findings.note(unrepaired & near, f"{text} {cure}", warning=True)
    return repaired


def _commented(table: Table, test: Callable[[str], bool]) -> np.ndarray:
    """Rows with a comment that passes a test."""
    found = [column.map(test, bool) for column in table.columns.get("comment", [])]
    return np.logical_or.reduce([np.zeros(len(table), bool), *found])


def _near_one_row_repair(
    table: Table, events: Events, loose: np.ndarray, distance: np.ndarray, length: np.ndarray
) -> np.ndarray:
    """Rows that a clamp, a patch or a `loose` sleeve, which has no other end, may cover. Lengths are in m."""
    sized, other = length > 0, events.kind == Kind.IGNORE
    named = other & events.where(may_repair)
    remarked = other & events.where(lambda text: not is_known(text)) & _commented(table, may_repair)
    repairs = ((sized & (loose | named)) | (events.kind == Kind.REPAIR) | remarked) & ~np.isnan(distance)
    behind = np.where(sized, np.where(events.kind == Kind.REPAIR_END, length, length / 2), _USUAL_REPAIR_M)
    ahead = np.where(sized, length, _USUAL_REPAIR_M)
    return distance <= _furthest((distance - behind)[repairs], (distance + ahead)[repairs], distance + length)


def _pairs(events: Events, distance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows that start a repair, in order of distance, and those that end each."""
    rows = np.flatnonzero(np.isin(events.kind, (Kind.REPAIR_START, Kind.REPAIR_END)) & ~np.isnan(distance))
    is_start = events.kind[rows] == Kind.REPAIR_START
    order = np.lexsort((is_start, distance[rows]))  # where two repairs abut, one ends before the next starts
    rows, is_start = rows[order], is_start[order]
    pairs = np.flatnonzero(is_start[:-1] & ~is_start[1:] & (np.diff(distance[rows]) <= _LONGEST_REPAIR_M))
    return rows[pairs], rows[pairs + 1]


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
