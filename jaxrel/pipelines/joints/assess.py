"""`assess_joints`: group features into joints, run an estimator on batches of them, and gather the curves."""

import os
import time
from collections.abc import Callable

import numpy as np
from jax import Array

from jaxrel.model.status import Status, warn
from jaxrel.model.values import as_count, as_fraction, check_choice
from jaxrel.numerics.devices import map_global, require_same_job
from jaxrel.numerics.precision import require_x64
from jaxrel.numerics.progress import Progress, reporter
from jaxrel.pipelines.arguments import SEEDS, either, read_seed
from jaxrel.pipelines.features import Features
from jaxrel.pipelines.joints import monte_carlo, stratified
from jaxrel.pipelines.joints._kernel.batch import BURST, LEAK, Batch, on_accelerator, runs_within
from jaxrel.pipelines.joints._kernel.margins import limit_states_of, severity
from jaxrel.pipelines.joints._kernel.model_arrays import model_arrays
from jaxrel.pipelines.joints.checkpoint import Assignment, SavedJoints
from jaxrel.pipelines.joints.form_check import checked_form
from jaxrel.pipelines.joints.job import Job, JointCurves
from jaxrel.pipelines.joints.model import JointModel
from jaxrel.pipelines.joints.model_limits import limit_notes
from jaxrel.pipelines.joints.nominal import nominal_table
from jaxrel.pipelines.joints.result import JointAssessment
from jaxrel.pipelines.joints.status import describe_trouble, status_words

_ESTIMATORS: dict[str, Callable[[Job, Batch], JointCurves]] = {
    "auto": stratified.auto,
    "form": checked_form,
    "importance": stratified.importance,
    "monte-carlo": monte_carlo.estimate,
}
METHODS = tuple(_ESTIMATORS)
MAX_YEARS = 200
MAX_FEATURES = 8_000  # in one joint

# The most samples for a stratum, and plain ones for a joint, stay within the kernels' counters.
_MOST_SAMPLES, _MOST_PLAIN_SAMPLES = 10**8, 10**10
_LEAST_COV, _MOST_COV = 0.001, 0.5  # rounding alone is half of the first
# A batch has the features that make this many rows of proposals, over the parts below. Methods with a fixed number of
# samples cost far more a feature, so they take smaller batches, which keeps progress and checkpoints frequent.
ROWS = 32768
_TABLE_PARTS = {"auto": 2, "form": 2, "importance": 32, "monte-carlo": 32}
_ACCELERATOR_FACTOR = 4  # on a batch, so that even its last rounds fill their calls
THREADS_PER_ACCELERATOR = 2  # while one waits for the device, the other prepares or judges its batch
_TIME_PER_SAVE = 20  # the checkpoint grows with the run, and writing it may take a twentieth of the time


def assess_joints(
    features: Features,
    model: JointModel | None = None,
    *,
    years: int = 10,
    method: str = "auto",
    key: Array | None = None,
    n: int | None = None,
    target_cov: float = 0.02,
    progress: bool | Progress | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    seed: int = 0,
    samples: int | None = None,
) -> JointAssessment:
    """The probabilities that each joint has leaked or burst, by each year from 0 to `years`.

    A joint's result depends on its own features and the key, never on its label, the other joints, the order
    of the rows, or the number of devices and processes.

    Args:
        features: the metal-loss features, each with the label of its joint.
        model: the distributions and the burst model. The default is `JointModel()`.
        years: the horizon, from 0 to 200.
        method: "auto" samples until each probability from 1e-6 up has a COV of `target_cov`, and five times
            that down to 1e-9. "importance" is chapter 5 of Gong (2017), and "form" is chapter 4. FORM can be
            out by a factor of ten or more, so samples check it, and a joint is ok only within a factor of
            three. "monte-carlo" takes plain samples, and cannot see rare failures.
        key: a JAX key. The default is `jax.random.key(0)`.
        n: the number of samples. For "auto", the most for each year and mode; for "importance", the number for
            each year and mode (default 16,384); for "monte-carlo", the number for each joint (default 100,000).
        target_cov: what "auto" aims at, from 0.001 to 0.5.
        progress: True prints a line. A function is called with the features done and their total.
        checkpoint: a file of the finished joints, from which the same call resumes if it was killed.
        seed, samples: other names for `key=jax.random.key(seed)` and `n`.

    Returns:
        A `JointAssessment`, with a row for each joint in `p_leak`, `p_burst`, their COVs and `status`. A
        `ReliabilityWarning` is given if a joint is not ok, or has a feature outside the burst model's limits.

    Example:
        >>> pit = Features(joint="1", depth_pct=40, length_mm=80, wall_mm=5.56, diameter_mm=508,
        ...                smys_mpa=414, pressure_mpa=5.7)
        >>> assess_joints(pit, years=5).p_burst.shape
        (1, 6)
    """
    require_x64()
    model = JointModel() if model is None else model
    if not isinstance(features, Features):
        raise ValueError(f"features must be a Features table, not {type(features).__name__}")
    if not isinstance(model, JointModel):
        raise ValueError(f"model must be a JointModel, not {type(model).__name__}")
    check_choice(method, "method", METHODS)
    years = _at_most(as_count(years, "years", least=0), "years", MAX_YEARS)
    seed = _at_most(read_seed(key, seed), "seed", SEEDS - 1)
    n, name = either(None, n=n, samples=samples)
    if n is not None:
        n = _at_most(
            as_count(n, name), name, _MOST_PLAIN_SAMPLES if method == "monte-carlo" else _MOST_SAMPLES
        )
    target_cov = as_fraction(target_cov, "target_cov")
    if not _LEAST_COV <= target_cov <= _MOST_COV:
        raise ValueError(f"target_cov must be from {_LEAST_COV} to {_MOST_COV}, not {target_cov!r}")
    arrays = model_arrays(model)
    job = Job(limit_states_of(arrays, model, years), years=years, seed=seed, samples=n, target_cov=target_cov)

    labels, first, inverse = np.unique(features.joint, return_index=True, return_inverse=True)
    joint = np.argsort(np.argsort(first))[inverse]  # numbered in order of first appearance
    nominal = nominal_table(features, model)
    severe = severity(arrays, nominal.T, years)
    # The order within a joint follows from the features alone, so the order of the rows changes nothing.
    rows = np.lexsort((*nominal.T, -severe[BURST].round(6), joint))
    rows = rows[~features.repaired[rows]]
    active, starts = np.unique(joint[rows], return_index=True)
    starts = np.append(starts, len(rows))

    counts = np.diff(starts)
    if counts.max(initial=0) > MAX_FEATURES:
        label = features.joint[rows[starts[counts.argmax()]]]
        raise ValueError(f"joint {label} has {counts.max():,} features, and the most is {MAX_FEATURES:,}")

    work = Assignment(features, model, method, job, nominal, joint)
    # A printed line needs some features to count.
    with reporter(progress if callable(progress) else bool(progress and len(rows)), "features") as report:
        estimated = _run(work, Batch(nominal[rows], starts), checkpoint, report)
    curves = JointCurves.zeros(len(labels), years)
    for whole, part in zip(curves, estimated, strict=True):
        whole[active] = part
    invalid = ~np.isfinite(curves.p).all(axis=(1, 2))
    curves.p[invalid] = curves.cov[invalid] = np.nan
    curves.status[invalid] = Status.NAN_IN_LIMIT_STATE.code

    # The driver of a mode is the joint's most severe feature.
    drivers = np.full((2, len(labels)), -1)
    for mode in (LEAK, BURST):
        drivers[mode, active] = rows[np.lexsort((-severe[mode][rows], joint[rows]))][starts[:-1]]
    labels, notes = labels[np.argsort(first)], limit_notes(features, model)
    if trouble := describe_trouble(labels, curves.status):
        warn(f"Some joints are not ok: {trouble}.")
    for note in notes:
        if note.probabilities_in_doubt:
            warn(str(note))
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
    work: Assignment, joints: Batch, checkpoint: str | os.PathLike[str] | None, progress: Progress
) -> JointCurves:
    """Estimate the joints that are not saved, in order, a batch at a time on every worker."""
    job, identity, counts = work.job, work.identity(), joints.counts
    curves, finished = JointCurves.zeros(len(counts), job.years), np.zeros(len(counts), bool)
    saved = None if checkpoint is None else SavedJoints(checkpoint, work, identity)
    if saved is not None:
        saved.restore(curves, finished)
    require_same_job(f"{identity} {finished.sum()}")

    def report() -> None:
        progress(int(counts[finished].sum()), len(joints.nominal))

    report()
    n_strata = 2 * (job.years + 1) + 1
    size = ROWS * (_ACCELERATOR_FACTOR if on_accelerator() else 1) // n_strata // _TABLE_PARTS[work.method]
    batches = runs_within(np.flatnonzero(~finished), counts[~finished], size)
    parts = map_global(
        lambda batch: _ESTIMATORS[work.method](job, joints.select(batch)), batches, THREADS_PER_ACCELERATOR
    )
    next_save = 0.0
    for part, batch in zip(parts, batches, strict=True):
        for whole, values in zip(curves, part, strict=True):
            whole[batch] = values
        finished[batch] = True
        if saved is not None and ((saved.due() and time.monotonic() > next_save) or finished.all()):
            began = time.monotonic()
            saved.save(curves, finished)
            next_save = began + _TIME_PER_SAVE * (time.monotonic() - began)
        report()
    return curves


def _at_most(count: int, what: str, most: int) -> int:
    if count > most:
        raise ValueError(f"{what} must be at most {most:,}, not {count}")
    return count
