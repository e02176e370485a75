"""Keep the runs that share a file apart: added together, they would count each feature several times."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxrel.files.arguments import argument, column_argument
from jaxrel.files.errors import InputError, listing, quote
from jaxrel.files.inspection.events import has_depth
from jaxrel.files.inspection.findings import Findings, Note
from jaxrel.files.inspection.joints import last_marked
from jaxrel.files.inspection.run_tags import find_run_tag
from jaxrel.files.tables import Table
from jaxrel.files.tables.cells import label


def _name_the_column() -> str:
    return f"Name the column that tells them apart with {column_argument('run')}"


def find_run_column(table: Table, run: str | None) -> tuple[Table, list[Note]]:
    """The table with the column that its values show to tell runs apart, if no header says so."""
    if "run" in table and len(set(table["run"].labels()) - {""}) > 1:
        return table, []
    tag, proven = find_run_tag(table)
    if tag is None:
        return table, []
    if proven or (run is not None and "run" not in table):
        spare = [column for column in table.spare if column.header != tag.header]
        return replace(table, columns=table.columns | {"run": [tag]}, spare=spare), []
    text = (
        f"{quote(tag.header)} gives several dates within the same joints, and all rows are assessed together. "
        f"If they are runs, give {tag.option('run')} and {argument('run')}. "
        f"If not, {column_argument('run', '')} ends this warning."
    )
    return table, [Note(text, warning=True)]


def select_run(table: Table, run: str | None) -> tuple[np.ndarray, str | None]:
    """Which rows belong to the chosen run, or to the only one, and its name."""
    if "run" not in table:
        if run is not None:
            raise InputError("no column gives the run", path=table.source, cure=_name_the_column())
        return np.ones(len(table), bool), None
    column, deep = table["run"], has_depth(table)
    column.refuse_errors(deep)
    labels = np.where(column.errors(), "", column.labels())
    named = labels != ""
    labels = labels[np.maximum(last_marked(named), np.argmax(named))]
    runs = sorted(pd.unique(labels), key=lambda name: (len(name), name))
    if run is None and len(runs) > 1:
        cure = (
            f"Choose one, as in {argument('run', runs[-1])}. "
            f"If these are not runs, say {column_argument('run', '')}"
        )
        raise column.error(
            f"holds {len(runs):,} runs, {listing(runs)}, which must not be added together", cure
        )
    matches = [
        name for name in runs if run is None or name.casefold() == label(str(run).strip(), ".").casefold()
    ]
    if not matches:
        raise column.error(f"has no run {quote(run)}", f"Give {argument('run')} one of {listing(runs, 30)}")
    # Where runs are sorted together and only their features are tagged, the welds between serve them all.
    mixed = np.count_nonzero(labels[1:] != labels[:-1]) >= len(runs) and not (named & ~deep).any()
    return (labels == matches[0]) | (mixed & ~deep), matches[0]


def check_single_run(
    table: Table, joint: np.ndarray, weld: np.ndarray, distance: np.ndarray, findings: Findings
) -> None:
    """Look for runs that no column names: the distance starts again, over the same joints."""
    for rows, is_weld in ((np.flatnonzero(weld), True), (np.flatnonzero(findings.assessed), False)):
        rows = rows[~np.isnan(distance[rows])]
        least = 2 if is_weld else 3  # joints that must come again; a weld has no reason to
        if len(rows) < 2 * least:
            continue
        steps = np.diff(distance[rows])
        restarts = np.flatnonzero(steps < -0.5 * np.ptp(distance[rows])) + 1
        if not len(restarts) or np.sum(steps < 0) > max(1, 0.25 * len(steps)):
            continue  # a list in another order says nothing
        earlier, later = np.unique(joint[rows[: restarts[0]]]), np.unique(joint[rows[restarts[0] :]])
        common = len(np.intersect1d(earlier, later))
        if common < max(least, 0.5 * min(len(earlier), len(later))):
            continue
        problem = "the distance starts again and the same joints follow, as if another run began"
        if is_weld:
            cure = f"{_name_the_column()}, or split the file. "
            cure += f"If it is all one run, say {column_argument('run', '')}"
            raise table["distance"].error(problem, cure, row=int(table.rows[rows[restarts[0]]]))
        # Without welds to go by, it may as well be one run sorted by the kind of feature.
        again = np.isin(np.arange(len(table)), rows[restarts])
        findings.note(again, f"Places where {problem}: {{rows}}. {_name_the_column()}.", warning=True)
