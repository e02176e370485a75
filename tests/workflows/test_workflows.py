"""The workflows from Python, on synthetic lists. The tests of the commands cover the files in detail."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest

import jaxrel as rel
from jaxrel.cli import main
from jaxrel.pipelines import GRADES, Features, JointModel, assess_joints
from jaxrel.report import assessment_figures, plan_figures
from jaxrel.workflows import assess_list, plan_digs, run_study
from tests.files.reading import HEAD
from tests.pipelines.buried.cases import EXAMPLES

LIST = (f"{HEAD},event", "10,3,35,60,Metal loss", "20,15,85,40,Metal loss", "20,15.06,30,20,Metal loss")
PIPE = {"diameter_mm": 610.0, "wall_mm": 8.0, "grade": "X65", "pressure_mpa": 7.0}
QUICK = {"years": 2}
LIMITS = {"dig_cost": 100.0, "max_leak": 1e-2, "max_burst": 1e-4}
# A passes the burst limit in year 2, so it is dug by year 1. B passes the leak limit in year 3. C passes neither.
JOINTS = {
    "joint": list("AAABBBCCC"),
    "year": [1, 2, 3] * 3,
    "annual_leak": [0, 0, 0, 1e-4, 1e-3, 3e-2, 0, 0, 0],
    "annual_burst": [1e-5, 1e-3, 1e-2, 0, 0, 0, 1e-7, 1e-6, 1e-5],
}
STUDY = """
format_version = 1
kind = "buried-pipe"
years = [0, 50]
model.modes = ["deflection"]
analysis = { method = "monte-carlo", n = 2000, sensitivities = false }

[inputs]
diameter = "1.21 m"
wall = { mean = "21 mm", cov = "1 %" }
pipe_modulus = "213.74 GPa"
cover = "3.75 m"
soil_weight = "18 kN/m3"
soil_modulus = { distribution = "lognormal", mean = "2 MPa", cov = "20 %" }
live_pressure = "80 kPa"
deflection_coefficient = 0.11
corrosion_k = { mean = "2 mm", cov = "10 %" }
corrosion_n = 0.3
"""


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    """An empty working folder with the inputs, and reports without figures."""
    monkeypatch.chdir(tmp_path)
    for module in (assessment_figures, plan_figures):
        monkeypatch.setattr(module, "embed", lambda figure, description: description)
    (tmp_path / "list.csv").write_text("\n".join(LIST))
    pd.DataFrame(JOINTS).to_csv(tmp_path / "joints.csv", index=False)
    return tmp_path


def contents(folder):
    """A workbook holds the time at which it was written."""
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.suffix != ".xlsx"}


def test_an_assessment_is_that_of_the_same_features_given_as_arrays(here, capsys):
    results = assess_list("list.csv", **PIPE, **QUICK, seed=3, growth_mm_per_year=0.4)
    pipe = {"diameter_mm": 610.0, "wall_mm": 8.0, "smys_mpa": GRADES["X65"].smys, "pressure_mpa": 7.0}
    features = Features(joint=["10", "20", "20"], depth_pct=[35, 85, 30], length_mm=[60, 40, 20], **pipe)
    expected = assess_joints(features, JointModel(depth_growth={"mean": 0.4}), **QUICK, seed=3)
    assert expected.p_leak[1, -1] > 0.1 and np.array_equal(results.joints.p_leak, expected.p_leak)
    assert results.distance_m.tolist() == [3, 15]
    assert str(results).startswith("1 joint needs immediate repair")
    assert results.tables["features.csv"]["immediate"].tolist() == [False, True, False]
    assert (results.files, capsys.readouterr()) == ([], ("", ""))
    assert {path.name for path in here.iterdir()} == {"list.csv", "joints.csv"}


def test_the_files_are_those_of_the_commands(here):
    assessed = assess_list("list.csv", "python", **PIPE, **QUICK, cluster=6)
    planned = plan_digs("python", "python", **LIMITS, discount=0.05)
    pipe = "--diameter 610mm --wall 8mm --grade X65 --pressure 7MPa --cluster 6"
    limits = "--dig-cost 100 --max-leak 1e-2 --max-burst 1e-4 --discount 0.05"
    assert main(f"assess list.csv --out command --years 2 {pipe}".split()) == 0
    assert main(f"plan command --out command {limits}".split()) == 0
    ours, theirs = contents(here / "python"), contents(here / "command")
    assert ours.keys() == theirs.keys()
    assert all(ours[name] == theirs[name] for name in ours if name.endswith(".csv"))
    assert {path.resolve() for path in assessed.files + planned.files} == set((here / "python").iterdir())
    for name, table in (assessed.tables | planned.tables).items():
        written = pd.read_csv(here / "python" / name)
        assert list(written) == list(table)
        numbers = table.select_dtypes("number").columns
        assert np.allclose(written[numbers].astype(float), table[numbers], rtol=1e-11, atol=0, equal_nan=True)


def test_a_new_assessment_moves_the_plan_aside(here):
    assess_list("list.csv", "out", **PIPE, **QUICK)
    plan_digs("out", "out", **LIMITS)
    moved = assess_list("list.csv", "out", **PIPE, **QUICK).superseded
    assert {path.name for path in moved} == {"plan.csv", "front.csv", "dig_sheet.csv", "dig_sheet.xlsx"}
    assert all(path.is_file() and path.parent.name == "superseded" for path in moved)


def test_an_input_with_the_name_of_a_plans_file_stays(here):
    digs = "reported [%],field [%]\n20,24\n30,37\n40,45\n50,53\n90,96"
    (here / "out").mkdir()
    (here / "out" / "plan.csv").write_text(digs)
    results = assess_list("list.csv", "out", **PIPE, **QUICK, calibration="out/plan.csv")
    assert (results.superseded, (here / "out" / "plan.csv").read_text()) == ([], digs)
    assert "undercalls by 5.0 %" in " ".join(results.notes)


def test_a_doubt_about_the_list_warns_the_caller_after_the_results_are_written(here):
    (here / "list.csv").write_text("\n".join([*LIST, "30,27,40,20,Crack"]))
    with pytest.warns(rel.ReliabilityWarning, match="not metal loss.*row 5") as caught:
        results = assess_list("list.csv", **PIPE, **QUICK)
    assert [warning.filename for warning in caught] == [__file__]
    assert f"Caution: {results.cautions[0]}" in str(results)
    with warnings.catch_warnings(action="error"), pytest.raises(rel.ReliabilityWarning):
        assess_list("list.csv", "out", **PIPE, **QUICK)
    with pytest.warns(rel.ReliabilityWarning, match="From the assessment: Rows that give a depth"):
        plan_digs("out", **LIMITS)


def test_the_model_may_be_an_object_or_a_file(here):
    (here / "model.toml").write_text("wall.cov = 0.05")
    for model in ("model.toml", JointModel(wall={"cov": 0.05})):
        used = assess_list("list.csv", **PIPE, **QUICK, model=model, growth_mm_per_year=0.3).model
        assert (used.wall.cov, used.depth_growth.mean) == (0.05, 0.3)


def test_a_run_may_be_given_as_a_number(here):
    (here / "list.csv").write_text(f"{HEAD},run\n1,1,75,10,2015\n1,1,85,10,2022")
    assert assess_list("list.csv", **PIPE, **QUICK, run=2022).features.depth_pct.tolist() == [85]


def test_progress_counts_the_features_and_a_checkpoint_waits_for_the_files(here):
    marks, options = [], PIPE | QUICK | {"checkpoint": "saved"}
    assess_list("list.csv", **options, progress=lambda *mark: marks.append(mark))
    assert marks[-1] == (3, 3) and (here / "saved").exists()
    assess_list("list.csv", "out", **options, progress=True)
    assert not (here / "saved").exists()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"years": 200}, "years=200 is not from 0"),
        ({"years": 2.5}, "years=2.5 is not a whole number"),
        ({"method": "exact"}, "method='exact' is unknown"),
        ({"seed": -1}, "seed=-1 is not from 0"),
        ({"samples": 0}, "samples=0 is not a whole number above 0"),
        ({"target_cov": 2}, "target_cov=2 is not between"),
        ({"cluster": "6t"}, "cluster='6t' is not a multiple"),
        ({"cluster": (1, 2, 3)}, r"cluster=\(1, 2, 3\) is not"),
        ({"grade": "Q"}, "grade='Q' is unknown.*`smys_mpa` and `smts_mpa`"),
        ({"smys_mpa": 448}, "`grade` and `smys_mpa` both"),
        ({"diameter_mm": "24in"}, "diameter_mm='24in' is not a number. Give one in mm"),
        ({"wall_mm": 0.344}, "`wall_mm` is 0.344 mm"),
        ({"wall_mm": None, "grade": None}, r"as in wall_mm=\.\.\., grade=\.\.\., or name"),
        ({"growth_mm_per_year": 30}, "growth_mm_per_year=30 is not from 0 to 20"),
        ({"burst_model": "dnv"}, "model_error.*`model`"),
        ({"columns": {"reported": "ILI"}}, r"Give calibration=\.\.\."),
        ({"checkpoint": "out/run.json"}, "Give `checkpoint` another name"),
        ({"out": "list.csv"}, "Give `out` another folder"),
    ],
)
def test_an_assessment_refuses_by_pythons_names(here, changes, message):
    with pytest.raises(ValueError, match=message) as caught:
        assess_list("list.csv", **{"out": "out"} | PIPE | QUICK | changes)
    assert "--" not in str(caught.value) and not (here / "out").exists()


def test_a_plan_digs_each_joint_at_its_deadline():
    results = plan_digs("joints.csv", **LIMITS, discount=0.1)
    assert results.tables["plan.csv"].to_dict("list") == {"joint": ["A", "B"], "year": [1, 2]}
    assert results.plan.cost == pytest.approx(100 / 1.1 + 100 / 1.1**2)
    assert results.tables["front.csv"]["max_burst"][0] == 1e-5
    assert (results.cautions, results.files, results.genetic_front) == ([], [], None)


def test_a_plans_cautions_and_report_name_pythons_arguments(here):
    with pytest.warns(rel.ReliabilityWarning, match="no cap unless `budget_now` sets one"):
        results = plan_digs("joints.csv", "out", **LIMITS, budget=0)
    assert json.loads((here / "out" / "run.json").read_text())["cautions"] == results.cautions
    assert "--budget-now" not in (here / "out" / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"max_leak": 2}, "max_leak=2 is not a probability"),
        ({"dig_cost": -1}, "dig_cost=-1 is not an amount"),
        ({"discount": 5}, "discount=5 is not from 0 to below 1"),
        ({"budget": np.ones(3)}, "`budget` has 3 amounts"),
        ({"budget": 0, "budget_now": 0}, "Add that much to `budget_now`"),
        ({"nsga2": True}, "nsga2=True is unknown"),
    ],
)
def test_a_plan_refuses_by_pythons_names(here, changes, message):
    with pytest.raises(ValueError, match=message):
        plan_digs("joints.csv", "out", **LIMITS | changes)
    assert not (here / "out").exists()


@pytest.mark.usefixtures("quick_to_compile")
def test_a_study_gives_the_commands_tables_and_summary(here, capsys):
    (here / "study.toml").write_text(STUDY)
    with pytest.warns(rel.ReliabilityWarning, match="points are not ok"):  # no sample fails in a new pipe
        results = run_study("study.toml", seed=4)
    assert (results.kind, results.files, str(results).count("Caution")) == ("buried-pipe", [], 1)
    assert main(["run", "study.toml", "--seed", "4", "--out", "out"]) == 0
    assert capsys.readouterr().out.startswith(results.summary)
    written = pd.read_csv(here / "out" / "curves.csv")
    assert written["pf"].tolist() == pytest.approx(results.tables["curves.csv"]["pf"].tolist(), nan_ok=True)


def test_a_study_refuses_by_pythons_names(here):
    (here / "study.toml").write_text(STUDY)
    with pytest.raises(ValueError, match="seed=-1 is not from 0"):
        run_study("study.toml", seed=-1)
    with pytest.raises(ValueError, match="reads no table"):
        run_study("study.toml", sheet="Sections")
    with pytest.raises(ValueError, match="Leave out `sheet`"):
        run_study(EXAMPLES / "network-renewal" / "study.toml", sheet="Sections")
    plan_digs("joints.csv", "out", **LIMITS)
    with pytest.raises(ValueError, match=r"another command.*Give `out` another folder"):
        run_study("study.toml", "out")


def test_a_misspelt_option_of_a_case_is_explained_like_any_other_key(here):
    (here / "study.toml").write_text(f"{STUDY}\n[[sweeps]]\ncases.a.model.instalation = 'jacked'")
    with pytest.raises(
        ValueError, match=r"'sweeps\[1\].cases.a.model.instalation'.*Did you mean installation"
    ):
        run_study("study.toml")
