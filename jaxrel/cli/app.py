"""The commands, and how they end: 0 for success, 2 for bad input, 1 for a failing machine, 130 if stopped."""

import atexit
import contextlib
import gc
import importlib
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from typing import Annotated

import typer

from jaxrel._version import __version__
from jaxrel.cli.cache import use_compilation_cache
from jaxrel.cli.flags import as_flags
from jaxrel.cli.terminal import say
from jaxrel.files.arguments import spelled
from jaxrel.model.status import without_warnings
from jaxrel.numerics.memory import ran_out_of_memory

# Each is the function of that name in the module of that name. Those modules import the workflows, and so
# the table and plot libraries, inside the function. That keeps help quick.
COMMANDS = [
    "assess",
    "plan",
    "run",
    "example",
]
_OUT_OF_MEMORY = (
    "the memory ran out. Any earlier results are as they were. Ask for fewer samples, years or levels or a "
    "smaller population, split a long list, or use a machine with more memory."
)


def _show_version(asked: bool) -> None:
    if asked:
        say(f"jaxrel {__version__}")
        raise typer.Exit


def _before_any_command(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_show_version, is_eager=True)
    ] = False,
) -> None:
    """Structural reliability: assess an inspection list, plan its digs, or run a study."""


def build_app() -> typer.Typer:
    """The command line with all its commands."""
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    )
    app.callback()(_before_any_command)
    for name in COMMANDS:
        app.command(name)(getattr(importlib.import_module(f"jaxrel.cli.{name}"), name))
    return app


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. `JAXREL_DEBUG=1` shows the traceback of an error."""
    try:
        if arguments is None:  # a process of its own, whose settings are ours to choose
            use_compilation_cache()
            _collect_less()
        # The commands print the statuses and cautions that a Python caller is warned of.
        with _terminating_cleanly(), spelled(as_flags), without_warnings():
            build_app()(args=arguments, prog_name="jaxrel")
    except SystemExit as end:
        return end.code if isinstance(end.code, int) else int(end.code is not None)
    except Exception as error:
        explained = _explain(error)
        if explained is None or os.environ.get("JAXREL_DEBUG"):
            raise
        say(f"Error: {explained[0]}", file=sys.stderr)
        return explained[1]
    return 0


def _explain(error: Exception) -> tuple[str, int] | None:
    """The message and the exit status; or None for a fault of jaxrel, whose traceback is wanted."""
    if ran_out_of_memory(error):
        return _OUT_OF_MEMORY, 1
    if isinstance(error, OSError):
        return error.strerror if error.strerror and error.filename is None else str(error), 1
    return (str(error), 2) if isinstance(error, ValueError) else None


def _collect_less() -> None:
    """Imports and tracing make many lasting objects. Searching them for garbage took a tenth of a run."""
    gc.freeze()
    gc.set_threshold(500_000)
    atexit.register(gc.freeze)


@contextlib.contextmanager
def _terminating_cleanly() -> Iterator[None]:
    """Let SIGTERM unwind the stack as Ctrl-C does, so that half-written files are removed."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
