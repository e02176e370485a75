"""From the joints of an assessment to the cheapest dig plan and the Pareto front: what `jaxrel plan` does."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import numpy as np

from jaxrel.files import result_names
from jaxrel.files.arguments import argument, renamed
from jaxrel.files.errors import InputError
from jaxrel.files.joint_table import JointTable, read_joints
from jaxrel.files.plan_tables import PlanRun, dig_workbook, plan_record, plan_tables, with_every_digit
from jaxrel.files.tables import TableOptions
from jaxrel.pipelines.planning import (
    DigCosts,
    DigPlan,
    DigProblem,
    Front,
    NoPlanFits,
    cheapest_plan,
    nsga2_front,
    pareto_front,
)
from jaxrel.report import plan as report
from jaxrel.workflows.dig_sheet import locate_digs
from jaxrel.workflows.earlier_assessment import EarlierAssessment, check_earlier_results, find_assessment
from jaxrel.workflows.monitor import Monitor, Progress, monitor_of
from jaxrel.workflows.result_folder import Contents, ResultFolder, read_part
from jaxrel.workflows.results import WorkflowResults, warn_of_cautions

_STRICTER_BY = (10, 100, 1000)  # limits are chosen by powers of ten, so the report prices the next three
_PROGRESS_STEPS = 1000  # the searches report a fraction, and `progress` takes whole numbers


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PlanResults(WorkflowResults):
    """What `plan_digs` returns.

    Attributes:
        plan: The cheapest plan within the limits and budgets.
        front: The Pareto front of cost against the worst probabilities of leak and burst.
        genetic_front: The front that NSGA-II found, if it was asked for.
        summary: The verdict in words.
        cautions: Each doubt about the plan with what to do, and the warnings of its assessment.
        tables: plan.csv, dig_sheet.csv, front.csv and any front_nsga2.csv as pandas frames, by those names.
        files, superseded: The files that were written, and an earlier front that was moved aside.
    """

    plan: DigPlan
    front: Front
    genetic_front: Front | None


def plan_digs(
    path: str | PathLike[str],
    out: str | PathLike[str] | None = None,
    *,
    dig_cost: float,
    max_leak: float,
    max_burst: float,
    mobilisation: float = 0.0,
    discount: float = 0.0,
    budget: float | Sequence[float] | None = None,
    budget_now: float | None = None,
    cautious: bool = False,
    dig_unknown: bool = False,
    full_front: bool = False,
    nsga2: Literal["pretrained", "random"] | None = None,
    population: int = 500,
    generations: int = 300,
    penalty: float = 1.0,
    seed: int = 0,
    sheet: str | None = None,
    columns: Mapping[str, str] | None = None,
    units: Mapping[str, str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    progress: bool | Progress | Monitor = False,
) -> PlanResults:
    """Find the cheapest digs that keep every joint within the limits, and the front of cost and risk.

    Args:
        path: The result folder of an assessment, or a table of joints and years such as its joints.csv. A
            features.csv beside the table tells the dig sheet where to dig.
        out: The folder for the plan, the front, the dig sheet and the report. An assessment in it is kept.
            Without it nothing is written.
        dig_cost: The cost of repairing one joint.
        max_leak, max_burst: The allowable annual probabilities of a leak and of a burst in any one joint.
        mobilisation: The cost of each year that has a dig.
        discount: The yearly discount rate, as 0.05.
        budget: Caps the present cost of each year from 1 to the last but one: one amount for all, or one for
            each, with `math.inf` for no cap.
        budget_now: Caps year 0 too.
        cautious: Raise each probability by two standard errors.
        dig_unknown: Repair a joint before a year for which it has no probability, instead of stopping.
        full_front: List the whole front, however large and slow. Otherwise a very large one is sampled.
        nsga2: Also run the genetic algorithm of Gong (2017), from a "pretrained" or a "random" start.
        population, generations, penalty, seed: Its settings, which `nsga2_front` describes.
        sheet: The sheet of a workbook that holds the table.
        columns, units: The header and the unit to take for a field, as in {"annual_leak": "Leak"}.
        encoding, decimal: The encoding of a text file, and its decimal mark: "." or ",".
        progress: True for a bar on a terminal, or a function of the work done and planned in each search.

    Returns:
        A `PlanResults`. If it has cautions, a `ReliabilityWarning` repeats them.

    Raises:
        ValueError: The input is wrong, or no plan fits the budgets. The message names the argument to change.

    Example:
        >>> results = plan_digs("results", "results", dig_cost=125_000, max_leak=1e-2, max_burst=1e-4)
        >>> print(results.summary)
        >>> where_to_dig = results.tables["dig_sheet.csv"][["joint", "year", "distance_m", "clock"]]
    """
    monitor = monitor_of(progress)
    _check_limits(max_leak=max_leak, max_burst=max_burst)
    _check_amounts(dig_cost=dig_cost, mobilisation=mobilisation, budget_now=budget_now)
    if not 0 <= discount < 1:
        given = argument("discount", discount)
        raise InputError(f"{given} is not from 0 to below 1", cure="Write 5 % as 0.05")
    if nsga2 not in (None, "pretrained", "random"):
        raise InputError(f"{argument('nsga2', nsga2)} is unknown", cure="Give 'pretrained' or 'random'")
    source = _table_of_joints(Path(path))
    folder = ResultFolder(out, result_names.OF_PLAN, [source])
    check_earlier_results(folder, source)

    options = TableOptions(sheet, columns or {}, units or {}, encoding, decimal)
    with renamed(allow_unknown="dig_unknown"):
        table = read_joints(source, options, allow_unknown=dig_unknown)
    monitor.on_read(table)
    _check_budget(budget, table)
    problem = DigProblem(
        table.risks.cautious() if cautious else table.risks,
        DigCosts(dig_cost, mobilisation, discount),
        max_leak=max_leak,
        max_burst=max_burst,
        budget=budget,
        budget_now=budget_now,
        dig_unknown=dig_unknown,
    )
    plan = _cheapest(problem)
    with monitor.stage("Pareto front") as update:
        front = pareto_front(problem, complete=full_front or None, progress=_by_fraction(update))
    words = report.describe(problem)
    words["probabilities"] = (
        "the file's, plus two standard errors" if cautious else "the file's, as they stand"
    )
    genetic = None
    search: dict[str, Any] = {"population": population, "generations": generations, "penalty": penalty}
    if nsga2:
        with monitor.stage("NSGA-II") as update:
            genetic = nsga2_front(problem, start=nsga2, seed=seed, progress=_by_fraction(update), **search)
        words["NSGA-II"] = f"{nsga2} start, seed {seed}, " + ", ".join(f"{k} {v}" for k, v in search.items())

    dig_sheet, notes = locate_digs(plan, table, source.with_name(result_names.FEATURES))
    notes += table.notes
    if cautious and not table.risks.errors.any():
        reason = "the file states no sampling error (cov_leak, cov_burst)"
        notes.append(f"{argument('cautious', True)} changed nothing, since {reason}.")
    if assessment := find_assessment(folder, source, table.sha256):
        notes += assessment.notes(source)
    run = PlanRun(table, plan, front, genetic, dig_sheet, words, notes)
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
    cautions = report.cautions(run)
    record = plan_record(run, source, settings=settings, seed=seed if nsga2 else None, cautions=cautions)
    written = folder.write(lambda: _contents(run, record, assessment), monitor, outdated=result_names.OF_PLAN)
    results = PlanResults(
        plan=plan,
        front=front,
        genetic_front=genetic,
        summary=report.headline(plan),
        cautions=cautions,
        files=written.files,
        superseded=written.superseded,
        _columns=plan_tables(run),
    )
    warn_of_cautions(results)
    return results


def _check_limits(**limits: float) -> None:
    for name, limit in limits.items():
        if not 0 <= limit <= 1:
            raise InputError(
                f"{argument(name, limit)} is not a probability", cure="Give one from 0 to 1, as 1e-4"
            )


def _check_amounts(**amounts: float | None) -> None:
    for name, amount in amounts.items():
        if amount is not None and not 0 <= amount < math.inf:
            raise InputError(
                f"{argument(name, amount)} is not an amount", cure="Give a finite one, zero or more"
            )


def _check_budget(budget: float | Sequence[float] | None, table: JointTable) -> None:
    amounts, years = 1 if budget is None else np.size(budget), table.risks.horizon - 1
    if amounts not in (1, years):
        raise InputError(
            f"{argument('budget')} has {amounts} amounts, but {table.source} ends in year {years + 1}",
            cure=f"Give one amount{f', or {years} for years 1 to {years}' * (years > 1)}, without thousands "
            f"separators. {argument('budget_now')} caps year 0",
        )


def _table_of_joints(path: Path) -> Path:
    """The path itself, or the table in it if it is an assessment's folder."""
    return path / result_names.JOINTS if (path / result_names.JOINTS).is_file() else path


def _cheapest(problem: DigProblem) -> DigPlan:
    try:
        return cheapest_plan(problem)
    except NoPlanFits as error:
        cure = f"Add that much to {argument('budget_now')} (year 0) or {argument('budget')}, or relax a limit"
        raise InputError(str(error), cure=f"{cure}. Nothing was written") from error


def _by_fraction(update: Progress) -> Callable[[float], None]:
    return lambda fraction: update(round(_PROGRESS_STEPS * fraction), _PROGRESS_STEPS)


def _stricter_plans(problem: DigProblem) -> list[report.StricterPlan]:
    """The cheapest plans for ever stricter limits, up to the first that the budgets cannot pay for."""
    plans: list[report.StricterPlan] = []
    for factor in _STRICTER_BY:
        # Rounding keeps a limit such as 1e-5 from becoming 1.0000000000000001e-5.
        leak, burst = (float(f"{limit / factor:.15g}") for limit in (problem.max_leak, problem.max_burst))
        try:
            found = cheapest_plan(dataclasses.replace(problem, max_leak=leak, max_burst=burst))
        except NoPlanFits as error:
            return [*plans, report.StricterPlan(leak, burst, error)]
        plans.append(report.StricterPlan(leak, burst, found))
    return plans


def _contents(run: PlanRun, record: Mapping[str, Any], assessment: EarlierAssessment | None) -> Contents:
    """The report of the assessment follows the plan's. In a shared folder its record gains a `plan` entry."""
    earlier_part = read_part(assessment.folder, "assessment") if assessment else None
    follows = bool(assessment and assessment.is_source and earlier_part)
    return Contents(
        tables={name: with_every_digit(table) for name, table in plan_tables(run).items()},
        workbooks={result_names.DIG_WORKBOOK: dig_workbook(run)},
        record={**assessment.record, "plan": record} if assessment and assessment.shares_folder else record,
        title="Dig plan",
        parts=[
            report.plan_part(run, _stricter_plans(run.plan.problem), has_assessment=follows),
            earlier_part,
        ],
    )
