"""`python -m benchmarks.gpu [--only NAME]`: print the table, and fail if a kernel is over a limit."""

import argparse
import importlib
import pkgutil
import sys
from collections.abc import Iterator
from pathlib import Path

import jax

from benchmarks.gpu import Compiled, Kernel, compile_for_a100
from benchmarks.tables import markdown

_HEADER = ("Kernel", "Unit of work", "Memory, MB", "Limit, MB", "Launches", "Waits", "Open loops")
_LEGEND = (
    "Compiled for an A100, and not run. Memory is that of the whole program. An open loop is an inner loop whose "
    "length depends on the data; one turn of each is counted."
)


def all_kernels() -> Iterator[Kernel]:
    """The rows of every module of this package that has a function `kernels`."""
    for found in pkgutil.iter_modules([str(Path(__file__).parent)]):
        if not found.name.startswith("_"):
            yield from getattr(importlib.import_module(f"benchmarks.gpu.{found.name}"), "kernels", tuple)()


def faults(kernel: Kernel, compiled: Compiled) -> Iterator[str]:
    for what, used, limit in [
        ("bytes of memory", compiled.memory, kernel.memory_limit),
        ("launches", compiled.counts.launches, kernel.most_launches),
        ("waits", compiled.counts.waits, kernel.most_waits),
    ]:
        if limit is not None and used > limit:
            yield f"{used:,} {what}, where the limit is {limit:,.0f}"
    if kernel.check is not None and (fault := kernel.check(compiled.text)):
        yield fault


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu", description=_LEGEND)
    parser.add_argument(
        "--only", metavar="NAME", default="", help="the rows whose name and unit hold this text"
    )
    only = parser.parse_args(arguments).only
    known = list(all_kernels())
    wanted = [kernel for kernel in known if only in f"{kernel.name}, {kernel.unit}"]
    if not wanted:
        parser.error(
            f"no row holds {only!r}. The names are {', '.join(dict.fromkeys(k.name for k in known))}."
        )

    print(_LEGEND, markdown(_HEADER, []), sep="\n\n", end="", flush=True)
    failures = []
    for kernel in wanted:
        compiled = compile_for_a100(*kernel.build(), loop=kernel.loop)
        sizes = f"{compiled.memory / 1e6:,.1f}", f"{kernel.memory_limit / 1e6:,.0f}"
        row = kernel.name, kernel.unit, *sizes, *(f"{number:,}" for number in compiled.counts)
        print(markdown(_HEADER, [row]).splitlines()[-1], flush=True)
        failures += [f"{kernel.name}, {kernel.unit}: {fault}" for fault in faults(kernel, compiled)]
    for failure in failures:
        print(failure, file=sys.stderr)
    return 1 if failures else 0


if __name__ == "__main__":
    jax.config.update("jax_platforms", "cpu")  # the CUDA plugin would otherwise look for a card
    sys.exit(main())
