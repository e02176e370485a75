"""The whole `jaxrel assess` command: against NumPy Monte Carlo on one list, and on ever longer lists.

    python -m benchmarks.joints compare LIST
    python -m benchmarks.joints scale [--years 10] [FEATURES ...]

Each command runs in a new process. A cold run starts with an empty compilation cache.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

import jaxrel
from benchmarks.peers import CORES
from benchmarks.reading import write_list
from benchmarks.tables import print_table
from benchmarks.timing import compile_bytecode, cpu_name
from jaxrel.files.inspection import ListOptions, read_inspection
from jaxrel.pipelines import Features

SAMPLES = 1_000_000  # a joint, for NumPy
CHUNK = 8192  # NumPy's quickest, as its arrays then stay in the cache
_WARM_RUNS = 7  # whose median counts
SYNTHETIC_PIPE = ["--diameter", "24in", "--grade", "X65", "--pressure", "7MPa"]


class Run(NamedTuple):
    seconds: float
    cpu_seconds: float
    gigabytes: float


def command(source: Path, folder: Path, *options: str) -> Run:
    arguments = [
        sys.executable,
        "-m",
        "jaxrel.cli",
        "assess",
        str(source),
        "--out",
        str(folder / "out"),
        *options,
    ]
    environment = {key: value for key, value in os.environ.items() if key != "JAX_COMPILATION_CACHE_DIR"}
    start = time.perf_counter()
    with subprocess.Popen(
        arguments, env=environment | {"JAXREL_CACHE_DIR": str(folder / "cache")}, stdout=subprocess.DEVNULL
    ) as child:
        _, status, usage = os.wait4(child.pid, 0)
        child.returncode = os.waitstatus_to_exitcode(status)
    if child.returncode:
        raise SystemExit(child.returncode)
    bytes_per_unit = 1 if sys.platform == "darwin" else 1024
    return Run(
        time.perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * bytes_per_unit / 1e9
    )


def numpy_joint(joint: Features, n: int, rng: np.random.Generator, years: int = 10) -> np.ndarray:
    """Cumulative leak and burst of one joint under the default model, by plain sampling."""

    def lognormal(mean: float, cov: float, score: np.ndarray) -> np.ndarray:
        return mean / np.sqrt(1 + cov**2) * np.exp(np.sqrt(np.log1p(cov**2)) * score)

    def correlated() -> np.ndarray:
        return (rng.standard_normal(CHUNK) + rng.standard_normal((len(joint), CHUNK))) * 0.5**0.5

    column = lambda values: values[:, None]
    counts = np.zeros((2, years + 1))
    for _ in range(n // CHUNK):
        wall = column(joint.wall_mm) * rng.normal(1, 0.015, CHUNK)
        strength = lognormal(1.09, 0.03, rng.standard_normal(CHUNK)) * lognormal(
            1, 0.1, rng.standard_normal(CHUNK)
        )
        load = rng.gumbel(0.98650, 0.023391, CHUNK) / strength
        needed = load * column(joint.pressure_mpa * joint.diameter_mm / (2 * joint.smts_mpa)) / wall
        depth = np.maximum(column(joint.depth_pct) + 7.803 * rng.standard_normal(wall.shape), 0)
        depth *= column(joint.wall_mm / 100) / wall
        length = np.maximum(column(joint.length_mm) + 7.803 * rng.standard_normal(wall.shape), 0)
        deepening = (
            0.22581 * (-np.log(special.ndtr(correlated()))) ** (1 / 2.10135) * column(joint.grows) / wall
        )
        lengthening = lognormal(5, 0.5, correlated()) * column(joint.grows)
        leak_time = np.maximum(((0.8 - depth) / (deepening + 1e-300)).min(axis=0), 0)
        scale = -0.157 / np.sqrt(column(joint.diameter_mm) * wall / 2)
        for year in range(years + 1):
            when = np.minimum(year, leak_time)
            r = np.minimum(depth + deepening * when, 0.999999)
            burst = (
                1 - r * (1 - np.exp(scale * (length + lengthening * when) / np.sqrt(1 - r))) <= needed
            ).any(axis=0)
            counts[:, year] += np.count_nonzero((leak_time <= year) & ~burst), np.count_nonzero(burst)
    return counts / (n // CHUNK * CHUNK)


def compare(source: Path) -> None:
    features = read_inspection(source, ListOptions()).features
    features = features.take(~features.repaired)
    # Every tenth joint by size, with a fraction of the samples: the cost is linear in both.
    labels, sizes = np.unique(features.joint, return_counts=True)
    part = labels[np.argsort(sizes, kind="stable")][4::10]
    n, rng, timed = 6 * CHUNK, np.random.default_rng(0), int(np.isin(features.joint, part).sum())
    runs, peers = [], []
    with tempfile.TemporaryDirectory() as folder:
        for _ in range(1 + _WARM_RUNS):  # by turns, since a shared machine's speed drifts
            runs.append(command(source, Path(folder)))
            start = time.perf_counter()
            plain = np.array([numpy_joint(features.take(features.joint == label), n, rng) for label in part])
            peers.append((time.perf_counter() - start) * SAMPLES / n * len(features) / timed)
        table = pd.read_csv(Path(folder) / "out" / "joints.csv", dtype={"joint": str}).set_index("joint")

    ours = np.array([table.loc[label, ["p_leak", "p_burst"]].to_numpy(float).T for label in part])
    seen = plain > 0.01
    print(
        f"{len(features):,} features in {len(labels)} joints. NumPy was timed on {timed} features in {len(part)}"
    )
    print(f"joints with {n:,} samples, and scaled. Where it sees over 1 %, jaxrel's values are on average")
    print(f"{np.mean(ours[seen] / plain[seen]):.3f} times its values.\n")
    rows = [["NumPy, a million samples a joint", *[f"{np.median(peers):.0f}"] * 2, "1", ""]]
    seconds, cpu_seconds, _ = np.transpose(runs)
    for name, turns in (
        ("jaxrel assess, cold", slice(1)),
        ("jaxrel assess, compiled before", slice(1, None)),
    ):
        ratios = (peers / seconds)[turns]
        rows.append([name, f"{np.median(seconds[turns]):.1f}", f"{np.median(cpu_seconds[turns]):.1f}"])
        rows[-1] += [f"{np.median(ratios):.0f}", f"{ratios.min():.0f} to {ratios.max():.0f}"]
    print_table(["", "Seconds", "CPU seconds", "Times as fast", "Its range"], rows)


def scale(sizes: list[int], years: int) -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder) / "list.csv"
        options = [*SYNTHETIC_PIPE, "--years", str(years)]
        write_list(source, 100)
        fixed = command(source, Path(folder), *options)  # compiles
        for size in sizes:
            write_list(source, size)
            run = command(source, Path(folder), *options)
            rows.append(
                [
                    f"{size:,}",
                    f"{run.seconds:.1f}",
                    f"{run.cpu_seconds:.1f}",
                    f"{1e3 * run.cpu_seconds / size:.2f}",
                    f"{run.gigabytes:.2f}",
                ]
            )
            print(*rows[-1], file=sys.stderr)
    print(
        f"To year {years}. A cold run on 100 features, which compiled for these, took {fixed.seconds:.1f} s.\n"
    )
    print_table(["Features", "Seconds", "CPU seconds", "CPU ms a feature", "Peak memory, GB"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    tasks = parser.add_subparsers(dest="task", required=True)
    tasks.add_parser("compare").add_argument("list", type=Path, help="with its pipe's data in its columns")
    growing = tasks.add_parser("scale")
    growing.add_argument("features", type=int, nargs="*", default=[10_000, 100_000, 1_000_000])
    growing.add_argument("--years", type=int, default=10)
    chosen = parser.parse_args()
    compile_bytecode(Path(jaxrel.__file__).parent)
    print(f"{cpu_name()}, {CORES} cores.")
    if chosen.task == "compare":
        compare(chosen.list)
    else:
        scale(chosen.features, chosen.years)


if __name__ == "__main__":
    main()
