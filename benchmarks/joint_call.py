"""`assess_joints` on one list: its time and its error, alone or by turns with another checkout.

    python -m benchmarks.joint_call LIST [--against FOLDER] [--turns 3]

Each turn is a new process without a compilation cache, which makes a first call and then one for each of five seeds.
The error is against this checkout with another seed and a fifth of the COV.
"""

import argparse
import os
import pickle
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.peers import CORES
from benchmarks.tables import print_table
from benchmarks.timing import cpu_name, in_new_process
from jaxrel.files.inspection import ListOptions, read_inspection
from jaxrel.pipelines import assess_joints

_SEEDS = 5
_SCRIPT = """
import json, pickle, sys, time, warnings
sys.path.insert(0, {folder!r})
from jaxrel.pipelines import Features, assess_joints
warnings.simplefilter("ignore")
with open({columns!r}, "rb") as file:
    features = Features(**pickle.load(file))

def call(seed):
    start, cpu = time.perf_counter(), time.process_time()
    result = assess_joints(features, seed=seed)
    times = time.perf_counter() - start, time.process_time() - cpu
    return *times, int(result.n_samples.sum()), [result.p_leak.tolist(), result.p_burst.tolist()]

print(json.dumps([call(seed) for seed in {seeds}]))
"""


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("list", type=Path, help="with its pipe's data in its columns")
    parser.add_argument("--against", type=Path)
    parser.add_argument("--turns", type=int, default=3)
    options = parser.parse_args()
    features = read_inspection(options.list, ListOptions()).features
    folders = {"this checkout": Path(__file__).parents[1]} | (
        {"the other": options.against} if options.against else {}
    )

    calls: dict[str, list[list]] = {name: [] for name in folders}
    with tempfile.TemporaryDirectory() as scratch:
        columns = Path(scratch) / "features"
        columns.write_bytes(pickle.dumps({name: x for name, x in vars(features).items() if x is not None}))
        for turn in range(options.turns):
            seeds = [0, *range(_SEEDS * turn, _SEEDS * (turn + 1))]
            for name, folder in folders.items():
                script = _SCRIPT.format(folder=os.fspath(folder), columns=os.fspath(columns), seeds=seeds)
                calls[name].append(in_new_process(script))

    fine = assess_joints(features, seed=_SEEDS * options.turns, target_cov=0.004)
    reference = np.array([fine.p_leak, fine.p_burst])
    rows = []
    for name, turns in calls.items():
        seconds, cpu, samples, p = map(
            np.array, zip(*(call for turn in turns for call in turn[1:]), strict=True)
        )
        rows.append([name, f"{min(turn[0][0] for turn in turns):.1f}", f"{np.median(seconds):.2f}"])
        rows[-1] += [f"{np.median(cpu):.2f}", f"{np.mean(samples) / 1e6:.1f}"]
        for low, high in ((1e-6, 1), (1e-9, 1e-6)):
            among = (reference >= low) & (reference < high)
            rows[-1].append(f"{100 * np.sqrt(np.mean((p[:, among] / reference[among] - 1) ** 2)):.2f} %")
    print(f"{cpu_name()}, {CORES} cores. Later calls are medians.\n")
    header = [
        "",
        "First call, s",
        "Later, s",
        "CPU seconds",
        "Million samples",
        "RMS error from 1e-6",
        "1e-9 to 1e-6",
    ]
    print_table(header, rows)


if __name__ == "__main__":
    main()
