"""What the reader has to say about a list: notes, and rows that cannot be assessed."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxrel.files.arguments import argument, unit_argument
from jaxrel.files.errors import quote
from jaxrel.files.tables.columns import Column


class Note(NamedTuple):
    """Something that the user should know. A `warning` may mean that the results are too favourable."""

    text: str
    warning: bool = False
    verdict: str = ""
    """For a warning that the verdict itself must give, its gist as a clause."""


def span(values: np.ndarray, digits: int = 4) -> str:
    """The range of the values that are not NaN, as `8.7 to 12.7`, or as one number."""
    return " to ".join(dict.fromkeys(f"{end:.{digits}g}" for end in (np.nanmin(values), np.nanmax(values))))


def row_list(rows: np.ndarray, limit: int = 6) -> str:
    """Ascending row numbers as `row 7` or `rows 2-5, 9`, cut off after `limit` ranges."""
    firsts = np.flatnonzero(np.diff(rows, prepend=-1) != 1)
    lasts = np.append(firsts[1:], len(rows)) - 1
    ranges = zip(rows[firsts[:limit]], rows[lasts[:limit]], strict=True)
    text = ", ".join(f"{a}" if a == b else f"{a}-{b}" for a, b in ranges)
    rest = f" and {len(rows) - firsts[limit]:,} more" if len(firsts) > limit else ""
    return f"row{'s' * (len(rows) > 1)} {text}{rest}"


@dataclass
class Findings:
    """Collects notes while a list is read, and refuses or sets aside its bad rows."""

    rows: np.ndarray
    assessed: np.ndarray
    """The metal-loss rows that nothing has been found against."""
    skip_bad_rows: bool
    notes: list[Note] = field(default_factory=list)
    reasons: dict[str, np.ndarray] = field(default_factory=dict)
    """The rows set aside, by reason."""
    unsure: np.ndarray | np.bool_ = np.False_
    """Rows that may not be metal loss. Skipping the bad ones would assess the rest, so it is never advised."""
    unsure_cure: str = ""

    def reject(
        self,
        column: Column,
        where: np.ndarray,
        problem: str,
        cure: str = "Correct the cell",
        cells: np.ndarray | None = None,
    ) -> None:
        """Say that the metal-loss rows which `where` marks cannot be assessed, for their cell in `column`.

        Where rows take their value from another row, `cells` gives its position for each.
        """
        where = where & self.assessed
        if not self.skip_bad_rows:
            unsure = (where & self.unsure).any()
            skipping = f", or leave such rows out with {argument('skip_bad_rows', True)}"
            cure += f". {self.unsure_cure}" if unsure else skipping
            if cells is not None:
                where = np.bincount(cells[where], minlength=len(where)) > 0
            column.refuse(where, problem, cure)
        elif where.any():
            reason = f"cannot be assessed: the cell under {quote(column.header)} {problem}"
            self.reasons[reason] = where | self.reasons.get(reason, False)
            self.assessed = self.assessed & ~where

    def numbers(self, column: Column, unit: str, low: float, high: float) -> np.ndarray:
        """A column in `unit`, NaN where it is blank. Text and numbers out of range are rejected."""
        values, bad = column.parse(unit)
        self.reject(column, bad, "is not a number")
        outside = (values < low) | (values > high * (1 + 1e-12))
        cure = f"Correct the cell or its unit ({unit_argument(column.name)})"
        self.reject(column, outside, f"is not from {low:,.10g} to {high:,.10g} {unit}", cure)
        return np.where(outside, np.nan, np.minimum(values, high))

    def note(self, where: np.ndarray, text: str, *, warning: bool = False, verdict: str = "") -> None:
        """Add a note about the rows that `where` marks, if any, with their count and the first of them.

        These stand for `{rows}` in the text. A `verdict` makes it a warning, and has `{count}` for the features.
        """
        if count := int(np.count_nonzero(where)):
            text = text.replace("{rows}", f"{count:,} ({row_list(self.rows[where], 3)})", 1)
            verdict = verdict.replace("{count}", f"{count:,} feature{'s' * (count > 1)}")
            self.notes.append(Note(text, warning or bool(verdict), verdict))
