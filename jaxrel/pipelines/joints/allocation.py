"""How many blocks of samples each stratum needs under "auto", to judge by the samples that it has.

Four rules each ask for a number of blocks, and the largest is taken. Two meet the target COV, of the cumulative
and of the annual probabilities. The other two keep a stratum from stopping only because it has seen few failures.
"""

from typing import NamedTuple

import numpy as np

from jaxrel.pipelines.joints._kernel.batch import TINY
from jaxrel.pipelines.joints._kernel.strata import by_mode_and_year
from jaxrel.pipelines.joints.job import COARSE_PF, FINE_PF, Job

# Below this probability of failure, one minus the failures gives survival well enough.
SAMPLE_SURVIVAL_ABOVE = 0.5
_SURVIVAL_BLOCKS = 2

# Every year gets this share of the cumulative allowance, so that one that adds nothing is not sampled forever.
_LEAST_VARIANCE_SHARE = 1e-4

MOST_ANNUAL_BLOCKS = 32  # spent on an increment that the cumulative probability does not need
# Annual probabilities get this multiple of the target COV. `ok` promises nothing of them, but dig plans use them.
_ANNUAL_FACTOR = 4
# An increment below this share of the cumulative probability is allowed the error of one this size.
_NEGLIGIBLE_INCREMENT = 0.01

_FEW_FAILURES_BLOCKS = 8  # the least for a stratum that may have overlooked something that matters
_FEW_FAILURES_COV = 0.15  # about 45 effective failures; with fewer, the variance itself is unreliable
_SUSPICIOUS_FALL = 0.03  # corrosion is gradual, so an increment seldom falls to this share of the year before
_PLAUSIBLE_FALL = 0.5  # but it may well be this share of it
_STANDARD_ERRORS = 3
_HARMLESS_ERROR = 0.5  # a share of the target's standard error that may be overlooked

# The least where design points expect failures and the samples have hardly found them.
_UNRESOLVED_BLOCKS = 128
_UNRESOLVED_COV = 0.3
_EXPECTED_PF = 0.1 * FINE_PF  # the design points' guess is only good to an order of magnitude

# Factors on a stratum's first variance. After an adaptation the proposal is known to find failures.
_FIRST_CAUTION, _CAUTION_AFTER_ADAPTING = 2, 1.3
_FASTEST_FALL = 0.7  # the least share of the variance of one block that is kept from one round to the next


class CautiousVariance:
    """The variances of the strata, raised so that a lucky round does not end the sampling.

    An estimate that has missed its heaviest samples has a low variance too. Stopping as soon as a variance looked
    small would favour just those estimates.
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._blocks = np.zeros(shape, int)
        # Both are variances of one block, which stay about the same as the samples grow.
        self._measured, self._raised = np.zeros(shape), np.zeros(shape)

    def update(self, variance: np.ndarray, blocks: np.ndarray, adapted: np.ndarray) -> np.ndarray:
        """The variance to plan by, given that of this round's estimates from so many blocks."""
        measured = variance * blocks
        first = np.where(adapted, _CAUTION_AFTER_ADAPTING, _FIRST_CAUTION) * measured
        floor = np.where(self._blocks > 0, _FASTEST_FALL * self._measured, first)
        self._raised = np.where(blocks > self._blocks, np.maximum(measured, floor), self._raised)
        self._measured, self._blocks = measured, blocks
        return self._raised / np.maximum(blocks, 1)

    def restart(self, strata: np.ndarray) -> None:
        """Forget the marked strata, whose samples have been discarded."""
        self._blocks = np.where(strata, 0, self._blocks)


class _Increments(NamedTuple):
    """What is known of the failure strata so far. The axes are joint, mode and year."""

    p: np.ndarray
    variance: np.ndarray
    blocks: np.ndarray
    rough_pf: np.ndarray  # from the design points alone
    cumulative: np.ndarray
    survival: np.ndarray  # to the start of the year; the same for both modes


def blocks_needed(
    blocks: np.ndarray, p: np.ndarray, variance: np.ndarray, rough_pf: np.ndarray, job: Job
) -> np.ndarray:
    """How many blocks each stratum should have in all. The arrays are by joint and stratum."""
    increment = by_mode_and_year(p)
    cumulative = np.cumsum(increment, axis=2)
    known = _Increments(
        p=increment,
        variance=by_mode_and_year(variance),
        blocks=by_mode_and_year(blocks),
        rough_pf=by_mode_and_year(rough_pf),
        cumulative=cumulative,
        survival=1 - np.sum(cumulative - increment, axis=1, keepdims=True),
    )
    needed = np.maximum.reduce(
        [
            _for_cumulative_target(known, job),
            _for_annual_target(known, job),
            _FEW_FAILURES_BLOCKS * _may_have_overlooked(known, job),
            _UNRESOLVED_BLOCKS * _is_unresolved(known),
        ]
    )
    for_survival = _SURVIVAL_BLOCKS * (cumulative[:, :, -1].sum(axis=1) > SAMPLE_SURVIVAL_ABOVE)
    return np.column_stack([np.nan_to_num(needed.reshape(len(p), -1)), for_survival])


def _allowed_variance(p: np.ndarray, job: Job) -> np.ndarray:
    """That of the target COV from 1e-6 up. The COV eases by the job's factor below that, and further below 1e-9."""
    eased = np.maximum(p, np.minimum(FINE_PF, job.easing**2 * p))
    return job.target_cov**2 * p * np.maximum(eased, job.easing**2 * COARSE_PF)


def _for_cumulative_target(known: _Increments, job: Job) -> np.ndarray:
    """Each year may use the variance by which the allowance of the cumulative probability grows in that year."""
    allowed = _allowed_variance(known.cumulative, job)
    share = np.maximum(np.diff(allowed, axis=2, prepend=0), _LEAST_VARIANCE_SHARE * allowed) + TINY
    return known.blocks * known.variance / share


def _for_annual_target(known: _Increments, job: Job) -> np.ndarray:
    """An increment needs a COV of its own, but less so as the joint becomes unlikely to last until that year."""
    size = np.maximum(known.p, _NEGLIGIBLE_INCREMENT * known.cumulative)
    allowed = _ANNUAL_FACTOR**2 * _allowed_variance(size, job) + TINY
    return np.minimum(known.blocks * known.variance / allowed * known.survival, MOST_ANNUAL_BLOCKS)


def _may_have_overlooked(known: _Increments, job: Job) -> np.ndarray:
    """Whether a stratum has seen few failures, and could hold enough probability to matter."""
    # Year 0 holds all that has happened before the inspection, so it says nothing of year 1.
    year_before = np.zeros_like(known.p)
    year_before[..., 2:] = known.p[..., 1:-1]
    year_before = np.minimum(year_before, known.survival)
    few_failures = known.variance >= (_FEW_FAILURES_COV * known.p) ** 2
    few_failures |= known.p < _SUSPICIOUS_FALL * year_before
    upper_bound = known.p + _STANDARD_ERRORS * np.sqrt(known.variance)
    possible = np.maximum.reduce([upper_bound, known.rough_pf, _PLAUSIBLE_FALL * year_before])
    return few_failures & (
        possible > _HARMLESS_ERROR * job.target_cov * np.maximum(known.cumulative, COARSE_PF)
    )


def _is_unresolved(known: _Increments) -> np.ndarray:
    """Whether the design points expect a probability that matters, and the samples have not yet measured it."""
    imprecise = np.cumsum(known.variance, axis=2) >= (_UNRESOLVED_COV * known.cumulative) ** 2
    return imprecise & (known.rough_pf >= _EXPECTED_PF)
