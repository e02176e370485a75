"""The `auto` and `importance` methods: estimate each year's new leaks and bursts, and add them up.

Estimating the increments themselves keeps the curves from ever falling, and keeps their yearly differences
precise however small they are beside the total.
"""

import numpy as np

from jaxrel.pipelines.joints._kernel.batch import COARSE, FINE, Batch, Curves, Job, precision_status
from jaxrel.pipelines.joints._kernel.sampler import Sampler
from jaxrel.pipelines.joints._kernel.sobol import BLOCK
from jaxrel.pipelines.joints.status import IMPRECISE

IMPORTANCE_SAMPLES = 16_384
_MOST_BLOCKS = 4096  # for one stratum, unless the user says otherwise
_MOST_WORK = 2**19  # blocks times features, likewise
_EXTRA_BLOCKS = 32  # the most that are spent on an increment which the cumulative value does not need
_SEARCH_BLOCKS = 8  # the least before believing that next to nothing happens where the design points differ
_ADAPTATIONS = 3
_SIZES = np.unique(np.ceil(np.outer(2.0 ** np.arange(31), [1, 1.5]))).astype(int)  # suit Sobol points


def importance(job: Job, batch: Batch) -> Curves:
    """Gong's (2017) chapter 5: a fixed number of samples of every input for each year and mode."""
    sampler = Sampler(job, batch, conditional=False)
    sampler.sample(np.full_like(sampler.blocks, -(-(job.samples or IMPORTANCE_SAMPLES) // BLOCK)))
    return _curves(sampler)


def auto(job: Job, batch: Batch) -> Curves:
    """Integrate what can be integrated, and sample each stratum until it meets its share of the target."""
    sampler = Sampler(job, batch, conditional=True)
    shape = (len(batch.counts), -1)
    most = np.clip(_MOST_WORK // batch.counts[:, None], _EXTRA_BLOCKS, _MOST_BLOCKS)
    most = most if job.samples is None else np.full_like(most, max(job.samples // BLOCK, 1))
    blocks = np.ones_like(sampler.blocks).reshape(shape)
    blocks[:, -1] = 0
    adapted = before = np.zeros_like(blocks)
    earlier = doubted = np.zeros(blocks.shape)  # variances, times the blocks
    while (blocks.ravel() > sampler.blocks).any():
        sampler.sample(blocks.ravel())
        p, variance = sampler.moments()
        # Stopping whenever a variance happens to look small would favour runs that are far out. So a first
        # one is doubled, and a later one may not fall much faster than the samples have grown.
        unit = variance * blocks
        doubted = np.where(
            blocks > before,
            np.maximum(unit, np.where(before > 0, 0.7 * earlier, np.where(adapted, 1.3, 2) * unit)),
            doubted,
        )
        earlier, before = unit, blocks
        wanted = _wanted(
            blocks, p, doubted / np.maximum(blocks, 1), sampler.proposal.guess.reshape(shape), job.target_cov
        )
        wanted = np.minimum(wanted, most)
        # Where far more samples are needed, those at hand are better spent on a better proposal.
        dear = (wanted > np.maximum(4 * blocks, 16)) & (blocks > 0) & (adapted < _ADAPTATIONS)
        moved = sampler.adapt(dear.ravel()).reshape(shape)
        adapted, before = adapted + moved, before * ~moved
        # A variance from few samples is rough, so approach a large number in steps.
        step = np.minimum(wanted, np.where(moved, 2, 4) * np.maximum(blocks, 1))
        blocks = np.maximum(blocks, np.minimum(_SIZES[np.searchsorted(_SIZES, step)] * (wanted > 0), most))
    return _curves(sampler)


def _by_mode(strata: np.ndarray) -> np.ndarray:
    """[joint, stratum] as [joint, mode, year], without survival."""
    return strata[:, :-1].reshape(len(strata), 2, -1)


def _allowed_variance(p: np.ndarray, target: float) -> np.ndarray:
    """The target COV from 1e-6 up. It eases to five times that below, and further below 1e-9."""
    return target**2 * p * np.maximum(np.maximum(p, np.minimum(FINE, 25 * p)), 25 * COARSE)


def _wanted(
    blocks: np.ndarray, p: np.ndarray, variance: np.ndarray, guess: np.ndarray, target: float
) -> np.ndarray:
    """How many blocks each stratum should have, to judge by those it has."""
    step, spread, have = _by_mode(p), _by_mode(variance), _by_mode(blocks)
    total = np.cumsum(step, axis=2)
    survival = 1 - np.sum(total - step, axis=1, keepdims=True)
    # These shares add up to what each cumulative value is allowed.
    share = np.diff(_allowed_variance(total, target), axis=2, prepend=0)
    share = np.maximum(share, 1e-4 * _allowed_variance(total, target)) + 1e-300
    wanted = have * spread / share
    # Annual probabilities get four times the target, and more as the joint becomes unlikely to be standing.
    annual = 16 * _allowed_variance(np.maximum(step, 1e-2 * total), target) + 1e-300
    wanted = np.maximum(wanted, np.minimum(have * spread / annual * survival, _EXTRA_BLOCKS))
    # With few hits a small variance proves nothing, least of all where the year before had many more.
    last_year = np.minimum(np.pad(step[..., 1:-1], [(0, 0), (0, 0), (2, 0)])[..., : step.shape[2]], survival)
    possible = np.maximum(step + 3 * np.sqrt(spread), np.maximum(_by_mode(guess), 0.5 * last_year))
    doubtful = (spread >= (0.15 * step) ** 2) | (step < 0.03 * last_year)
    wanted = np.maximum(
        wanted, _SEARCH_BLOCKS * (doubtful & (possible > 0.5 * target * np.maximum(total, COARSE)))
    )
    lost = (np.cumsum(spread, axis=2) >= (0.3 * total) ** 2) & (_by_mode(guess) >= 0.1 * FINE)
    wanted = np.maximum(wanted, 4 * _EXTRA_BLOCKS * lost)
    # Survival is what the failures leave, until that is too little to be known in this way.
    needs_survival = total[:, :, -1].sum(axis=1) > 0.5
    return np.column_stack([np.nan_to_num(wanted.reshape(len(p), -1)), 2 * needs_survival])


def _curves(sampler: Sampler) -> Curves:
    p, variance = sampler.moments()
    blocks = sampler.blocks.reshape(p.shape)
    whole = (blocks[:, -1] > 0) & (p[:, :-1].sum(axis=1) > 0.5)
    # Rounding in single precision and the tables of quantiles are an error too.
    variance = variance + (5e-4 * p) ** 2
    variance[:, -1] += (0.03 * np.maximum(p[:, -1], 1 - p[:, :-1].sum(axis=1))) ** 2
    pooled = variance.sum(axis=1)
    consistent = ~whole | ((p.sum(axis=1) - 1) ** 2 <= 36 * pooled)
    p[whole] = _summing_to_one(p[whole], variance[whole])

    total, spread = np.cumsum(_by_mode(p), axis=2), np.cumsum(_by_mode(variance), axis=2)
    spread[whole] *= np.maximum(1 - spread[whole] / pooled[whole, None, None], 0)
    total = np.minimum(total, 1)
    total[:, 0] = np.minimum(total[:, 0], 1 - total[:, 1, -1:])  # in case the sum has rounded above 1
    # Next to nothing, from next to no hits, is believed only if the design points expect little too.
    expected = np.cumsum(_by_mode(sampler.proposal.guess.reshape(p.shape)), axis=2) >= FINE
    cov = np.divide(np.sqrt(spread), total, out=np.where(expected, np.inf, 0), where=total > 0)
    unresolved = (expected & (cov > 0.5)).any(axis=(1, 2))
    status = np.where(consistent & ~unresolved, precision_status(total, cov), IMPRECISE)
    return Curves(total, cov, status, BLOCK * sampler.spent.reshape(p.shape).sum(axis=1))


def _summing_to_one(p: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Share out what the strata's sum lacks or exceeds by their variances, keeping each of them positive."""
    give = variance / np.maximum(p, np.sqrt(variance) + 1e-300)
    give /= give.max(axis=1, keepdims=True, initial=1e-300)
    for _ in range(12):
        step = (1 - p.sum(axis=1, keepdims=True)) / (np.sum(p * give, axis=1, keepdims=True) + 1e-300)
        p = p * np.exp(np.clip(step, -1, 1) * give)
    return p / p.sum(axis=1, keepdims=True)
