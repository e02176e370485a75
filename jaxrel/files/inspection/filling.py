"""Fill the blanks in a column of the pipe, such as its wall, from the other rows of the list.

Values are compared as margins: the property itself, or its negative where more of it is worse, as with the
pressure. So the least margin is always the least favourable value.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxrel.files.inspection.findings import Findings
from jaxrel.files.inspection.joints import last_marked, next_marked
from jaxrel.files.tables.columns import Column

_WORSE_IF_MORE = ("diameter", "pressure")
_ROUNDING = 0.005  # the same wall in inches and in mm
_LOCAL_SCATTER = 0.05  # between a nominal wall and one measured beside a feature
_UNREADABLE = -np.inf  # the margin of a cell that cannot be read, which so reaches every row that needs it


def _least(margin: np.ndarray, rows: np.ndarray, group: np.ndarray) -> np.ndarray:
    """For each row, the least margin among the marked `rows` of its group; NaN if there is none."""
    least = np.full(group.max() + 1, np.nan)
    np.fmin.at(least, group[rows], margin[rows])
    return least[group]


def _least_above(margin: np.ndarray, rows: np.ndarray, group: np.ndarray) -> np.ndarray:
    """As `_least`, among the rows at or above each."""
    least = np.full(len(margin), np.nan)
    least[rows] = pd.Series(margin[rows]).groupby(group[rows]).cummin()
    above = last_marked(rows)
    return np.where((above >= 0) & (group[above] == group), least[above], np.nan)


def _worse(margin: np.ndarray | float, than: np.ndarray, share: float) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return margin < than - share * np.abs(than)


@dataclass(frozen=True)
class Filler:
    """What each row of a list is, as far as it tells where a value of the pipe holds."""

    joint: np.ndarray
    """A number for each row's joint."""
    unlabelled: np.ndarray
    """Rows that have their joint only from the row above."""
    distance: np.ndarray
    weld: np.ndarray
    anomaly: np.ndarray
    """Rows whose wall may be one that was measured on the spot."""
    accessory: np.ndarray
    """Rows such as a valve's or a sleeve's, which may give a size of their own and not the pipe's."""
    attached: np.ndarray
    """The accessories that may well be thinner than the pipe, such as taps and sleeves."""
    findings: Findings

    @functools.cached_property
    def _opens(self) -> np.ndarray:
        """The first row of each joint."""
        return ~pd.Index(self.joint).duplicated()

    @functools.cached_property
    def _stretch(self) -> np.ndarray:
        """A number for each series of rows that has one joint, and no weld but in its first row."""
        return np.cumsum(self.weld | (np.diff(self.joint, prepend=-1) != 0))

    def fill(
        self,
        name: str,
        column: Column,
        values: np.ndarray,
        instead: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> np.ndarray:
        """`values` with blanks filled from the row's own joint, or else from the last joint above that has one.

        Given the rows that would be copied from another joint, `instead` returns better values, or NaN.
        """
        blank, findings = column.blank(), self.findings
        if not (findings.assessed & blank).any():
            return values
        sign = -1.0 if name in _WORSE_IF_MORE else 1.0
        unreadable = ~blank & np.isnan(values) & (self.weld | (self._opens & ~self.anomaly))
        unreadable &= ~self.accessory | column.errors()  # a valve may well have a wall of 0
        margin = np.where(unreadable, _UNREADABLE, sign * values)
        known = ~np.isnan(margin)
        # Where the welds give no pressure, a valve is just where a list would change it.
        accessory = self.accessory & (name != "pressure" or (known & self.weld).any())
        own = self._of_joint(margin, known & ~accessory)

        source = last_marked(~np.isnan(own))
        source = np.where(source >= 0, source, last_marked(known))
        carried = np.where(np.isnan(own), margin, own)[source]
        joint_start = _least(self.distance, ~np.isnan(self.distance), self.joint)
        carried[(source < 0) | ~(self.distance >= joint_start[source])] = np.nan
        own = np.where(np.isnan(own), sign * instead(source), own) if instead else own
        opening = _least(margin, known & self._opens, self.joint)
        # An accessory that opens the joint may give the pipe's value after all, so it counts if it is worse.
        opens_worse = (opening <= carried) & (self.joint[source] != self.joint)
        borrowed = np.isnan(own) & ~np.isnan(carried) & ~opens_worse
        filled = np.where(borrowed, carried, np.where(np.isnan(own), opening, own))

        first_in_joint = _least(np.arange(len(values), dtype=float), unreadable, self.joint)
        cause = np.where(np.isnan(first_in_joint), last_marked(unreadable), first_in_joint).astype(int)
        problem = f"is not a possible {name}, and features below it give none of their own"
        findings.reject(column, blank & (filled == _UNREADABLE), problem, cells=cause)
        needed = blank & findings.assessed & np.isfinite(filled)
        readable = np.isfinite(margin)
        self._note_own(name, needed & ~borrowed, filled, margin, readable & ~self.attached)
        self._note_past_weld(name, needed, filled, np.where(readable, margin, np.nan))
        self._note_borrowed(name, needed & borrowed, filled, margin[readable])
        return np.where(blank, np.where(np.isfinite(filled), sign * filled, np.nan), values)

    def within_joint(self, margin: np.ndarray) -> np.ndarray:
        """For each row, what its own joint gives of a property of which less is worse; NaN if nothing."""
        return np.where(np.isnan(margin), self._of_joint(margin, ~np.isnan(margin) & ~self.accessory), margin)

    def _of_joint(self, margin: np.ndarray, given: np.ndarray) -> np.ndarray:
        """The value of the joint's weld, unless a later row lowers it; else the worst of the joint's rows."""
        above = last_marked(given & self.weld)
        in_joint = (above >= 0) & (self.joint[above] == self.joint)
        of_weld = np.where(in_joint, margin[above], _least(margin, given & self.weld, self.joint))
        # The pipe may also change at a row that is no weld, such as "End of station piping".
        changes = given & ~self.weld & ~self.anomaly & np.isfinite(margin)
        later = _least_above(margin, changes, self._stretch)
        of_weld = np.where(_worse(later, of_weld, _ROUNDING), later, of_weld)
        if not np.isnan(of_weld).any():
            return of_weld
        of_rows = _least_above(margin, given, self._stretch)
        of_rows = np.where(np.isnan(of_rows), _least(margin, given, self.joint), of_rows)
        return np.where(np.isnan(of_weld), of_rows, of_weld)

    def _note_own(
        self, name: str, rows: np.ndarray, filled: np.ndarray, margin: np.ndarray, given: np.ndarray
    ) -> None:
        note = self.findings.note
        note(rows, f"Features that take their {name} from their joint's rows: {{rows}}.")
        note(
            rows & _worse(filled, _least(margin, given & self.weld, self._stretch), _ROUNDING),
            f"Features that take a worse {name} than their weld's, from a row between the two: {{rows}}.",
            warning=True,
        )
        nearby = _least(margin, given, self._stretch)
        # Where a joint's first weld is blank and a later one gives a value, the pipe may have changed there.
        unstated = (
            np.isnan(nearby) & (self.weld & self._opens)[last_marked(np.diff(self._stretch, prepend=-1) > 0)]
        )
        nearby[unstated] = margin[given].min(initial=np.inf)
        note(
            rows & _worse(nearby, filled, _LOCAL_SCATTER),
            f"Features with no {name}, for which another row gives a worse one than they take: {{rows}}.",
            verdict=f"the {name} of {{count}} is not given, and may be worse than was assumed",
        )

    def _note_past_weld(self, name: str, rows: np.ndarray, filled: np.ndarray, margin: np.ndarray) -> None:
        """Warn of features that their distance puts in the joint of the weld below, as in a reversed list."""
        below = next_marked(self.weld)
        past = self.unlabelled & (self.distance >= np.append(self.distance, np.nan)[below])
        self.findings.note(
            rows & past & _worse(np.append(margin, np.nan)[below], filled, _ROUNDING),
            f"Features that lie past the weld listed below them, which gives a worse {name} than they take: "
            "{rows}. Sort the list by rising distance, or fill the cells in.",
            verdict=f"the {name} of {{count}} may be that of the wrong joint, and worse than was assumed",
        )

    def _note_borrowed(self, name: str, rows: np.ndarray, filled: np.ndarray, listed: np.ndarray) -> None:
        if not rows.any():
            return
        text = f"Features whose joint gives no {name}, which take the last one above: {{rows}}."
        if _worse(listed.min(), filled[rows], _ROUNDING).any():
            verdict = (
                f"the {name} of {{count}} is taken from another joint, and may be worse than was assumed"
            )
            self.findings.note(rows, f"{text} The list has worse ones: fill the cells in.", verdict=verdict)
        else:
            self.findings.note(rows, text, warning=bool(np.ptp(listed) > 0))
