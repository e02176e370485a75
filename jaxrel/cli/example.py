"""`jaxrel example`: list the examples, or copy one to a folder and run it."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from jaxrel.cli.terminal import say, say_table
from jaxrel.examples import examples
from jaxrel.files.errors import InputError, listing, quote


def example(
    context: typer.Context,
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="The example to run.")] = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="The folder to run it in.")] = None,
) -> None:
    """List the examples, or copy one to a folder and run it there."""
    known = examples()
    if name is None:
        say_table(("example", "what it shows"), ((key, item.summary) for key, item in known.items()))
        say("\nRun one with: jaxrel example NAME --out DIR")
        return
    if name not in known:
        raise InputError(f"there is no example {quote(name)}", cure=f"Choose one of {listing(known, 50)}")
    if out is None:
        raise InputError("the example needs a folder", cure=f"Run: jaxrel example {name} --out DIR")

    known[name].copy_to(out)
    folder = f"./{out}" if str(out).startswith("-") else str(out)
    for template in known[name].commands:
        arguments = [argument.replace("{out}", folder) for argument in template]
        say(f"$ jaxrel {shlex.join(arguments)}")
        if status := context.find_root().command.main(arguments, "jaxrel", standalone_mode=False):
            raise typer.Exit(status)
