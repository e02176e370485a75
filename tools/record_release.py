"""Record what a release promises, for `tests/released` to hold every later one to.

    python -m tools.record_release

It records the jaxrel that it imports into `tests/released/VERSION`. The files in `inputs` there are the user's
side. Unless they exist, they are copied from the latest release.
"""

import csv
import json
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp

import jaxrel as rel
from jaxrel.cli import main
from jaxrel.numerics.checkpoint import Checkpoint
from tools.public_surface import describe

RELEASED = Path(__file__).resolve().parents[1] / "tests" / "released"
PLAN = ["--dig-cost", "125000", "--max-leak", "1e-2", "--max-burst", "1e-4"]
PLAN += ["--nsga2", "pretrained", "--population", "8", "--generations", "2"]


def releases() -> list[Path]:
    """The folders of the recorded releases, oldest first."""
    folders = (path.parent for path in RELEASED.glob("*/surface.json"))
    return sorted(folders, key=lambda folder: [int(part) for part in folder.name.split(".")])


def _margin(x: dict[str, Any]) -> Any:
    return x["R"] - x["k"] * x["S"] - jnp.sum(x["loads"])


def _problem() -> rel.Problem:
    """Correlated, independent, vector and fixed inputs, which each draw their samples in their own way."""
    inputs = {
        "S": rel.Gumbel(mean=150.0, std=30.0),
        "R": rel.LogNormal(mean=300.0, cov=0.1),
        "loads": rel.Uniform(low=[0.0, 5.0], high=[10.0, 15.0]),
        "k": 1.1,
    }
    return rel.Problem(_margin, inputs, correlation={("R", "S"): 0.3})


def _call(method: Callable[..., Any], **settings: Any) -> Callable[..., Any]:
    return lambda **more: method(_problem(), key=jax.random.key(7), **settings, **more)


# Released checkpoints belong to these calls: add to them, and change none.
RESUMABLE = {
    "monte-carlo": _call(rel.monte_carlo, n=2**18),
    "monte-carlo-target": _call(rel.monte_carlo, target_cov=0.02),
    "monte-carlo-sobol": _call(rel.monte_carlo, n=2**18, points="sobol"),
    "monte-carlo-latin": _call(rel.monte_carlo, n=2**18, points="latin"),
    "monte-carlo-sensitivities": _call(rel.monte_carlo, n=2**18, sensitivities=True),
    "importance-sampling": _call(rel.importance_sampling, target_cov=0.005),
    "importance-sampling-density": _call(
        rel.importance_sampling, n=2**18, density={"loads": rel.Uniform(low=[0.0, 5.0], high=[11.0, 16.0])}
    ),
}


def _record_checkpoint(call: Callable[..., Any], path: Path) -> dict[str, Any]:
    """Stop the call about half way. Returns where, and what it gives if it is not stopped."""
    marks: list[int] = []
    whole = call(progress=lambda done, _: marks.append(done))
    half = marks[(len(marks) - 1) // 2]

    def stop(done: int, total: int) -> None:
        if done == half:
            raise KeyboardInterrupt

    path.unlink(missing_ok=True)
    try:
        with mock.patch.object(Checkpoint, "due", return_value=True):
            call(checkpoint=path, progress=stop)
    except KeyboardInterrupt:
        assert half < marks[-1], f"{path.stem} is too short to be stopped"
    return {"done": half, "samples": marks[-1], "pf": float(whole.pf), "cov": float(whole.cov)}


def commands(release: Path) -> dict[str, list[str]]:
    """By name, the commands that read a release's stored files. Each still needs its `--out`."""
    inputs = release / "inputs"
    model = inputs / "model.toml"
    return {
        "assess": ["assess", str(inputs / "synthetic_list.csv"), "--config", str(model), "--years", "3"],
        "plan": ["plan", str(release / "assessment" / "joints.csv"), *PLAN],
    } | {path.stem: ["run", str(path)] for path in sorted(inputs.glob("*.toml")) if path != model}


def contents(folder: Path) -> dict[str, list[str]]:
    """The files of a result folder, with the columns of each table and the entries of the record."""
    found: dict[str, list[str]] = {path.name: [] for path in sorted(folder.iterdir())}
    for path in folder.glob("*.csv"):
        found[path.name] = next(csv.reader(path.read_text(encoding="utf-8").splitlines()))
    return found | {"run.json": list(json.loads((folder / "run.json").read_text(encoding="utf-8")))}


def _write(path: Path, entries: dict[str, Any]) -> None:
    lines = (f" {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def record(release: Path) -> None:
    if not (release / "inputs").exists():
        shutil.copytree(releases()[-1] / "inputs", release / "inputs")
    (release / "checkpoints").mkdir(exist_ok=True)
    stopped = {
        name: _record_checkpoint(call, release / "checkpoints" / f"{name}.checkpoint")
        for name, call in RESUMABLE.items()
    }
    _write(release / "checkpoints.json", stopped)
    written = {}
    with tempfile.TemporaryDirectory() as scratch:
        for name, arguments in commands(release).items():
            out = release / "assessment" if name == "assess" else Path(scratch) / name
            if main([*arguments, "--out", str(out)]):
                raise SystemExit(f"{name} failed")
            written[name] = contents(out)
    _write(release / "outputs.json", written)
    _write(release / "surface.json", describe())


if __name__ == "__main__":
    record(RELEASED / rel.__version__)
