"""The joint of each row, which a list may give on every row, on weld rows, or only by its welds."""

import numpy as np
import pandas as pd

from jaxrel.files import limits
from jaxrel.files.arguments import argument, column_argument
from jaxrel.files.errors import InputError, listing, quote
from jaxrel.files.inspection.event_words import Kind, is_wall_change
from jaxrel.files.inspection.events import Events
from jaxrel.files.inspection.findings import Findings, Note
from jaxrel.files.tables import Table
from jaxrel.files.tables.cells import is_error

_LONGEST_LABEL = 64
_LONGEST_JOINT_M = 100.0
WELD_SLACK_M = 0.5  # a feature across a weld may start a little before it


def _name_the_column() -> str:
    return f"name its column with {column_argument('joint')}"


def last_marked(marks: np.ndarray) -> np.ndarray:
    """For each row, the nearest marked row at or above it; -1 if there is none."""
    return np.maximum.accumulate(np.where(marks, np.arange(len(marks)), -1))


def next_marked(marks: np.ndarray) -> np.ndarray:
    """For each row, the nearest marked row at or below it; one past the last if there is none."""
    return len(marks) - 1 - last_marked(marks[::-1])[::-1]


def read_joints(table: Table, events: Events, distance: np.ndarray, findings: Findings) -> np.ndarray:
    """Each row's joint: its own, or else that of the weld or labelled row above."""
    weld = events.kind == Kind.WELD
    if "joint" not in table:
        return _number_by_welds(table, weld, distance, findings)
    column = table["joint"]
    labels = column.labels()
    own = labels != ""
    steps = np.diff(distance[weld & ~np.isnan(distance)])
    direction = -1 if len(steps) and np.mean(steps < 0) > 0.9 else 1
    # A weld without a number still ends the joint before it. A mere change of wall does not.
    above = last_marked(own | (weld & ~events.where(is_wall_change)))
    joint = np.where(above >= 0, labels[above], "")
    cure = "Fill the cell in" if direction > 0 else "Sort the list by rising distance"
    findings.reject(column, joint == "", "gives no joint, nor does a weld row above it", cure)
    findings.reject(column, column.map(is_error, bool)[above], "is a spreadsheet's error", cells=above)

    # Under another feature, a blank may be a gap in the list and not "the same again".
    opener = last_marked(own & ~findings.assessed)
    sure = ((opener >= 0) & (labels[opener] == joint)) | (np.append(labels, "")[next_marked(own)] == joint)
    if not sure[~own & findings.assessed].all() and pd.Series(labels[own]).duplicated().any():
        findings.reject(
            column, ~own & ~sure, "gives no joint, nor does a weld row above it", "Fill the cell in"
        )

    past_next = direction * (distance - np.append(distance, np.nan)[next_marked(weld)]) > WELD_SLACK_M
    before_own = weld[above] & (direction * (distance - distance[above]) < -WELD_SLACK_M)
    problem = "gives no joint, and the row's distance is not between those of the welds above and below it"
    findings.reject(column, ~own & (before_own | past_next), problem, "Sort the list by distance")
    too_long = column.map(lambda text: len(text) > _LONGEST_LABEL, bool)
    findings.reject(column, too_long[above], f"is in a joint whose label is over {_LONGEST_LABEL} characters")
    text = "Features that take their joint from a row above: {rows}."
    if direction < 0:
        text += " The distance falls: if the list was sorted backwards, that is the wrong joint."
    findings.note(~own & findings.assessed, text)
    return joint


def _number_by_welds(table: Table, weld: np.ndarray, distance: np.ndarray, findings: Findings) -> np.ndarray:
    """Joint 1 starts at the first weld. Any pipe before it is joint 0."""
    if not weld.any():
        cure = (
            f"The headers are {listing(filter(None, table.headers), 50)}. If one is the joint, "
            f"{_name_the_column()}. If some rows are welds, say {argument('events', {'WORDS': 'weld'})}"
        )
        problem = "no column was recognised as 'joint', and no row is a weld to number the joints from"
        raise InputError(problem, path=table.source, cure=cure)
    column = table["distance"]
    column.refuse(weld & np.isnan(distance), "gives no distance for a weld", "Correct the cell")
    # A weld that is out of order may belong to another run or section, and would cut a joint in two.
    backwards = np.zeros(len(table), bool)
    backwards[weld] = np.diff(distance[weld], prepend=-np.inf) < 0
    cure = f"Sort one run by its odometer. If the list gives the joint, {_name_the_column()}"
    column.refuse(backwards, "is before the weld above it, so the joints cannot be numbered", cure)
    welds = np.unique(distance[weld])
    text = "No column gives the joint, so joints are numbered from 1 at the first weld row."
    findings.notes.append(Note(f"{text} If the list has its own numbers, {_name_the_column()}."))
    names = np.array([str(number) for number in range(len(welds) + 1)], dtype=object)
    # A row without a distance stays with the row above it.
    place = np.nan_to_num(distance[np.maximum(last_marked(~np.isnan(distance)), 0)], nan=-np.inf)
    return names[np.searchsorted(welds, place, side="right")]


def check_joints(
    table: Table, joint: np.ndarray, number: np.ndarray, distance: np.ndarray, findings: Findings
) -> None:
    """Refuse a joint with too many features, and warn of one that is too long. `number` counts the joints."""
    counts = np.bincount(number[findings.assessed], minlength=1)
    if counts.max() > limits.MAX_FEATURES_PER_JOINT:
        first = int(np.argmax((number == counts.argmax()) & findings.assessed))
        problem = (
            f"joint {quote(joint[first])} has {counts.max():,} features, past the limit of "
            f"{limits.MAX_FEATURES_PER_JOINT:,} a joint"
        )
        cure = f"Check what was taken for the joint, or {_name_the_column()}"
        header = table["joint"].header if "joint" in table else None
        raise InputError(problem, path=table.source, row=int(table.rows[first]), column=header, cure=cure)
    start = pd.Series(np.where(findings.assessed, distance, np.nan)).groupby(number).transform("min")
    cause = "Is a label used twice?" if "joint" in table else "Are all welds listed?"
    text = f"Features over {_LONGEST_JOINT_M:g} m from another of their joint: {{rows}}. {cause}"
    findings.note(findings.assessed & (distance - start.to_numpy() > _LONGEST_JOINT_M), text, warning=True)
