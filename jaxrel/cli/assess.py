"""`jaxrel assess`: from an inspection list to each joint's probability of leak and burst."""

from pathlib import Path
from typing import Annotated, Any

import typer

from jaxrel.cli import assess_options as parse
from jaxrel.cli import options as shared
from jaxrel.cli.distributed import Distributed, join
from jaxrel.report.progress import progress_bar


def _option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text)


def assess(
    source: Annotated[Path, typer.Argument(metavar="LIST", help="The inspection list: CSV or a workbook.")],
    out: shared.Out,
    diameter: Annotated[str | None, _option("24in", "The outside diameter.")] = None,
    wall: Annotated[str | None, _option("0.344in", "The nominal wall thickness.")] = None,
    grade: Annotated[str | None, _option("X65", "The steel grade, B to X80.")] = None,
    smys: Annotated[str | None, _option("448MPa", "The yield strength, in place of a grade.")] = None,
    smts: Annotated[str | None, _option("531MPa", "The tensile strength, if not the grade's.")] = None,
    pressure: Annotated[
        str | None, _option("1025psi", "The maximum allowable operating pressure (MAOP or MOP).")
    ] = None,
    growth: Annotated[
        str | None, _option("0.2mm", "The mean growth in depth a year.  [default: 0.2mm]")
    ] = None,
    years: Annotated[int, _option("N", "The years to look ahead.")] = 10,
    burst_model: Annotated[
        str | None, _option("NAME", "pcorrc, mod-b31g, b31g, dnv or shell92.  [default: pcorrc]")
    ] = None,
    config: Annotated[Path | None, _option("FILE.toml", "Changes to the model of a joint.")] = None,
    stated_tolerances: Annotated[
        bool, typer.Option("--stated-tolerances", help="Use the list's sizing tolerances.")
    ] = False,
    cluster: Annotated[
        str | None, _option("ALONG[,AROUND]", "Join features within so many walls, as 6.")
    ] = None,
    calibration: Annotated[
        Path | None, _option("FILE", "Field against reported depths, to correct the tool.")
    ] = None,
    calibration_sheet: Annotated[str | None, _option("NAME", "The sheet that holds them.")] = None,
    sheet: shared.Sheet = None,
    run: Annotated[str | None, _option("NAME", "The run to assess, if the list holds several.")] = None,
    column: shared.Columns = None,
    unit: shared.Units = None,
    event: Annotated[
        list[str] | None,
        _option(
            "WORDS=KIND",
            "What an event is: metal-loss, mill, weld, repair-start, repair-end or ignore. Repeatable.",
        ),
    ] = None,
    encoding: shared.Encoding = None,
    decimal: shared.Decimal = None,
    skip_bad_rows: Annotated[
        bool, typer.Option("--skip-bad-rows", help="Leave out metal loss that cannot be assessed.")
    ] = False,
    method: Annotated[str, _option("NAME", "auto, importance, form or monte-carlo.")] = "auto",
    samples: Annotated[float | None, _option("N", "The samples for a sampling method.")] = None,
    target_cov: Annotated[float | None, _option("COV", "The precision that auto aims at.")] = None,
    seed: Annotated[int, _option("N", "The seed of the samples.")] = 0,
    checkpoint: Annotated[
        Path | None, _option("FILE", "Save progress here, and resume from it if it exists.")
    ] = None,
    distributed: Distributed = None,
) -> None:
    """Find each joint's probability of leak and burst, year by year, from an inspection list.

    The diameter, wall, grade and pressure come from the list's columns. An option replaces the column.
    """
    parsed: dict[str, Any] = {
        "diameter_mm": parse.in_unit(diameter, "mm", "diameter_mm"),
        "wall_mm": parse.in_unit(wall, "mm", "wall_mm"),
        "smys_mpa": parse.in_unit(smys, "MPa", "smys_mpa"),
        "smts_mpa": parse.in_unit(smts, "MPa", "smts_mpa"),
        "pressure_mpa": parse.in_unit(pressure, "MPa", "pressure_mpa"),
        "cluster": parse.cluster_rule(cluster),
        "events": parse.event_kinds(event),
        "growth_mm_per_year": parse.growth_rate(growth),
        **shared.table_arguments(sheet, column, unit, encoding, decimal),
    }
    first = join(distributed)

    from jaxrel.cli.assess_summary import say_reading, say_results
    from jaxrel.workflows import assess_list
    from jaxrel.workflows.monitor import Monitor

    results = assess_list(
        source,
        out,
        **parsed,
        grade=grade,
        years=years,
        model=config,
        burst_model=burst_model,
        stated_tolerances=stated_tolerances,
        calibration=calibration,
        calibration_sheet=calibration_sheet,
        run=run,
        skip_bad_rows=skip_bad_rows,
        method=method,
        samples=samples,
        target_cov=target_cov,
        seed=seed,
        checkpoint=checkpoint,
        progress=Monitor(progress_bar, on_read=say_reading) if first else Monitor(progress_bar),
    )
    if first:
        say_results(results, out)
