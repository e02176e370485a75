"""`jaxrel run`: carry out the study that a file describes."""

from pathlib import Path
from typing import Annotated

import typer

from jaxrel.cli import options as shared
from jaxrel.cli.distributed import Distributed, join
from jaxrel.cli.terminal import say


def run(
    source: Annotated[Path, typer.Argument(metavar="STUDY.toml", help="The study file.")],
    out: shared.Out,
    seed: Annotated[
        int | None, typer.Option(metavar="N", min=0, max=2**63 - 1, help="Replace the study's seed.")
    ] = None,
    sheet: shared.Sheet = None,
    column: shared.Columns = None,
    unit: shared.Units = None,
    encoding: shared.Encoding = None,
    decimal: shared.Decimal = None,
    distributed: Distributed = None,
) -> None:
    """Run a study file, and write its tables, run.json and report.html.

    The options for a table apply to the one that the study reads, such as a network's sections.
    `jaxrel example` lists studies to start from.
    """
    table = shared.table_arguments(sheet, column, unit, encoding, decimal)
    first = join(distributed)

    from jaxrel.workflows import run_study

    results = run_study(source, out, seed=seed, **table, progress=True)
    if not first:
        return
    say(results.summary)
    if results.superseded:
        say(f"Tables of the earlier study were moved to {results.superseded[0].parent}.")
    say(f"Wrote {', '.join(file.name for file in results.files)} to {out}")
