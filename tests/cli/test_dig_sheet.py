"""From a synthetic list to what a crew is told: which features, in which order, and how soon."""

import pandas as pd
import pytest

from jaxrel.cli import main
from jaxrel.files.outputs import write_csv
from jaxrel.report import assessment_figures, plan_figures

PIPE = "--diameter 24in --wall 8.7mm --grade X65 --pressure 7MPa"
LIMITS = "--dig-cost 125000 --max-leak 1e-2 --max-burst 1e-4"


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    """Drawing takes most of a small run's time."""
    for module in (assessment_figures, plan_figures):
        monkeypatch.setattr(module, "embed", lambda figure, description: description)


def plan(folder, more=""):
    assert main(["plan", str(folder / "joints.csv"), "--out", str(folder), *f"{LIMITS} {more}".split()]) == 0
    return pd.read_csv(folder / "dig_sheet.csv", dtype={"joint": str}).set_index("joint")


def assess(folder, *rows):
    source = folder / "list.csv"
    source.write_text("\n".join(["joint,distance [m],clock,depth [%],length [mm],event", *rows]) + "\n")
    assert main(["assess", str(source), "--out", str(folder), *PIPE.split()]) == 0


def test_both_governing_features_are_named_and_the_worst_joint_is_first(tmp_path, capsys):
    assess(
        tmp_path,
        "10,4.0,6:00,26,700,Metal loss",
        "20,15.0,3:00,46,330,Metal loss",
        "20,22.0,8:00,78,25,Metal loss",
        "30,30.0,5:00,60,500,Metal loss",
    )
    sheet = plan(tmp_path)
    assert list(sheet.index) == ["30", "20", "10"]
    place = ["row", "distance_m", "clock", "depth_pct", "length_mm"]
    assert list(sheet.loc["20", [f"leak_{name}" for name in place]]) == [4, 22, "8:00", 78, 25]
    assert list(sheet.loc["20", [f"burst_{name}" for name in place]]) == [3, 15, "3:00", 46, 330]
    page = (tmp_path / "report.html").read_text()
    assert "78 % × 25 mm at 22.00 m, 8:00" in page and "46 % × 330 mm at 15.00 m, 3:00" in page
    due = f"{(sheet['latest_year'] == 0).sum()} digs are due now."
    assert due in page and due in capsys.readouterr().out


def test_digs_that_are_not_yet_due_say_so_and_name_the_pit_that_grows(tmp_path, capsys):
    assess(tmp_path, "10,4.0,1:00,33,30,Metal loss", "10,9.0,2:00,36,30,Metal loss manufacturing")
    joints = pd.read_csv(tmp_path / "joints.csv")
    over = joints[(joints["annual_leak"] > 1e-2) | (joints["annual_burst"] > 1e-4)]
    sheet = plan(tmp_path)
    assert sheet.loc["10", "year"] == 0
    assert list(sheet.loc["10", ["distance_m", "leak_distance_m", "burst_distance_m"]]) == [4, 4, 4]
    for text in (capsys.readouterr().out, (tmp_path / "report.html").read_text()):
        assert f"None of the digs is due now: the first falls due in year {over['year'].min() - 1}." in text
        assert "1 dig comes earlier than the limits require" in text
    plan(tmp_path, "--discount 0.05")
    assert "earlier than" not in capsys.readouterr().out


@pytest.mark.parametrize("more", ["", "--max-burst 0"])
def test_the_order_within_a_year(tmp_path, more):
    # Each joint's annual leak and burst in years 1 and 2, in the order expected on the sheet.
    risks = {
        "immediate, worse": ([0, 0], [0.5, 0.5]),
        "immediate": ([0, 0], [0.1, 0.9]),
        "burst 100 times over": ([0, 0], [1e-2, 1e-2]),
        "leak 20 times over": ([0.2, 0.2], [0, 0]),
        "leak twice over": ([0.02, 0.9], [0, 0]),
        "due next year": ([0, 0], [0, 0.9]),
    }
    rows = [
        (name, year + 1, leak[year], burst[year], name.startswith("immediate"), -place)
        for place, (name, (leak, burst)) in enumerate(risks.items())
        for year in range(2)
    ]
    names = ["joint", "year", "annual_leak", "annual_burst", "immediate", "distance_m"]
    write_csv(tmp_path / "joints.csv", pd.DataFrame(rows[::-1], columns=names))
    assert list(plan(tmp_path, more).index) == list(risks)
