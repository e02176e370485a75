"""Read a table as people really save it, taking the wanted columns by the meaning of their headers."""

import hashlib
import itertools
import operator
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxrel.files.arguments import argument, column_argument
from jaxrel.files.errors import InputError, listing, quote
from jaxrel.files.tables import cells
from jaxrel.files.tables.columns import Column
from jaxrel.files.tables.headers import Field, parse_header
from jaxrel.files.tables.layout import Layout, find_layout
from jaxrel.files.tables.sheets import open_sheets, read_bytes
from jaxrel.files.units import factor, known_unit

_CHUNK_ROWS = 256  # few enough to be gone before the garbage collector looks at them
# A column that was not taken is read until it has shown this many different cells. That is enough to judge
# it by, and keeps a wide list quick.
_SPARE_DISTINCT = 2_000
_TOTAL = re.compile(r"((grand |sub-? ?)?totals?|sum|summe|average)( *:)?", re.IGNORECASE)


@dataclass(frozen=True)
class TableOptions:
    """What the user says about a file, where it cannot be told from the file itself."""

    sheet: str | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    """The header to take for a field; an empty one takes none."""
    units: Mapping[str, str] = field(default_factory=dict)
    encoding: str | None = None
    decimal: str | None = None
    """`.` or `,`."""


@dataclass(frozen=True)
class Table:
    """The wanted columns of a file. `table["depth"]` is a `Column`; `"wall" in table` asks for one."""

    source: str
    """The file, and its sheet, for messages."""
    sha256: str
    form: str
    """How the file was read, in words."""
    headers: list[str]
    rows: np.ndarray
    columns: dict[str, list[Column]]
    totals: np.ndarray
    """Rows headed Total or the like, which were left out."""
    guess: str | None = None
    """The code page, if it was guessed."""
    spare: list[Column] = field(default_factory=list)
    """On request, the other columns that hold few different cells."""
    samples: list[Column] = field(default_factory=list)
    """On request, the rest of the other columns. They are blank past their first few thousand rows."""
    unsettled: dict[str, InputError] = field(default_factory=dict)
    """For fields on demand, why no column could be chosen."""

    def __len__(self) -> int:
        return len(self.rows)

    def __contains__(self, name: str) -> bool:
        return name in self.columns or name in self.unsettled

    def __getitem__(self, name: str) -> Column:
        if name in self.unsettled:
            raise self.unsettled[name]
        return self.columns[name][0]

    def readable(self, name: str, unit: str) -> np.ndarray:
        """A field's numbers as far as they can be read, for a use that can do without them. The rest are NaN."""
        try:
            return self[name].parse(unit)[0]
        except (KeyError, InputError):
            return np.full(len(self), np.nan)

    def mapping(self) -> list[dict[str, str | None]]:
        """Which column was taken for what, and in which unit."""
        every = itertools.chain.from_iterable(self.columns.values())
        return [{"field": c.name, "column": c.header, "unit": c.unit} for c in every]

    def doubts(self) -> list[str]:
        """What to tell the user if a guessed code page bears on the text that was taken."""
        columns = list(itertools.chain.from_iterable(self.columns.values())) if self.guess else []
        texts = itertools.chain(*(c.distinct for c in columns), (c.header for c in columns))
        shown = list(itertools.islice((text for text in texts if not text.isascii()), 3))
        text = (
            f"{Path(self.source).name} does not state its encoding. The guess, {self.guess}, reads "
            f"{listing(shown)}. If that is wrong, give {argument('encoding')}, as cp1250, cp1251, gbk or cp932."
        )
        return [text] if shown else []

    def select(self, keep: np.ndarray) -> "Table":
        """Only the rows that `keep` marks."""
        everything, rows = keep.all(), self.rows[keep]
        kept = lambda group: [c if everything else replace(c, rows=rows, codes=c.codes[keep]) for c in group]
        columns = {name: kept(group) for name, group in self.columns.items()}
        return replace(self, rows=rows, columns=columns, spare=kept(self.spare), samples=kept(self.samples))


def read_table(
    path: str | PathLike[str],
    fields: Sequence[Field],
    options: TableOptions | None = None,
    *,
    spare: bool = False,
) -> Table:
    """Read the columns that `fields` describe from delimited text or a workbook.

    Title rows, empty rows, repeated headers and other columns are passed over. An optional column with
    nothing in it counts as absent. What is missing or ambiguous raises an `InputError`. With `spare`, the
    other columns are kept too, for a reader that judges columns by their cells.
    """
    path, options = Path(path), options or TableOptions()
    _check_options(fields, options)
    data = read_bytes(path)
    layout = find_layout(
        path, open_sheets(path, data, options.encoding), fields, options.sheet, options.columns
    )
    wanted = sorted({0, *(i for found in layout.candidates.values() for _, i in found)})
    others = [i for i in range(len(layout.headers)) if spare and i not in wanted]
    rows, content, cut_short = _load(layout, wanted, others)
    is_total = np.zeros(len(rows), bool)
    telling = [f.name for f in fields if (f.required or f.expected) and f.name in layout.candidates]
    for i in {0, *(layout.candidates[name][0][1] for name in telling)}:
        codes, distinct, _ = content[i]
        is_total |= np.array(
            [text[:1].isalpha() and bool(_TOTAL.fullmatch(text)) for text in distinct], bool
        )[codes]
    totals, rows = rows[is_total], rows[~is_total]
    content = {i: _kept(item, ~is_total) for i, item in content.items()}
    if not len(rows):
        raise InputError("has no rows under its header", path=layout.source, cure="Check that it is whole")

    columns: dict[str, list[Column]] = {}
    unsettled, left = {}, set(content) if spare else set()
    for wish in fields:
        try:
            chosen = _choose(wish, layout, content)
        except InputError as error:
            if not wish.on_demand:
                raise
            chosen, unsettled[wish.name] = [], error
        left -= set(chosen)
        for i in chosen:
            unit = _unit(wish, layout.headers[i], content[i][1], options)
            column = Column(wish.name, layout.headers[i], unit, layout.source, rows, *content[i], None)
            columns.setdefault(wish.name, []).append(column)
    _settle_decimals(columns, fields, layout, options.decimal)
    unused = {i: _spare_column(layout, i, rows, content[i]) for i in sorted(left) if any(content[i][1])}
    many = {i for i, column in unused.items() if i in cut_short or len(column.distinct) > _SPARE_DISTINCT}
    return Table(
        layout.source,
        hashlib.sha256(data).hexdigest(),
        layout.sheet.form,
        layout.headers,
        rows,
        columns,
        totals,
        layout.sheet.guess,
        [column for i, column in unused.items() if i not in many],
        [column for i, column in unused.items() if i in many],
        unsettled,
    )


def _check_options(fields: Sequence[Field], options: TableOptions) -> None:
    known = {wish.name: wish for wish in fields}
    for option, names in (("columns", options.columns), ("units", options.units)):
        if unknown := [name for name in names if name not in known]:
            raise InputError(
                f"{argument(option)} names {listing(unknown)}", cure=f"Use one of {listing(known, 40)}"
            )
    for name, unit in options.units.items():
        if all(factor(unit, to) is None for to in known[name].units):
            kinds = " or ".join(known[name].units)
            cure = f"Give one that converts to {kinds}" if kinds else "Leave it out: this column has no unit"
            raise InputError(f"{argument('units')} {name}: {quote(unit)} does not suit", cure=cure)
    if options.decimal not in (None, ".", ","):
        raise InputError(f"the decimal mark {quote(options.decimal)} is neither '.' nor ','")


_Content = tuple[np.ndarray, list[str], np.ndarray]  # as a `Column` has them: codes, distinct, exact


def _blocks(layout: Layout) -> Iterator[list[list[Any]]]:
    """The rows under the header, a few at a time, each at least as wide as it."""
    width, seen = len(layout.headers), 0
    rows = itertools.islice(layout.sheet.rows(), layout.last_row, None)
    while block := list(itertools.islice(rows, _CHUNK_ROWS)):
        if set(map(len, block)) != {width}:
            for number, row in enumerate(block, layout.last_row + seen + 1):
                if layout.sheet.separator and any(map(cells.clean, row[width:])):
                    problem = f"has {len(row)} cells, but the header has {width}"
                    cure = f"Put quotation marks around any cell that holds a {layout.sheet.separator!r}"
                    raise InputError(problem, path=layout.source, row=number, cure=cure)
                row += [""] * (width - len(row))
        seen += len(block)
        yield block


def _load(
    layout: Layout, wanted: list[int], others: list[int]
) -> tuple[np.ndarray, dict[int, _Content], set[int]]:
    """The numbers of the rows, the columns, and those of `others` that were not read to their end.

    Empty rows are left out, and so is the header where a page break repeats it.
    """
    # Each column numbers its distinct cells as they first appear, so that equal cells are held once.
    numbering: dict[int, dict[Any, int]] = {
        i: defaultdict(itertools.count().__next__) for i in wanted + others
    }
    parts = {i: [np.empty(0, np.int32 if i in wanted else np.int16)] for i in numbering}
    reading = others
    for block in _blocks(layout):
        reading = [i for i in reading if len(numbering[i]) <= _SPARE_DISTINCT]
        for i in wanted + reading:
            found = map(numbering[i].__getitem__, map(operator.itemgetter(i), block))
            parts[i].append(np.fromiter(found, parts[i][0].dtype, len(block)))

    content: dict[int, _Content] = {}
    rows = layout.last_row + 1 + np.arange(sum(map(len, parts[wanted[0]])))
    filled, differs = np.zeros((2, len(rows)), bool)
    for i in wanted + others:
        codes = np.concatenate(parts.pop(i))
        if len(codes) < len(rows):
            codes = np.pad(codes, (0, len(rows) - len(codes)), constant_values=numbering[i][""])
        raw = list(numbering.pop(i))
        exact = np.full(len(raw), np.nan)
        if layout.sheet.separator is None:
            exact[:] = [cell if type(cell) in (float, int) else np.nan for cell in raw]
        content[i] = (codes, list(map(cells.clean, raw)), exact)
        if i in wanted:
            texts = np.array(content[i][1], dtype=object)
            # Look-ups that were copied down past the end of a table leave rows of nothing but #N/A.
            filled |= ((texts != "") & (texts != "#N/A"))[codes]
            differs |= ~np.logical_or.reduce([texts == line[i] for line in layout.header_lines])[codes]
    keep = filled & differs
    return rows[keep], {i: _kept(item, keep) for i, item in content.items()}, set(others) - set(reading)


def _spare_column(layout: Layout, i: int, rows: np.ndarray, content: _Content) -> Column:
    """A column that was not taken. Its header is one that `TableOptions.columns` accepts for it."""
    header = layout.headers[i]
    name = header if header and layout.headers.count(header) == 1 else f"#{i + 1}"
    decimal = "," if cells.decimal_marks(content[1][:_SPARE_DISTINCT]) == {","} else "."
    return Column("", name, parse_header(header).unit, layout.source, rows, *content, decimal)


def _kept(content: _Content, keep: np.ndarray) -> _Content:
    codes, distinct, exact = content
    if keep.all():
        return content
    kept, used = pd.factorize(codes[keep])
    return kept.astype(codes.dtype), [distinct[i] for i in used], exact[used]


def _choose(wish: Field, layout: Layout, content: dict[int, _Content]) -> list[int]:
    """The best of a field's candidates that holds anything."""
    found = layout.candidates.get(wish.name, [])
    filled = [(rank, i) for rank, i in found if not all(map(cells.is_blank, content[i][1]))]
    if wish.several:
        return [i for _, i in filled]
    # An empty column still stands in the way of a doubtful one.
    filled = [(rank, i) for rank, i in filled if rank[0] == found[0][0][0]]
    if not filled:
        return [found[0][1]] if wish.required else []
    best, *rivals = [i for rank, i in filled if rank == filled[0][0]]
    rivals = [i for i in rivals if not _same_quantity(layout, content, best, i)]
    if rivals:
        names = [layout.headers[i] for i in (best, *rivals)]
        # Two are shown, so that neither passes for advice.
        choices = [
            f"#{i + 1}" if names.count(layout.headers[i]) > 1 else layout.headers[i]
            for i in (best, rivals[0])
        ]
        options = [column_argument(wish.name, choice) for choice in choices]
        cure = f"Choose one, as in {' or '.join(options)}"
        raise InputError(
            f"the columns {listing(names)} could each be the {wish.name}", path=layout.source, cure=cure
        )
    return [best]


def _same_quantity(layout: Layout, content: dict[int, _Content], i: int, j: int) -> bool:
    """Whether two columns say the same, in one unit or in two."""
    units = [parse_header(layout.headers[k]).unit for k in (i, j)]
    if units[0] == units[1] or not (units[0] and units[1]):
        return content[i][1] == content[j][1] and np.array_equal(content[i][0], content[j][0])
    first, second = (
        Column("", "", unit, layout.source, np.arange(len(content[k][0])), *content[k], ".")
        for unit, k in zip(units, (i, j), strict=True)
    )
    for decimal in ".,":
        a, b = (replace(column, decimal=decimal).parse(units[0])[0] for column in (first, second))
        if np.array_equal(np.isnan(a), np.isnan(b)) and np.nansum(np.abs(a - b)) <= 0.05 * np.nansum(
            np.abs(a)
        ):
            return True  # to within the rounding of either
    return False


def _unit(wish: Field, header: str, distinct: list[str], options: TableOptions) -> str | None:
    if wish.name in options.units:
        return known_unit(options.units[wish.name]) or options.units[wish.name]
    parsed = parse_header(header)
    if not wish.units:
        return parsed.unit if wish.numeric else None
    if parsed.unit:
        return parsed.unit
    if parsed.note and any(factor(parsed.note, to) is not None for to in wish.units):
        return parsed.note
    written = set()
    for text in itertools.islice(itertools.filterfalse(cells.is_blank, distinct), 1000):
        try:
            written.add(known_unit(cells.parse_number(text, ".")[1] or ""))
        except ValueError:
            continue
    return written.pop() if len(written) == 1 else None


def _settle_decimals(
    columns: dict[str, list[Column]], fields: Sequence[Field], layout: Layout, stated: str | None
) -> None:
    """Give each column the decimal mark that its own numbers prove, or else the table's."""
    own = {
        wish.name: cells.decimal_marks(itertools.compress(column.distinct, np.isnan(column.exact)))
        for wish in fields
        if wish.units or wish.numeric
        for column in columns.get(wish.name, [])[:1]
    }
    shared = set().union(*own.values())
    for name, group in columns.items():
        marks = own.get(name) or shared
        # Semicolons are what a spreadsheet writes where the comma is the decimal mark, so they leave doubt.
        if not marks and layout.sheet.separator != ";" and not any("," in text for text in group[0].distinct):
            marks = {"."}
        decimal = stated or (next(iter(marks)) if len(marks) == 1 else None)
        columns[name] = [replace(column, decimal=decimal) for column in group]
