"""What each release offered and wrote still works. `tools/record_release.py` makes a release's folder."""

import json
import shutil

import jax
import pandas as pd
import pytest

from jaxrel.cli import main
from jaxrel.numerics import driver
from tools.public_surface import breaks, describe
from tools.record_release import PLAN, RESUMABLE, commands, contents, releases

pytestmark = pytest.mark.usefixtures("quick_to_compile")
each_release = pytest.mark.parametrize("release", releases(), ids=lambda release: release.name)


def load(release, name):
    return json.loads((release / f"{name}.json").read_text(encoding="utf-8"))


def each_entry_of(name):
    cases = [(release, key) for release in releases() for key in load(release, name)]
    return pytest.mark.parametrize(("release", "name"), cases, ids=[f"{r.name}-{key}" for r, key in cases])


@each_release
def test_every_name_argument_status_flag_and_key_is_still_there(release):
    assert breaks(load(release, "surface"), describe()) == []


EITHER, KEYWORD = "POSITIONAL_OR_KEYWORD", "KEYWORD_ONLY"
A, B = {"a": [EITHER, "required"]}, {"b": [EITHER, "1"]}


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        (
            {"f": A | B | {"c": [KEYWORD, "0"]}, "g": A, "run --quick": "False", "plan --out": "required"},
            None,
        ),
        ({"f": A}, "f: b is gone"),
        ({"f": B | A}, "f: a has moved"),
        ({"f": A | {"b": [KEYWORD, "1"]}}, "f: b is now KEYWORD_ONLY"),
        ({"f": A | {"b": [EITHER, "2"]}}, "f: the default of b was 1, and is 2"),
        ({"f": A | B | {"c": [KEYWORD, "required"]}}, "f: c is new, and required"),
        ({"status OK": 1}, "status OK was 0, and is 1"),
        ({"run --seed": "required"}, "run --seed was 0, and is required"),
        ({"run --out": "required"}, "run --out is new, and required"),
    ],
)
def test_a_break_is_noticed_and_an_addition_is_not(changes, complaint):
    old = {"f": A | B, "status OK": 0, "run": None, "run --seed": "0"}
    assert breaks(old, old | changes)[:1] == ([complaint] if complaint else [])
    assert breaks(old | {"h": None}, old) == ["h is gone"]


@each_entry_of("checkpoints")
def test_a_half_finished_checkpoint_resumes_to_the_releases_result(release, name, tmp_path, monkeypatch):
    then = load(release, "checkpoints")[name]
    monkeypatch.setattr(driver, "_source_checksum", lambda: "the source of a later engine")
    monkeypatch.setattr(driver, "_program", lambda sampler: "its program")
    # With the release's own version numbers, as when a change of the engine forgets to raise them; and later ones.
    record = load(release / "assessment", "run")
    for ours, theirs in ((record["jaxrel_version"], record["jax_version"]), ("99.0.0", "99.0.0")):
        monkeypatch.setattr(driver, "__version__", ours)
        monkeypatch.setattr(jax, "__version__", theirs)
        path, marks = shutil.copy(release / "checkpoints" / f"{name}.checkpoint", tmp_path), []
        result = RESUMABLE[name](checkpoint=path, progress=lambda done, _, marks=marks: marks.append(done))
        assert then["done"] < marks[0] <= marks[-1] == then["samples"]
        assert result.ok and (result.pf, result.cov) == pytest.approx((then["pf"], then["cov"]), rel=1e-9)


@each_entry_of("outputs")
def test_stored_inputs_still_give_every_file_and_column(release, name, tmp_path):
    assert main([*commands(release)[name], "--out", str(tmp_path)]) == 0
    now = contents(tmp_path)
    for file, columns in load(release, "outputs")[name].items():
        assert [column for column in now[file] if column in columns] == columns, file


@each_release
def test_a_plan_is_added_to_a_stored_result_folder(release, tmp_path):
    folder = shutil.copytree(release / "assessment", tmp_path / "results")
    assert main(["plan", str(folder), "--out", str(folder), *PLAN]) == 0
    # Joint 30 has one feature, 83 % deep. The others stay within the limits.
    sheet = pd.read_csv(folder / "dig_sheet.csv").set_index("joint")
    assert list(sheet.index) == [30] and sheet.year[30] == 0 and sheet.features[30] == 1
    record = load(folder, "run")
    assert record.pop("plan")["command"] == "plan" and record == load(release / "assessment", "run")
    assert '<article id="assessment">' in (folder / "report.html").read_text(encoding="utf-8")
