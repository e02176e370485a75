"""What an assessment is made from, and the tables and the record that it writes."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxrel.files import result_names
from jaxrel.files.calibration import FieldDepths
from jaxrel.files.inspection import Inspection
from jaxrel.files.inspection.findings import Note
from jaxrel.files.inspection.sizes import clock_text
from jaxrel.files.outputs import Columns
from jaxrel.files.record import new_record
from jaxrel.pipelines import Features, JointAssessment, JointModel, ToolCalibration


@dataclasses.dataclass(frozen=True, eq=False)
class Case:
    """What is assessed: a list's features after clustering and calibration, and the model for them."""

    inspection: Inspection
    features: Features
    model: JointModel
    cluster: np.ndarray
    field_depths: FieldDepths | None
    calibration: ToolCalibration | None
    """The tool's fit to the field depths."""
    notes: list[Note]
    assumptions: dict[str, str]

    def feature_columns(self) -> dict[str, np.ndarray]:
        """The columns of features.csv."""
        features, details = self.features, self.inspection.details
        return {
            "row": details["row"].to_numpy(),
            "joint": features.joint,
            "distance_m": details["distance_m"].to_numpy(),
            "depth_pct": features.depth_pct,
            "length_mm": self.inspection.features.length_mm,
            "wall_mm": features.wall_mm,
            "burst_mod_b31g_mpa": features.burst_pressure(),
            "erf": features.erf(self.model.design_factor),
            "repaired": features.repaired,
            "immediate": self.model.immediate(features),
            "clock": clock_text(details["clock_deg"].to_numpy()),
            "width_mm": details["width_mm"].to_numpy(),
            "surface": details["surface"].to_numpy(),
            "event": details["event"].to_numpy(),
            "grows": features.grows,
            "repair_remark": details["repair_remark"].to_numpy(),
            "cluster": np.where(self.cluster > 0, self.cluster, np.nan),
            "assessed_length_mm": features.length_mm,
            "diameter_mm": features.diameter_mm,
            "smys_mpa": features.smys_mpa,
            "smts_mpa": features.smts_mpa,
            "pressure_mpa": features.pressure_mpa,
        }

    def joint_distances(self, result: JointAssessment) -> np.ndarray:
        """Where each joint's first feature lies, in metres."""
        distance = self.inspection.details["distance_m"]
        return distance.groupby(self.features.joint).min().loc[result.joint].to_numpy()


def assessment_tables(case: Case, result: JointAssessment, grown: Columns) -> dict[str, Columns]:
    """The CSV files by name. `grown` holds the features' columns for the last year."""
    distance = np.repeat(case.joint_distances(result), len(result.years))
    return {
        result_names.FEATURES: {**case.feature_columns(), **grown},
        result_names.JOINTS: result.columns() | {"distance_m": distance},
        result_names.SKIPPED: case.inspection.skipped,
    }


def assessment_record(case: Case, result: JointAssessment, settings: Mapping[str, Any]) -> dict[str, Any]:
    """The content of run.json. `settings` are the estimator's."""
    inspection, depths, fit = case.inspection, case.field_depths, case.calibration
    record = new_record(
        "assess",
        inspection.path,
        sha256=inspection.sha256,
        seed=settings["seed"],
        assumptions=case.assumptions,
        settings=settings,
        model=case.model.to_config(),
        reading={
            "form": inspection.form,
            "run": inspection.run,
            "columns": inspection.mapping,
            "rows_assessed": len(case.features),
            "rows_repaired": int(case.features.repaired.sum()),
            "rows_skipped": inspection.skipped["reason"].value_counts().head(200).to_dict(),
        },
        notes=[note._asdict() for note in case.notes],
        joints={
            "count": len(result.joint),
            "immediate": int(result.immediate.sum()),
            "not_ok": int((~result.ok).sum()),
        },
    )
    if depths and fit:
        record["calibration"] = {
            "file": depths.path.name,
            "sha256": depths.sha256,
            "columns": depths.mapping,
            "pairs": len(fit.field),
            **{name: getattr(fit, name) for name in ("bias", "intercept", "slope", "scatter")},
        }
    return record
