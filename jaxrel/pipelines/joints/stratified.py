"""The "auto" and "importance" methods: estimate each year's new leaks and bursts, and add them up.

A joint's life ends in exactly one way: a first leak in some year, a first burst in some year, or survival to
the horizon. Each of these outcomes is a stratum, with importance samples of its own. Summing the strata keeps the
curves from ever falling, and keeps a yearly increment precise however small it is beside the total.

Samples are counted in blocks of `BLOCK_SIZE`. Arrays have a row for each joint and a column for each stratum.
"""

import math

import numpy as np

from jaxrel.pipelines.joints import allocation
from jaxrel.pipelines.joints._kernel.batch import BURST, LEAK, TINY, Batch
from jaxrel.pipelines.joints._kernel.sampler import StratumSampler
from jaxrel.pipelines.joints._kernel.sobol import BLOCK_SIZE
from jaxrel.pipelines.joints._kernel.strata import SURVIVAL_COLUMN, by_mode_and_year
from jaxrel.pipelines.joints.job import FINE_PF, Job, JointCurves, sampling_status

IMPORTANCE_SAMPLES = 16_384  # for each stratum, unless the user gives n

# The limits on one stratum of "auto", unless the user gives n. A block costs time in proportion to the features.
_MOST_BLOCKS = 4096
_MOST_BLOCKS_TIMES_FEATURES = 2**19

# Adapting a proposal discards its samples. That pays only if several times as many are still needed, and many.
_ADAPT_ABOVE_FACTOR, _ADAPT_ABOVE_BLOCKS = 4, 16
_MOST_ADAPTATIONS = 3

# A variance from few samples is rough, and Sobol points do better than it predicts. So the samples grow by at most
# this factor before it is looked at again.
_GROWTH = 2
# Sobol points are most even in runs of 2^k, so the numbers of blocks are 1, 2, 3, 4, 6, 8, 12 and so on.
_BLOCK_COUNTS = np.unique(np.ceil(np.outer(2.0 ** np.arange(31), [1, 1.5]))).astype(int)

_ROUNDING_COV = 5e-4  # the error of float32 and of the tables of quantiles, which is added to every COV
_SURVIVAL_COV = 0.03  # added to that of survival, which gets too few samples for its own COV to be trusted
_SUM_STANDARD_ERRORS = 6  # strata that miss a sum of 1 by more show that some way to fail was overlooked
_UNRESOLVED_COV = 0.5  # an estimate with a larger COV rests on a handful of failures at most
_RESCALING_STEPS = 12  # of Newton's method; a last division removes whatever is left


def importance(job: Job, batch: Batch) -> JointCurves:
    """Gong's (2017) chapter 5: a fixed number of samples of every input, for each year and mode."""
    sampler = StratumSampler(job.limit_states, batch, years=job.years, seed=job.seed, conditional=False)
    sampler.sample(np.full_like(sampler.blocks, math.ceil((job.samples or IMPORTANCE_SAMPLES) / BLOCK_SIZE)))
    return _cumulative_curves(sampler)


def auto(job: Job, batch: Batch) -> JointCurves:
    """Integrate exactly what can be, and sample each stratum in rounds until it meets its share of the target."""
    sampler = StratumSampler(job.limit_states, batch, years=job.years, seed=job.seed, conditional=True)
    limit = _block_limit(job, batch)
    blocks = np.ones_like(sampler.blocks)
    blocks[:, SURVIVAL_COLUMN] = 0
    adaptations = np.zeros_like(blocks)
    cautious = allocation.CautiousVariance(blocks.shape)
    while (blocks > sampler.blocks).any():
        sampler.sample(blocks)
        p, variance = sampler.moments()
        variance = cautious.update(variance, blocks, adapted=adaptations > 0)
        needed = allocation.blocks_needed(blocks, p, variance, sampler.rough_pf, job)
        needed = np.minimum(needed, limit)

        expensive = (blocks > 0) & (needed > np.maximum(_ADAPT_ABOVE_FACTOR * blocks, _ADAPT_ABOVE_BLOCKS))
        adapted = sampler.adapt(expensive & (adaptations < _MOST_ADAPTATIONS))
        adaptations += adapted
        cautious.restart(adapted)

        next_round = np.minimum(needed, _GROWTH * np.maximum(blocks, 1))
        next_round = _BLOCK_COUNTS[np.searchsorted(_BLOCK_COUNTS, next_round)] * (needed > 0)
        blocks = np.maximum(blocks, np.minimum(next_round, limit))
    return _cumulative_curves(sampler)


def _block_limit(job: Job, batch: Batch) -> np.ndarray:
    """The most blocks that one stratum of each joint may have, as a column."""
    if job.samples is not None:
        return np.full((len(batch.counts), 1), max(job.samples // BLOCK_SIZE, 1))
    affordable = _MOST_BLOCKS_TIMES_FEATURES // batch.counts[:, None]
    return np.clip(affordable, allocation.MOST_ANNUAL_BLOCKS, _MOST_BLOCKS)


def _cumulative_curves(sampler: StratumSampler) -> JointCurves:
    """Add up the strata by year, and judge the sums.

    Where survival was sampled too, all the strata must add up to 1. That is both a check and a correction.
    """
    p, variance = sampler.moments()
    p_failure = p[:, :SURVIVAL_COLUMN].sum(axis=1)
    has_survival = (sampler.blocks[:, SURVIVAL_COLUMN] > 0) & (p_failure > allocation.SAMPLE_SURVIVAL_ABOVE)
    variance = variance + (_ROUNDING_COV * p) ** 2
    variance[:, SURVIVAL_COLUMN] += (_SURVIVAL_COV * np.maximum(p[:, SURVIVAL_COLUMN], 1 - p_failure)) ** 2
    sum_variance = variance.sum(axis=1)
    adds_up = ~has_survival | ((p.sum(axis=1) - 1) ** 2 <= _SUM_STANDARD_ERRORS**2 * sum_variance)
    p[has_survival] = _rescaled_to_one(p[has_survival], variance[has_survival])

    total = np.minimum(np.cumsum(by_mode_and_year(p), axis=2), 1)
    total[:, LEAK] = np.minimum(total[:, LEAK], 1 - total[:, BURST, -1:])  # lest the sum has rounded above 1
    total_variance = np.cumsum(by_mode_and_year(variance), axis=2)
    # Knowing the sum of independent estimates reduces the variance of a part, by that part's share of the whole.
    share = total_variance[has_survival] / sum_variance[has_survival, None, None]
    total_variance[has_survival] *= np.maximum(1 - share, 0)

    # An estimate near zero, from hardly any failures, is believed only if the design points expect little too.
    expected = np.cumsum(by_mode_and_year(sampler.rough_pf), axis=2) >= FINE_PF
    cov = np.divide(np.sqrt(total_variance), total, out=np.where(expected, np.inf, 0), where=total > 0)
    unresolved = (expected & (cov > _UNRESOLVED_COV)).any(axis=(1, 2))
    status = sampling_status(total, cov, in_doubt=~adds_up | unresolved)
    return JointCurves(total, cov, status, n_samples=BLOCK_SIZE * sampler.blocks_spent.sum(axis=1))


def _rescaled_to_one(p: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Make each row add up to 1, changing each stratum in proportion to its variance.

    The changes are factors, and not differences, so that no probability becomes negative.
    """
    sensitivity = variance / np.maximum(p, np.sqrt(variance) + TINY)
    sensitivity /= sensitivity.max(axis=1, keepdims=True, initial=TINY)
    for _ in range(_RESCALING_STEPS):
        step = (1 - p.sum(axis=1, keepdims=True)) / (np.sum(p * sensitivity, axis=1, keepdims=True) + TINY)
        p = p * np.exp(np.clip(step, -1, 1) * sensitivity)
    return p / p.sum(axis=1, keepdims=True)
