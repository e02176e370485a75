import json
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
from markupsafe import Markup

from jaxrel.cli import main
from jaxrel.files.outputs import write_csv
from jaxrel.files.record import write_record
from jaxrel.report import plan_figures
from jaxrel.workflows import result_folder
from jaxrel.workflows.result_folder import write_report
from tests.pipelines.planning.cases import brute_force_front, rising_problem

FLAGS = "--dig-cost 125000 --mobilisation 200000 --discount 0.05 --max-leak 1e-2 --max-burst 1e-4"
HOSTILE = "=1+1<script>alert(1)</script>"
# A is due in year 1 for burst, B in year 2 for leak, the third is immediate, and D is safe.
JOINTS = {
    "joint": [name for name in ("A", "B", HOSTILE, "D") for _ in range(3)],
    "year": [1, 2, 3] * 4,
    "annual_leak": [0, 0, 0, 1e-4, 1e-3, 2e-2, 0, 0, 0, 0, 0, 1e-6],
    "annual_burst": [1e-5, 3e-4, 1e-5, 0, 0, 0, 0, 0, 0, 0, 0, 1e-7],
    "immediate": [False] * 6 + [True] * 3 + [False] * 3,
}
FEATURES = {
    "row": [2, 3, 4, 5, 6, 7],
    "joint": ["A", "A", "A", "B", "B", HOSTILE],
    "distance_m": [1.0, 2.0, 3.0, 14.0, 15.0, 27.0],
    "clock": ["1:00", "2:00", "3:00", "4:00", "5:00", ""],
    "depth_pct": [50, 30, 70, 60, 20, 85],
    "length_mm": [10, 300, 400, 10, 500, 20],
    "erf": [0.8, 0.9, 1.2, 0.8, 0.9, 0.9],
    "repaired": [False, False, True, False, False, False],
}


@pytest.fixture
def folder(tmp_path):
    write_csv(tmp_path / "joints.csv", JOINTS)
    return tmp_path


@pytest.fixture
def no_figures(monkeypatch):
    """Drawing takes most of a small run's time."""
    monkeypatch.setattr(plan_figures, "embed", lambda figure, description: description)


def run(folder, more="", out=None):
    return main(["plan", str(folder / "joints.csv"), "--out", str(out or folder), *f"{FLAGS} {more}".split()])


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def fake_assessment(folder):
    write_csv(folder / "features.csv", FEATURES)
    write_record(folder, {"format_version": 1, "command": "assess", "seed": 7, "assumptions": {"a": 1}})
    part = Markup("<!-- part assessment --><p>Its findings</p><!-- end assessment -->")
    write_report(folder, "Assessment", [part])


def test_the_dig_sheet_points_at_the_feature_that_calls_for_the_dig(folder):
    write_csv(folder / "features.csv", FEATURES)
    assert run(folder) == 0
    assert (folder / "plan.csv").read_text() == f"joint,year\n'{HOSTILE},0\nA,0\nB,0\n"
    book = openpyxl.load_workbook(folder / "dig_sheet.xlsx")
    header, first, *rows = book["Digs"].values
    assert header[:5] == ("joint", "distance_m", "clock", "year", "reason")
    assert [row[:2] for row in rows] == [("A", 2), ("B", 14)]
    assert first[:5] == (HOSTILE, 27, "", 0, "Immediate condition")
    assert [row[2] for row in rows] == ["2:00", "4:00"]
    assert "year 2: burst 3.0e-4" in rows[0][4] and "to save a mobilisation" in rows[0][4]
    assert "year 3: leak 2.0e-2" in rows[1][4]
    assert book["Digs"]["A2"].data_type == "s"
    assert [row[2] for row in book["Features"].values] == ["row", 2, 3, 5, 6, 7]

    page = (folder / "report.html").read_text()
    assert "<script" not in page and "&lt;script&gt;" in page
    assert page.index("Dig 3 of 4 joints") < page.index("<h2") and "575,000" in page
    assert [link[:22] for link in re.findall(r'src="([^"]*)', page)] == ["data:image/png;base64,"] * 3
    assert all(word in page for word in ("Cracks", "Dents", "New defects"))


def test_the_front_equals_brute_force_and_its_rows_give_their_plans(tmp_path, no_figures):
    problem = rising_problem(5, 3, seed=3, budget=[4.5e5, 3e5])
    table = {"joint": np.repeat(list("ABCDE"), 4), "year": np.tile(range(4), 5)}
    table |= {name: getattr(problem.risks, name).ravel() for name in ("annual_leak", "annual_burst")}
    pd.DataFrame(table).to_csv(tmp_path / "joints.csv", index=False)
    assert run(tmp_path, "--budget 4.5e5,3e5") == 0
    front = pd.read_csv(tmp_path / "front.csv")
    expected = np.array(brute_force_front(problem), float)
    np.testing.assert_allclose(front[["cost", "max_leak", "max_burst"]], expected, rtol=1e-11)

    cost, leak, burst = (tmp_path / "front.csv").read_text().splitlines()[4].split(",")[:3]
    assert run(tmp_path, f"--budget 4.5e5,3e5 --max-leak {leak} --max-burst {burst}") == 0
    result = json.loads((tmp_path / "run.json").read_text())["result"]
    assert (result["max_leak"], result["max_burst"]) == (float(leak), float(burst))
    assert result["cost"] == pytest.approx(float(cost))


def test_planning_twice_loses_nothing_of_the_assessment(folder, no_figures):
    fake_assessment(folder)
    before = contents(folder)
    assert run(folder, "--nsga2 random --population 20 --generations 3") == 0
    assert (folder / "front_nsga2.csv").exists()
    assert run(folder, "--mobilisation 0") == 0
    after = contents(folder)
    assert "front_nsga2.csv" not in after
    assert all(after[name] == before[name] for name in ("joints.csv", "features.csv"))
    record = json.loads(after["run.json"])
    assert record.pop("plan")["result"]["digs_by_year"] == [1, 1, 1]
    assert record == json.loads(before["run.json"])
    assert after["report.html"].count(b"findings") == after["report.html"].count(b'id="plan"') == 1


def test_another_folder_gets_the_assessment_only_if_the_plan_is_made_from_it(folder, no_figures, capsys):
    fake_assessment(folder)
    assert run(folder, out=folder / "other") == 0
    assert "findings" in (folder / "other/report.html").read_text()
    write_csv(folder / "other/joints.csv", JOINTS | {"immediate": [False] * 12})
    assert run(folder / "other") == 0
    assert "findings" not in (folder / "other/report.html").read_text()
    assert run(folder / "other", out=folder) == 0
    assert "differs from the assessment" in capsys.readouterr().out


def test_a_failure_while_writing_leaves_the_folder_as_it_was(folder, no_figures, monkeypatch):
    assert run(folder) == 0
    before = contents(folder)

    def full_disk(*_):
        raise OSError("no space left")

    monkeypatch.setattr(result_folder, "write_record", full_disk)
    assert run(folder, "--mobilisation 0") == 1
    assert contents(folder) == before


def test_budgets_that_push_digs_into_year_zero_are_pointed_out(folder, no_figures, capsys):
    assert run(folder, "--budget 0,none") == 0
    assert "moves 1 dig to year 0" in capsys.readouterr().out
    assert "no cap in year 0; 0 in year 1; no cap in year 2" in (folder / "report.html").read_text()


def test_nothing_to_dig_still_gives_every_file(tmp_path, capsys):
    (tmp_path / "joints.csv").write_text("joint,year,annual_leak,annual_burst\nA,1,0,0\n")
    assert run(tmp_path) == 0
    assert "No dig is needed" in capsys.readouterr().out
    assert (tmp_path / "plan.csv").read_text() == "joint,year\n"
    assert pd.read_csv(tmp_path / "front.csv").iloc[:, :3].values.tolist() == [[0, 0, 0]]


def test_unknown_and_imprecise_joints_are_named(tmp_path, no_figures, capsys):
    rows = ["joint,year,annual_leak,annual_burst,status", "A,1,,,not a number", "B,1,0,1e-5,imprecise"]
    (tmp_path / "joints.csv").write_text("\n".join(rows))
    assert run(tmp_path) == 2
    assert run(tmp_path, "--dig-unknown") == 0
    assert (tmp_path / "plan.csv").read_text() == "joint,year\nA,0\n"
    for text in (capsys.readouterr().out, (tmp_path / "report.html").read_text()):
        assert "before that year: joint A." in text and "(imprecise): joint B." in text


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("--budget 0 --budget-now 325000", "year 1 lacks 309,523.81"),
        ("--budget-now 300000", "year 0 lacks 25,000.00"),
        ("--budget 1,2,3", "--budget has 3 amounts"),
        ("--budget 3,000", "thousands separators"),
        ("--budget 750,500", "pays for no dig"),
        ("--budget lots", "--budget 'lots'"),
        ("--budget -5", "--budget '-5'"),
        ("--budget nan", "--budget 'nan'"),
        ("--discount 5", "5 % as 0.05"),
        ("--dig-cost -1", "--dig-cost -1"),
        ("--mobilisation inf", "--mobilisation inf"),
        ("--max-burst 2", "--max-burst 2"),
        ("--max-leak nan", "--max-leak nan"),
    ],
)
def test_a_refusal_names_its_cause_and_writes_nothing(folder, capsys, more, message):
    assert run(folder, more) == 2
    assert message in capsys.readouterr().err
    assert list(contents(folder)) == ["joints.csv"]


@pytest.mark.parametrize(
    ("record", "message"),
    [({"format_version": 1, "command": "run"}, "would be lost"), ({"format_version": 99}, "version 99")],
)
def test_a_folder_of_other_results_is_refused(folder, capsys, record, message):
    write_record(folder, record)
    assert run(folder) == 2
    assert message in capsys.readouterr().err
