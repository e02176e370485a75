"""The first call of systems, designs and the shipped examples, each in a new process.

python -m benchmarks.first_tasks [--against FOLDER] [--only NAME ...] [--repeats 2]

FOLDER is another checkout, such as a release. A task has no compilation cache. An example is the whole command, with
its plots: first with an empty cache, and then again with the cache that this run left. The two checkouts take turns,
and the least time of each counts.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.tables import print_table
from benchmarks.timing import in_new_process

TASKS = {
    "system": "rel.form(towers)",
    "competing-modes": "rel.competing_modes(joint, times=range(11))",
    "series-probability": "rel.series_probability(np.full(250, 6.0), 0.85 + 0.15 * np.eye(250), method='ieca')",
    "design": "rel.reliability_design(cost, beam, [2.0, 2.0], [6.0, 8.0], target_beta=3.0)",
}
EXAMPLES = (
    "buried-2013",
    "buried-2014",
    "buried-stresses",
    "network-renewal",
    "fuzzy-reliability",
    "fuzzy-robustness",
    "fuzzy-design",
    "fuzzy-maintenance",
)

_SCRIPT = """
import json, sys, time
sys.path.insert(0, {folder!r})
import jax, numpy as np, jaxrel as rel

towers = rel.Problem(
    rel.series(lambda x: x["capacity"] - x["wind"], over="capacity"),
    dict(capacity=rel.LogNormal(mean=np.full(11, 1.5), cov=0.12), wind=rel.Normal(mean=1.0, cov=0.05)),
)
depth = lambda x: x["depth"] + x["rate"] * x["t"]
modes = dict(leak=lambda x: 8.0 - depth(x), burst=lambda x: x["strength"] - depth(x))
growth = dict(depth=rel.Normal(mean=np.array([2.0, 3.0]), std=0.4), rate=rel.Normal(mean=np.full(2, 0.3), std=0.1))
joint = rel.Problem(
    rel.series(modes, over=["depth", "rate"]), growth | dict(strength=rel.Normal(mean=10.0, std=1.5), t=0.0)
)
bending = lambda x: x["strength"] - 6 * x["moment"] / (x["size"][0] * x["size"][1] ** 2)
loads = dict(strength=rel.LogNormal(mean=40.0, cov=0.1), moment=rel.Gumbel(mean=200.0, cov=0.2))
cost, beam = lambda size: size[0] * size[1], lambda size: rel.Problem(bending, loads | dict(size=size))

def seconds():
    start = time.perf_counter()
    assert np.all({call}.ok)
    return time.perf_counter() - start

print(json.dumps([seconds() for _ in range(400)]))
"""


def task(folder: Path, name: str) -> tuple[float, float]:
    """Seconds for the first call, and for the quickest of many."""
    seconds = in_new_process(_SCRIPT.format(folder=os.fspath(folder), call=TASKS[name]))
    return seconds[0], min(seconds)


def example(folder: Path, name: str) -> tuple[float, float]:
    """Seconds with an empty cache, and with the one that this fills."""

    def seconds(scratch: Path, out: str) -> float:
        command = [sys.executable, "-m", "jaxrel.cli", "example", name, "--out", scratch / out]
        variables = os.environ | {"JAXREL_CACHE_DIR": os.fspath(scratch / "cache")}
        start = time.perf_counter()
        subprocess.run(command, check=True, capture_output=True, cwd=folder, env=variables)
        return time.perf_counter() - start

    with tempfile.TemporaryDirectory() as scratch:
        return seconds(Path(scratch), "first"), seconds(Path(scratch), "again")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", type=Path)
    parser.add_argument("--only", nargs="+", choices=[*TASKS, *EXAMPLES], default=[*TASKS, *EXAMPLES])
    parser.add_argument("--repeats", type=int, default=2)
    options = parser.parse_args()
    folders = [Path(__file__).parents[1], *([options.against] if options.against else [])]
    rows = []
    for name in options.only:
        measure = task if name in TASKS else example
        turns = [[measure(folder, name) for folder in folders] for _ in range(options.repeats)]
        (first, again), *against = np.min(turns, axis=0)
        rows.append([name, f"{first:.2f}", f"{again:.3g}"])
        for other, other_again in against:
            rows[-1] += [f"{other:.1f}", f"{other / first:.1f}", f"{other_again:.3g}"]
    others = ["Other: first, s", "Ratio", "Other: again, s"] * bool(options.against)
    print_table(["Task", "First, s", "Again, s", *others], rows)


if __name__ == "__main__":
    main()
