"""A one-line progress report on standard error."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

from jaxrel.numerics.tracing import is_traced

Progress = Callable[[int, int], object]
"""Called with the work done and the work planned, such as counts of samples."""


def check_progress(progress: bool | Progress) -> None:
    if progress and is_traced():
        raise ValueError("progress needs a plain call, outside jit and vmap.")


def silent(done: int, total: int) -> None:
    """Reports nothing."""


@contextlib.contextmanager
def reporter(progress: bool | Progress, unit: str = "samples") -> Iterator[Progress]:
    """The user's own callback, a printed line for True, or nothing for False."""
    if callable(progress):
        yield progress
        return
    if not progress:
        yield silent
        return
    start = shown = time.monotonic()
    terminal = sys.stderr.isatty()

    def report(done: int, total: int) -> None:
        nonlocal shown
        now = time.monotonic()
        if done == total or now - shown >= (0.2 if terminal else 5.0):
            shown = now
            line = f"{done / total:4.0%}  {done:,} of {total:,} {unit}  {now - start:.1f} s"
            print(
                f"\r{line}\033[K" if terminal else line,
                end="" if terminal else "\n",
                file=sys.stderr,
                flush=True,
            )

    try:
        yield report
    finally:
        if terminal:
            print(file=sys.stderr)
