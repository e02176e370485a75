"""What a method for joints is given, what it returns, and the precision that makes its result ok."""

from typing import NamedTuple

import numpy as np

from jaxrel.model.status import Status
from jaxrel.pipelines.joints._kernel.margins import LimitStates

# An ok joint is right, at three standard errors, within 10 % from 1e-6 up, and within a factor of 2 from 1e-9 up.
FINE_PF, FINE_COV = 1e-6, 0.1 / 3
COARSE_PF, COARSE_COV = 1e-9, 0.5 / 3


class Job(NamedTuple):
    """The settings that all the batches of an assessment have in common."""

    limit_states: LimitStates
    years: int
    seed: int
    samples: int | None  # None for the method's own default
    target_cov: float
    easing: float = COARSE_COV / FINE_COV  # the factor on the target at `COARSE_PF`


class JointCurves(NamedTuple):
    """The cumulative probabilities of leak and burst of some joints."""

    p: np.ndarray  # [joint, mode, year]
    cov: np.ndarray  # [joint, mode, year]
    status: np.ndarray  # [joint]: the `code` of a `Status`
    n_samples: np.ndarray  # [joint]

    @classmethod
    def zeros(cls, joints: int, years: int) -> "JointCurves":
        """The curves of joints that cannot fail."""
        shape = (joints, 2, years + 1)
        return cls(np.zeros(shape), np.zeros(shape), np.full(joints, Status.OK.code), np.zeros(joints, int))


def sampling_status(p: np.ndarray, cov: np.ndarray, in_doubt: np.ndarray) -> np.ndarray:
    """The status code of each joint: ok if its COVs are small enough, and the method has no doubt of its own."""
    imprecise = ((p >= FINE_PF) & (cov > FINE_COV)) | ((p >= COARSE_PF) & (cov > COARSE_COV))
    return np.where(in_doubt | imprecise.any(axis=(1, 2)), Status.BUDGET_SPENT.code, Status.OK.code)
