"""`jaxrel assess`: from an inspection list to each joint's probability of leak and burst."""

from pathlib import Path
from typing import Annotated, Any

import typer

from jaxrel.cli import assess_options as parse
from jaxrel.cli import options as shared
from jaxrel.cli.distributed import Distributed, join
from jaxrel.cli.terminal import progress_bar, say
from jaxrel.files.errors import InputError

_RESULTS = ("features.csv", "joints.csv", "skipped.csv", "run.json", "report.html")
_PLAN_RESULTS = ("plan.csv", "front.csv", "front_nsga2.csv", "dig_sheet.csv", "dig_sheet.xlsx")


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
    settings = parse.estimator_settings(years, method, seed, samples, target_cov)
    given: dict[str, Any] = {
        "diameter_mm": parse.optional_quantity(diameter, "mm", "--diameter", "24in"),
        "wall_mm": parse.optional_quantity(wall, "mm", "--wall", "0.344in"),
        "smys_mpa": parse.optional_quantity(smys, "MPa", "--smys", "448MPa"),
        "smts_mpa": parse.optional_quantity(smts, "MPa", "--smts", "531MPa"),
        "pressure_mpa": parse.optional_quantity(pressure, "MPa", "--pressure", "1025psi"),
    }
    rule = parse.cluster_rule(cluster)
    events = {
        words: kind.strip().lower() for words, _, kind in (item.rpartition("=") for item in event or [])
    }
    model = parse.joint_model(config, burst_model, growth)
    if growth is not None:
        column = [*(column or []), "growth="]
    list_table, field_table = parse.split_table_options(
        shared.table_options(sheet, column, unit, encoding, decimal), calibration_sheet
    )
    if calibration is None and (calibration_sheet or field_table.columns or field_table.units):
        raise InputError(
            "options for a table of field depths need that table", cure="Give --calibration FILE"
        )

    from jaxrel.cli.assess_summary import say_reading, say_result
    from jaxrel.files.assessment import check_size, prepare, write_results
    from jaxrel.files.calibration import read_calibration
    from jaxrel.files.inspection import ListOptions, read_inspection
    from jaxrel.files.outputs import SUPERSEDED, check_folder, output_folder
    from jaxrel.files.record import read_record
    from jaxrel.model.status import without_warnings
    from jaxrel.pipelines import assess_joints

    options = ListOptions(
        **vars(list_table),
        **given | parse.grade_strength(grade, given),
        run=run,
        events=events,
        skip_bad_rows=skip_bad_rows,
        stated_tolerances=stated_tolerances,
    )
    first = join(distributed)
    check_folder(out, _RESULTS, (source, config, calibration, checkpoint))
    if checkpoint and checkpoint.resolve() in [(out / name).resolve() for name in _RESULTS]:
        raise InputError("is where a result goes", path=checkpoint, cure="Give --checkpoint another name")
    read_record(out, damaged_ok=True)  # refuses to replace the results of a newer jaxrel
    fit = read_calibration(calibration, field_table) if calibration else None
    case = prepare(read_inspection(source, options), model, cluster=rule, calibration=fit)
    check_size(case, years)
    if first:
        say_reading(case)

    with (
        progress_bar("Assessing joints") as update,
        without_warnings(),
    ):  # the notes and the summary say the same
        result = assess_joints(case.features, case.model, **settings, progress=update, checkpoint=checkpoint)
    if not first:
        return

    from jaxrel.report.assessment import write_assessment_report

    stale = [name for name in _PLAN_RESULTS if (out / name).is_file() and not (out / name).samefile(source)]
    with progress_bar("Writing results"), output_folder(out, supersede=stale) as stage:
        write_results(stage, case, result, settings)
        write_assessment_report(stage, case, result, settings)
    if checkpoint:
        checkpoint.unlink(missing_ok=True)
    say_result(case, result)
    if stale:
        say(f"The plan of the earlier assessment was moved to {out / SUPERSEDED}.")
    say(f"Wrote {', '.join(_RESULTS)} to {out}")
