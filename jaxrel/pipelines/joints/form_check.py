"""The "form" method with its check. FORM has no error estimate, so the joints' sampler judges each result."""

import numpy as np

from jaxrel.model.status import Status
from jaxrel.pipelines.joints import stratified
from jaxrel.pipelines.joints._kernel.batch import Batch
from jaxrel.pipelines.joints.form import first_order_curves
from jaxrel.pipelines.joints.job import COARSE_PF, Job, JointCurves

# FORM is commonly out by a factor of two on a sound joint, so a tighter limit would flag most of a line.
_FACTOR = 3.0
# A few samples settle most joints. Only those too near the limit to call go on to the next target.
_FIRST_COV, _LAST_COV = 0.05, 0.01
_STANDARD_ERRORS = 3.0
_WIDEST_COV = 10.0  # stands for the infinite COV of a year in which no sample failed


def checked_form(job: Job, batch: Batch) -> JointCurves:
    """FORM's curves. They are ok only if each value from 1e-9 up is within `_FACTOR` of the sampled one."""
    curves = first_order_curves(job, batch)
    unsettled = np.flatnonzero(curves.status == Status.OK.code)
    first = job._replace(samples=None, target_cov=_FIRST_COV)
    last = first._replace(target_cov=_LAST_COV, easing=1)  # a rare value can decide as well as any other
    for check in (first, last):
        if not len(unsettled):
            break
        sampled = stratified.auto(check, batch.select(unsettled))
        curves.n_samples[unsettled] += sampled.n_samples
        form = curves.p[unsettled]
        if check is last:
            differs = _differ(form, sampled.p, sampled.p)
            curves.status[unsettled] = np.where(differs, Status.METHODS_DISAGREE.code, sampled.status)
            break
        spread = np.exp(_STANDARD_ERRORS * np.minimum(sampled.cov, _WIDEST_COV))
        low, high = sampled.p / spread, sampled.p * spread
        surely = _differ(form, low, high)
        possibly = _differ(form, high, low) | ~np.isfinite(high).all(axis=(1, 2))
        curves.status[unsettled[surely]] = Status.METHODS_DISAGREE.code
        unsettled = unsettled[possibly & ~surely]
    return curves


def _differ(form: np.ndarray, floor: np.ndarray, ceiling: np.ndarray) -> np.ndarray:
    """For each joint, whether some value of FORM is far below `floor` or far above `ceiling`."""
    under = (floor >= COARSE_PF) & (floor > _FACTOR * form)
    over = (form >= COARSE_PF) & (form > _FACTOR * ceiling)
    return (under | over).any(axis=(1, 2))
