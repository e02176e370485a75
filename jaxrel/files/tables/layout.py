"""Find the table in a file: its sheet or separator, its header row, and the columns that may be wanted."""

import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from jaxrel.files import limits
from jaxrel.files.arguments import argument, column_argument
from jaxrel.files.errors import InputError, listing, quote
from jaxrel.files.tables.cells import clean
from jaxrel.files.tables.headers import Field, parse_header, rank, words_of
from jaxrel.files.tables.sheets import Sheet
from jaxrel.files.units import known_unit

_TITLE_ROWS = 100

_Candidates = dict[str, list[tuple[tuple[int, int, int], int]]]


@dataclass(frozen=True)
class Layout:
    """Where a table lies, and which of its columns may be which field."""

    source: str
    sheet: Sheet
    headers: list[str]
    header_lines: list[list[str]]
    """The header as written: its row, and the row of units under it if there is one."""
    last_row: int
    candidates: _Candidates
    """For each field, the rank and position of the columns that match it, the best first."""
    score: tuple[int, int, int]


def find_layout(
    path: Path, sheets: list[Sheet], fields: Sequence[Field], sheet: str | None, chosen: Mapping[str, str]
) -> Layout:
    """The one reading of the file that has every required field."""
    if sheet is not None:
        sheets = [_named_sheet(path, sheets, sheet)]
    layouts, errors = [], []
    for candidate in sheets:
        try:
            layouts.append(_best_header(path, candidate, fields, chosen))
        except InputError as error:
            if candidate.separator is None:
                raise
            errors.append(error)  # a wrong separator makes nonsense of quotation marks
    found = sorted(filter(None, layouts), key=lambda layout: layout.score, reverse=True)
    needed = [f.name for f in fields if f.required or chosen.get(f.name)]
    whole = [item for item in found if item.candidates and all(name in item.candidates for name in needed)]
    expected = [f.name for f in fields if f.expected and f.name not in chosen]
    whole = [item for item in whole if all(name in item.candidates for name in expected)] or whole
    if len(whole) > 1 and whole[0].sheet.name is not None:
        names = [item.sheet.name for item in whole]
        problem = f"the sheets {listing(s.name for s in sheets if s.name in names)} each hold such a table"
        raise InputError(problem, path=path, cure=f"Choose one, as in {argument('sheet', names[0])}")
    if whole:
        return whole[0]
    if errors:
        raise errors[0]
    if not found:
        raise InputError("is empty", path=path, cure="Check that it is the right file")
    absent = [f.name for f in fields if f.name in needed + expected and f.name not in found[0].candidates]
    raise _missing(found[0], absent or [fields[0].name], chosen)


def _named_sheet(path: Path, sheets: list[Sheet], name: str) -> Sheet:
    if sheets and sheets[0].name is None:
        cure = f"Leave out {argument('sheet')}"
        raise InputError("is not a workbook, so it has no sheets", path=path, cure=cure)
    for sheet in sheets:
        if str(sheet.name).strip().casefold() == str(name).strip().casefold():
            return sheet
    cure = f"Give {argument('sheet')} one of {listing((sheet.name for sheet in sheets), 30)}"
    raise InputError(f"has no sheet {quote(name)}", path=path, cure=cure)


def _missing(layout: Layout, names: list[str], chosen: Mapping[str, str]) -> InputError:
    present = f"The headers in row {layout.last_row} are {listing(filter(None, layout.headers), 50)}"
    for name in names:
        if chosen.get(name):
            problem = f"has no column {quote(chosen[name])}, which {argument('columns')} names for the {name}"
            return InputError(problem, path=layout.source, cure=present)
    cure = f"{present}. Name the right one with {column_argument(names[0])}"
    return InputError(f"no column was recognised as {listing(names)}", path=layout.source, cure=cure)


def _best_header(
    path: Path, sheet: Sheet, fields: Sequence[Field], chosen: Mapping[str, str]
) -> Layout | None:
    """The first of the top rows that names the most fields."""
    source = str(path) if sheet.name is None else f"{path}, sheet {quote(sheet.name)}"
    top = []
    for row in itertools.islice(sheet.rows(), _TITLE_ROWS + 1):
        if len(row) > limits.MAX_COLUMNS:
            problem = f"has more columns than the limit of {limits.MAX_COLUMNS:,}"
            raise InputError(problem, path=source, cure="Leave out the columns that are not needed")
        top.append([" ".join(clean(cell).split()) for cell in row])
    best, telling = None, [f.name for f in fields if f.required or f.expected]
    for number, row in enumerate(top[:_TITLE_ROWS], 1):
        if not any(row):
            continue
        named = sum(cell[:1].isalpha() for cell in row)
        if best and 2 * named < sum(map(bool, row)):
            continue  # mostly numbers
        headers, lines = row, [row]
        if number < len(top) and _is_unit_row(top[number]):
            units = (top[number] + [""] * len(row))[: len(row)]
            headers = [
                f"{h} [{u.strip('[]()')}]" if u.strip("[]()-") else h for h, u in zip(row, units, strict=True)
            ]
            lines = [row, units]
        candidates = _candidates(headers, fields, chosen)
        required = sum(name in candidates for name in telling)
        score = (required, len(candidates), named)
        if best is None or score > best.score:
            best = Layout(source, sheet, headers, lines, number + len(lines) - 1, candidates, score)
        elif required == len(telling) and score[:2] == best.score[:2] and required:
            break
    return best


def _is_unit_row(row: list[str]) -> bool:
    texts = [text for cell in row if (text := cell.strip("[]()- "))]
    units = sum(known_unit(text) is not None for text in texts)
    return units > 0 and 2 * units >= len(texts) and not any(text[0].isdigit() for text in texts)


def _candidates(headers: list[str], fields: Sequence[Field], chosen: Mapping[str, str]) -> _Candidates:
    found: _Candidates = {}
    for name, text in chosen.items():
        if text and (places := _places(headers, text)):
            found[name] = [((0, 0, 0), i) for i in places]
    taken = {i for matches in found.values() for _, i in matches}
    for i, header in enumerate(headers):
        if i in taken or not header:
            continue
        ranks = [(r, f.name) for f in fields if f.name not in chosen and (r := rank(f, header))]
        if ranks:  # a column is one thing: the field that it says best, or the earlier of two
            best, name = min(ranks, key=lambda item: item[0][0])
            found.setdefault(name, []).append((best, i))
    return {name: sorted(matches) for name, matches in found.items()}


def _places(headers: list[str], text: str) -> list[int]:
    """The columns that a user means by a header, with or without its unit, or by a position such as #3."""
    if re.fullmatch(r"#[1-9]\d*", text):
        return [int(text[1:]) - 1] if int(text[1:]) <= len(headers) else []
    squeeze = lambda header: "".join(header.split()).casefold()
    exact = [i for i, header in enumerate(headers) if squeeze(header) == squeeze(text)]
    return exact or [i for i, h in enumerate(headers) if h and parse_header(h).words == words_of(text)]
