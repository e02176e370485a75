"""A message names Python's arguments for a Python caller, and flags for the user of a command."""

import ast
import inspect
import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import typer

import jaxrel
from jaxrel.cli import main
from jaxrel.cli.app import build_app
from jaxrel.cli.flags import as_flags, flag
from jaxrel.files.arguments import argument, renamed, spelled
from jaxrel.files.inspection import ListOptions, read_inspection
from jaxrel.files.joint_table import TableOptions, read_joints
from jaxrel.workflows import assess_list, plan_digs, run_study
from tests.files.reading import HEAD, LISTS, PIPE

PACKAGE = Path(jaxrel.__file__).parent
WORKFLOWS = {"assess": assess_list, "plan": plan_digs, "run": run_study}


@pytest.mark.parametrize(
    ("name", "value", "python", "command"),
    [
        ("sheet", "2022", "sheet='2022'", "--sheet '2022'"),
        (
            "columns",
            {"depth": "Peak depth"},
            "columns={'depth': 'Peak depth'}",
            "--column 'depth=Peak depth'",
        ),
        ("columns", {"run": ""}, "columns={'run': ''}", "--column run="),
        ("units", {"depth": "%"}, "units={'depth': '%'}", "--unit depth=%"),
        ("units", {"depth": ...}, "units={'depth': ...}", "--unit depth=UNIT"),
        ("skip_bad_rows", True, "skip_bad_rows=True", "--skip-bad-rows"),
        ("decimal", ",", "decimal=','", "--decimal comma"),
        ("wall_mm", ..., "wall_mm=...", "--wall 0.344in"),
        ("max_leak", 2.0, "max_leak=2.0", "--max-leak 2"),
        ("run", "a\x1b[2Jb", "run='a?[2Jb'", "--run 'a?[2Jb'"),
    ],
)
def test_both_spellings(name, value, python, command):
    with spelled(as_flags):
        assert argument(name, value) == command
    assert argument(name, value) == python


def test_a_passed_on_argument_takes_its_outer_name():
    with renamed(sheet="calibration_sheet"):
        assert (argument("sheet"), argument("run")) == ("`calibration_sheet`", "`run`")
    with spelled(as_flags), renamed(sheet="calibration_sheet"):
        assert argument("sheet") == "--calibration-sheet"


def test_a_commands_spelling_reaches_neither_later_calls_nor_other_threads(tmp_path, capsys):
    assert main(["assess", str(LISTS / "axial_position.csv"), "--out", str(tmp_path), "--years", "200"]) == 2
    assert "--years 200" in capsys.readouterr().err
    assert argument("years") == "`years`"
    with ThreadPoolExecutor(1) as pool:
        pool.submit(int).result()  # starts the thread
        with spelled(as_flags):
            assert pool.submit(argument, "years").result() == "`years`"


def nodes(*layers):
    for path in (path for layer in layers for path in (PACKAGE / layer).rglob("*.py")):
        yield from ((path, node) for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))))


def test_no_flag_is_written_outside_the_commands():
    for path, node in nodes("files", "report", "workflows", "examples"):
        if isinstance(node, ast.Constant) and isinstance(node.value, str) and path.name != "arguments.py":
            assert not re.search(r"(?<![!\w-])--[a-z]", node.value), (path, node.lineno)


def test_every_argument_that_a_message_names_exists():
    named = {
        node.args[0].value
        for _, node in nodes("files", "report", "workflows", "examples")
        if isinstance(node, ast.Call)
        and getattr(node.func, "id", "") == "argument"
        and isinstance(node.args[0], ast.Constant)
    }
    known = {name for f in (*WORKFLOWS.values(), read_joints) for name in inspect.signature(f).parameters}
    assert len(named) > 20 and named <= known


@pytest.mark.parametrize("name", WORKFLOWS)
def test_a_command_and_its_workflow_offer_the_same(name):
    command = typer.main.get_command(build_app()).commands[name]
    flags = {option.opts[0] for option in command.params if option.param_type_name == "option"}
    arguments = inspect.signature(WORKFLOWS[name]).parameters.keys()
    assert set(map(flag, arguments - {"path", "progress"})) == flags - {"--distributed"}
    described = re.findall(r"^    ([\w, ]+):", inspect.getdoc(WORKFLOWS[name]).split("Returns:")[0], re.M)
    assert set(", ".join(described).split(", ")) == set(arguments)


def advice(message):
    """The first keyword argument in a message, as Python would read it."""
    name, value = re.search(r"(\w+)=('[^']*'|\{.*?\}|True)", message).groups()
    return {name: ast.literal_eval(value)}


@pytest.mark.parametrize(
    ("lines", "depths"),
    [
        ((f"{HEAD},run", "1,1,20,10,2015", "1,1,30,10,2022"), [30]),
        ((f"{HEAD},depth [%]", "1,1,20,10,55"), [20]),
        ((f"{HEAD},event", "1,1,20,10,Vendor's \\ word"), [20]),
        ((HEAD, "1,1,20,10", "1,2,deep,10"), [20]),
        ((HEAD, "1,1,0.2,10"), [20]),
        ((HEAD.replace(",", ";"), "1;1.025;20;10"), [20]),
    ],
)
def test_the_advice_works_as_it_is_written(tmp_path, lines, depths):
    path, pipe = tmp_path / "list.csv", PIPE | {"wall_mm": 8.0}
    path.write_text("\n".join(lines))
    with pytest.raises(ValueError) as caught:
        read_inspection(path, ListOptions(**pipe))
    message = caught.value.cure
    assert "--" not in message
    assert read_inspection(path, ListOptions(**pipe, **advice(message))).features.depth_pct.tolist() == depths


def test_a_note_names_pythons_arguments_too(tmp_path):
    (note,) = read_inspection(LISTS / "no_joint_numbers.csv", ListOptions(**PIPE, wall_mm=9.5)).notes
    assert "columns={'joint': 'HEADER'}" in note.text
    path = tmp_path / "joints.csv"
    path.write_text("joint,year,annual_leak,annual_burst,distance\nA,1,0,0,12.5")
    (text,) = read_joints(path).notes
    assert read_joints(path, TableOptions(**advice(text))).distance_m.tolist() == [12.5]


def test_each_function_names_its_own_argument(tmp_path):
    path = tmp_path / "joints.csv"
    path.write_text("joint,year,annual_leak,annual_burst\nA,1,0,0\nB,1,,0")
    with pytest.raises(ValueError, match="give allow_unknown=True"):
        read_joints(path)
    with pytest.raises(ValueError, match="give dig_unknown=True"):
        plan_digs(path, dig_cost=1, max_leak=1e-2, max_burst=1e-4)
    with pytest.raises(ValueError, match="Leave out `calibration_sheet`"):
        digs = LISTS / "digs_pct_bare_wall.csv"
        assess_list(LISTS / "axial_position.csv", **PIPE, calibration=digs, calibration_sheet="Digs")
