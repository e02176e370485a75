"""How long one answer takes on the burst benchmark: at first, after an edit of g, again, and once compiled.

python -m benchmarks.first_answer [--against FOLDER] [--only METHOD ...] [--calls 120] [--repeats 3]

Each method runs in a new process without a compilation cache. FOLDER is another checkout, such as a release.
For the first calls the two checkouts take turns, and the least time of each counts.
"""

import argparse
import os
from pathlib import Path

from benchmarks.tables import print_table
from benchmarks.timing import in_new_process

CALLS = {
    "form": "rel.form(p)",
    "monte_carlo": "rel.monte_carlo(p, key=key, n=10**6)",
    "sorm": "rel.sorm(p)",
    "subset_simulation": "rel.subset_simulation(p, key=key, n=10_000)",
    "importance_sampling": "rel.importance_sampling(p, key=key, n=10_000)",
    "line_sampling": "rel.line_sampling(p, key=key, n=500)",
    "directional_sampling": "rel.directional_sampling(p, key=key, n=10_000)",
    "cross_entropy": "rel.cross_entropy(p, key=key, n=2000)",
    "estimate": "rel.estimate(p, key=key)",
}

_SCRIPT = """
import json, sys, time
sys.path.insert(0, {folder!r})
import jax, jaxrel as rel
from benchmarks import burst

def seconds(p):
    start = time.perf_counter()
    assert {call}.ok
    return time.perf_counter() - start

key, problem = jax.random.key(0), burst.problem()
first = seconds(problem)
edited = seconds(problem.with_limit_state(lambda x: burst.margin(x) - 0.01)) if {edit} else None
print(json.dumps([first, edited, [seconds(problem) for _ in range({calls})]]))
"""


def measure(folder: Path, call: str, calls: int, *, edit: bool) -> tuple[float, float, list[float]]:
    """Seconds for the first call, for one with an edited g, and for each further call on the first g."""
    return in_new_process(_SCRIPT.format(folder=os.fspath(folder), call=call, calls=calls, edit=edit))


def _row(name: str, against: Path | None, calls: int, repeats: int) -> list[str]:
    ours, theirs = [], []
    for later_calls in [calls] + [0] * (repeats - 1):
        ours.append(measure(Path(__file__).parents[1], CALLS[name], later_calls, edit=True))
        if against:
            theirs.append(measure(against, CALLS[name], min(later_calls, 30), edit=False))
    first, edited, later = min(turn[0] for turn in ours), min(turn[1] for turn in ours), ours[0][2]
    slowest = f"{max(later):.2f} s, call {later.index(max(later)) + 2}"
    row = [name, f"{first:.2f}", f"{edited:.2f}", f"{1e3 * later[0]:.0f}", slowest, f"{1e3 * min(later):.3g}"]
    if against:
        other = min(turn[0] for turn in theirs)
        row += [f"{other:.1f}", f"{other / first:.1f}", f"{1e3 * min(theirs[0][2]):.3g}"]
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", type=Path)
    parser.add_argument("--only", nargs="+", choices=CALLS, default=list(CALLS))
    parser.add_argument("--calls", type=int, default=120)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    header = ["Method", "First, s", "After an edit, s", "Second, ms", "Slowest later call", "Quickest, ms"]
    others = ["Other: first, s", "Ratio", "Other: quickest, ms"] * bool(options.against)
    rows = [_row(name, options.against, options.calls, options.repeats) for name in options.only]
    print_table(header + others, rows)


if __name__ == "__main__":
    main()
