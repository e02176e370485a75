import csv
import json
import os
import signal

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxrel.files.errors import InputError
from jaxrel.files.outputs import check_folder, output_folder, write_csv, write_workbook
from jaxrel.files.record import read_record, write_record
from jaxrel.files.tables import read_table
from jaxrel.files.tables.headers import Field

FORMULAS = ["=1+1", "+cmd|x", "-2+3", "@SUM(A1)", "'=quoted", '=HYPERLINK("x","y")', "{=A1}", "mailto:x"]


def content(folder):
    return {str(p.relative_to(folder)): p.is_dir() or p.read_text() for p in folder.rglob("*")}


@pytest.fixture
def earlier(tmp_path):
    for name in ("a", "b", "plan", "mine"):
        (tmp_path / name).write_text("old")
    return tmp_path


def write_new(folder, then=lambda: None, **options):
    with output_folder(folder, **options) as stage:
        for name in ("a", "aa", "b"):
            (stage / name).write_text("new")
        then()


def interrupt():
    raise KeyboardInterrupt


def test_only_the_written_files_are_replaced(earlier):
    write_new(earlier, supersede=["plan", "absent"])
    new = dict.fromkeys(("a", "aa", "b"), "new")
    assert content(earlier) == new | {
        "mine": "old",
        "superseded": True,
        os.path.join("superseded", "plan"): "old",
    }


@pytest.mark.parametrize("folder", [".", "fresh"])
def test_an_interrupted_run_changes_nothing(earlier, folder):
    before = content(earlier)
    with pytest.raises(KeyboardInterrupt):
        write_new(earlier / folder, interrupt, supersede=["plan"])
    assert content(earlier) == before


def test_a_locked_file_undoes_the_others(earlier, monkeypatch):
    before, replace = content(earlier), os.replace

    def locked(source, target):
        if target == earlier / "b":
            raise PermissionError(13, "Permission denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", locked)
    with pytest.raises(InputError, match="earlier results were kept"):
        write_new(earlier)
    assert content(earlier) == before


def test_an_interrupt_during_the_swap_waits_for_its_end(earlier, monkeypatch):
    replace = os.replace
    monkeypatch.setattr(os, "replace", lambda *paths: (replace(*paths), signal.raise_signal(signal.SIGINT)))
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            write_new(earlier)
    finally:
        signal.signal(signal.SIGINT, before)
    assert content(earlier) == {"a": "new", "aa": "new", "b": "new", "plan": "old", "mine": "old"}


def test_folders_that_would_lose_something_are_refused(earlier):
    with pytest.raises(InputError, match="not a folder"):
        check_folder(earlier / "a" / "deeper")
    with pytest.raises(InputError, match="is an input"):
        check_folder(earlier, ["a"], [earlier / "a"])


def test_csv_text_is_no_formula_and_reads_back(tmp_path):
    write_csv(tmp_path / "t.csv", {"joint": FORMULAS, "x": np.full(len(FORMULAS), -1.5)})
    rows = list(csv.reader((tmp_path / "t.csv").read_text().splitlines()))[1:]
    assert all(row[0][0] not in "=+-@" and row[1] == "-1.5" for row in rows)
    assert read_table(tmp_path / "t.csv", [Field("joint")])["joint"].labels().tolist() == FORMULAS


@given(
    st.lists(st.tuples(st.text('ab ,;"\n\té'), st.floats(allow_infinity=False), st.booleans()), min_size=1)
)
def test_csv_round_trips(tmp_path_factory, rows):
    path = tmp_path_factory.getbasetemp() / "round.csv"
    texts, numbers, flags = map(list, zip(*rows, strict=True))
    write_csv(path, {"text": texts, "number": np.array(numbers), "flag": np.array(flags)})
    with path.open(encoding="utf-8", newline="") as file:
        back = list(csv.DictReader(file))
    assert [row["text"] for row in back] == texts
    assert [row["flag"] == "true" for row in back] == flags
    np.testing.assert_allclose([float(row["number"] or "nan") for row in back], numbers, rtol=1e-11)


def test_workbook_text_is_no_formula_or_link(tmp_path):
    write_workbook(tmp_path / "t.xlsx", {"digs": {"=joint": FORMULAS, "x": np.arange(len(FORMULAS))}})
    texts, numbers = openpyxl.load_workbook(tmp_path / "t.xlsx")["digs"].columns
    assert [(c.value, c.data_type, c.hyperlink) for c in texts] == [
        (f, "s", None) for f in ["=joint", *FORMULAS]
    ]
    assert [c.value for c in numbers[1:]] == list(range(len(FORMULAS)))


def test_the_record_is_strict_json_and_a_newer_one_is_refused(tmp_path):
    assert read_record(tmp_path) is None
    write_record(tmp_path, {"format_version": 1, "values": np.array([1.0, np.inf])})
    assert read_record(tmp_path)["values"] == [1.0, None]
    for record, cause in (({"format_version": 2}, "Upgrade"), ([], "damaged")):
        (tmp_path / "run.json").write_text(json.dumps(record))
        with pytest.raises(InputError, match=cause):
            read_record(tmp_path)
