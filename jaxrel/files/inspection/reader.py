"""From a vendor's inspection list to the features of an assessment."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from jaxrel.files import limits
from jaxrel.files.arguments import argument, column_argument
from jaxrel.files.errors import InputError, listing, quote
from jaxrel.files.inspection import look_alikes, sizes
from jaxrel.files.inspection.event_column import doubt_unnamed_rows, find_event_column, note_other_words
from jaxrel.files.inspection.event_words import Kind, says
from jaxrel.files.inspection.events import Events, read_events
from jaxrel.files.inspection.fields import inspection_fields
from jaxrel.files.inspection.filling import Filler
from jaxrel.files.inspection.findings import Findings, Note
from jaxrel.files.inspection.joints import check_joints, read_joints
from jaxrel.files.inspection.pipe import PROPERTIES, Pipe, find_grade, with_unit
from jaxrel.files.inspection.repairs import find_repaired, repair_remarks
from jaxrel.files.inspection.run_tags import note_repeats
from jaxrel.files.inspection.runs import check_single_run, find_run_column, select_run
from jaxrel.files.tables import Table, TableOptions, read_table
from jaxrel.files.tables.headers import words_of
from jaxrel.pipelines.burst import GRADES
from jaxrel.pipelines.features import Features

_LONGEST_FEATURE_MM = 30_000.0
_LONGEST_LINE_M = 2e7
_JOINTS_APART_M = 1e5  # further than any marker, so that distances from one do not meet those from another
_MAXIMUM_PRESSURE = "maop|mop|max|maximum|allowable|evaluation|assessment|analysis"
_FIRST_ONLY = ("width", "clock", "surface")  # too slight to stop for when two columns match


@dataclass(frozen=True)
class ListOptions(TableOptions):
    """What the user says about a list. The pipe's properties replace the list's on every row."""

    wall_mm: float | None = None
    diameter_mm: float | None = None
    smys_mpa: float | None = None
    smts_mpa: float | None = None
    pressure_mpa: float | None = None
    run: str | None = None
    events: Mapping[str, str] = field(default_factory=dict)
    """The kind of an event word: metal-loss, mill, weld, repair-start, repair-end or ignore."""
    skip_bad_rows: bool = False
    stated_tolerances: bool = False
    """Size each feature with the list's tolerances, not the model's."""
    grade: str | None = None
    """The steel's grade, such as X65, in place of `smys_mpa`."""

    def __post_init__(self) -> None:
        for name, value in self.pipe().items():
            (unit, low, high), key = PROPERTIES[name], with_unit(name)
            if isinstance(value, str):
                raise InputError(f"{argument(key, value)} is not a number", cure=f"Give one in {unit}")
            if not low <= value <= high:
                problem = (
                    f"{argument(key)} is {value:.6g} {unit}, which is not from {low:g} to {high:g} {unit}"
                )
                raise InputError(problem, cure="Check the number and its unit")

    def pipe(self) -> dict[str, float]:
        """The properties that were given, by field."""
        values = {name: getattr(self, with_unit(name)) for name in PROPERTIES}
        if self.grade is not None:
            values["smys"] = self._smys_of(self.grade)
        return {name: value for name, value in values.items() if value is not None}

    def _smys_of(self, grade: str) -> float:
        if self.smys_mpa is not None:
            problem = f"{argument('grade')} and {argument('smys_mpa')} both give the yield strength"
            raise InputError(problem, cure="Leave one out")
        if (found := find_grade(str(grade))) is None:
            cure = (
                f"Use one of {', '.join(GRADES)}, or give {argument('smys_mpa')} and {argument('smts_mpa')}"
            )
            raise InputError(f"{argument('grade', grade)} is unknown", cure=cure)
        return found.smys


@dataclass(frozen=True, eq=False)
class Inspection:
    """The metal loss of one run, in the list's order, with an account of how the list was read."""

    features: Features
    details: pd.DataFrame
    """For each feature: row, distance_m, width_mm, clock_deg, surface, event, repair_remark, and the list's
    depth_tolerance_pct and length_tolerance_mm."""
    skipped: pd.DataFrame
    """The row and the reason for every other row that holds anything."""
    mapping: list[dict[str, str | None]]
    """The field, column and unit of what was taken."""
    notes: list[Note]
    path: Path
    sha256: str
    form: str
    run: str | None


def read_inspection(path: str | PathLike[str], options: ListOptions | None = None) -> Inspection:
    """Read an inspection list as its vendor sent it. What is wrong or ambiguous raises an `InputError`."""
    options = options or ListOptions()
    named = options.columns
    table, run, left_out, run_notes = _read_run(path, options)
    table, partial = (table, False) if "event" in named else find_event_column(table, options.events)
    events = read_events(table, options.events, partial)
    findings = Findings(table.rows, events.kind <= Kind.MILL, options.skip_bad_rows)
    _require_features(table, events, findings)
    findings.notes.extend([*map(Note, table.doubts()), *run_notes])
    if named.get("event") != "":
        doubt_unnamed_rows(table, events, findings)

    weld = events.kind == Kind.WELD
    distance = findings.numbers(table["distance"], "m", -_LONGEST_LINE_M, _LONGEST_LINE_M)
    findings.reject(table["distance"], np.isnan(distance), "gives no distance", "Fill the cell in")
    joint = read_joints(table, events, distance, findings)
    joint_number = pd.factorize(joint)[0]
    is_odometer = look_alikes.check_odometer(table, joint, distance, "distance" in named, findings)
    if is_odometer and named.get("run") != "":
        check_single_run(table, joint_number, weld, distance, findings)
    check_joints(table, joint, joint_number, distance, findings)
    anomaly = (events.kind <= Kind.MILL) | events.flaws()
    filler = Filler(
        joint=joint_number,
        unlabelled=table["joint"].blank() if "joint" in table else np.zeros(len(table), bool),
        distance=distance,
        weld=weld,
        anomaly=anomaly,
        accessory=events.accessories(),
        attached=events.attachments(),
        findings=findings,
    )
    pipe = Pipe(table, options.pipe(), filler, findings).read()
    depth, table.columns["depth"][0] = sizes.read_depths(
        table["depth"], pipe["wall"], "depth" in options.units, findings
    )
    length = findings.numbers(table["length"], "mm", 0, _LONGEST_FEATURE_MM)
    findings.reject(
        table["length"], np.isnan(length), "gives no length for this metal loss", "Fill the cell in"
    )
    along = distance if is_odometer else distance + _JOINTS_APART_M * joint_number
    spacing = look_alikes.weld_spacing(weld, along)
    look_alikes.check_lengths(table, joint_number, spacing, length, "length" in named, findings)
    look_alikes.check_within_joints(spacing, length, findings)
    growth = (
        findings.numbers(table["growth"], "mm/year", 0, limits.MAX_GROWTH_MM) if "growth" in table else None
    )
    tolerances = _tolerances(table, pipe["wall"], options.stated_tolerances, findings)
    _require_features(table, events, findings)
    repaired = find_repaired(table, events, joint_number, along, length, findings)
    remarks = repair_remarks(table)
    _note_events(table, events, (remarks != "") & ~repaired, findings)
    note_other_words(table, events, findings)
    _note_columns(table, options, findings)
    clock = sizes.read_clock(table["clock"]) if "clock" in table else np.full(len(table), np.nan)
    if named.get("run") != "":
        note_repeats(joint_number, along, clock, length, findings)

    keep = findings.assessed
    features = Features(
        joint=joint[keep],
        depth_pct=depth[keep],
        length_mm=length[keep],
        grows=events.kind[keep] != Kind.MILL,
        repaired=repaired[keep],
        growth_mm_per_year=None if growth is None else growth[keep],
        **{with_unit(name): values[keep] for name, values in pipe.items()},
        **{name: values[keep] for name, values in tolerances.items() if options.stated_tolerances},
    )
    details = {
        "row": table.rows,
        "distance_m": distance,
        "width_mm": _width(table),
        "clock_deg": clock,
        "surface": table["surface"].labels() if "surface" in table else np.full(len(table), "", object),
        "event": events.text(),
        "repair_remark": remarks,
        **tolerances,
    }
    return Inspection(
        features=features,
        details=pd.DataFrame({name: values[keep] for name, values in details.items()}),
        skipped=_skipped(table, events, findings, left_out),
        mapping=_mapping(table, options),
        notes=findings.notes,
        path=Path(path),
        sha256=table.sha256,
        form=table.form,
        run=run,
    )


def _read_run(
    path: str | PathLike[str], options: ListOptions
) -> tuple[Table, str | None, dict[str, np.ndarray], list[Note]]:
    """The table of the one run, its name, the other rows by reason, and any doubt that it is one run."""
    whole = read_table(path, inspection_fields(options.columns, options.pipe()), options, spare=True)
    whole, notes = (whole, []) if "run" in options.columns else find_run_column(whole, options.run)
    in_run, run = select_run(whole, options.run)
    table = whole.select(in_run)
    table = replace(table, columns={k: v[:1] if k in _FIRST_ONLY else v for k, v in table.columns.items()})
    return table, run, {"another run": whole.rows[~in_run], "a row of totals": whole.totals}, notes


def _require_features(table: Table, events: Events, findings: Findings) -> None:
    if findings.assessed.any():
        return
    if findings.reasons:
        problem = (
            f"every metal-loss row would be skipped, the first because it {next(iter(findings.reasons))}"
        )
        cure = f"Run without {argument('skip_bad_rows', True)} to see the row"
        raise InputError(problem, path=table.source, cure=cure)
    cure = "Check that it is the right file and sheet"
    if "event" in table:
        naming = argument("events", {"WORDS": "metal-loss"})
        cure = f"Its events are {listing(events.names)}. If one is metal loss, say {naming}"
    raise InputError("has no metal-loss rows", path=table.source, cure=cure)


def _tolerances(table: Table, wall: np.ndarray, used: bool, findings: Findings) -> dict[str, np.ndarray]:
    """The list's tolerances. Their faults matter only if they are to be used."""
    if used and "depth_tolerance" not in table and "length_tolerance" not in table:
        cure = f"Name one with {column_argument('depth_tolerance')}, "
        cure += f"or leave out {argument('stated_tolerances', True)}"
        raise InputError("no column gives a tolerance", path=table.source, cure=cure)
    found = {}
    for name, suffix, scale in (("depth_tolerance", "pct", wall), ("length_tolerance", "mm", None)):
        values = np.full(len(table), np.nan)
        if name in table and (used or table[name].unit):
            values, bad = sizes.read_tolerances(table[name], scale)
            if used:
                findings.reject(table[name], bad, "is not a number")
                text = f"Features with no stated {name.replace('_', ' ')}, which take the model's: {{rows}}."
                findings.note(findings.assessed & np.isnan(values), text)
        found[f"{name}_{suffix}"] = values
    return found


def _width(table: Table) -> np.ndarray:
    if "width" not in table or table["width"].unit is None:
        return np.full(len(table), np.nan)
    return np.abs(table["width"].parse("mm")[0])


def _note_events(table: Table, events: Events, remarked: np.ndarray, findings: Findings) -> None:
    note, assessed = findings.note, findings.assessed
    note(
        assessed & remarked,
        "Features with a remark of repair but no sleeve or wrap, still assessed: {rows}.",
    )
    note(
        assessed & (events.kind == Kind.MILL),
        "Mill (manufacturing) metal loss, assessed without growth: {rows}.",
    )
    text = "The vendor's clusters: {rows}. If their pits are listed too, both count: the safe side."
    note(assessed & events.clusters(), text)
    if any(events.names):
        note(assessed & (events.text() == ""), "Rows with a depth but no event, taken as metal loss: {rows}.")
    text = "Metal loss at a dent, crack or weld flaw, assessed without it: {rows}. It may be far weaker."
    note(assessed & events.flaws(), text, warning=True)
    other = events.kind > Kind.MILL
    sized = other & (np.nan_to_num(table["depth"].parse()[0]) > 0)
    names = listing(pd.unique(events.text()[sized]), 4)
    note(
        sized,
        f"Rows that give a depth but are not metal loss, not assessed: {{rows}}: {names}.",
        warning=True,
    )
    note(other & ~sized & events.flaws(), "Dents, cracks and weld flaws, which the model leaves out: {rows}.")
    if findings.reasons:
        text = "Metal loss skipped as it cannot be assessed: {rows}. Its joints may be worse than shown."
        note(np.logical_or.reduce(list(findings.reasons.values())), text, warning=True)


def _note_columns(table: Table, options: ListOptions, findings: Findings) -> None:
    """Tell of errors in the columns that the probabilities do not rest on, and of a pressure that may be too low."""
    for name in (*_FIRST_ONLY, "depth_tolerance", "length_tolerance"):
        if name in table:
            text = f"Features with a spreadsheet's error under {quote(table[name].header)}, which is not used"
            findings.note(findings.assessed & table[name].errors(), text + ": {rows}.")
    if options.pressure_mpa is None:
        header = table["pressure"].header
        if says("operating|op|working", words_of(header)) and not says(_MAXIMUM_PRESSURE, words_of(header)):
            text = f"{quote(header)} is taken as the maximum allowable operating pressure."
            cure = f"If the line may run higher, give that with {argument('pressure_mpa')}."
            findings.notes.append(Note(f"{text} {cure}"))


def _skipped(table: Table, events: Events, findings: Findings, others: dict[str, np.ndarray]) -> pd.DataFrame:
    names = [f"not metal loss: {name}" if name else "no event or depth" for name in events.names]
    reason = np.array(names, dtype=object)[events.codes]
    for text, rows in findings.reasons.items():
        reason[rows] = text
    rows = np.concatenate([table.rows[~findings.assessed], *others.values()])
    reasons = np.concatenate(
        [reason[~findings.assessed], *(np.full(len(found), text, object) for text, found in others.items())]
    )
    return pd.DataFrame({"row": rows, "reason": reasons}).sort_values("row", ignore_index=True)


def _mapping(table: Table, options: ListOptions) -> list[dict[str, str | None]]:
    """The columns that were used, and the options that stood in for others."""
    given = options.pipe()
    unused = {
        *given,
        *(("grade", "smts") if "smys" in given else ()),
        *(("grade",) if "smys" in table else ()),
    }
    mapping = [entry for entry in table.mapping() if entry["field"] not in unused]
    if "joint" not in table:
        mapping.insert(0, {"field": "joint", "column": "(numbered from the weld rows)", "unit": None})
    for name, value in given.items():
        mapping.append({"field": name, "column": None, "unit": PROPERTIES[name][0], "value": f"{value:.6g}"})
    return mapping
