"""Files that are too deep or too large, and a machine that runs out: one line, and earlier results kept."""

import errno
import os
import re
import subprocess
import sys
import zlib
from importlib.resources import files

import jax
import numpy as np
import pytest

from jaxrel.cli import main
from jaxrel.files.settings import read_toml
from jaxrel.numerics import memory
from jaxrel.workflows.studies import buried_pipe

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs limits on a process")
DEEP = 5000
NESTED = {
    "arrays": "a = " + "[" * DEEP + "]" * DEEP,
    "open arrays": "a = " + "[\n" * DEEP,
    "arrays that the parser can follow": "a = " + "[" * 200 + "]" * 200,
    "inline tables": "a = " + "{b = " * DEEP + "1" + "}" * DEEP,
    "dotted keys": "a." * 400_000 + "a = 1",
    "quoted keys": "\"=,#\" . ',' . " * DEEP + "a = 1",
    "keys after text": 't = """\n"\\"""#"""\n' + "a." * DEEP + "a = 1",
    "a header": "[" + "a." * DEEP + "a]",
    "an array of tables": "[[" + "a." * DEEP + "a]]",
    "keys in tables": "a = " + ("{" + "b." * 40 + "b = ") * 40 + "1" + "}" * 40,
}
PLAN = ["--dig-cost", "1", "--max-leak", "0.1", "--max-burst", "0.1"]


def study(name):
    return (files("jaxrel.examples") / name / "study.toml").read_text(encoding="utf-8")


def run(folder, text):
    (folder / "study.toml").write_text(text, encoding="utf-8")
    return main(["run", str(folder / "study.toml"), "--out", str(folder / "out")])


def one_line(capsys):
    (line,) = capsys.readouterr().err.splitlines()
    return line


def child(code, *arguments, env=(), **settings):
    command = [
        sys.executable,
        "-X",
        "dev",
        "-W",
        "ignore::DeprecationWarning",
        "-c",
        code,
        *map(str, arguments),
    ]
    settings = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | settings
    return subprocess.run(command, text=True, env=os.environ | dict(env), **settings)


@pytest.mark.parametrize("shape", NESTED)
def test_deeply_nested_toml_is_refused_as_a_study_and_as_a_model(shape, tmp_path, capsys):
    assert run(tmp_path, NESTED[shape]) == 2
    assert "study.toml: has tables, lists or dotted keys nested more than 50 deep" in one_line(capsys)
    assert main(["assess", "list.csv", "--out", str(tmp_path), "--config", str(tmp_path / "study.toml")]) == 2
    assert "nested more than 50 deep" in one_line(capsys)


def test_dots_and_brackets_in_text_comments_and_numbers_are_no_nesting(tmp_path):
    dots = ".[{" * 200
    lines = [
        f"# {dots}",
        f'a = "\\"{dots}"',
        f"b = '{dots}'",
        f'c = """\n""{dots}"""',
        f"d = '''\n'{dots}'''",
    ]
    (tmp_path / "t.toml").write_text("\n".join([*lines, f"e.f = {[0.5] * 200}"]))
    texts = {"a": f'"{dots}', "b": dots, "c": f'""{dots}', "d": f"'{dots}"}
    assert read_toml(tmp_path / "t.toml") == texts | {"e": {"f": [0.5] * 200}}


@pytest.mark.parametrize("number", ["9" * 400, "9" * 5000, "0x" + "f" * 5000], ids=["long", "longer", "hex"])
def test_a_number_beyond_any_float_is_refused(number, tmp_path, capsys):
    assert run(tmp_path, study("fuzzy-reliability").replace("levels = 11", f"levels = {number}")) == 2
    assert "study.toml: holds a whole number with hundreds of digits" in one_line(capsys)


@pytest.mark.parametrize(
    "text",
    [
        "[" * 100_000,
        '{"format_version": 1, "command": "assess", "notes": ' + "[" * 900 + "]" * 900 + "}",
        '{"format_version": Infinity}',
    ],
    ids=["too deep to parse", "too deep to write back", "infinite version"],
)
def test_a_damaged_record_is_refused(text, tmp_path, capsys):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "run.json").write_text(text)
    assert run(tmp_path, study("buried-2014")) == 2
    assert "run.json: is damaged" in one_line(capsys)
    assert main(["plan", "joints.csv", "--out", str(tmp_path / "out"), *PLAN]) == 2
    assert "run.json: is damaged" in one_line(capsys)


SUBSET = 'method = "subset-simulation"\nn = 1_000_000_000'
ENTROPY = 'method = "cross-entropy"\nn = 10_000_000'
SWEEP = f'[[sweeps]]\ninput = "cover"\nvalues = {[f"{3 + i / 100} m" for i in range(50)]}\n'
EVERY_AGE = "{ to = 999, step = 0.5 }"


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("buried-2014", {"threshold = 0.1": SUBSET}, "analysis.n = 1,000,000,000"),
        ("buried-2014", {"threshold = 0.1": SUBSET.replace("-", "_")}, "analysis.n"),
        ("buried-2014", {"threshold = 0.1": ENTROPY}, "analysis.n = 10,000,000"),
        ("buried-2014", {"n = 500": "n = 1e9"}, "comparisons[1].n"),
        (
            "buried-2014",
            {"{ from = 0, to = 100 }": EVERY_AGE, "[analysis]": 20 * SWEEP + "[analysis]"},
            "rows of results",
        ),
        ("network-renewal", {"target_cov = 0.03": SUBSET}, "analysis.n"),
        ("fuzzy-reliability", {"# [analysis]": f"[analysis]\n{SUBSET}"}, "analysis.n"),
        ("fuzzy-reliability", {"# [analysis]": "[analysis]\npoints = 8192"}, "analysis.points"),
        ("fuzzy-reliability", {"levels = 11": "levels = 1001", "[25, 50, 75, 100]": "100"}, "1,001 levels"),
        ("fuzzy-maintenance", {'search = "corners"': ENTROPY}, "analysis.n"),
        (
            "fuzzy-design",
            {"levels = 11": "levels = 101", "credibility =": "population = 2000 #"},
            "population",
        ),
        (
            "fuzzy-robustness",
            {
                "levels = 11": "levels = 101",
                "[4, 8, 12, 16]": EVERY_AGE,
                "[by_year]": 'corrosion_loss = { interval = ["1 mm", "2 mm"] }\n[cut]',
            },
            "rows of results",
        ),
    ],
)
def test_a_study_too_large_for_memory_is_refused_before_any_work(
    name, changes, message, tmp_path, capsys, monkeypatch
):
    monkeypatch.setattr(memory, "host_memory", lambda: 3e8)
    monkeypatch.setattr(buried_pipe, "curves_of", None)  # the main curves must not come before a comparison
    text = study(name)
    for old, new in changes.items():
        assert old in text
        text = text.replace(old, new)
    (tmp_path / "sections.csv").write_bytes(
        (files("jaxrel.examples") / "network-renewal" / "sections.csv").read_bytes()
    )
    assert run(tmp_path, text.partition("[cut]")[0]) == 2
    line = one_line(capsys)
    assert message in line and re.search(r"study.toml: .* GB of memory, and there are 0.3 GB", line)
    assert not (tmp_path / "out").exists()


def raising(error):
    def fail():
        raise error

    return fail


@pytest.mark.parametrize(
    "exhaust",
    [
        lambda: np.empty(2**55),  # more than any address space, so that nothing is taken
        lambda: jax.jit(lambda x: jax.numpy.full(2**55, x))(1.0).block_until_ready(),
        raising(MemoryError()),
        raising(ValueError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 8 bytes.")),
        raising(RuntimeError("std::bad_alloc")),
        raising(jax.errors.JaxRuntimeError("INTERNAL: YNNPACK operation failed: error")),
        raising(RuntimeError("can't start new thread")),
        raising(OSError(errno.ENOMEM, "Cannot allocate memory")),
    ],
    ids=["NumPy", "XLA", "Python", "an accelerator", "C++", "a CPU kernel", "threads", "the system"],
)
def test_memory_running_out_is_one_message(exhaust, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(buried_pipe, "run", lambda *_: exhaust())
    assert run(tmp_path, study("buried-2014")) == 1
    assert one_line(capsys).startswith("Error: the memory ran out.")


def test_a_fault_of_the_program_keeps_its_traceback(tmp_path, monkeypatch):
    monkeypatch.setattr(buried_pipe, "run", lambda *_: raising(RuntimeError("a fault"))())
    with pytest.raises(RuntimeError, match="a fault"):
        run(tmp_path, study("buried-2014"))


# Each size of file fails at another step: the rows, the parts of the workbook, or the workbook itself.
FILLING = """
import gc, os, resource, sys
import numpy as np
from jaxrel.files.outputs import output_folder, write_workbook

usual = resource.getrlimit(resource.RLIMIT_FSIZE)
for rows, size in [(5000, 0), (5000, 50_000), (100, 5000), (1, 300), (1, 3000)]:
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, usual[1]))
    try:
        with output_folder(sys.argv[1]) as stage:
            write_workbook(stage / "dig_sheet.xlsx", {"a": {"x": np.arange(rows)}, "b": {"y": ["text"]}})
    except OSError as error:
        print(error.strerror)
    gc.collect()
"""


@posix
def test_a_disk_that_fills_during_a_workbook_leaves_nothing_behind(tmp_path):
    out, temporary = tmp_path / "out", tmp_path / "temporary"
    out.mkdir(), temporary.mkdir()
    (out / "dig_sheet.xlsx").write_text("earlier")
    result = child(FILLING, out, env={"TMPDIR": str(temporary)})
    assert result.stderr == "" and result.stdout.count("the disk has no room for the results") == 5
    assert [path.read_text() for path in out.iterdir()] == ["earlier"] and not any(temporary.iterdir())


@pytest.mark.parametrize("step", ["fsync", "replace"])
def test_a_full_disk_is_one_message_and_keeps_earlier_files(step, tmp_path, capsys, monkeypatch):
    (tmp_path / "mine").write_text("earlier")
    monkeypatch.setattr(os, step, lambda *_: raising(OSError(errno.ENOSPC, "No space left on device"))())
    assert main(["example", "inspection", "--out", str(tmp_path)]) == 1
    assert one_line(capsys).startswith(f"Error: {tmp_path}: the disk has no room for the results (No space")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_standard_output_on_a_full_disk_is_one_message():
    with open("/dev/full", "w") as full:
        result = child("from jaxrel.cli import main; raise SystemExit(main(['example']))", stdout=full)
    assert result.returncode == 1
    assert re.fullmatch(r"Error: standard output cannot be written to \(No space.*\n", result.stderr)


CACHED = """
import jax, numpy as np
from jaxrel.cli.cache import use_compilation_cache

def double(x):
    return 2 * x

def halve(x):
    return x / 2

use_compilation_cache()
events = []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name))
assert all(np.array_equal(jax.jit(double)(np.ones(n)), [2] * n) for n in range(1, 5))
assert float(jax.jit(halve)(1.0)) == 0.5
print(events.count("/jax/compilation_cache/cache_hits"))
"""


def test_damaged_entries_of_the_cache_are_replaced_at_once(tmp_path):
    def hits():
        result = child(CACHED, env={"JAXREL_CACHE_DIR": str(tmp_path)})
        assert result.returncode == 0 and "Warning" not in result.stderr, result.stderr
        return int(result.stdout)

    assert hits() == 0
    cut, empty, garbage, _ = tmp_path.glob("jit_double-*-cache")
    (well_packed,) = tmp_path.glob("jit_halve-*-cache")
    cut.write_bytes(cut.read_bytes()[:100])
    empty.write_bytes(b"")
    garbage.write_bytes(b"garbage" * 100)
    well_packed.write_bytes(zlib.compress(b"garbage" * 100))
    assert hits() == 1
    assert hits() == 5
