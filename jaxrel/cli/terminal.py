"""Print text and tables. Nothing from a user's file is taken as markup or a control code."""

import os
import sys
from collections.abc import Iterable, Sequence
from typing import TextIO

from jaxrel.files.errors import printable


def say(text: str = "", file: TextIO | None = None) -> None:
    """Print a line, in whatever encoding the terminal has."""
    file = file or sys.stdout
    encoding = file.encoding or "utf-8"
    try:
        print(printable(text).encode(encoding, "replace").decode(encoding), file=file, flush=True)
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), file.fileno())  # or Python fails on the same text at exit
        # Under `| head` the results are still wanted, and a failure of standard error cannot be told.
        if not isinstance(error, BrokenPipeError) and file is not sys.stderr:
            problem = f"standard output cannot be written to ({error.strerror}). Send it somewhere else."
            raise OSError(error.errno, problem) from error


def say_table(headers: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print an indented table with aligned columns."""
    lines = [list(headers), *([" ".join(str(cell).split()) for cell in row] for row in rows)]
    widths = [max(len(line[j]) for line in lines) for j in range(len(headers))]
    for line in lines:
        say("  " + "  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip())
