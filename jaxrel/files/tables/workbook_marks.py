"""The cells of a workbook that show something other than the value that calamine gives for them.

Calamine returns an error such as #REF! as an empty cell, and a cell that shows 35% as 0.35. Each of the
four file formats is searched for both here.
"""

import functools
import io
import re
import struct
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from xml.etree import ElementTree
from xml.parsers import expat

from jaxrel.files import limits
from jaxrel.files.tables.cells import NOT_CALCULATED, is_error

_BUILT_IN_PERCENT_FORMATS = (9, 10)
_BLOCK_BYTES = 1 << 22
_OTHER_ERROR = "#ERROR!"
# The byte that stands for each error in .xls and .xlsb.
_ERROR_CODES = {
    0x00: "#NULL!",
    0x07: "#DIV/0!",
    0x0F: "#VALUE!",
    0x17: "#REF!",
    0x1D: "#NAME?",
    0x24: "#NUM!",
    0x2A: "#N/A",
}


@dataclass(frozen=True)
class Marks:
    """The marked cells of one sheet, by row. Rows count from 1 and columns from 0."""

    percent: dict[int, list[int]] = field(default_factory=lambda: defaultdict(list))
    errors: dict[int, dict[int, str]] = field(default_factory=lambda: defaultdict(dict))


def _is_percent(number_format: str) -> bool:
    return "%" in re.sub(r'"[^"]*"|[\\_*].|\[[^\]]*\]', "", number_format)  # a quoted % does not scale


def _percent_styles(formats: dict[int, str], format_of_style: list[int]) -> set[int]:
    percent = {*_BUILT_IN_PERCENT_FORMATS, *(key for key, code in formats.items() if _is_percent(code))}
    return {style for style, key in enumerate(format_of_style) if key in percent}


def _linked_parts(archive: zipfile.ZipFile, workbook: str) -> dict[str | None, str]:
    """Where in its archive each part that a workbook links to lies, by the link's id."""
    links = ElementTree.fromstring(archive.read(f"xl/_rels/{workbook}.rels"))
    targets = {link.get("Id"): link.get("Target", "") for link in links}
    return {key: to[1:] if to.startswith("/") else f"xl/{to}" for key, to in targets.items()}


# .xlsx and .xlsm

_ADDRESS = re.compile(rb"""\sr=["']([A-Z]+)(\d+)""")
_ERROR_TYPE = re.compile(rb"""t=["']e["'][^<>]*>""")
_VALUE = re.compile(rb"<(?:\w+:)?v>([^<]+)")
# The end of a formula that no value follows. Libraries that write workbooks do not work formulas out.
_NO_VALUE = re.compile(rb"f>\s*(?:<(?:\w+:)?v\s*/>|<(?:\w+:)?v></(?:\w+:)?v>)?\s*</(?:\w+:)?c>")
_CELL_START = re.compile(rb"<(?:\w+:)?c[\s>]")


def xlsx_parts(archive: zipfile.ZipFile) -> dict[str, str]:
    """Where each sheet of an .xlsx file lies in its archive."""
    linked = _linked_parts(archive, "workbook.xml")
    return {
        sheet.get("name", ""): linked[value]
        for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
        for key, value in sheet.items()
        if key.endswith("}id") and value
    }


@functools.cache
def column_index(letters: bytes) -> int:
    """The position of a column such as AB, from 0."""
    return functools.reduce(lambda total, letter: total * 26 + letter - ord("A") + 1, letters, 0) - 1


def xlsx_marks(archive: zipfile.ZipFile, part: str) -> Marks:
    """Searches the XML as bytes, which is many times quicker than parsing it."""
    marks = Marks()
    styles = b"|".join(b"%d" % style for style in _xlsx_percent_styles(archive))
    percent = re.compile(rb'<(?:\w+:)?c(?=[^>]* s="(?:%s)")[^>]* r="([A-Z]+)(\d+)"' % styles)
    for block in _whole_rows(archive, part):
        for letters, row in percent.findall(block) if styles else ():
            marks.percent[int(row)].append(column_index(letters))
        for start, text in _xlsx_errors(block):
            address = _ADDRESS.search(block, start, block.index(b">", start))
            if not address:
                raise ValueError(f"a cell without an address holds {text}")
            marks.errors[int(address[2])][column_index(address[1])] = text
    return marks


def _xlsx_percent_styles(archive: zipfile.ZipFile) -> set[int]:
    if "xl/styles.xml" not in archive.namelist():
        return set()
    styles = ElementTree.fromstring(archive.read("xl/styles.xml"))
    key = lambda item: int(item.get("numFmtId", 0))
    formats = {key(item): item.get("formatCode", "") for item in styles.iterfind("{*}numFmts/{*}numFmt")}
    return _percent_styles(formats, list(map(key, styles.iterfind("{*}cellXfs/{*}xf"))))


def _whole_rows(archive: zipfile.ZipFile, part: str) -> Iterator[bytes]:
    """A part's XML in blocks that end where a row does."""
    with archive.open(part) as file:
        rest = b""
        while block := file.read(_BLOCK_BYTES):
            whole, end, tail = block.rpartition(b"row>")
            if end:
                yield rest + whole + end
            rest = tail if end else rest[-_BLOCK_BYTES:] + tail


def _xlsx_errors(block: bytes) -> Iterator[tuple[int, str]]:
    """Where each cell with an error starts, and the error."""
    for match in _ERROR_TYPE.finditer(block):
        start = block.rfind(b"<", 0, match.start())
        if _CELL_START.match(block, start) and not match[0].endswith(b"/>"):
            value = _VALUE.search(block, match.end(), block.find(b"c>", match.end()))
            text = value[1].decode(errors="replace") if value else ""
            yield start, text if is_error(text) else _OTHER_ERROR
    for match in _NO_VALUE.finditer(block):
        start = match.start()
        while start > 0 and not _CELL_START.match(block, start):
            start = block.rfind(b"<", 0, start)
        # A formula may also have been worked out to an empty text, which its type then says.
        if start >= 0 and not re.search(rb"""\st=["'](str|e)""", block[start : block.index(b">", start)]):
            yield start, NOT_CALCULATED


# .xlsb, whose records are numbered in Microsoft's specification [MS-XLSB]

_ROW, _NUMBER_FORMAT, _STYLE, _SHEET, _CELL_STYLES_START = 0, 44, 47, 156, 617
_NUMBER_CELLS, _ERROR_CELLS = (2, 5, 9), (3, 11)


def xlsb_marks(archive: zipfile.ZipFile, name: str) -> Marks:
    """The marks of the sheet with this name."""
    marks, row = Marks(), 0
    percent = _xlsb_percent_styles(archive)
    data = archive.read(_xlsb_part(archive, name))
    for kind, start in _records(data):
        if kind == _ROW:
            row = struct.unpack_from("<I", data, start)[0] + 1
        elif kind in _ERROR_CELLS:
            column, _, code = struct.unpack_from("<IIB", data, start)
            marks.errors[row][column] = _ERROR_CODES.get(code, _OTHER_ERROR)
        elif percent and kind in _NUMBER_CELLS:
            column, style = struct.unpack_from("<II", data, start)
            if style & 0xFFFFFF in percent:
                marks.percent[row].append(column)
    return marks


def _records(data: bytes) -> Iterator[tuple[int, int]]:
    """Each record's kind, and where its content starts."""
    at = 0
    while at < len(data):
        kind, at = _variable_integer(data, at)
        size, at = _variable_integer(data, at)
        yield kind, at
        at += size


def _variable_integer(data: bytes, at: int) -> tuple[int, int]:
    """A number of up to four bytes, each with seven bits of it, and where it ends."""
    value = 0
    for shift in (0, 7, 14, 21):
        byte, at = data[at], at + 1
        value |= (byte & 0x7F) << shift
        if byte < 0x80:
            break
    return value, at


def _wide_text(data: bytes, at: int) -> tuple[str, int]:
    end = at + 4 + 2 * max(struct.unpack_from("<i", data, at)[0], 0)
    return data[at + 4 : end].decode("utf-16-le", "replace"), end


def _xlsb_part(archive: zipfile.ZipFile, name: str) -> str:
    data, links = archive.read("xl/workbook.bin"), {}
    for kind, start in _records(data):
        if kind == _SHEET:
            link, end = _wide_text(data, start + 8)
            links[_wide_text(data, end)[0]] = link
    return _linked_parts(archive, "workbook.bin")[links[name]]


def _xlsb_percent_styles(archive: zipfile.ZipFile) -> set[int]:
    data = archive.read("xl/styles.bin") if "xl/styles.bin" in archive.namelist() else b""
    formats: dict[int, str] = {}
    format_of_style: list[int] = []
    for kind, start in _records(data):
        if kind == _NUMBER_FORMAT:
            formats[struct.unpack_from("<H", data, start)[0]] = _wide_text(data, start + 2)[0]
        elif kind == _CELL_STYLES_START:
            format_of_style.clear()  # those before are named styles, which no cell refers to
        elif kind == _STYLE:
            format_of_style.append(struct.unpack_from("<H", data, start + 2)[0])
    return _percent_styles(formats, format_of_style)


# .xls


def xls_marks(data: bytes, name: str) -> Marks:
    """The marks of the sheet with this name."""
    import xlrd

    try:
        book = xlrd.open_workbook(
            file_contents=data,
            formatting_info=True,
            on_demand=True,
            ragged_rows=True,
            ignore_workbook_corruption=True,
            logfile=io.StringIO(),
        )
        sheet = book.sheet_by_name(name)
    except MemoryError:
        raise
    except Exception as error:  # xlrd raises errors of many unrelated types for a damaged file
        raise ValueError(str(error)) from error
    formats = {key: item.format_str or "" for key, item in book.format_map.items()}
    percent = _percent_styles(formats, [style.format_key for style in book.xf_list])
    marks = Marks()
    for row in range(sheet.nrows):
        for column, kind in enumerate(sheet.row_types(row)):
            if kind == xlrd.XL_CELL_ERROR:
                marks.errors[row + 1][column] = _ERROR_CODES.get(sheet.cell_value(row, column), _OTHER_ERROR)
            elif kind == xlrd.XL_CELL_NUMBER and sheet.cell_xf_index(row, column) in percent:
                marks.percent[row + 1].append(column)
    return marks


# .ods


def ods_marks(archive: zipfile.ZipFile) -> dict[str, Marks]:
    """The marks of every sheet, as one part holds them all."""
    walk, parser = _OdsWalk(), expat.ParserCreate()
    parser.StartElementHandler, parser.EndElementHandler = walk.start, walk.end
    parser.CharacterDataHandler = walk.characters
    with archive.open("content.xml") as file:
        parser.ParseFile(file)
    return walk.sheets


class _OdsWalk:
    """Counts rows and cells, which have no addresses in .ods and may each stand for many equal ones."""

    _CELLS = ("table:table-cell", "table:covered-table-cell")

    def __init__(self) -> None:
        self.sheets: dict[str, Marks] = defaultdict(Marks)
        self.marks = Marks()
        self.rows, self.columns = range(1, 1), range(0)
        self.cell: dict[str, str] = {}
        self.text: str | None = None
        self.marked = 0

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        if tag in self._CELLS:
            first, count = self.columns.stop, int(attributes.get("table:number-columns-repeated", 1))
            self.columns, self.cell = range(first, first + count), attributes
        elif tag == "text:p":
            self.text = ""  # the last paragraph is the cell's own; those before are a comment on it
        elif tag == "table:table-row":
            first, count = self.rows.stop, int(attributes.get("table:number-rows-repeated", 1))
            self.rows, self.columns = range(first, first + count), range(0)
        elif tag == "table:table":
            self.marks, self.rows = self.sheets[attributes.get("table:name", "")], range(1, 1)

    def characters(self, text: str) -> None:
        if self.text is not None:
            self.text += text

    def end(self, tag: str) -> None:
        if tag not in self._CELLS:
            return
        error, self.text = self._error(), None
        if not error and self.cell.get("office:value-type") != "percentage":
            return
        self.marked += len(self.rows) * len(self.columns)
        if self.marked > limits.MAX_SHEET_CELLS:
            raise ValueError(f"it repeats cells past the limit of {limits.MAX_SHEET_CELLS:,}")
        for row in self.rows:
            if error:
                self.marks.errors[row].update(dict.fromkeys(self.columns, error))
            else:
                self.marks.percent[row].extend(self.columns)

    def _error(self) -> str | None:
        kind = self.cell.get("calcext:value-type") or self.cell.get("office:value-type")
        if kind != "error" and "table:formula" not in self.cell:
            return None
        if self.text is None:  # a formula that gave an empty text still has its paragraph
            return NOT_CALCULATED if kind in (None, "error") else None
        if is_error(self.text.strip()):
            return self.text.strip()
        return _OTHER_ERROR if kind == "error" else None
