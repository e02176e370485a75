"""The `form` method with its check. FORM has no error estimate, so the joints' sampler judges each result."""

import numpy as np

from jaxrel.pipelines.joints import stratified
from jaxrel.pipelines.joints._kernel.batch import COARSE, Batch, Curves, Job
from jaxrel.pipelines.joints.form import first_order_curves
from jaxrel.pipelines.joints.status import DISAGREES, IMPRECISE, OK

# FORM is commonly out by a factor of two on a sound joint, so a tighter limit would flag most of a line.
_FACTOR = 3.0
# A few samples settle most joints. Only those too near the limit to call go on to the next target.
_TARGET_COVS = (0.05, 0.01)
_STANDARD_ERRORS = 3.0
_WIDEST_COV = 10.0  # stands for the infinite COV of a year in which no sample failed


def checked_form(job: Job, batch: Batch) -> Curves:
    """FORM's curves. They are ok only if each value from 1e-9 up is within `_FACTOR` of the sampled one."""
    curves = first_order_curves(job, batch)
    unsettled = np.flatnonzero(curves.status == OK)
    for target_cov in _TARGET_COVS:
        if not len(unsettled):
            break
        sampled = stratified.auto(job._replace(samples=None, target_cov=target_cov), batch.select(unsettled))
        curves.n_samples[unsettled] += sampled.n_samples
        form = curves.p[unsettled]
        if target_cov == _TARGET_COVS[-1]:
            verdict = np.where(sampled.status == OK, OK, IMPRECISE)
            curves.status[unsettled] = np.where(_differ(form, sampled.p, sampled.p), DISAGREES, verdict)
            break
        spread = np.exp(_STANDARD_ERRORS * np.minimum(sampled.cov, _WIDEST_COV))
        low, high = sampled.p / spread, sampled.p * spread
        surely = _differ(form, low, high)
        possibly = _differ(form, high, low) | ~np.isfinite(high).all(axis=(1, 2))
        curves.status[unsettled[surely]] = DISAGREES
        unsettled = unsettled[possibly & ~surely]
    return curves


def _differ(form: np.ndarray, floor: np.ndarray, ceiling: np.ndarray) -> np.ndarray:
    """For each joint, whether some value of FORM is far below `floor` or far above `ceiling`."""
    under = (floor >= COARSE) & (floor > _FACTOR * form)
    over = (form >= COARSE) & (form > _FACTOR * ceiling)
    return (under | over).any(axis=(1, 2))
