"""`jaxrel run`: carry out the study that a file describes."""

from pathlib import Path
from typing import Annotated

import typer

from jaxrel.cli import options as shared
from jaxrel.cli.distributed import Distributed, join
from jaxrel.cli.terminal import progress_bar, say
from jaxrel.files.errors import InputError
from jaxrel.numerics.memory import ran_out_of_memory

_ALWAYS = ("run.json", "report.html")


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
    from jaxrel.files.outputs import SUPERSEDED, check_folder, output_folder, write_csv
    from jaxrel.files.record import checksum, new_record, read_record, write_record
    from jaxrel.files.studies.frame import Context, module_of, read_study
    from jaxrel.model.status import without_warnings

    first = join(distributed)
    study, sha256 = read_study(source), checksum(source)
    sources = [source, *study.sources(source)]
    table = None
    if sheet or column or unit or encoding or decimal:
        if len(sources) == 1:
            raise InputError("reads no table", path=source, cure="Leave out the options for one")
        table = shared.table_options(sheet, column, unit, encoding, decimal)
    check_folder(out, (*study.outputs, *_ALWAYS), sources)
    earlier = read_record(out) or {"command": "run"}
    if earlier.get("command") != "run":
        problem = "holds the results of another command, whose report would be lost"
        raise InputError(problem, path=out, cure="Give --out another folder")

    seed = study.seed if seed is None else seed
    try:
        with progress_bar("Running the study") as update, without_warnings():  # the results give each status
            outcome = study.run(Context(source, seed, update, table))
    except ValueError as error:
        if getattr(error, "path", None) is not None or ran_out_of_memory(error):
            raise
        raise InputError(str(error), path=source) from error
    if not first:
        return

    from jaxrel.report.frame import write_report

    names = [*outcome.tables, *_ALWAYS]
    # Tables of an earlier study would pass for results of this one.
    listed = earlier.get("files")
    old = [out / Path(str(name)).name for name in (listed if isinstance(listed, list) else ())]
    stale = [p.name for p in old if p.is_file() and p.name not in names and not any(map(p.samefile, sources))]
    record = new_record(
        "run",
        source,
        seed=seed,
        assumptions=outcome.assumptions,
        sha256=sha256,
        kind=study.kind,
        title=study.title,
        files=names,
        **outcome.results,
    )
    with progress_bar("Writing results"), output_folder(out, supersede=stale) as stage:
        for name, columns in outcome.tables.items():
            write_csv(stage / name, columns)
        write_record(stage, record)
        part = module_of(study.kind, "jaxrel.report.studies").render(study, outcome)
        write_report(stage, study.title or source.stem, [part])
    for line in outcome.summary:
        say(line)
    if stale:
        say(f"Tables of the earlier study were moved to {out / SUPERSEDED}.")
    say(f"Wrote {', '.join(names)} to {out}")
