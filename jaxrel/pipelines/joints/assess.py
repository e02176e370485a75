"""`assess_joints`: group features into joints, run an estimator on batches of them, and gather the curves."""

import itertools
import numbers
import os
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxrel.model.status import ReliabilityWarning
from jaxrel.numerics.devices import map_global, require_same_job
from jaxrel.numerics.precision import require_x64
from jaxrel.pipelines.features import Features
from jaxrel.pipelines.joints import monte_carlo, stratified
from jaxrel.pipelines.joints._kernel.batch import BURST, LEAK, Batch, Curves, Job
from jaxrel.pipelines.joints._kernel.margins import build_surface, nearness
from jaxrel.pipelines.joints._kernel.model_arrays import build_law, nominal_table
from jaxrel.pipelines.joints._kernel.proposal import ROWS
from jaxrel.pipelines.joints.checkpoint import SavedJoints, Work
from jaxrel.pipelines.joints.form_check import checked_form
from jaxrel.pipelines.joints.model import JointModel
from jaxrel.pipelines.joints.model_limits import limit_notes
from jaxrel.pipelines.joints.result import JointAssessment
from jaxrel.pipelines.joints.status import INVALID, describe_trouble, status_words

_ESTIMATORS: dict[str, Callable[[Job, Batch], Curves]] = {
    "auto": stratified.auto,
    "form": checked_form,
    "importance": stratified.importance,
    "monte-carlo": monte_carlo.estimate,
}
METHODS = tuple(_ESTIMATORS)
MAX_YEARS = 200
MAX_FEATURES = 8_000  # in one joint


def assess_joints(
    features: Features,
    model: JointModel | None = None,
    *,
    years: int = 10,
    method: str = "auto",
    seed: int = 0,
    samples: int | None = None,
    target_cov: float = 0.02,
    progress: Callable[[int, int], object] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> JointAssessment:
    """The probabilities that each joint has leaked or burst by each year from 0 to ``years``.

    ``method`` is one of:

    - ``"auto"``: samples until each probability from 1e-6 up has a COV of ``target_cov``, and five times
      that down to 1e-9. ``samples`` limits the samples for one year and mode.
    - ``"importance"``: Gong's (2017) chapter 5, with ``samples`` for each year and mode (16,384).
    - ``"form"``: Gong's chapter 4. It can be out by a factor of ten or more, so samples check it, and a joint
      is ok only within a factor of three.
    - ``"monte-carlo"``: ``samples`` plain samples a joint (100,000). It cannot see rare failures.

    A joint's result depends on its own features and the seed, never on its label, the other joints, the order
    of the rows, or the number of devices and processes. ``progress(done, total)`` counts features. With a
    ``checkpoint`` file, a run that was killed resumes from its finished joints.

    A ``ReliabilityWarning`` is issued if a joint is not ok, or has a feature outside the burst model's limits.
    """
    require_x64()
    model = JointModel() if model is None else model
    _check(features, model, method, target_cov, years=years, seed=seed, samples=samples)
    law = build_law(model)
    job = Job(
        build_surface(law, model, years), int(years), int(seed), samples and int(samples), float(target_cov)
    )

    labels, first, inverse = np.unique(features.joint, return_index=True, return_inverse=True)
    joint = np.argsort(np.argsort(first))[inverse]
    nominal = nominal_table(features, model)
    near = nearness(law, nominal.T, years)
    # The order within a joint follows from the features alone, so the order of the rows changes nothing.
    rows = np.lexsort((*nominal.T, -near[BURST].round(6), joint))
    rows = rows[~features.repaired[rows]]
    active, starts = np.unique(joint[rows], return_index=True)
    starts = np.append(starts, len(rows))

    counts = np.diff(starts)
    if counts.max(initial=0) > MAX_FEATURES:
        label = features.joint[rows[starts[counts.argmax()]]]
        raise ValueError(f"joint {label} has {counts.max():,} features, and the most is {MAX_FEATURES:,}")

    work = Work(features, model, method, job, nominal, joint)
    estimated = _run(work, Batch(nominal[rows], starts), checkpoint, progress)
    curves = Curves.empty(len(labels), years)
    for whole, part in zip(curves, estimated, strict=True):
        whole[active] = part
    invalid = ~np.isfinite(curves.p).all(axis=(1, 2))
    curves.p[invalid] = curves.cov[invalid] = np.nan
    curves.status[invalid] = INVALID

    drivers = np.full((2, len(labels)), -1)
    for mode in (LEAK, BURST):
        drivers[mode, active] = rows[np.lexsort((-near[mode][rows], joint[rows]))][starts[:-1]]
    labels, notes = labels[np.argsort(first)], limit_notes(features, model)
    if trouble := describe_trouble(labels, curves.status):
        warnings.warn(f"Some joints are not ok: {trouble}.", ReliabilityWarning, stacklevel=2)
    for note in notes:
        if note.probabilities_in_doubt:
            warnings.warn(str(note), ReliabilityWarning, stacklevel=2)
    return JointAssessment(
        joint=labels,
        p_leak=curves.p[:, LEAK],
        p_burst=curves.p[:, BURST],
        cov_leak=curves.cov[:, LEAK],
        cov_burst=curves.cov[:, BURST],
        immediate=np.bincount(joint, model.immediate(features), len(labels)) > 0,
        status=status_words(curves.status),
        leak_driver=drivers[LEAK],
        burst_driver=drivers[BURST],
        n_samples=curves.n_samples,
        method=method,
        notes=tuple(map(str, notes)),
    )


def _run(
    work: Work,
    joints: Batch,
    checkpoint: str | os.PathLike[str] | None,
    progress: Callable[[int, int], object] | None,
) -> Curves:
    """Estimate the joints that are not saved, in order, a batch at a time on every worker."""
    job, identity, counts = work.job, work.identity(), joints.counts
    curves, finished = Curves.empty(len(counts), job.years), np.zeros(len(counts), bool)
    saved = None if checkpoint is None else SavedJoints(checkpoint, work, identity)
    if saved is not None:
        saved.restore(curves, finished)
    require_same_job(f"{identity} {finished.sum()}")

    def report() -> None:
        if progress is not None:
            progress(int(counts[finished].sum()), len(joints.nominal))

    report()
    # The sampling methods cost far more a feature than `auto`, so their batches are smaller.
    size = ROWS // (2 * job.years + 3) // (2 if work.method in ("auto", "form") else 16)
    batches = _batches(np.flatnonzero(~finished), counts, size)
    parts = map_global(lambda batch: _ESTIMATORS[work.method](job, joints.select(batch)), batches)
    pause = 0.0
    for part, batch in zip(parts, batches, strict=True):
        for whole, values in zip(curves, part, strict=True):
            whole[batch] = values
        finished[batch] = True
        if saved is not None and ((saved.due() and time.monotonic() > pause) or finished.all()):
            began = time.monotonic()
            saved.save(curves, finished)
            # The file grows with the run. Spend at most a twentieth of the time on writing it.
            pause = began + 20 * (time.monotonic() - began)
        report()
    return curves


def _batches(joints: np.ndarray, counts: np.ndarray, size: int) -> list[np.ndarray]:
    """These joints' numbers, cut into batches of at most `size` features, or of one joint."""
    starts, cuts = np.append(0, np.cumsum(counts[joints])), [0]
    while cuts[-1] < len(joints):
        cuts.append(max(cuts[-1] + 1, int(np.searchsorted(starts, starts[cuts[-1]] + size, "right")) - 1))
    return [joints[first:stop] for first, stop in itertools.pairwise(cuts)]


def _check(features: object, model: object, method: str, target_cov: object, **counts: Any) -> None:
    if not isinstance(features, Features):
        raise ValueError(f"features must be a Features table, not {type(features).__name__}")
    if not isinstance(model, JointModel):
        raise ValueError(f"model must be a JointModel, not {type(model).__name__}")
    if method not in METHODS:
        raise ValueError(f"method {method!r} is not known; the methods are {', '.join(METHODS)}")
    ranges = {
        "years": (0, MAX_YEARS),
        "seed": (0, 2**63 - 1),
        "samples": (1, 10**10 if method == "monte-carlo" else 10**8),
    }
    for name, (low, high) in ranges.items():
        value = counts[name]
        whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
        if not (whole and low <= value <= high) and (name, value) != ("samples", None):
            raise ValueError(f"{name} must be a whole number from {low} to {high:,}, not {value!r}")
    if not (isinstance(target_cov, float) and 0.001 <= target_cov <= 0.5):
        raise ValueError(f"target_cov must be from 0.001 to 0.5, not {target_cov!r}")
