"""The checkpoint of an assessment: which work it belongs to, and which of its joints still hold.

An identity must come out the same in every release. So it is made of the user's settings and features alone,
spelled out here, and of no version number or class's repr. The files in tests/released hold it to that.

When a release corrects some results, it gives new checkpoints a new `_REVISION`. It goes on accepting the
earlier identities, and drops from such a file the joints that the correction changes.
"""

import json
import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxrel.model.status import Status
from jaxrel.numerics.checkpoint import Checkpoint, digest
from jaxrel.pipelines.burst import burst_model
from jaxrel.pipelines.features import Features
from jaxrel.pipelines.joints._kernel.batch import BURST
from jaxrel.pipelines.joints._kernel.margins import severity
from jaxrel.pipelines.joints.job import Job, JointCurves
from jaxrel.pipelines.joints.model import JointModel
from jaxrel.pipelines.joints.nominal import Nominal

_REVISION = "assessment 2"  # the first had no cap on the flow stress, and no check of FORM
_ARRAYS = ("p", "cov", "n_samples")
# A file holds each joint's status as its place here, so new ones go at the end.
_STORED_STATUSES = (
    Status.OK,
    Status.BUDGET_SPENT,
    Status.NO_DESIGN_POINT,
    Status.NAN_IN_LIMIT_STATE,
    Status.METHODS_DISAGREE,
)
_STORED_CODES = np.array([status.code for status in _STORED_STATUSES])

# The settings of release 0.1.0, in its order.
_SCATTER = ("within", "distribution", "mean", "cov")
_SIZING = ("within", "tolerance", "confidence", "std", "cov", "intercept", "slope")
_GROWTH = (*_SCATTER, "law", "exponent")
_FIRST_SETTINGS: dict[str, tuple[str, ...]] = {
    "burst_model": (),
    **dict.fromkeys(("wall", "yield_strength", "tensile_strength", "pressure", "model_error"), _SCATTER),
    **dict.fromkeys(("depth", "length"), _SIZING),
    **dict.fromkeys(("depth_growth", "length_growth"), _GROWTH),
    **dict.fromkeys(("growth_correlation", "leak_fraction", "design_factor"), ()),
    **dict.fromkeys(("immediate_depth_pct", "immediate_pressure_ratio"), ()),
}


class Assignment(NamedTuple):
    """What an assessment was asked to compute."""

    features: Features
    model: JointModel
    method: str
    job: Job
    nominal: np.ndarray  # [feature, column of Nominal]
    joint: np.ndarray  # [feature]: the joint's number, in order of first appearance

    def identity(self) -> str:
        """The same for the same work, in whatever order a joint's rows come."""
        settings = json.dumps([_settings(self.model), self.method, _run_settings(self.job)], sort_keys=True)
        return digest(_REVISION, settings, *_by_joint(self, self.nominal))


class SavedJoints:
    """The finished joints of an assessment, in a file. Joints without an unrepaired feature are not counted."""

    def __init__(self, path: str | os.PathLike[str], work: Assignment, identity: str) -> None:
        self._file, self._work = Checkpoint(path, identity), work

    def due(self) -> bool:
        """Whether enough time has passed to save again."""
        return self._file.due()

    def restore(self, curves: JointCurves, finished: np.ndarray) -> None:
        """Fill in the saved joints, and mark those that need not be computed again."""
        try:
            arrays = self._file.load()
        except ValueError:  # a damaged file, or one of other work, is refused again in the same words
            arrays = _load_first_revision(self._file, self._work)
        if arrays is not None:
            count = len(arrays["finished"])
            finished[:count] = arrays["finished"]
            curves.status[:count] = _STORED_CODES[arrays["status"]]
            for name in _ARRAYS:
                getattr(curves, name)[:count] = arrays[name]

    def save(self, curves: JointCurves, finished: np.ndarray) -> None:
        """Write the joints up to the last that is finished."""
        count = len(np.trim_zeros(finished, "b"))
        arrays = {name: getattr(curves, name)[:count] for name in _ARRAYS}
        places = np.argmax(curves.status[:count, None] == _STORED_CODES, axis=1)
        self._file.save(arrays | {"status": places, "finished": finished[:count]})


class _SortedRows(NamedTuple):
    """The names of these fields are part of the identity of the first revision."""

    nominal: np.ndarray
    starts: np.ndarray


def _by_joint(work: Assignment, nominal: np.ndarray, *first_by: np.ndarray) -> _SortedRows:
    """The unrepaired features in order of joint and then of their own values, and where each joint starts."""
    rows = np.lexsort((*nominal.T, *first_by, work.joint))
    rows = rows[~work.features.repaired[rows]]
    starts = np.append(np.unique(work.joint[rows], return_index=True)[1], len(rows))
    return _SortedRows(nominal[rows], starts.astype(np.int64))


def _run_settings(job: Job) -> tuple[int, int, int | None, float]:
    return job.years, job.seed, job.samples, job.target_cov


def _settings(model: JointModel) -> dict[str, Any]:
    """The model's settings. One that is newer than release 0.1.0 counts only where it is not at its default."""

    def stable(given: Mapping[str, Any], default: Mapping[str, Any], first: Any) -> dict[str, Any]:
        newer = [key for key in sorted(given) if key not in first and given[key] != default.get(key)]
        return {key: given[key] for key in (*first, *newer) if key in given}

    config, default = model.to_config(), JointModel().to_config()
    settings = stable(config | {"format_version": 1}, default | {"format_version": 1}, _FIRST_SETTINGS)
    for name, keys in _FIRST_SETTINGS.items():
        if keys:
            settings[name] = stable(config[name], default[name], keys)
    return settings


def _load_first_revision(file: Checkpoint, work: Assignment) -> dict[str, np.ndarray] | None:
    """The arrays that release 0.1.0 saved. Joints whose results have since been corrected are not `finished`."""
    strength = Nominal._fields.index("strength")
    uncapped = work.nominal.copy()
    if burst_model(work.model.burst_model).strength == "yield":
        uncapped[:, strength] = work.features.smys_mpa
    severe = severity(work.job.limit_states.arrays, uncapped.T, work.job.years)
    identity = digest(
        "0.1.0",
        repr({"format_version": 1} | _settings(work.model)),
        work.method,
        repr(_run_settings(work.job)),
        _by_joint(work, uncapped, -severe[BURST].round(6)),
    )
    arrays = Checkpoint(file.path, identity).load()
    if arrays is None:
        return None
    unrepaired = ~work.features.repaired
    capped = unrepaired & (uncapped[:, strength] != work.nominal[:, strength])
    corrected = np.isin(np.unique(work.joint[unrepaired]), work.joint[capped]) | (work.method == "form")
    return arrays | {"finished": ~corrected[: len(arrays["p"])]}
