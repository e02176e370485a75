"""Depths, stated tolerances and clock positions, whose units need more than a conversion."""

import functools
import re
from dataclasses import replace

import numpy as np

from jaxrel.files.arguments import unit_argument
from jaxrel.files.errors import quote
from jaxrel.files.inspection.findings import Findings, Note
from jaxrel.files.tables.cells import parse_number
from jaxrel.files.tables.columns import Column
from jaxrel.files.tables.headers import words_of
from jaxrel.files.units import factor

_THICKEST_WALL_MM = 40.0  # for tables that do not give the wall
_ODD_UNIT = re.compile(r"‰|per ?mille|1 ?/ ?\d|\d(nds|ths)\b|\d ?(mm|in)\b|[x×] ?10", re.IGNORECASE)
_TIME = re.compile(r"(?:^|[ T])(\d{1,2}) ?[:h] ?([0-5]\d)(?!\d)")


def settle_depth_unit(column: Column, rows: np.ndarray, wall: np.ndarray, stated: bool) -> Column:
    """The column with its unit, if the depths in `rows` leave no doubt of it. `wall` is in mm, or NaN."""
    if stated:
        return column
    bare = rows & column.map(lambda text: text[-1:].isdigit(), bool)  # with no unit in the cell
    values = replace(column, unit=None).parse()[0][bare]
    largest = np.nanmax(values, initial=0)
    stating = functools.partial(unit_argument, column.name)
    if column.unit == "%" and 0 < largest <= 1 and np.array_equal(bare, rows & ~column.blank()):
        problem = "no depth is above 1, so they may be fractions of the wall though the header says per cent"
        raise column.error(problem, f"Give {stating('fraction')} or {stating('%')}")
    if column.unit is not None:
        return column
    if _ODD_UNIT.search(column.header):
        raise column.error(
            "has a unit that is not known", f"Convert the column, or name it as in {stating('mil')}"
        )
    # Many depths that would go through the wall if they were millimetres; one alone may be a slip.
    through = values > np.nan_to_num(wall, nan=_THICKEST_WALL_MM)[bare]
    if len(values) and np.mean(through) < 0.25:
        kinds = "fractions of the wall, inches, mm or per cent" if largest <= 1 else "mm or per cent"
        problem = f"has no unit, and depths up to {largest:g} could be {kinds}"
        cure = f"Give {stating('%')}, {stating('mm')}, {stating('in')} or {stating('fraction')}"
        raise column.error(problem, cure)
    return replace(column, unit="%")


def is_relative(column: Column) -> bool:
    """Whether a column is a share of the wall, not a length."""
    return factor(column.unit or "%", "%") is not None


def read_depths(
    column: Column, wall: np.ndarray, stated: bool, findings: Findings
) -> tuple[np.ndarray, Column]:
    """Depths in per cent of the wall, and their column with the unit that was taken."""
    settled = settle_depth_unit(column, findings.assessed, wall, stated)
    if column.unit is None:
        text = f"{quote(column.header)} has no unit. It is too deep for mm, and is read as % of the wall."
        findings.notes.append(Note(text))
    if is_relative(settled):
        depth = findings.numbers(settled, "%", 0, 100)
        signed = settled.map(lambda text: text.endswith("%"), bool)
        if settled.unit == "%" and not stated and (signed & findings.assessed).any():
            problem = "has no % sign as other depths have, and may be a fraction of the wall"
            cure = f"Write it with its sign, or give {unit_argument('depth', '%')}"
            findings.reject(settled, ~signed & (depth > 0) & (depth <= 1), problem, cure)
    else:
        depth = 100 * findings.numbers(settled, "mm", 0, 100) / wall
        cure = f"Correct the cell, the wall or the unit ({unit_argument('depth')})"
        findings.reject(settled, depth > 100 + 1e-9, "is deeper than the wall", cure)
    findings.reject(settled, np.isnan(depth), "gives no depth for this metal loss", "Fill the cell in")
    return np.minimum(depth, 100), settled


def read_tolerances(column: Column, wall: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Tolerances in mm, or in per cent of `wall` if that is given, and which cells could not be read."""
    column = replace(column, distinct=[re.sub(r"^(±|\+/?-) *", "", text) for text in column.distinct])
    values, bad = column.parse("%" if wall is not None and is_relative(column) else "mm")
    if wall is not None and not is_relative(column):
        values = 100 * values / wall
    return np.abs(values), bad


def read_clock(column: Column) -> np.ndarray:
    """Positions around the pipe in degrees from the top; NaN where a cell gives none."""
    times, numbers = np.full((2, len(column.distinct)), np.nan)
    for i, text in enumerate(column.distinct):
        if match := _TIME.search(text):
            times[i] = 30 * int(match[1]) + int(match[2]) / 2 if int(match[1]) <= 24 else np.nan
        elif text:
            try:
                numbers[i] = parse_number(text, column.decimal or ".")[0]
            except ValueError:
                continue
    largest = np.nanmax(numbers, initial=0)
    if column.unit == "deg" or (column.unit is None and largest > 13):
        scale = 1.0 if largest <= 360 else np.nan
    elif column.unit == "h" or "clock" in words_of(column.header):
        scale = 720.0 if largest < 13 / 24 else 30.0  # a spreadsheet holds a time as a fraction of a day
    else:
        scale = np.nan
    return (np.where(np.isnan(times), numbers * scale, times) % 360)[column.codes]


def clock_text(degrees: np.ndarray) -> np.ndarray:
    """Positions as a clock shows them, from 12:00 at the top; '' where there is none."""
    faces = np.array([f"{minute // 60 or 12}:{minute % 60:02}" for minute in range(720)] + [""], dtype=object)
    return faces[np.nan_to_num(np.round(2 * degrees) % 720, nan=720).astype(int)]
