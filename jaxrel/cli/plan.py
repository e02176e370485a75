"""`jaxrel plan`: from the joints of an assessment to the cheapest dig plan, the front and a report."""

import math
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from jaxrel.cli import options
from jaxrel.cli.terminal import progress_bar, say, say_table
from jaxrel.files.errors import InputError, listing, quote

if TYPE_CHECKING:
    from jaxrel.files.joint_table import JointTable
    from jaxrel.files.plan_tables import DigSheet
    from jaxrel.pipelines.planning import DigPlan
    from jaxrel.report.plan import PlanRun


def _option(metavar: str, text: str, *names: str, **limits: Any) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, **limits)


def plan(
    joints: Annotated[Path, typer.Argument(metavar="JOINTS", help="The joints.csv of an assessment.")],
    out: options.Out,
    dig_cost: Annotated[float, _option("AMOUNT", "The cost of repairing one joint.")],
    max_leak: Annotated[float, _option("P", "The allowable annual probability of a leak in a joint.")],
    max_burst: Annotated[float, _option("P", "The allowable annual probability of a burst in a joint.")],
    mobilisation: Annotated[
        float, _option("AMOUNT", "The cost of each year that has a dig.", "--mobilisation", "--mobilization")
    ] = 0.0,
    discount: Annotated[float, _option("RATE", "The yearly discount rate, as 0.05.")] = 0.0,
    budget: Annotated[
        str | None,
        _option(
            "AMOUNT[,...]", "Cap the present cost of years 1 to T-1: one amount, or one each (none: no cap)."
        ),
    ] = None,
    budget_now: Annotated[float | None, _option("AMOUNT", "Cap year 0 too.")] = None,
    cautious: Annotated[
        bool, typer.Option("--cautious", help="Raise each probability by two standard errors.")
    ] = False,
    dig_unknown: Annotated[
        bool, typer.Option("--dig-unknown", help="Repair a joint before a year without a probability.")
    ] = False,
    full_front: Annotated[
        bool, typer.Option("--full-front", help="List the whole front, however large and slow.")
    ] = False,
    nsga2: Annotated[
        Literal["pretrained", "random"] | None,
        _option("pretrained|random", "Also run Gong's genetic algorithm, from this start."),
    ] = None,
    population: Annotated[int, _option("N", "NSGA-II's population.", min=4, max=10_000)] = 500,
    generations: Annotated[int, _option("N", "NSGA-II's most generations.", min=1)] = 300,
    penalty: Annotated[float, _option("FACTOR", "NSGA-II's penalty on overspending.", min=0)] = 1.0,
    seed: Annotated[int, _option("N", "NSGA-II's seed.", min=0)] = 0,
    sheet: options.Sheet = None,
    column: options.Columns = None,
    unit: options.Units = None,
    encoding: options.Encoding = None,
    decimal: options.Decimal = None,
) -> None:
    """Find the cheapest digs that keep every joint within the limits, and the front of cost and risk."""
    budgets = _budgets(budget, dig_cost)
    for flag, limit in (("--max-leak", max_leak), ("--max-burst", max_burst)):
        if not 0 <= limit <= 1:
            raise InputError(f"{flag} {limit:g} is not a probability", cure="Give one from 0 to 1, as 1e-4")
    for flag, amount in (
        ("--dig-cost", dig_cost),
        ("--mobilisation", mobilisation),
        ("--budget-now", budget_now),
    ):
        if amount is not None and not 0 <= amount < math.inf:
            raise InputError(f"{flag} {amount:g} is not an amount", cure="Give a finite one, zero or more")
    if not 0 <= discount < 1:
        raise InputError(f"--discount {discount:g} is not from 0 to below 1", cure="Write 5 % as 0.05")

    from jaxrel.files import plan_tables
    from jaxrel.files.joint_table import read_joints
    from jaxrel.files.outputs import check_folder
    from jaxrel.pipelines import planning
    from jaxrel.report import plan as report
    from jaxrel.report.plan_folder import assessment_in, check_source, write_results

    check_folder(out, [*plan_tables.NAMES, plan_tables.GENETIC_FRONT, "report.html", "run.json"], [joints])
    assessment_in(out)  # refuses a folder whose results would be lost, before the work
    if joints.is_dir() and (joints / "joints.csv").is_file():
        joints /= "joints.csv"
    check_source(joints)
    reading = options.table_options(sheet, column, unit, encoding, decimal)
    table = read_joints(joints, reading, allow_unknown=dig_unknown)
    _say_reading(table)
    years = table.risks.horizon - 1
    if budgets and len(budgets) not in (1, years):
        raise InputError(
            f"--budget has {len(budgets)} amounts, but {table.source} ends in year {years + 1}",
            cure=f"Give one amount{f', or {years} for years 1 to {years}' * (years > 1)}, without thousands "
            "separators. --budget-now caps year 0",
        )
    problem = planning.DigProblem(
        table.risks.cautious() if cautious else table.risks,
        planning.DigCosts(dig_cost, mobilisation, discount),
        max_leak=max_leak,
        max_burst=max_burst,
        budget=budgets,
        budget_now=budget_now,
        dig_unknown=dig_unknown,
    )
    try:
        chosen = planning.cheapest_plan(problem)
    except planning.NoPlanFits as error:
        cure = "Add that much to --budget-now (year 0) or --budget, or relax a limit. Nothing was written"
        raise InputError(str(error), cure=cure) from None
    with progress_bar("Pareto front") as update:
        show = lambda fraction: update(round(1000 * fraction), 1000)
        front = planning.pareto_front(problem, complete=full_front or None, progress=show)

    words = report.describe(problem)
    words["probabilities"] = (
        "the file's, plus two standard errors" if cautious else "the file's, as they stand"
    )
    genetic = None
    search: dict[str, Any] = {"population": population, "generations": generations, "penalty": penalty}
    if nsga2:
        with progress_bar("NSGA-II") as update:
            genetic = planning.nsga2_front(problem, start=nsga2, seed=seed, progress=show, **search)
        words["NSGA-II"] = f"{nsga2} start, seed {seed}, " + ", ".join(f"{k} {v}" for k, v in search.items())

    dig_sheet, notes = _locate(chosen, table, joints.with_name("features.csv"))
    notes += table.notes
    if cautious and not table.risks.errors.any():
        notes.append(
            "--cautious changed nothing, since the file states no sampling error (cov_leak, cov_burst)."
        )
    settings = {
        "dig_cost": dig_cost,
        "mobilisation": mobilisation,
        "discount": discount,
        "max_leak": max_leak,
        "max_burst": max_burst,
        "budgets": problem.budgets,
        "cautious": cautious,
        "dig_unknown": dig_unknown,
        "nsga2": {"start": nsga2, **search} if nsga2 else None,
    }
    run = report.PlanRun(table, chosen, front, genetic, dig_sheet, words, notes)
    run = write_results(out, joints, run, settings, seed if nsga2 else None)
    _say_results(run, out)


def _budgets(text: str | None, dig_cost: float) -> list[float] | None:
    if text is None:
        return None
    amounts = []
    for part in (part.strip() for part in text.split(",")):
        try:
            amounts.append(math.inf if part.lower() == "none" else float(part))
        except ValueError:
            amounts.append(math.nan)
        # A part such as 000 is a group of thousands, not a year without money.
        if not amounts[-1] >= 0 or re.match(r"0\d\d", part):
            raise InputError(
                f"--budget {quote(text)} holds {quote(part)}, which is not an amount of zero or more",
                cure="Write it as 3e6, or as 3e6,2e6,1.5e6 by year, without thousands separators",
            )
    if re.fullmatch(r"[1-9]\d{0,2}(,\d{3})+", text.strip()) and max(amounts) < dig_cost:
        raise InputError(
            f"--budget {quote(text)}, read as an amount for each year, pays for no dig",
            cure="Write it without thousands separators",
        )
    return amounts


def _locate(chosen: "DigPlan", table: "JointTable", path: Path) -> tuple["DigSheet", list[str]]:
    """The dig sheet, with places from the features beside the joints, and what is wrong with those."""
    from jaxrel.files.plan_tables import dig_sheet, read_features

    features, notes = None, []
    if chosen.digs and path.is_file():
        try:
            features = read_features(path)
        except InputError as error:
            notes.append(f"The dig sheet has no clock positions, as the features could not be read. {error}")
    sheet = dig_sheet(chosen, table, features)
    absent = sheet.digs["joint"][sheet.digs["features"].isna()]
    if features is not None and len(absent):
        notes.append(f"{path.name} has no unrepaired feature in these joints to be dug: {listing(absent)}.")
    return sheet, notes


def _say_reading(table: "JointTable") -> None:
    taken = (
        name if header == name else f"{name} from {quote(header)}" for name, header in table.columns.items()
    )
    say(f"Read {table.source} ({table.form})")
    say(f"  joints: {len(table.risks):,}, to year {table.risks.horizon}")
    say(f"  columns taken: {', '.join(taken)}")
    if table.unused:
        say(f"  not used: {listing(table.unused)}")
    if table.derived:
        say("  annual probabilities worked out from the cumulative ones")


def _say_results(run: "PlanRun", out: Path) -> None:
    from jaxrel.report import plan as report
    from jaxrel.report.frame import count

    chosen, problem = run.plan, run.plan.problem
    say(f"\n{report.headline(chosen)}")
    if immediate := int(problem.risks.immediate.sum()):
        say(f"Immediate conditions in {count(immediate, 'joint')}.")
    if early := report.early_digs(chosen):
        say(early)
    say_table(report.YEAR_HEADERS, report.year_rows(chosen))
    say(report.worst_left(chosen))
    say(report.front_summary(run.front))
    if run.genetic is not None:
        say(report.genetic_summary(run.genetic, chosen))
    for caution in report.cautions(run):
        say(f"Caution: {caution}")
    say(f"\nWrote the plan, the front and the dig sheet to {out}. Open {out / 'report.html'}")
