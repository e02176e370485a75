"""Spreadsheets' errors and per-cent cells, in every kind of file."""

import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxrel.files.errors import InputError
from jaxrel.files.inspection import ListOptions, read_inspection
from jaxrel.files.tables import workbook_marks
from jaxrel.files.tables.cells import is_error
from jaxrel.files.tables.workbooks import workbook_sheets
from tests.files import workbooks
from tests.files.reading import HEAD, LISTS, notes, read_sample


@pytest.fixture(scope="module", params=["xlsx", "xlsb", "xls", "ods"])
def book(request, tmp_path_factory):
    if request.param in ("xls", "ods"):
        return LISTS / f"formulas.{request.param}"
    path = tmp_path_factory.mktemp("books") / f"formulas.{request.param}"
    getattr(workbooks, f"write_{request.param}")(path, workbooks.formula_sheets())
    return path


def test_per_cent_cells_count_as_shown(book):
    features = read_inspection(book, ListOptions(sheet="sound", diameter_mm=610)).features
    assert (features.depth_pct.tolist(), features.wall_mm.tolist()) == ([35, 35], [8.74, 8.74])


@pytest.mark.parametrize("header", workbooks.FAULTS)
def test_an_error_is_refused_by_row_and_column(book, header):
    with pytest.raises(
        InputError, match=re.escape(f"row 3, column '{header}': '{workbooks.FAULTS[header]}'")
    ):
        read_inspection(book, ListOptions(sheet=workbooks.sheet_name(header), diameter_mm=610))


@pytest.mark.parametrize("name", ["pct.xls", "pct.ods"])
def test_per_cent_cells_from_other_writers(name):
    depth = read_sample(name).features.depth_pct
    assert (len(depth), depth.min(), depth.max()) == (19, 11, 39)


def test_an_error_is_not_filled_from_another_joint():
    with pytest.raises(InputError, match=r"row 4, column 'wall \[mm\]': '#REF!'"):
        read_inspection(LISTS / "error_cells.xlsx")
    with pytest.raises(InputError, match=r"row 4, column 'pressure \[MPa\]': '#DIV/0!'"):
        read_inspection(LISTS / "error_cells.xlsx", ListOptions(wall_mm=8.74))


def test_a_formula_without_its_result_is_no_blank(tmp_path):
    header, row, _ = workbooks.formula_sheets()["sound"]
    workbooks.write_uncalculated(tmp_path / "a.xlsx", [header, row, [*row[:-1], "=I2*2"]])
    with pytest.raises(InputError, match=r"row 3, column 'growth.*formula has no result.*save it"):
        read_inspection(tmp_path / "a.xlsx", ListOptions(diameter_mm=610, units={"depth": "fraction"}))


@given(
    st.lists(st.lists(st.sampled_from([1.5, "a", *workbooks.FORMULAS]), min_size=3, max_size=3), max_size=6)
)
def test_errors_keep_their_place_across_blocks(tmp_path_factory, rows):
    rows = [["a", "b", "c"], *rows]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(workbook_marks, "_BLOCK_BYTES", 300)
        for write in (workbooks.write_xlsx, workbooks.write_xlsb):
            write(path := tmp_path_factory.getbasetemp() / "errors", {"List": rows})
            ((_, found),) = workbook_sheets(path, path.read_bytes())
            assert list(found()) == rows


def test_errors_in_other_languages():
    errors = [
        "#NV",
        "#WERT!",
        "#BEZUG!",
        "#¡DIV/0!",
        "#¿NOMBRE?",
        "#ЗНАЧ!",
        "#Н/Д",
        "#N/D",
        "Err:502",
        "#####",
    ]
    assert all(map(is_error, errors))
    assert not any(map(is_error, ["#12", "#A", "#A-17", "", "E", "Erosion", "Dig #3!"]))


@pytest.mark.parametrize(("column", "weld"), [("wall", "2,12,,,Weld,#N/A"), ("joint", "#REF!,12,,,Weld,8")])
def test_an_error_on_a_weld_row_is_named_there(read, column, weld):
    with pytest.raises(InputError, match=f"row 3, column '{column}.*: '#"):
        read(f"{HEAD},event,wall [mm]", "1,0,,,Weld,8", weld, ",15,30,40,Metal loss,", wall_mm=None)


def test_errors_where_no_value_is_needed_do_no_harm(read):
    inspection = read(
        f"{HEAD},event,wall [mm],width [mm],Repaired",
        "1,0,#N/A,#N/A,Weld,8,#N/A,",
        "1,1,#N/A,#N/A,Ventil,#REF!,#N/A,",
        "1,2,30,40,Metal loss,,#VALUE!,#N/A",
        ",".join(["#N/A"] * 8),
        wall_mm=None,
    )
    assert (inspection.features.wall_mm.tolist(), inspection.details["repair_remark"][0]) == ([8], "")
    assert "error under 'width [mm]', which is not used: 1 (row 4)" in notes(inspection, warning=False)


def test_an_error_may_hide_the_depth_of_an_unknown_event_or_a_run(read):
    with pytest.raises(InputError, match=r"row 3.*'ANOM'"):
        read(f"{HEAD},event", "1,1,30,40,Metal loss", "1,2,#REF!,40,ANOM")
    with pytest.raises(InputError, match=r"row 3, column 'run': '#N/A'"):
        read(f"{HEAD},run", "1,1,30,40,2020", "1,2,30,40,#N/A")
