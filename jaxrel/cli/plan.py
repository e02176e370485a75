"""`jaxrel plan`: from the joints of an assessment to the cheapest dig plan, the front and a report."""

import math
import re
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from jaxrel.cli import options
from jaxrel.files.errors import InputError, quote
from jaxrel.report.progress import progress_bar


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
    table = options.table_arguments(sheet, column, unit, encoding, decimal)

    from jaxrel.cli.plan_summary import say_reading, say_results
    from jaxrel.workflows import plan_digs
    from jaxrel.workflows.monitor import Monitor

    results = plan_digs(
        joints,
        out,
        dig_cost=dig_cost,
        max_leak=max_leak,
        max_burst=max_burst,
        mobilisation=mobilisation,
        discount=discount,
        budget=budgets,
        budget_now=budget_now,
        cautious=cautious,
        dig_unknown=dig_unknown,
        full_front=full_front,
        nsga2=nsga2,
        population=population,
        generations=generations,
        penalty=penalty,
        seed=seed,
        **table,
        progress=Monitor(progress_bar, on_read=say_reading),
    )
    say_results(results, out)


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
