"""Time jaxrel on this machine, CPU or CUDA, beside whichever of OpenTURNS, Pystra, NumPy and Numba are installed.

python -m benchmarks --out DIR [--only PART ...] [--long-run 1e10]
"""

import argparse
import json
import os
import platform
import sys
import warnings
from importlib import metadata
from pathlib import Path
from typing import Any

os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # some parts share the GPU with a new process

import jax

import jaxrel as rel
from benchmarks import methods, peers, scaling
from benchmarks.tables import markdown
from benchmarks.timing import compile_bytecode, cpu_name

FORMAT_VERSION = 1


def machine() -> dict[str, Any]:
    packages = ["jax", "jaxlib", "equinox", "numpy", "scipy", "openturns", "pystra", "numba"]
    return {
        "cpu": cpu_name(),
        "cores": peers.CORES,
        "devices": [device.device_kind for device in jax.local_devices()],
        "system": f"{platform.system()} {platform.machine()}",
        "python": platform.python_version(),
        "jaxrel": rel.__version__,
    } | {name: metadata.version(name) for name in packages if peers.installed(name)}


def duration(seconds: float) -> str:
    for unit, size in (("ns", 1e-9), ("µs", 1e-6), ("ms", 1e-3)):
        if seconds < 999.5 * size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds:.3g} s"


def _rivals(row: methods.Row, rows: list[methods.Row]) -> list[methods.Row]:
    """The peers of one of jaxrel's rows."""
    peers_of_task = [
        other for other in rows if other.task == row.task and not other.tool.startswith("jaxrel")
    ]
    return peers_of_task if row.tool.startswith("jaxrel") else []


def _ratio(row: methods.Row, peer: methods.Row) -> str:
    ratio = peer.seconds / row.seconds
    return f"{ratio:,.0f}" if ratio >= 10 else f"{ratio:.2g}"


def _time_and_cores(row: methods.Row) -> list[str]:
    return [f"{duration(row.seconds)} a {row.per}", f"{row.cores:.1f}"]


def headline(rows: list[methods.Row]) -> str:
    """Each of jaxrel's rows beside its best peer."""
    lines = []
    for row in rows:
        if rivals := _rivals(row, rows):
            best = min(rivals, key=lambda other: other.seconds)
            task = row.task + row.tool.removeprefix("jaxrel")
            lines.append([task, *_time_and_cores(row), best.tool, *_time_and_cores(best), _ratio(row, best)])
    return markdown(
        ["Task", "jaxrel", "Cores busy", "Best peer", "Its time", "Cores busy", "Times as fast"], lines
    )


def table(rows: list[methods.Row]) -> str:
    lines = []
    for row in rows:
        ratios = "; ".join(f"{_ratio(row, other)} × {other.tool}" for other in _rivals(row, rows))
        lines.append(
            [row.task, row.tool, *_time_and_cores(row), duration(row.cold), f"{row.value:.5g}", ratios]
        )
    return markdown(
        ["Task", "Tool", "Time", "Cores busy", "First in its process", "pf or beta", "Speed"], lines
    )


def plot(rows: list[methods.Row], curves: dict[str, scaling.Curves], out: Path) -> None:
    from matplotlib.figure import Figure

    tasks = [
        task for task in dict.fromkeys(row.task for row in rows) if sum(r.task == task for r in rows) > 1
    ]
    if tasks:
        figure = Figure(figsize=(8, 2.2 * len(tasks)), layout="constrained")
        for axes, task in zip(figure.subplots(len(tasks), squeeze=False)[:, 0], tasks, strict=True):
            own = [row for row in reversed(rows) if row.task == task]
            colours = ["C0" if row.tool.startswith("jaxrel") else "0.6" for row in own]
            bars = axes.barh([row.tool for row in own], [1 / row.seconds for row in own], color=colours)
            axes.bar_label(bars, [f" {duration(row.seconds)}" for row in own])
            axes.set(title=task, xlabel=f"{own[0].per}s a second", xmargin=0.15)
        figure.savefig(out / "methods.png", dpi=120)
    if curves:
        figure = Figure(figsize=(4 * len(curves), 3.5), layout="constrained")
        for axes, (name, lines) in zip(
            figure.subplots(1, len(curves), squeeze=False)[0], curves.items(), strict=True
        ):
            for label, points in lines.items():
                if "first call" not in label:
                    axes.loglog(*zip(*points, strict=True), "o-", label=label)
            unit = {"dimensions": "seconds an input and sample", "devices": "seconds a sample"}.get(
                name, "seconds"
            )
            axes.set(xlabel=name, ylabel=unit)
            axes.legend()
        figure.savefig(out / "scaling.png", dpi=120)


def main() -> int:
    parts = [*methods.PARTS, *scaling.PARTS, "start-up"]
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("benchmark-results"))
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--long-run", type=float, help="also measure the peak memory of so many samples")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    compile_bytecode(Path(rel.__file__).parent)
    jax.config.update("jax_enable_compilation_cache", False)
    warnings.simplefilter("ignore", rel.ReliabilityWarning)

    rows, curves, start_up = [], {}, {}
    for part in options.only:
        print(f"Timing {part} ...", file=sys.stderr, flush=True)
        if part in methods.PARTS:
            rows += methods.PARTS[part]()
        elif part in scaling.PARTS:
            curves[part] = scaling.PARTS[part]()
        else:
            start_up = scaling.start_up(int(options.long_run or 0))
    wrong = methods.disagreements(rows)
    record = {
        "format_version": FORMAT_VERSION,
        "machine": machine(),
        "methods": [row._asdict() for row in rows],
    }
    record |= {"scaling": curves, "start_up": start_up, "disagreements": wrong}
    (options.out / "results.json").write_text(json.dumps(record, indent=1))

    figures = [[name, f"{value:.3g}"] for name, value in start_up.items()] + [
        [f"{name}: {label}", "; ".join(f"{x:,}: {duration(y)}" for x, y in points)]
        for name, lines in curves.items()
        for label, points in lines.items()
    ]
    sections = [
        ", ".join(f"{name} {value}" for name, value in machine().items()) + "\n",
        headline(rows),
        table(rows),
    ]
    sections += [markdown(["Figure", "Value"], figures), "\n".join(wrong) or "All answers agree."]
    (options.out / "results.md").write_text("\n".join(sections) + "\n", encoding="utf-8")
    print("\n".join(sections))
    plot(rows, curves, options.out)
    return 1 if wrong else 0


if __name__ == "__main__":
    sys.exit(main())
