"""From an inspection list to each joint's probability of leak and burst: what `jaxrel assess` does."""

import dataclasses
import math
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from jaxrel.files import limits, result_names
from jaxrel.files.arguments import argument, renamed
from jaxrel.files.assessment import assessment_record, assessment_tables
from jaxrel.files.calibration import FIELDS as CALIBRATION_FIELDS
from jaxrel.files.calibration import read_field_depths
from jaxrel.files.errors import InputError, listing
from jaxrel.files.inspection import Inspection, ListOptions, read_inspection
from jaxrel.files.tables import TableOptions
from jaxrel.model.status import without_warnings
from jaxrel.pipelines import METHODS, Features, JointAssessment, JointModel, assess_joints
from jaxrel.report import wording
from jaxrel.report.assessment import assessment_part
from jaxrel.report.frame import preload_plotting
from jaxrel.workflows.joint_model import joint_model
from jaxrel.workflows.monitor import Monitor, Progress, monitor_of
from jaxrel.workflows.preparation import check_size, grown_columns, prepare
from jaxrel.workflows.result_folder import Contents, ResultFolder
from jaxrel.workflows.results import WorkflowResults, warn_of_cautions
from jaxrel.workflows.whole_numbers import check_seed, is_whole


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AssessmentResults(WorkflowResults):
    """What `assess_list` returns.

    Attributes:
        joints: The probabilities of each joint by year, as `assess_joints` gives them.
        distance_m: Where each joint's first feature lies.
        features, model: What was assessed, after clustering and calibration.
        inspection: The list as it was read.
        notes: The remarks on the input that cast no doubt on the results.
        summary: The verdict in words.
        cautions: The warnings about the input, and a count of the joints that are not ok.
        tables: features.csv, joints.csv and skipped.csv as pandas frames, by those names.
        files, superseded: The files that were written, and those of an earlier plan that were moved aside.
    """

    joints: JointAssessment
    distance_m: np.ndarray
    features: Features
    model: JointModel
    inspection: Inspection
    notes: list[str]


def assess_list(
    path: str | PathLike[str],
    out: str | PathLike[str] | None = None,
    *,
    diameter_mm: float | None = None,
    wall_mm: float | None = None,
    grade: str | None = None,
    smys_mpa: float | None = None,
    smts_mpa: float | None = None,
    pressure_mpa: float | None = None,
    years: int = 10,
    model: JointModel | str | PathLike[str] | None = None,
    burst_model: str | None = None,
    growth_mm_per_year: float | None = None,
    stated_tolerances: bool = False,
    cluster: float | tuple[float, float] | None = None,
    calibration: str | PathLike[str] | None = None,
    calibration_sheet: str | None = None,
    sheet: str | None = None,
    run: str | None = None,
    columns: Mapping[str, str] | None = None,
    units: Mapping[str, str] | None = None,
    events: Mapping[str, str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    skip_bad_rows: bool = False,
    method: str = "auto",
    samples: float | None = None,
    target_cov: float | None = None,
    seed: int = 0,
    checkpoint: str | PathLike[str] | None = None,
    progress: bool | Progress | Monitor = False,
) -> AssessmentResults:
    """Find each joint's probability of leak and burst, year by year, from an inspection list.

    Args:
        path: The list as its vendor sent it: delimited text or a workbook.
        out: The folder for the tables, run.json and report.html. Without it nothing is written.
        diameter_mm, wall_mm: The outside diameter and the nominal wall. Each replaces the list's column.
        grade: The steel's grade, such as "X65". It replaces the list's strengths.
        smys_mpa, smts_mpa: The specified yield and tensile strengths, in place of a grade.
        pressure_mpa: The maximum allowable operating pressure. It replaces the list's column.
        years: The years to look ahead.
        model: A `JointModel`, or a TOML file of changes to the default one.
        burst_model: A name in `BURST_MODELS`, which replaces the model's.
        growth_mm_per_year: The mean growth in depth, which replaces the model's and any that the list gives.
        stated_tolerances: Size each feature with the list's tolerances, not the model's.
        cluster: Join features that lie within so many wall thicknesses: one number, or (along, around).
        calibration: A table of field against reported depths, to correct the tool by.
        calibration_sheet: The sheet that holds that table.
        sheet, run: Which sheet and which run to assess, where the file holds several.
        columns: The header to take for a field, as in {"depth": "Tiefe"}. An empty one takes none. The fields
            "reported", "field" and "field_wall" are those of the calibration.
        units: The unit of a field's column, as in {"depth": "mm"}.
        events: What an event word means, as in {"Korrosion": "metal-loss"}. The other kinds are "mill", "weld",
            "repair-start", "repair-end" and "ignore".
        encoding, decimal: The encoding of a text file, and its decimal mark: "." or ",".
        skip_bad_rows: Leave out metal loss that cannot be assessed, with a caution, instead of stopping.
        method: "auto", "importance", "form" or "monte-carlo". `assess_joints` describes them.
        samples, target_cov: The method's number of samples, and the precision that "auto" aims at (0.02).
        seed: The same seed gives the same result.
        checkpoint: A file to save progress in and to resume from. It is deleted once the results are written.
        progress: True for a bar on a terminal, or a function of the features done and the features in all.

    Returns:
        An `AssessmentResults`. If it has cautions, a `ReliabilityWarning` repeats them.

    Raises:
        ValueError: The input is wrong or ambiguous. The message gives the place, and the argument that settles it.

    Example:
        >>> results = assess_list("list.csv", "results", diameter_mm=609.6, grade="X65", pressure_mpa=7.0)
        >>> print(results.summary)
        >>> burst_by_last_year = results.joints.p_burst[:, -1]
    """
    monitor = monitor_of(progress)
    settings = _estimator_settings(years, method, seed, samples, target_cov)
    cluster_rule = _cluster_rule(cluster)
    config = None if isinstance(model, JointModel) else model
    model = joint_model(model, burst_model, growth_mm_per_year)
    columns = {**(columns or {}), **({} if growth_mm_per_year is None else {"growth": ""})}
    for_list, for_calibration = _split_by_table(
        TableOptions(sheet, columns, units or {}, encoding, decimal), calibration_sheet
    )
    if calibration is None and (calibration_sheet or for_calibration.columns or for_calibration.units):
        problem = "options for a table of field depths need that table"
        raise InputError(problem, cure=f"Give {argument('calibration', ...)}")
    options = ListOptions(
        **vars(for_list),
        diameter_mm=diameter_mm,
        wall_mm=wall_mm,
        grade=grade,
        smys_mpa=smys_mpa,
        smts_mpa=smts_mpa,
        pressure_mpa=pressure_mpa,
        run=run,
        events=events or {},
        skip_bad_rows=skip_bad_rows,
        stated_tolerances=stated_tolerances,
    )
    inputs = (path, config, calibration, checkpoint)
    folder = ResultFolder(out, result_names.OF_ASSESSMENT, inputs, damaged_ok=True)
    if checkpoint is not None and folder.will_write(checkpoint):
        cure = f"Give {argument('checkpoint')} another name"
        raise InputError("is where a result goes", path=checkpoint, cure=cure)

    with renamed(sheet="calibration_sheet"):
        field_depths = None if calibration is None else read_field_depths(calibration, for_calibration)
    case = prepare(read_inspection(path, options), model, cluster=cluster_rule, field_depths=field_depths)
    check_size(case, settings["years"])
    monitor.on_read(case)
    if out is not None:
        preload_plotting()
    with monitor.stage("Assessing joints") as update, without_warnings():  # the cautions say the same
        joints = assess_joints(case.features, case.model, **settings, progress=update, checkpoint=checkpoint)

    tables = assessment_tables(case, joints, grown_columns(case, joints.years[-1]))

    def contents() -> Contents:
        return Contents(
            tables=tables,
            record=assessment_record(case, joints, settings),
            title=f"Corrosion assessment of {case.inspection.path.name}",
            parts=[assessment_part(case, joints, settings)],
        )

    written = folder.write(contents, monitor, outdated=result_names.OF_PLAN)
    if checkpoint is not None and written.files:
        Path(checkpoint).unlink(missing_ok=True)
    cautions = [note.text for note in case.notes if note.warning]
    if not joints.ok.all():
        cautions.append(wording.joints_not_ok(joints).capitalize())
    results = AssessmentResults(
        joints=joints,
        distance_m=case.joint_distances(joints),
        features=case.features,
        model=case.model,
        inspection=case.inspection,
        notes=[note.text for note in case.notes if not note.warning],
        summary=wording.headline(case, joints)[1],
        cautions=cautions,
        files=written.files,
        superseded=written.superseded,
        _columns=tables,
    )
    warn_of_cautions(results)
    return results


def _estimator_settings(
    years: int, method: str, seed: int, samples: float | None, target_cov: float | None
) -> dict[str, Any]:
    """The arguments of `assess_joints`, checked before a long list is read."""
    if not is_whole(years):
        raise InputError(f"{argument('years', years)} is not a whole number")
    if not 0 <= years <= limits.MAX_YEARS:
        raise InputError(f"{argument('years', years)} is not from 0 to the limit of {limits.MAX_YEARS}")
    if method.lower() not in METHODS:
        raise InputError(f"{argument('method', method)} is unknown", cure=f"Use one of {listing(METHODS)}")
    settings: dict[str, Any] = {"years": int(years), "method": method.lower(), "seed": check_seed(seed)}
    if samples is not None:
        if not (is_whole(samples) and samples >= 1):
            raise InputError(f"{argument('samples', samples)} is not a whole number above 0")
        settings["samples"] = int(samples)
    if target_cov is not None:
        if not 0 < target_cov < 1:
            problem = f"{argument('target_cov', target_cov)} is not between 0 and 1"
            raise InputError(problem, cure="Write 2 % as 0.02")
        settings["target_cov"] = target_cov
    return settings


def _cluster_rule(cluster: float | tuple[float, float] | None) -> tuple[float, float] | None:
    """The walls along and around."""
    if cluster is None:
        return None
    walls = np.asarray(cluster)
    is_numbers = walls.dtype.kind in "iuf" and walls.shape in ((), (2,))
    if not (is_numbers and np.all((walls >= 0) & (walls < math.inf))):
        cure = "Give the walls along and around, as 6 for both or (3, 6)"
        raise InputError(f"{argument('cluster', cluster)} is not a multiple of the wall", cure=cure)
    along, around = np.broadcast_to(walls, 2)
    return float(along), float(around)


def _split_by_table(
    options: TableOptions, calibration_sheet: str | None
) -> tuple[TableOptions, TableOptions]:
    """The options for the list, and those for the table of field depths, which its fields tell apart."""
    own_fields = {field.name for field in CALIBRATION_FIELDS}

    def part(of_calibration: bool, sheet: str | None) -> TableOptions:
        columns, units = (
            {name: value for name, value in pairs.items() if (name in own_fields) == of_calibration}
            for pairs in (options.columns, options.units)
        )
        return dataclasses.replace(options, sheet=sheet, columns=columns, units=units)

    return part(False, options.sheet), part(True, calibration_sheet)
