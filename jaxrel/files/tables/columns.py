"""One column of a table, read as numbers, labels or flags."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxrel.files.arguments import argument, column_argument, unit_argument
from jaxrel.files.errors import InputError, quote
from jaxrel.files.tables import cells
from jaxrel.files.tables.headers import parse_header
from jaxrel.files.units import factor, known_unit

_FLAGS = dict.fromkeys(("true", "yes", "y", "t", "1", "x", "ja", "wahr", "oui", "vrai"), True)
_FLAGS |= dict.fromkeys(("false", "no", "n", "f", "0", "nein", "falsch", "non", "faux"), False)


def is_flag(text: str) -> bool:
    """Whether a text is a way to say yes or no."""
    return text.lower() in _FLAGS


@dataclass(frozen=True)
class Column:
    """A column's cells. Each distinct cell is kept and parsed once, which makes long lists cheap."""

    name: str
    """The field that it was taken for."""
    header: str
    unit: str | None
    """From the options, else the header, else the cells."""
    source: str
    rows: np.ndarray
    """The row of each cell, numbered as a spreadsheet shows it."""
    codes: np.ndarray
    distinct: list[str]
    exact: np.ndarray
    """For each distinct cell, the number that a workbook stored; NaN for text."""
    decimal: str | None

    def map(self, function: Callable[[str], Any], dtype: Any = object) -> np.ndarray:
        """A function of each cell's text."""
        return np.array([function(text) for text in self.distinct], dtype=dtype)[self.codes]

    def text(self) -> np.ndarray:
        """Each cell's text, without padding."""
        return np.array(self.distinct, dtype=object)[self.codes]

    def blank(self) -> np.ndarray:
        """Where a cell is empty or says that there is no value."""
        return self.map(cells.is_blank, bool)

    def errors(self) -> np.ndarray:
        """Where a cell holds a spreadsheet's error, such as #REF! or #N/A."""
        return self.map(cells.is_error, bool)

    def blanked(self, function: Callable[[str], bool]) -> "Column":
        """The same column, with the cells emptied whose text `function` accepts."""
        return replace(self, distinct=["" if function(text) else text for text in self.distinct])

    def option(self, name: str) -> str:
        """The option that takes this column for the field `name`."""
        return column_argument(name, self.header)

    def cell(self, position: int) -> str:
        """The text of one cell."""
        return self.distinct[self.codes[position]]

    def labels(self) -> np.ndarray:
        """Cells as names: `30.0` is `30`, while `4160.01`, `007` and `A-17` stay. Blank cells are ''."""
        grouped = not any(len(text) > 3 and text[:4].isdigit() for text in self.distinct)
        return self.map(lambda text: "" if cells.is_blank(text) else cells.label(text, self.decimal, grouped))

    def flags(self) -> np.ndarray:
        """Cells as yes or no. Blank cells are no."""
        state = self.map(
            lambda t: 0 if cells.is_blank(t) else _FLAGS.get(cells.label(t, ".").lower(), -1), int
        )
        self.refuse(state < 0, "is neither yes nor no", "Write true or false")
        return state == 1

    def parse(self, to: str | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Numbers in the unit `to` (NaN if none), and which cells are neither blank nor a number."""
        scale = self._scale(to)
        values = cells.plain_numbers(self.distinct, self.decimal)
        if values is not None:
            values = np.where(np.isnan(self.exact), values, self.exact)
            return (values * scale)[self.codes], np.zeros(len(self.codes), bool)
        values, bad = self.exact * scale, np.zeros(len(self.distinct), bool)
        for i in np.flatnonzero(np.isnan(self.exact)).tolist():
            if cells.is_blank(self.distinct[i]):
                continue
            try:
                value, unit = cells.parse_number(self.distinct[i], self.decimal)
            except cells.AmbiguousNumber:
                problem = "may have a decimal mark or a thousands separator, and no other number settles it"
                cure = f"Give {argument('decimal', '.')} or {argument('decimal', ',')}"
                self.refuse(self.codes == i, problem, cure)
                continue
            except ValueError:
                bad[i] = True
                continue
            own = scale if unit is None else factor(unit, to or "fraction") if known_unit(unit) else None
            values[i], bad[i] = (np.nan, True) if own is None else (value * own, False)
        return values[self.codes], bad[self.codes]

    def numbers(self, to: str | None = None, *, allow_blank: bool = False) -> np.ndarray:
        """Numbers in the unit `to`, or as they stand. Any other cell is an error; allowed blanks are NaN."""
        values, bad = self.parse(to)
        self.refuse(bad, "is not a number", "Correct the cell")
        if not allow_blank:
            self.refuse(np.isnan(values), "is not a number", "Fill the cell in")
        return values

    def refuse(self, where: np.ndarray, problem: str, cure: str) -> None:
        """If `where` marks any cell, raise an error that shows the first and says `problem` of it."""
        count = int(np.count_nonzero(where))
        if count:
            first = int(np.argmax(where))
            text = self.cell(first)
            problem = f"{quote(text) if text else 'an empty cell'} {problem}"
            if text == cells.NOT_CALCULATED:
                problem, cure = (
                    "a formula has no result",
                    "Open the workbook in a spreadsheet and save it again",
                )
            problem += f" (the first of {count:,} such rows)" if count > 1 else ""
            raise self.error(problem, cure, row=int(self.rows[first]))

    def refuse_errors(self, where: np.ndarray | bool = True) -> None:
        """Raise an error for a spreadsheet's error in the cells that `where` marks, as they would pass for names."""
        self.refuse(self.errors() & where, "is a spreadsheet's error", "Correct the cell")

    def error(self, problem: str, cure: str, row: int | None = None) -> InputError:
        """An error that names this column and its file."""
        return InputError(problem, path=self.source, row=row, column=self.header, cure=cure)

    def _scale(self, to: str | None) -> float:
        if to is None:
            return 0.01 if self.unit == "%" else 1.0
        scale = factor(self.unit, to) if self.unit else None
        if scale is None:
            problem = f"the unit {quote(self.unit)} does not convert to {to}" if self.unit else "has no unit"
            if not self.unit and (note := parse_header(self.header).note):
                problem = f"{quote(note)} is not known as a unit that converts to {to}"
            cure = (
                f"Put the unit in the header, as in [{to}], or give it as in {unit_argument(self.name, to)}"
            )
            raise self.error(problem, cure)
        return scale
