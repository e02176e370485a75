"""What `jaxrel plan` prints: how the joints were read, then the plan."""

from pathlib import Path

from jaxrel.cli.terminal import say, say_table
from jaxrel.files.errors import listing, quote
from jaxrel.files.joint_table import JointTable
from jaxrel.files.result_names import REPORT
from jaxrel.report import plan as report
from jaxrel.report.frame import count
from jaxrel.workflows import PlanResults


def say_reading(table: JointTable) -> None:
    """Which columns were taken, and which were not."""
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


def say_results(results: PlanResults, out: Path) -> None:
    """The verdict, the digs by year, the front and the cautions."""
    chosen, problem = results.plan, results.plan.problem
    say(f"\n{results.summary}")
    if immediate := int(problem.risks.immediate.sum()):
        say(f"Immediate conditions in {count(immediate, 'joint')}.")
    if early := report.early_digs(chosen):
        say(early)
    say_table(report.YEAR_HEADERS, report.year_rows(chosen))
    say(report.worst_left(chosen))
    say(report.front_summary(results.front))
    if results.genetic_front is not None:
        say(report.genetic_summary(results.genetic_front, chosen))
    for caution in results.cautions:
        say(f"Caution: {caution}")
    say(f"\nWrote the plan, the front and the dig sheet to {out}. Open {out / REPORT}")
