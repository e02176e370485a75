"""Open delimited text or a workbook as sheets of rows, whatever its encoding or separator."""

import codecs
import csv
import functools
import io
import itertools
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jaxrel.files import limits
from jaxrel.files.arguments import argument
from jaxrel.files.errors import InputError

SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars"}
_WORKBOOK_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_MARKS = (  # UTF-32's mark starts with UTF-16's, so it comes first
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# What spreadsheets save text in. Rarer code pages would win short samples by chance.
_CODE_PAGES = [*(f"cp{n}" for n in (874, 932, 949, 950, *range(1250, 1258))), "gb18030"]
_BEYOND_ASCII = re.compile(rb"[\x80-\xff][ @-~\x80-\xff]*")
# Western text has lone accents and signs. Other scripts, read as cp1252, give runs of them,
# capitals inside a word, or words with no plain letter.
_NOT_WESTERN = re.compile(
    r"[^\0-\x7f\xa0]{4}|[a-z][ŒŠŽŸÀ-ÖÙ-Þ]"
    r"|(?<![A-Za-z\xa1-\u2122])(?![°±£€]|[¼½¾]”)[^\0-\x7f\xa0]{2,3}(?![A-Za-z\xa1-\u2122])"
)


@dataclass(frozen=True)
class Sheet:
    """One way to read a file as rows: a sheet of a workbook, or text split at one separator."""

    rows: Callable[[], Iterator[list[Any]]]
    """Every row from the first, empty ones too, so that they count as in a spreadsheet."""
    form: str
    name: str | None = None
    separator: str | None = None
    guess: str | None = None
    """The code page, if neither the file nor the user gave it."""


def read_bytes(path: Path, limit: int | None = None) -> bytes:
    """A file's content, unless it is absent or too large."""
    limit = limit or limits.MAX_TEXT_BYTES
    try:
        with path.open("rb") as file:
            if file.peek(4).startswith(_WORKBOOK_STARTS):
                limit = min(limit, limits.MAX_WORKBOOK_BYTES)
            # A pipe has no size, so it is read up to the limit.
            size = path.stat().st_size
            data = None if size > limit else file.read() if size else file.read(limit + 1)
    except OSError as error:
        problem = f"cannot be read ({error.strerror})"
        raise InputError(problem, path=path, cure="Check the file's name and permissions") from None
    if data is None or len(data) > limit:
        problem = f"is larger than the limit of {limit / 1e6:,.0f} MB"
        raise InputError(problem, path=path, cure="Split it, or leave out what is not needed")
    return data


def open_sheets(path: Path, data: bytes, encoding: str | None = None) -> list[Sheet]:
    """The ways to read a file's content. Its kind is told from the content, not from the name."""
    if data.startswith(_WORKBOOK_STARTS):
        from jaxrel.files.tables.workbooks import workbook_sheets

        return [Sheet(rows, f"workbook, sheet {name}", name) for name, rows in workbook_sheets(path, data)]
    if max(data.count(b"\n"), data.count(b"\r")) > limits.MAX_ROWS:  # a workbook's sheet holds fewer
        problem = f"has more rows than the limit of {limits.MAX_ROWS:,}"
        raise InputError(problem, path=path, cure="Split it into sections of the line")
    found = find_encoding(path, data, encoding)
    guess = None if encoding or found.startswith("utf") else found
    return [
        Sheet(
            functools.partial(_rows, path, data, found, mark), f"{found} text with {name}", None, mark, guess
        )
        for mark, name in SEPARATORS.items()
    ]


def find_encoding(path: Path, data: bytes, stated: str | None = None) -> str:
    """The encoding that a file marks, else the stated one, else the one that its bytes suggest."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), stated)
    if encoding is None:
        return _guess(path, data)
    try:
        "".encode(encoding)
    except LookupError:
        problem = f"{argument('encoding', encoding)} is unknown"
        raise InputError(problem, cure="Try utf-8, utf-16 or cp1252") from None
    if not _decodes(data, encoding):
        cure = f"Name its encoding with {argument('encoding')}, or save it again as UTF-8"
        raise InputError(f"is not valid {encoding} text", path=path, cure=cure)
    return encoding


def _guess(path: Path, data: bytes) -> str:
    start = data[:4096]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 8 and min(even, odd) < max(even, odd) / 10:
        return find_encoding(path, data, "utf-16-le" if odd > even else "utf-16-be")
    if len(re.findall(rb"[\x00-\x08]", start)) > len(start) / 30 or start.startswith((b"%PDF", b"\x1f\x8b")):
        raise InputError("is neither text nor a workbook", path=path, cure="Export the table as CSV or .xlsx")
    if _decodes(data, "utf-8") or _mostly_utf8(data):
        return "utf-8"
    sample = _sample(data)
    if not _decodes(data, "cp1252") or not is_western(sample.decode("cp1252")):
        import charset_normalizer

        for match in charset_normalizer.from_bytes(sample, cp_isolation=_CODE_PAGES):
            if _decodes(data, match.encoding):
                return match.encoding
    return "cp1252" if _decodes(data, "cp1252") else "latin-1"


def _sample(data: bytes) -> bytes:
    """The first words that are not ASCII, since a table's numbers say nothing of its code page."""
    pieces = []
    for match in itertools.islice(_BEYOND_ASCII.finditer(data), 500):
        before = data[max(0, match.start() - 12) : match.start()]
        pieces.append(re.split(rb"[^A-Za-z ]", before)[-1] + match[0])
    return b"\n".join(dict.fromkeys(pieces))


def is_western(text: str) -> bool:
    """Whether text that was decoded as cp1252 looks as if it was written in that."""
    return not _NOT_WESTERN.search(text)


def _mostly_utf8(data: bytes) -> bool:
    """Whether a file is UTF-8 but for a few bytes, as after an edit in another program."""
    runs = itertools.islice(re.finditer(rb"[\x80-\xff]+", data), 2000)
    text = b" ".join(run[0] for run in runs).decode("utf-8", "replace").replace(" ", "")
    return text.count("\ufffd") < 0.4 * len(text)


def _as_cp1252(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeDecodeError):
        raise error
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


STRAY_BYTES = "jaxrel-stray-bytes"  # the name of the error handler that decodes them
codecs.register_error(STRAY_BYTES, _as_cp1252)


def _decodes(data: bytes, encoding: str) -> bool:
    decoder = codecs.getincrementaldecoder(encoding)()
    try:
        for start in range(0, len(data), 1 << 24):
            decoder.decode(data[start : start + (1 << 24)])
        decoder.decode(b"", final=True)
    except UnicodeError:
        return False
    return True


def _rows(path: Path, data: bytes, encoding: str, separator: str) -> Iterator[list[str]]:
    text = io.TextIOWrapper(io.BytesIO(data), encoding, STRAY_BYTES, newline="")
    reader = csv.reader(text, delimiter=separator, skipinitialspace=True)
    number = line = width = 0
    try:
        for number, row in enumerate(reader, 1):
            # A stray quotation mark would swallow the rows after it, and their features with them.
            if reader.line_num > line + 1 and _holds_rows(row, separator, width):
                number -= 1
                raise csv.Error
            line, width = reader.line_num, len(row)
            yield row
    except csv.Error:
        problem = "a quotation mark opens a cell that runs on over the following rows, or a cell is too long"
        raise InputError(problem, path=path, row=number + 1, cure="Close or remove the mark") from None


def _holds_rows(row: list[str], separator: str, width: int) -> bool:
    """Whether a line in a cell looks like a row: as wide as the last one, or full of numbers."""
    lines = (line for cell in row for line in cell.splitlines()[1:])
    number = re.compile(re.escape(separator) + r" *\d")
    return any(
        len(number.findall(line)) >= (1 if line.count(separator) + 1 == width else 3) for line in lines
    )
