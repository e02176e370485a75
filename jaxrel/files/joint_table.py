"""Read `joints.csv` for planning, as `jaxrel assess` wrote it or as someone made it by hand."""

from dataclasses import dataclass
from os import PathLike

import numpy as np
import pandas as pd

from jaxrel.files.arguments import argument, column_argument, unit_argument
from jaxrel.files.errors import InputError, listing, quote
from jaxrel.files.limits import MAX_YEARS
from jaxrel.files.tables import Table, TableOptions, read_table
from jaxrel.files.tables.cells import is_not_available
from jaxrel.files.tables.headers import Field, words_of
from jaxrel.pipelines.joints.result import annual_probabilities
from jaxrel.pipelines.planning import JointRisks
from jaxrel.pipelines.planning.risks import annual_errors

__all__ = ["JointTable", "TableOptions", "read_joints"]

_MODES = ("leak", "burst")
_INFINITE = ("inf", "+inf", "infinity", "∞")
_FIELDS = [
    Field("joint", means=("joint",), filler="no|nr|number|id", required=True, strict=True),
    Field("year", means=("years?",), numeric=True, required=True, strict=True),
    *(
        Field(f"annual_{mode}", means=(f"annual {mode}",), filler="p|probability", numeric=True, strict=True)
        for mode in _MODES
    ),
    *(Field(f"{kind}_{mode}", numeric=True, strict=True) for kind in ("p", "cov") for mode in _MODES),
    Field("immediate", means=("immediate",), filler="condition|repair", strict=True),
    Field("status", strict=True),
    Field("distance", means=("distance",), units=("m",), strict=True),
]


@dataclass(frozen=True)
class JointTable:
    """The joints of a file: their `risks`, and their distances in metres (NaN where it gives none)."""

    risks: JointRisks
    distance_m: np.ndarray
    source: str
    form: str
    """How the file was read, in words."""
    sha256: str
    columns: dict[str, str]
    """The header taken for each field."""
    unused: list[str]
    """The other headers."""
    derived: bool
    """Whether the annual probabilities were worked out from cumulative ones."""
    notes: list[str]


def read_joints(
    path: str | PathLike[str], options: TableOptions | None = None, *, allow_unknown: bool = False
) -> JointTable:
    """Read a row for each joint and year, in any order.

    It needs `joint`, `year`, and `annual_leak` with `annual_burst`; year 0 may then be left out. Without
    those two they are worked out from the cumulative `p_leak` and `p_burst`. An empty probability that a
    plan would depend on is an error, unless `allow_unknown` lets it through as NaN.
    """
    table = read_table(path, _FIELDS, options)
    kind = _kind(table)
    table["joint"].refuse_errors()
    labels = table["joint"].labels()
    table["joint"].refuse(labels == "", "names no joint", "Give every row its joint")
    joint, names = pd.factorize(labels)
    year = _years(table)
    _check_grid(table, names, joint, year, start=0 if kind == "p" else 1)

    def by_year(values: list[np.ndarray]) -> np.ndarray:
        grid = np.zeros((2, len(names), year.max() + 1))
        grid[:, joint, year] = values
        return grid

    immediate = np.zeros(len(names), bool)
    if "immediate" in table:
        immediate[joint[table["immediate"].flags()]] = True

    needed = ~immediate[joint] & ((year > 0) | (kind == "p")) & (not allow_unknown)
    given = by_year([_probabilities(table, f"{kind}_{mode}", needed) for mode in _MODES])
    annual = given
    if kind == "p":
        _check_cumulative(table, given, joint, year)
        annual = np.stack(annual_probabilities(*given))
        annual[:, np.logical_or.accumulate(np.isnan(given).any(axis=0), axis=1)] = np.nan

    errors = None
    if any(f"cov_{mode}" in table for mode in _MODES):
        cov = by_year([_cov(table, f"cov_{mode}") for mode in _MODES])
        errors = np.nan_to_num(annual * cov)
        if all(f"p_{mode}" in table for mode in _MODES):
            optional = np.zeros(len(table), bool)
            cumulative = by_year([_probabilities(table, f"p_{mode}", optional) for mode in _MODES])
            errors = np.where(np.isnan(cumulative), errors, annual_errors(cumulative, cov))

    status = np.full(len(names), "ok", dtype=object)
    if "status" in table:
        words = table["status"].map(lambda text: "ok" if text.lower() in ("", "ok") else text)
        status[joint[words != "ok"]] = words[words != "ok"]
    distance, notes = np.full(len(names), np.nan), table.doubts()
    if "distance" in table and table["distance"].unit is None:
        notes.append(
            f"{quote(table['distance'].header)} has no unit, and is not used. "
            f"Give {unit_argument('distance', 'm')}."
        )
        del table.columns["distance"]
    elif "distance" in table:
        np.fmin.at(distance, joint, table["distance"].numbers("m", allow_blank=True))

    risks = JointRisks(*annual, joints=names, immediate=immediate, status=status, errors=errors)
    columns = {name: table[name].header for name in table.columns}
    unused = [header for header in table.headers if header and header not in columns.values()]
    return JointTable(
        risks, distance, table.source, table.form, table.sha256, columns, unused, kind == "p", notes
    )


def _kind(table: Table) -> str:
    """Whether the annual or the cumulative columns are to be read."""
    filled = set(table.columns)
    # The reader passes over an empty column, but here that is a column of unknown probabilities.
    headed = filled | {words_of(header).replace(" ", "_") for header in table.headers}
    for present in (filled, headed):
        for kind in ("annual", "p"):
            if present >= {f"{kind}_{mode}" for mode in _MODES}:
                return kind
    missing = [f"annual_{mode}" for mode in _MODES if f"annual_{mode}" not in headed]
    raise InputError(
        f"has no column for {' or '.join(missing)}; its columns are {listing(table.headers)}",
        path=table.source,
        cure="A plan needs annual_leak and annual_burst, or else p_leak and p_burst, as in the joints.csv "
        f"of jaxrel assess. Name a column with {column_argument(missing[0], ...)}",
    )


def _years(table: Table) -> np.ndarray:
    column = table["year"]
    year = column.numbers()
    column.refuse(
        (year != np.round(year)) | (year < 0) | (year > MAX_YEARS),
        f"is not a whole number from 0 to {MAX_YEARS}",
        "Count the years from the inspection, which is year 0",
    )
    if year.max() == 0:
        cure = f"Assess with {argument('years', 1)} or more"
        raise column.error("holds only year 0, so there is nothing to plan", cure)
    return year.astype(np.int64)


def _check_grid(table: Table, names: np.ndarray, joint: np.ndarray, year: np.ndarray, start: int) -> None:
    """Refuse a joint and year that is there twice, or, from year `start` on, not at all."""
    width = int(year.max()) + 1
    cell = joint * width + year
    again = np.flatnonzero(pd.Index(cell).duplicated())
    if len(again):
        k = again[0]
        raise InputError(
            f"joint {quote(names[joint[k]])} has year {year[k]} already, "
            f"in row {table.rows[np.argmax(cell == cell[k])]}",
            path=table.source,
            row=int(table.rows[k]),
            column=table["year"].header,
            cure="Keep one row for each joint and year",
        )
    short = np.flatnonzero(np.bincount(joint[year >= start], minlength=len(names)) < width - start)
    if len(short):
        own = joint == short[0]
        absent = min(set(range(start, width)) - set(year[own]))
        raise InputError(
            f"joint {quote(names[short[0]])} has no row for year {absent}",
            path=table.source,
            row=int(table.rows[np.argmax(own)]),
            column=table["year"].header,
            cure=f"Give every joint a row for each year from {start} to {width - 1}",
        )


def _probabilities(table: Table, name: str, needed: np.ndarray) -> np.ndarray:
    allowing = argument("allow_unknown", True)
    cure = f"Fill it in or assess again, or give {allowing} to repair such joints before that year"
    if name not in table:
        if needed.any():
            row = int(table.rows[np.argmax(needed)])
            raise InputError("is empty in every row", path=table.source, row=row, column=name, cure=cure)
        return np.full(len(table), np.nan)
    column = table[name].blanked(is_not_available)
    values = column.numbers(allow_blank=True)
    column.refuse((values < 0) | (values > 1), "is not a probability", "Write a number from 0 to 1")
    unknown = np.isnan(values) & needed
    if unknown.any():
        column.refuse(
            unknown,
            f"leaves the probability of joint {quote(table['joint'].labels()[np.argmax(unknown)])} unknown",
            cure,
        )
    return values


def _cov(table: Table, name: str) -> np.ndarray:
    """A sampling COV. It is NaN where none can be stated: in a blank, or as `inf` where no failure was seen."""
    if name not in table:
        return np.full(len(table), np.nan)
    column = table[name].blanked(lambda text: text.lower() in _INFINITE)
    values = column.numbers(allow_blank=True)
    column.refuse(values < 0, "is negative, which a COV cannot be", "Correct the cell")
    return values


def _check_cumulative(table: Table, given: np.ndarray, joint: np.ndarray, year: np.ndarray) -> None:
    falls = given[:, :, 1:] < given[:, :, :-1] * (1 - 1e-9)
    for mode, fall in zip(_MODES, falls, strict=True):
        if not fall.any():
            continue
        table[f"p_{mode}"].refuse(
            fall[joint, year - 1] & (year > 0),
            "is below the year before, which a cumulative probability cannot be",
            f"If the column holds annual probabilities, give {column_argument(f'annual_{mode}', ...)}",
        )
