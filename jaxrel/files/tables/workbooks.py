"""Rows of a workbook's sheets, with errors and percent-formatted cells as the user sees them."""

import contextlib
import functools
import io
import itertools
import re
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.parsers import expat

import python_calamine

from jaxrel.files import limits
from jaxrel.files.errors import InputError, quote
from jaxrel.files.tables import workbook_marks
from jaxrel.files.tables.workbook_marks import Marks

_DAMAGE = (
    python_calamine.CalamineError,
    zipfile.BadZipFile,
    zlib.error,
    ElementTree.ParseError,
    expat.ExpatError,
    struct.error,
    LookupError,
    ValueError,
)


def workbook_sheets(path: Path, data: bytes) -> list[tuple[str, Callable[[], Iterator[list[Any]]]]]:
    """Each sheet's name, with a function that yields its rows."""
    with _explained(path):
        archive = zipfile.ZipFile(io.BytesIO(data)) if data.startswith(b"PK") else None
        if archive and sum(item.file_size for item in archive.infolist()) > limits.MAX_UNPACKED_BYTES:
            problem = f"unpacks to more than the limit of {limits.MAX_UNPACKED_BYTES / 1e9:g} GB"
            raise InputError(problem, path=path, cure="Save the sheet as CSV")
        marks_of = _mark_finder(path, data, archive)
        book = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))

    @functools.lru_cache(maxsize=1)
    def load(name: str) -> tuple[Any, Marks]:
        with _explained(path):
            marks = marks_of(name)  # first, as it refuses a sheet that is too large to load
            return book.get_sheet_by_name(name), marks

    def rows(name: str) -> Iterator[list[Any]]:
        return _shown_rows(*load(name))

    worksheet = python_calamine.SheetTypeEnum.WorkSheet
    return [(s.name, functools.partial(rows, s.name)) for s in book.sheets_metadata if s.typ == worksheet]


def _mark_finder(path: Path, data: bytes, archive: zipfile.ZipFile | None) -> Callable[[str], Marks]:
    """A function from a sheet's name to its marks, for the format that the file is in."""
    if archive is None:
        return functools.partial(workbook_marks.xls_marks, data)
    if "xl/workbook.bin" in archive.namelist():
        return functools.partial(workbook_marks.xlsb_marks, archive)
    if "content.xml" in archive.namelist():
        return workbook_marks.ods_marks(archive).__getitem__
    parts = workbook_marks.xlsx_parts(archive)

    def of_xlsx(name: str) -> Marks:
        _check_extent(path, archive, parts[name], name)
        return workbook_marks.xlsx_marks(archive, parts[name])

    return of_xlsx


def _shown_rows(sheet: Any, marks: Marks) -> Iterator[list[Any]]:
    if sheet.start is None:
        return
    margin = [""] * sheet.start[1]  # calamine yields the empty rows above a table, but not columns
    # Errors may lie below or beside the last value, where calamine's table ends.
    below = min(max(marks.errors, default=0), limits.MAX_ROWS) - (sheet.end[0] + 1)
    rows: Iterator[list[Any]] = itertools.chain(sheet.iter_rows(), itertools.repeat([], below))
    for number, cells in enumerate(rows, 1):
        row = margin + cells
        for i in marks.percent.get(number, ()):
            if i < len(row) and isinstance(row[i], int | float):
                row[i] = f"{row[i] * 100:.12g}%"
        if number in marks.errors:
            for i, error in marks.errors[number].items():
                if i <= limits.MAX_COLUMNS:
                    row += [""] * (i + 1 - len(row))
                    row[i] = error
        yield row


@contextlib.contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except _DAMAGE as error:
        problem = f"is damaged, protected by a password or not a workbook ({quote(error)})"
        raise InputError(problem, path=path, cure="Save it again as .xlsx or CSV") from None


def _check_extent(path: Path, archive: zipfile.ZipFile, part: str, name: str) -> None:
    with archive.open(part) as file:
        extent = re.search(rb'dimension ref="\w+:([A-Z]+)(\d+)"', file.read(4096))
    if extent and (workbook_marks.column_index(extent[1]) + 1) * int(extent[2]) > limits.MAX_SHEET_CELLS:
        corner = (extent[1] + extent[2]).decode()
        problem = (
            f"sheet {quote(name)} reaches to {corner}, past the limit of {limits.MAX_SHEET_CELLS:,} cells"
        )
        raise InputError(problem, path=path, cure="Delete the unused rows and columns, or save it as CSV")
