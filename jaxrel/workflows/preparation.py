"""Make an inspection list ready for the estimator: clusters, the tool's calibration, and notes on both."""

import dataclasses

import numpy as np

from jaxrel.files import limits
from jaxrel.files.arguments import argument
from jaxrel.files.assessment import Case
from jaxrel.files.calibration import FieldDepths
from jaxrel.files.errors import InputError
from jaxrel.files.inspection import Inspection
from jaxrel.files.inspection.findings import Findings, Note, row_list, span
from jaxrel.pipelines import Features, JointModel, ToolCalibration, calibrate_tool
from jaxrel.pipelines.clustering import cluster_features
from jaxrel.pipelines.joints.model_limits import limit_notes
from jaxrel.pipelines.joints.nominal import Nominal, nominal_table

_LEAST_SCATTER_PCT = 1.0  # tools scatter by several per cent, so less suggests copied depths
_WIDER_TOLERANCE = 1.05  # a factor; less may be the rounding of the same tolerance in other units
_PIPE = {"diameter": "mm", "wall": "mm", "SMYS": "MPa", "SMTS": "MPa", "pressure": "MPa"}


def prepare(
    inspection: Inspection,
    model: JointModel,
    *,
    cluster: tuple[float, float] | None = None,
    field_depths: FieldDepths | None = None,
) -> Case:
    """Apply the rule for clusters (walls along and around) and the tool's fit, and say what came of it."""
    features, details = inspection.features, inspection.details
    findings = Findings(details["row"].to_numpy(), ~features.repaired, False, list(inspection.notes))
    number = np.zeros(len(features), int)
    interaction = "none: each feature is assessed as listed"
    if cluster:
        place = details["distance_m"], details["clock_deg"], details["width_mm"]
        clusters = cluster_features(features, *place, along=cluster[0], around=cluster[1])
        features, number = clusters.features, clusters.number
        interaction = (
            f"features of a joint within {cluster[0]:g} walls along and {cluster[1]:g} around are a cluster, "
            "whose deepest member takes its whole length"
        )
        findings.note(number > 0, f"Features that interact, in {number.max():,} clusters: {{rows}}.")
        unplaced = (number > 0) & np.isnan(place[1] + place[2]).to_numpy()
        findings.note(unplaced, "Clustered features with no clock position or width, taken as close: {rows}.")
    own_rate = ~np.isnan(features.growth_mm_per_year) & features.grows
    findings.note(own_rate, "Features that grow at the list's own mean rate: {rows}.")
    _note_tolerances(inspection, model, field_depths is not None, findings)
    calibration = None
    if field_depths:
        calibration = calibrate_tool(field_depths.reported, field_depths.field)
        features, model = calibration.apply(features, model)
        _note_calibration(calibration, field_depths.unmeasured, features, model, findings)
    for note in limit_notes(features, model):
        findings.note(note.where, f"{note.text}: {{rows}}.", warning=note.outside_limits)

    assumptions = model.assumptions() | {"interaction": interaction} | _own_values(features, calibration)
    assumptions["mill anomalies"] = "assessed, but do not grow"
    assumptions["repairs"] = "a feature whose distance is within a sleeve or composite wrap cannot fail"
    for name, unit in _PIPE.items():
        values = getattr(features, f"{name}_{unit}".lower())
        assumptions[name if name.isupper() else f"stated {name}"] = f"{span(values, 5)} {unit}"
    notes = sorted(findings.notes, key=lambda note: not note.warning)
    return Case(inspection, features, model, number, field_depths, calibration, notes, assumptions)


def _own_values(features: Features, calibration: ToolCalibration | None) -> dict[str, str]:
    """Where features have values of their own in place of the model's."""
    listed = "the list's, where it gives one"
    own = {
        "depth tolerance": (
            features.depth_tolerance_pct,
            "% of wall",
            "from the calibration" if calibration else listed,
        ),
        "length tolerance": (features.length_tolerance_mm, "mm", listed),
        "mean depth growth": (features.growth_mm_per_year, "mm/year", listed),
    }
    return {
        f"{name} of a feature": f"{source}: {span(values, 3)} {unit}"
        for name, (values, unit, source) in own.items()
        if not np.isnan(values).all()
    }


def _note_tolerances(inspection: Inspection, model: JointModel, calibrated: bool, findings: Findings) -> None:
    features, wider = inspection.features, []
    sizes = [("length", "length_tolerance_mm", " mm", model.length, features.length_mm)]
    if not calibrated:
        sizes.insert(0, ("depth", "depth_tolerance_pct", " %", model.depth, features.depth_pct))
    for name, column, unit, sizing, reported in sizes:
        stated = inspection.details[column].to_numpy()
        in_use = sizing.moments(reported, getattr(features, column))[1]
        wide = sizing.moments(reported, stated)[1] > _WIDER_TOLERANCE * in_use
        if wide.any():
            wider.append(f"{name} ±{span(stated[wide], 3)}{unit} for {wide.sum():,} features")
    if wider:
        text = f"The list states wider tolerances than the model uses: {', '.join(wider)}."
        cure = f"Give {argument('stated_tolerances', True)} to use them."
        findings.notes.append(Note(f"{text} {cure}", warning=True))


def _note_calibration(
    fit: ToolCalibration, unmeasured: np.ndarray, features: Features, model: JointModel, findings: Findings
) -> None:
    findings.notes.append(
        Note(
            f"Against {len(fit.field):,} field depths the tool {'under' if fit.bias >= 0 else 'over'}calls "
            f"by {abs(fit.bias):.1f} % of the wall on average. The probabilities use true depth = "
            f"{fit.intercept:.2f} + {fit.slope:.3g} × reported, with a scatter of {fit.scatter:.2f} %."
        )
    )
    if fit.scatter < _LEAST_SCATTER_PCT:
        text = f"The calibration's scatter is under {_LEAST_SCATTER_PCT:g} % of the wall, far less than a tool's."
        findings.notes.append(Note(f"{text} Were the field depths measured?", warning=True))
    if len(unmeasured):
        text = f"Left out of the calibration for want of a field depth: its {row_list(unmeasured)}."
        findings.notes.append(Note(text))
    beyond = findings.assessed & (features.depth_pct > fit.reported.max())
    text = "Features deeper than any in the calibration, for which the fit is extrapolated: {rows}."
    findings.note(beyond, text, warning=fit.slope < 1 or fit.bias < 0)
    corrected = dataclasses.replace(features, depth_pct=np.clip(fit.mean(features.depth_pct), 0, 100))
    text = "Features that are not immediate as reported, but would be at their calibrated depth: {rows}."
    findings.note(model.immediate(corrected) & ~model.immediate(features), text, warning=True)


def check_size(case: Case, years: int) -> None:
    """Refuse an assessment whose table of joints and years would be too long."""
    rows = len(set(case.features.joint.tolist())) * (years + 1)
    if rows > limits.MAX_JOINT_YEARS:
        problem = (
            f"would give {rows:,} rows of joints and years, past the limit of {limits.MAX_JOINT_YEARS:,}"
        )
        cure = f"Give fewer {argument('years')}, or split the list"
        raise InputError(problem, path=case.inspection.path, cure=cure)


def grown_columns(case: Case, years: int) -> dict[str, np.ndarray]:
    """Each feature's depth and ERF after so many years of mean growth, by which a dig sheet ranks them."""
    features, model = case.features, case.model
    nominal = Nominal(*nominal_table(features, model).T)
    deeper_mm = nominal.depth_growth * years**model.depth_growth.exponent
    longer_mm = nominal.length_growth * years**model.length_growth.exponent
    depth = features.depth_pct + 100 * deeper_mm / features.wall_mm
    # A feature that has leaked can no longer burst, so its capacity is taken at the depth of the leak.
    at_leak = np.maximum(features.depth_pct, 100 * model.leak_fraction)
    grown = dataclasses.replace(
        features, depth_pct=np.minimum(depth, at_leak), length_mm=features.length_mm + longer_mm
    )
    return {"grown_depth_pct": depth, "grown_erf": grown.erf(model.design_factor)}
