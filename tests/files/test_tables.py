import csv
import io

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxrel.files import limits
from jaxrel.files.errors import InputError
from jaxrel.files.settings import read_toml
from jaxrel.files.tables import TableOptions, read_table
from jaxrel.files.tables.cells import AmbiguousNumber, parse_number
from jaxrel.files.tables.headers import Field

FIELDS = [
    Field("name", required=True),
    Field("size", units=("mm",), required=True),
    Field("share", units=("%",)),
    Field("note"),
]
ROWS = [
    ["name", "size\n[in]", "share [%]", "note"],
    ["4160.01", "1234.5", "35", "31° Müller, east"],
    ["30.0", "0.344", "7.5", ""],
    ["A-17", "1.025", "100", 'a "quoted" word'],
]


def text(rows=ROWS, **dialect):
    buffer = io.StringIO()
    csv.writer(buffer, **dialect).writerows(rows)
    return buffer.getvalue()


def each(change):
    return [[change(cell) for cell in row] for row in ROWS]


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.csv"
        if isinstance(content, openpyxl.Workbook):
            content.save(path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, FIELDS, TableOptions(**options))

    return read


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return book


FORMS = {
    "plain": text(),
    **{name: text().encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "stray byte": text([*ROWS[:1], *[[*row, ""] for row in ROWS[1:]]]).encode().replace(b"word", b"\xe9"),
    "tabs": text(delimiter="\t"),
    "bars": text(delimiter="|"),
    "mac line ends": text(lineterminator="\r", quoting=csv.QUOTE_ALL),
    "decimal commas": text(each(lambda c: c.replace(".", ",")), delimiter=";"),
    "quoted decimal commas": text(each(lambda c: c.replace(".", ","))),
    "thousands": text().replace("1234.5", '"1,234.5"'),
    "thousands points": text(each(lambda c: c.replace(".", ",").replace("1234", "1.234")), delimiter=";"),
    "padded": text(each(lambda c: f" {c}\xa0 ")),
    "capitals": text([[cell.upper() for cell in ROWS[0]], *ROWS[1:]]),
    "titles": "sep=;\nName, size and share; a report\n\n" + text(delimiter=";"),
    "empty rows": text([ROWS[0], [], ROWS[1], [""] * 4, *ROWS[2:], []]),
    "repeated header": text([*ROWS[:2], ROWS[0], *ROWS[2:]]),
    "row of units": text([["name", "size", "share", "note"], ["-", "(in)", "%", ""], *ROWS[1:]]),
    "units in cells": text(
        [["name", "size", "share", "note"], *[[a, f"{b} in", f"{c}%", d] for a, b, c, d in ROWS[1:]]]
    ),
    "totals": text([*ROWS, ["Total", "1235.869", "142.5", ""]]),
    "workbook": workbook(Cover=[["A report"]], List=[[], *[["", *row] for row in ROWS]]),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_table(read, form):
    table = read(FORMS[form])
    assert table["name"].labels().tolist() == ["4160.01", "30", "A-17"]
    np.testing.assert_allclose(table["size"].numbers("mm"), np.array([1234.5, 0.344, 1.025]) * 25.4)
    np.testing.assert_allclose(table["share"].numbers("%"), [35, 7.5, 100])
    assert table["note"].text()[0] == "31° Müller, east"


def test_rows_are_numbered_as_in_a_spreadsheet(read):
    assert read(FORMS["empty rows"]).rows.tolist() == [3, 5, 6]
    assert read(FORMS["workbook"]).rows.tolist() == [3, 4, 5]


def test_another_script_in_a_legacy_code_page(read):
    words = "Коррозия на внешней поверхности трубы около сварного шва"
    content = text([ROWS[0], ["1", "2", "3", words]]).encode("cp1251")
    assert read(content)["note"].text()[0] == read(content, encoding="cp1251")["note"].text()[0] == words


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp932", ["管1", "継手2"]),
        ("cp932", ["ポンプ場", "第一区"]),
        ("gbk", ["北京路", "上海路"]),
        ("cp1251", ["Участок 1", "Северный"]),
        ("cp1252", ["Größe", "Ø 1½” ±2°"]),
    ],
)
def test_short_names_in_a_legacy_code_page(read, encoding, names):
    content = text([ROWS[0], *([name, "1", "", ""] for name in names)]).encode(encoding)
    assert read(content)["name"].labels().tolist() == names


def test_a_guessed_code_page_is_never_silent(read):
    content = text([ROWS[0], ["焊缝1", "1", "", ""]]).encode("gbk")  # valid Korean too
    guessed, stated = read(content), read(content, encoding="gbk")
    (doubt,) = guessed.doubts()
    assert guessed["name"].labels()[0] in doubt and "--encoding" in doubt
    assert (stated["name"].labels()[0], stated.doubts()) == ("焊缝1", [])
    assert read(text()).doubts() == []


def test_percent_formatted_cells_are_read_as_shown(read):
    book = workbook(List=[ROWS[0], ["a", 1.025, 0.35], ["b", 2, 0.075], ["c", 3, 40], ["d", 3, 0.5]])
    for cell, form in (("C2", "0%"), ("C3", "0.0%"), ("C4", '0"%"')):
        book["List"][cell].number_format = form
    table = read(book)
    np.testing.assert_allclose(table["share"].numbers("%"), [35, 7.5, 40, 0.5])
    assert table["size"].numbers("in")[0] == 1.025


def test_a_number_that_reads_two_ways_needs_the_option(read):
    content = "name;size [mm]\na;1,025\nb;7\n"
    with pytest.raises(InputError, match=r"row 2, column 'size \[mm\]'.*--decimal"):
        read(content)["size"].numbers("mm")
    assert read(content, decimal=",")["size"].numbers("mm")[0] == 1.025
    assert read(content, decimal=".")["size"].numbers("mm")[0] == 1025
    assert read("name;size [mm];share [%]\na;1,025;3,5\n")["size"].numbers("mm")[0] == 1.025


@given(st.integers(-(10**9), 10**9), st.integers(0, 5), st.sampled_from(["", ",", " ", "'"]), st.booleans())
def test_numbers_round_trip_in_both_conventions(digits, places, group, comma):
    value = digits / 10**places
    written = f"{value:,.{places}f}".replace(",", group)
    written = written.translate(str.maketrans(".,", ",.")) if comma else written
    assert parse_number(written, "," if comma else ".") == (value, None)


@pytest.mark.parametrize("cell", ["1.2.3", "12,34,5", "inf", "1e999", "<10", "1_000", "10-20", "5 psi"])
def test_what_is_not_a_number_is_named(read, cell):
    with pytest.raises(InputError, match=r"row 3, column 'size.*not a number") as caught:
        read(text([ROWS[0], ROWS[1], ["b", cell]]))["size"].numbers("mm")
    assert not isinstance(caught.value, AmbiguousNumber)


def test_two_sheets_need_the_option(read):
    book = workbook(Old=ROWS[:2], New=ROWS)
    with pytest.raises(InputError, match=r"'Old', 'New'.*--sheet"):
        read(book)
    assert len(read(book, sheet="new")) == 3
    with pytest.raises(InputError, match="no sheet 'Other'"):
        read(book, sheet="Other")


def test_two_columns_must_agree_or_be_chosen(read):
    assert read("name,size [in],size [mm]\na,1.5,38\n")["size"].unit == "in"
    content = "name,size [ft],size [in]\na,40,1.5\n"
    with pytest.raises(InputError, match="--column"):
        read(content)
    assert read(content, columns={"size": "SIZE [in]"})["size"].numbers("in")[0] == 1.5
    assert read(content, columns={"size": "#2"})["size"].numbers("ft")[0] == 40


def test_options_map_unknown_headers_and_units(read):
    table = read("Naam,Maat\na,2\n", columns={"name": "naam", "size": "Maat"}, units={"size": "cm"})
    assert table["size"].numbers("mm")[0] == 20


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (b"name,size [mm]\n", "no rows"),
        (b"name,weight\na,1\n", "recognised as 'size'.*--column"),
        (b"name,size [mm]\na,1,5\n", "row 2: has 3 cells"),
        (b'name,size [mm],share,note\na,1,2,"open\n1,1,2,3\n2,1,2,3\n', "row 2: a quotation mark"),
        (b'name,size [mm],note\na,1,"open\nb,1,x\nc,1,y\n', "row 2: a quotation mark"),
        (bytes(range(256)) * 4, "neither text nor a workbook"),
        (b"PK\x03\x04 cut off", "damaged"),
        (text().encode("utf-16")[:-1], "not valid utf-16"),
    ],
)
def test_a_broken_file_is_refused_with_its_cause(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(content)


@pytest.mark.parametrize(
    ("limit", "form"),
    [
        ("MAX_ROWS", "plain"),
        ("MAX_COLUMNS", "plain"),
        ("MAX_TEXT_BYTES", "plain"),
        ("MAX_WORKBOOK_BYTES", "workbook"),
        ("MAX_UNPACKED_BYTES", "workbook"),
        ("MAX_SHEET_CELLS", "workbook"),
    ],
)
def test_limits(read, monkeypatch, limit, form):
    monkeypatch.setattr(limits, limit, 2)
    with pytest.raises(InputError, match="limit"):
        read(FORMS[form])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_settings_in_any_encoding(tmp_path, encoding):
    (tmp_path / "a.toml").write_bytes("# 5 µm\r\n[depth]\r\nstd =\xa04.5\r\n".encode(encoding))
    assert read_toml(tmp_path / "a.toml") == {"depth": {"std": 4.5}}


@pytest.mark.parametrize(("encoding", "words"), [("cp1251", "Труба"), ("gbk", "管道"), ("cp932", "継手")])
def test_settings_keep_no_text_from_a_guessed_code_page(tmp_path, encoding, words):
    path = tmp_path / "a.toml"
    path.write_bytes(f'title = "A"  # {words}'.encode(encoding))
    assert read_toml(path) == {"title": "A"}
    path.write_bytes(f'title = "{words}"'.encode(encoding))
    with pytest.raises(InputError, match="UTF-8"):
        read_toml(path)
