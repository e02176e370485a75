"""What `jaxrel assess` prints: how the list was read, then the worst joints."""

from pathlib import Path

from jaxrel.cli.terminal import say, say_table
from jaxrel.files.assessment import Case
from jaxrel.files.result_names import SKIPPED
from jaxrel.report.frame import count, probability
from jaxrel.report.wording import column_rows, joints_not_ok, worst_joints
from jaxrel.workflows import AssessmentResults

_REASONS_SHOWN = 30
_JOINTS_SHOWN = 10


def say_reading(case: Case) -> None:
    """Which column was taken for what, which rows were skipped, and the notes."""
    inspection = case.inspection
    say(f"Read {inspection.path} ({inspection.form}{f', run {inspection.run}' if inspection.run else ''})")
    say_table(("taken for", "column", "unit"), column_rows(inspection.mapping))
    if case.field_depths:
        say(f"Read {case.field_depths.path}")
        say_table(("taken for", "column", "unit"), column_rows(case.field_depths.mapping))
    say(f"\n{count(len(case.features), 'metal-loss row')} assessed, {len(inspection.skipped):,} skipped")
    reasons = inspection.skipped["reason"].value_counts()
    for reason, rows in reasons.head(_REASONS_SHOWN).items():
        say(f"  {rows:>7,}  {str(reason)[:150]}")
    if len(reasons) > _REASONS_SHOWN:
        say(f"  {reasons.iloc[_REASONS_SHOWN:].sum():>7,}  for other reasons, which {SKIPPED} gives")
    if case.notes:
        say()
    for note in case.notes:
        say(f"{'Warning' if note.warning else 'Note'}: {note.text}")


def say_results(results: AssessmentResults, out: Path) -> None:
    """The verdict, the worst joints, and what was written."""
    result = results.joints
    say(f"\n{results.summary}")
    say(f"The worst of {count(len(result.joint), 'joint')}, by year {result.years[-1]}:")
    rows = [
        (
            result.joint[j],
            f"{results.distance_m[j]:.1f}",
            probability(result.p_leak[j, -1]),
            probability(result.p_burst[j, -1]),
            "yes" if result.immediate[j] else "",
            result.status[j],
        )
        for j in worst_joints(result, _JOINTS_SHOWN)
    ]
    say_table(("joint", "distance [m]", "leak", "burst", "immediate", "status"), rows)
    if not result.ok.all():
        say(f"Warning: {joints_not_ok(result)}")
    if results.superseded:
        say(f"The plan of the earlier assessment was moved to {results.superseded[0].parent}.")
    say(f"Wrote {', '.join(file.name for file in results.files)} to {out}")
