"""Accuracy, calls and interval coverage of the estimators, against answers computed apart from them.

python -m benchmarks.accuracy [coverage] [reference] [hard] [hidden] [hidden-development]
                              [--keys N] [--only NAME ...] [--first-seed N]
"""

import argparse
import sys
import warnings
import zlib
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxrel as rel
from benchmarks.tables import print_table
from tests import cases
from tests.engineering_regions import ENGINEERING
from tests.hard_cases import HARD
from tests.held_out_regions import HELD_OUT
from tests.hidden_regions import DEVELOPMENT, generate
from tests.plant_regions import PLANT


def coverage(keys: int) -> None:
    """Each sampler over many keys, on a smooth problem with pf 1.2e-4."""
    truth, rows = cases.PLANE["smooth"].pf, []
    for name, run in cases.SAMPLERS.items():
        found = cases.over_keys(run, cases.plane("smooth"), keys)
        covered = (found.interval[0] <= truth) & (truth <= found.interval[1])
        scatter, stated = found.pf.std(ddof=1) / found.pf.mean(), np.sqrt(np.mean(found.cov**2))
        error = found.pf.mean() / truth - 1
        rows.append(
            [name, f"{found.n_evals.mean():,.0f}", f"{error:+.1%}", f"{scatter:.3f}", f"{stated:.3f}"]
        )
        rows[-1] += [f"{covered.mean():.1%}", f"{found.ok.mean():.0%}"]
    print_table(["Method", "Calls", "Error of the mean", "Actual COV", "Stated COV", "Coverage", "ok"], rows)


def _estimates(problems: Iterator[tuple[str, rel.Problem, float, float]], keys: int) -> None:
    rows, calls, scores = [], [], []
    for name, problem, pf, pf_cov in problems:
        found = cases.over_keys(lambda p, key: rel.estimate(p, key=key, target_cov=0.03), problem, keys)
        z = np.where(found.ok, np.log(found.pf / pf) / np.hypot(found.cov, pf_cov), 0.0)
        methods = ", ".join(sorted(set(found.method)))
        trouble = ", ".join(sorted(set(found.status.name) - {"OK"}))
        rows.append([name, f"{pf:.3e}", f"{np.nanmean(found.pf) / pf - 1:+.1%}", f"{np.abs(z).max():.1f}"])
        rows[-1] += [
            f"{np.median(found.n_evals):,.0f}",
            methods,
            f"{found.ok.sum()} of {keys} {trouble}".strip(),
        ]
        print(*rows[-1], sep=" | ", file=sys.stderr)
        calls.append(np.median(found.n_evals))
        scores.append(z[found.ok])
    print_table(
        ["Problem", "pf", "Error of the mean", "Largest error, in COVs", "Calls", "Method", "ok"], rows
    )
    z = np.abs(np.concatenate(scores))
    print(
        f"Median calls {np.median(calls):,.0f}. Of {z.size} ok runs, {np.sum(z > 3)} are off by over 3 COVs"
    )
    print(f"and {np.mean(z < 1.96):.1%} lie within 1.96.\n")


class _Run(NamedTuple):
    status: str
    ratio: float  # of the estimate to the closed form
    error: float  # in COVs
    calls: int


def _summary(name: str, runs: Sequence[_Run]) -> list[str]:
    ok, calls = [run for run in runs if run.status == "OK"], [run.calls for run in runs]
    statuses = Counter(run.status for run in runs)
    return [
        name,
        str(len(runs)),
        f"{len(ok) / len(runs):.1%}",
        str(sum(run.error > 4 for run in ok)),
        f"{max((run.ratio for run in ok), key=lambda ratio: abs(np.log(ratio))):.3g}" if ok else "",
        f"{np.mean([run.error < 1.96 for run in ok]):.1%}" if ok else "",
        f"{np.median(calls):,.0f}",
        f"{max(calls):,}",
        ", ".join(f"{count} {status}" for status, count in statuses.most_common()),
    ]


def hidden(shapes: Sequence[tuple[Callable[..., Any], int]], seeds: range) -> None:
    """`estimate` at its defaults, on synthetic problems with a region that the slope of g does not lead to."""
    runs: dict[str, list[_Run]] = {}
    for shape, d in shapes:
        for seed, (name, problem, pf) in zip(seeds, generate([(shape, d)], seeds), strict=True):
            key = jax.random.fold_in(jax.random.key(seed), zlib.crc32(name.encode()))
            found = rel.estimate(problem, key=key)
            ratio, cov = np.float64(found.pf) / pf, float(found.cov)
            with np.errstate(divide="ignore", invalid="ignore"):
                run = _Run(str(found.status.name), ratio, abs(np.log(ratio)) / cov, int(found.n_evals))
            runs.setdefault(name, []).append(run)
            if run.status != "OK" or run.error > 4:
                print(
                    f"{name}, seed {seed}: {run.status} by {found.method}, {ratio:.3g} times the true "
                    f"{pf:.2e}, COV {cov:.3f}, off by {run.error:.1f} COVs, {run.calls:,} calls",
                    file=sys.stderr,
                )
        print(*_summary(name, runs[name]), sep=" | ", file=sys.stderr)
    runs["Total"] = [run for some in runs.values() for run in some]
    header = ["Shape", "Problems", "ok", "ok, off by over 4 COVs", "Worst ok ratio", "ok within 1.96 COVs"]
    header += ["Median calls", "Most calls", "Statuses"]
    print_table(header, [_summary(name, some) for name, some in runs.items() if some])


def main(arguments: Any = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["coverage", "reference", "hard"])
    parser.add_argument("--keys", type=int)
    parser.add_argument("--only", nargs="*")
    parser.add_argument("--first-seed", type=int, default=1000, help="of the problems with hidden regions")
    options = parser.parse_args(arguments)
    warnings.simplefilter("ignore", rel.ReliabilityWarning)

    def wanted(names: Any) -> list[str]:
        return [name for name in names if not options.only or name in options.only]

    if "coverage" in options.parts:
        coverage(options.keys or 300)
    if "reference" in options.parts:
        known = cases.REFERENCE
        problems = (
            (n, cases.reference_problem(n), known[n]["pf"], known[n]["pf_cov"]) for n in wanted(known)
        )
        _estimates(problems, options.keys or 20)
    if "hard" in options.parts:
        _estimates(((name, *HARD[name], 0.0) for name in wanted(HARD)), options.keys or 10)
    for part, shapes in ("hidden", HELD_OUT), ("hidden-development", DEVELOPMENT + ENGINEERING + PLANT):
        if part in options.parts:
            names = wanted(shape.__name__ for shape, _ in shapes)
            seeds = range(options.first_seed, options.first_seed + (options.keys or 52))
            hidden([(shape, d) for shape, d in shapes if shape.__name__ in names], seeds)


if __name__ == "__main__":
    main()
