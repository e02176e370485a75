import hashlib
import json
import os
import re
import signal
import socket
import subprocess
import sys
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxrel
from jaxrel.cli import main
from jaxrel.cli.cache import cache_folder
from jaxrel.files import limits
from jaxrel.workflows import result_folder
from jaxrel.workflows.result_folder import read_part

PIPE = ["--diameter", "24in", "--wall", "10mm", "--grade", "X65", "--pressure", "50bar"]
SAMPLES = 20_000
# One method and one horizon throughout, so that the estimator is compiled once.
QUICK = ["--years", "2", "--method", "monte-carlo", "--samples", str(SAMPLES)]
HEAD = "joint,distance [m],depth [%],length [mm],event"
LIST = (
    HEAD,
    "A-17,0,,,Weld",
    "A-17,1,70,20,Metal loss",
    "30,13,85,20,Metal loss",
    "30,13.05,20,20,Metal loss",
)
SIZING = 10 / stats.norm.ppf(0.9)


def write(path, *lines):
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")
    return str(path)


def assess(folder, *options, lines=LIST):
    return main(
        ["assess", write(folder / "list.csv", *lines), "--out", str(folder / "out"), *PIPE, *QUICK, *options]
    )


def table(folder, name):
    return pd.read_csv(folder / "out" / name, dtype={"joint": str})


def record(folder):
    return json.loads((folder / "out" / "run.json").read_text())


def content(folder):
    return {path.name: path.read_bytes() for path in (folder / "out").iterdir()}


def assert_first_leak(folder, mean, std):
    """At once, a short feature leaks if its depth is past 80 % of a wall that has a COV of 1.5 %."""
    exact = stats.norm.sf(80, mean, np.hypot(std, 0.8 * 1.5))
    first = table(folder, "joints.csv").iloc[0]
    error = 4 * np.sqrt(exact * (1 - exact) / SAMPLES)
    assert first["p_leak"] - error < exact < first["p_leak"] + first["p_burst"] + error
    assert first["p_burst"] < 0.2 * exact


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    folder = tmp_path_factory.mktemp("assessed")
    assert assess(folder, "--seed", "5", "--growth", "0.3mm/year") == 0
    return folder


def test_the_tables(done):
    features, joints = table(done, "features.csv"), table(done, "joints.csv")
    assert (
        " ".join(features.columns[:9])
        == "row joint distance_m depth_pct length_mm wall_mm burst_mod_b31g_mpa erf repaired"
    )
    assert (
        " ".join(joints.columns[:10])
        == "joint year p_leak p_burst cov_leak cov_burst annual_leak annual_burst immediate status"
    )
    assert features["row"].tolist() == [3, 4, 5]
    z = 20**2 / (609.6 * 10)
    burst = 20 / 609.6 * (448 + 68.95) * (1 - 0.595) / (1 - 0.595 / np.sqrt(1 + 0.6275 * z - 0.003375 * z**2))
    assert features.loc[0, ["burst_mod_b31g_mpa", "erf"]].tolist() == pytest.approx(
        [burst, 5 / (0.72 * burst)]
    )
    expected = [[joint, year, joint == "30"] for joint in ("A-17", "30") for year in range(3)]
    assert joints[["joint", "year", "immediate"]].to_numpy().tolist() == expected
    assert table(done, "skipped.csv").to_numpy().tolist() == [[2, "not metal loss: Weld"]]
    assert_first_leak(done, 70, SIZING)


def test_the_record(done):
    run = record(done)
    assert run["input"]["sha256"] == hashlib.sha256((done / "list.csv").read_bytes()).hexdigest()
    assert (run["format_version"], run["jaxrel_version"], run["seed"]) == (1, jaxrel.__version__, 5)
    assert run["model"]["depth_growth"]["mean"] == 0.3
    assert run["assumptions"]["SMTS"] == "531 MPa"
    assert run["device"]["platform"]


def test_the_report_gives_the_verdict_first_and_every_assumption(done):
    part = read_part(done / "out", "assessment")
    assert re.findall("<h2.*?>(.*?)</h2>", part)[:2] == ["Verdict", "Immediate conditions"]
    text = part.unescape()
    for words in (
        "1 joint needs immediate repair",
        "Cracks",
        "depth [%]",
        *record(done)["assumptions"].values(),
    ):
        assert words in text


def test_text_stays_text_and_the_report_is_offline(tmp_path, capsys):
    labels = [
        "<script>alert(1)</script>",
        "=cmd|x",
        "$\\bad{$",
        "[/red]\x1b[2J管",
        "{{ 7*7 }}<!-- end assessment -->",
    ]
    rows = [f"{label},{i},85,20,Metal loss <img src=x> repaired" for i, label in enumerate(labels)]
    assert assess(tmp_path, lines=(HEAD, *rows, "1,9,,,<b onclick=x>", "1,9,,,@SUM(1)")) == 0
    assert "\x1b" not in capsys.readouterr().out
    assert "'=cmd|x" in set(table(tmp_path, "features.csv")["joint"]) & set(
        table(tmp_path, "joints.csv")["joint"]
    )

    tags, parser = [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.feed(page := (tmp_path / "out" / "report.html").read_text(encoding="utf-8"))
    assert "&lt;script&gt;alert(1)" in page
    assert not any(tag in ("script", "link") or "onclick" in attributes for tag, attributes in tags)
    links = [attributes[key] for _, attributes in tags for key in attributes.keys() & {"src", "href"}]
    assert links
    assert all(link.startswith(("data:image/png", "#")) for link in links)


def test_a_calibration_moves_the_probability(tmp_path):
    errors = np.tile([2.0, 8.0], 20)
    digs = write(
        tmp_path / "digs.csv",
        "Tool,Seen",
        *(f"{30 + i // 2},{30 + i // 2 + e}" for i, e in enumerate(errors)),
    )
    assert assess(tmp_path, "--calibration", digs, "--column", "reported=Tool", "--column", "field=Seen") == 0
    assert_first_leak(tmp_path, 75, stats.t(39, scale=errors.std(ddof=1) * np.sqrt(1 + 1 / 40)).std())
    assert record(tmp_path)["calibration"]["bias"] == pytest.approx(5)
    assert 'alt="Unity plot' in read_part(tmp_path / "out", "assessment")


def test_wider_tolerances_are_offered_and_used(tmp_path, capsys):
    lines = (f"{HEAD},Depth tolerance [%]", "1,1,70,20,Metal loss,20")
    assert assess(tmp_path, lines=lines) == 0
    assert re.search("wider tolerances.*depth ±20 %.*--stated-tolerances", capsys.readouterr().out)
    assert assess(tmp_path, "--stated-tolerances", lines=lines) == 0
    assert "wider tolerances" not in capsys.readouterr().out
    assert_first_leak(tmp_path, 70, 2 * SIZING)


def test_clusters_a_config_and_a_stale_plan(tmp_path):
    (tmp_path / "out").mkdir()
    write(tmp_path / "out" / "plan.csv", "joint,year")
    write(tmp_path / "out" / "run.json", "damaged, and about to be replaced")
    config = write(tmp_path / "model.toml", "design_factor = 0.5")
    assert assess(tmp_path, "--cluster", "6", "--config", config) == 0
    features = table(tmp_path, "features.csv")
    assert features["assessed_length_mm"].tolist() == pytest.approx([20, 70, 20])
    np.testing.assert_allclose(features["erf"], 10 / features["burst_mod_b31g_mpa"])
    assert [path.parent.name for path in tmp_path.rglob("plan.csv")] == ["superseded"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--diameter 24", "--diameter '24' has no unit"),
        ("--diameter 24ft", "--diameter is 7315.2 mm"),
        ("--wall -1mm", "--wall"),
        ("--pressure 70mm", "--pressure"),
        ("--grade X99", "X65"),
        ("--smys 400MPa", "--grade and --smys"),
        ("--smts 300MPa", "--smts"),
        ("--growth -1mm", "--growth"),
        ("--years 101", "limit of 100"),
        ("--method guess", "'auto'"),
        ("--samples 0", "--samples"),
        ("--burst-model dnv", "model_error"),
        ("--cluster wide", "--cluster"),
        ("--column depht=x", "'depth'"),
        ("--column depth=Tiefe", "no column 'Tiefe'"),
        ("--unit depth=psi", "--unit depth"),
        ("--event Weld=seam", "metal-loss"),
        ("--sheet 2022", "not a workbook"),
        ("--run 3", "no column gives the run"),
        ("--encoding rot13", "--encoding"),
        ("--config absent.toml", "absent.toml: cannot be read"),
        ("--calibration-sheet digs", "--calibration FILE"),
        ("--distributed 127.0.0.1:7000,2,2", "does not describe a job"),
    ],
)
def test_bad_options_exit_2_with_one_message(done, capsys, options, cause):
    before = content(done)
    assert assess(done, *options.split()) == 2
    message = capsys.readouterr().err
    assert cause in message
    assert message.count("\n") == 1
    assert content(done) == before


def test_too_long_a_result_and_a_newer_folder_are_refused(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(limits, "MAX_JOINT_YEARS", 5)
    assert assess(tmp_path) == 2
    assert "6 rows of joints and years" in capsys.readouterr().err
    (tmp_path / "out").mkdir()
    write(tmp_path / "out" / "run.json", '{"format_version": 2}')
    assert assess(tmp_path) == 2
    assert "Upgrade" in capsys.readouterr().err


def test_a_bad_cell_names_file_row_column_and_cure(tmp_path, capsys):
    assert assess(tmp_path, lines=(*LIST, "30,14,deep,20,Metal loss")) == 2
    assert re.fullmatch(
        r"Error: .*list.csv, row 6, column 'depth \[%\]': 'deep'.*--skip-bad-rows.\n", capsys.readouterr().err
    )
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("error", "status"),
    [(KeyboardInterrupt(), 130), (OSError(28, "No space left"), 1), (signal.SIGTERM, 143)],
)
def test_a_run_that_fails_late_leaves_the_earlier_results(done, monkeypatch, error, status):
    def fail(*_):
        if error is signal.SIGTERM:
            signal.raise_signal(error)
        raise error

    before = content(done)
    monkeypatch.setattr(result_folder, "write_report", fail)
    assert assess(done, "--seed", "6") == status
    assert content(done) == before


def test_a_checkpoint_is_checked_and_then_removed(tmp_path, capsys):
    checkpoint = write(tmp_path / "saved", "not a checkpoint")
    assert assess(tmp_path, "--checkpoint", checkpoint) == 2
    assert "saved" in capsys.readouterr().err
    os.remove(checkpoint)
    assert assess(tmp_path, "--checkpoint", checkpoint) == 0
    assert not os.path.exists(checkpoint)


def test_two_processes_give_the_result_of_one(done, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        job = f"127.0.0.1:{probe.getsockname()[1]},2"
    command = [sys.executable, "-m", "jaxrel.cli", "assess", str(done / "list.csv"), *PIPE, *QUICK]
    command += ["--seed", "5", "--growth", "0.3mm"]
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    environment["JAXREL_CACHE_DIR"] = str(done / "list.csv" / "unwritable")
    processes = [
        subprocess.Popen(
            [*command, "--out", str(tmp_path / out), "--distributed", f"{job},{i}"], env=environment
        )
        for i, out in enumerate(("out", "unused"))
    ]
    try:
        assert [process.wait(300) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
            process.wait()
    assert content(tmp_path)["joints.csv"] == content(done)["joints.csv"]
    assert not (tmp_path / "unused").exists()


def test_the_cache_folder_can_be_chosen_or_turned_off(tmp_path, monkeypatch):
    blocked = write(tmp_path / "file", "") + "/cache"
    for chosen, expected in ((str(tmp_path / "cache"), tmp_path / "cache"), ("", None), (blocked, None)):
        monkeypatch.setenv("JAXREL_CACHE_DIR", chosen)
        assert cache_folder() == expected


def test_help_loads_no_table_or_plot_library():
    script = "import sys; from jaxrel.cli import main; main(['assess', '--help']); print(*sys.modules)"
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert "--burst-model" in output
    assert not {"pandas", "matplotlib", "pint", "jinja2", "pymoo"} & set(output.splitlines()[-1].split())


def test_a_plan_repeats_the_warnings_of_its_assessment(tmp_path, capsys):
    assert assess(tmp_path, lines=(*LIST, "30,14,40,20,Crack")) == 0
    limits = ["--dig-cost", "1", "--max-leak", "1e-2", "--max-burst", "1e-4"]
    assert main(["plan", str(tmp_path / "out" / "joints.csv"), "--out", str(tmp_path / "plan"), *limits]) == 0
    assert "Caution: From the assessment: Rows that give a depth but are not" in capsys.readouterr().out


def test_a_wall_from_another_joint_is_in_both_verdicts(tmp_path, capsys):
    rows = ("1,0,,,Weld,12", "2,12,,,Weld,", "2,13,70,20,Metal loss,", "3,24,,,Weld,6")
    source = write(tmp_path / "list.csv", f"{HEAD},wall [mm]", *rows)
    assert main(["assess", source, "--out", str(tmp_path / "out"), *PIPE[:2], *PIPE[4:], *QUICK]) == 0
    doubt = "too favourable: the wall of 1 feature is taken from another joint"
    assert re.search(f"immediate repair.*{doubt}", capsys.readouterr().out)
    part = read_part(tmp_path / "out", "assessment")
    assert doubt in re.search('class="headline">(.*?)</p>', part)[1]
    assert "5 MPa, is taken as the maximum allowable operating pressure" in part
