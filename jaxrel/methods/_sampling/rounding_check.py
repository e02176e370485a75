"""Whether float32 has changed the outcome of so many samples that an estimate cannot be trusted.

The run's `Witnesses` are evaluated again in float64, and `rounding_probes` look where the run had no reason to. Each
gives an estimate of the probability whose outcome rounding changes. Changes in opposite directions do not cancel.
"""

import math

import jax
import numpy as np
from jax import Array

from jaxrel.methods._sampling import rounding_probes
from jaxrel.methods._sampling.single_sampler import SingleSampler
from jaxrel.methods._sampling.witnesses import Kept, Witnesses
from jaxrel.model import single
from jaxrel.numerics.host import xp

_ALLOWED_ERRORS = 0.5  # standard errors of pf. So large a bias leaves a 95 % interval 92 % of its cases.
_MOST_CENTRES = 4


def needs_double(sampler: SingleSampler, witnesses: Witnesses, n: Array, error: Array) -> Array:
    """For each component of g, whether rounding may have moved pf too far, given the standard `error` of pf."""
    groups = witnesses.samples()
    kept: Kept = jax.tree.map(lambda *parts: xp.stack(parts, axis=-2), *groups)
    g, weight, rounded_weight = _again(sampler, kept.sample)
    changed = kept.found & ~kept.nan & (((g <= 0) != kept.failed) | xp.isnan(g))
    # A failure that stays one may still have had the wrong weight.
    misweighed = xp.where(kept.found & kept.failed, xp.abs(rounded_weight - weight), 0.0)
    wrong = xp.where(changed, xp.fmax(weight, rounded_weight), misweighed)

    near_surface = _near_surface(changed[..., 0, :], weight[..., 0, :], witnesses.looked_at(n), n)
    first = sum(_among_the_first(wrong[..., i, :], groups[i], witnesses.in_slots(n), n) for i in (1, 2))
    probed = rounding_probes.changed_probability(sampler.space, sampler.stream, _centres(sampler, groups[0]))
    moved = xp.maximum(xp.maximum(near_surface, first), probed.reshape(error.shape))
    nan = (kept.nan & (weight > 0))[..., 2, :]
    nan_only_in_single = nan.any(axis=-1) & ~(nan & xp.isnan(g[..., 2, :])).any(axis=-1)
    return ~(moved <= _ALLOWED_ERRORS * error) | nan_only_in_single


def _again(sampler: SingleSampler, index: Array) -> tuple[Array, Array, Array]:
    """Each component of g in float64 at its own samples, and their weights in float64 and in float32."""
    rows = index.reshape(-1, math.prod(index.shape[-2:]))

    def evaluate(index: Array, component: Array) -> tuple[Array, Array, Array]:
        g, log_weight = sampler.in_double(index)
        own = g.reshape(len(rows), -1)[component, xp.arange(index.size)]
        return own, xp.exp(log_weight), xp.exp(sampler.draw(index, in_float64=False)[1].astype(xp.float64))

    components = xp.repeat(xp.arange(len(rows)), rows.shape[1])
    found = rounding_probes.in_batches(sampler.space, evaluate, rows.ravel(), components)
    return jax.tree.map(lambda values: values.reshape(index.shape), found)


def _centres(sampler: SingleSampler, nearest: Kept) -> Array:
    """For a few components of g, the mean of its samples nearest to the surface: rows in standard normal space."""
    slots = nearest.sample.shape[-1]
    rows = nearest.sample.reshape(-1, slots)
    chosen = np.unique(np.linspace(0, len(rows) - 1, _MOST_CENTRES).round().astype(int))
    sources = sampler.draw(rows[chosen, slots // 2 :].ravel(), in_float64=True)[0]
    return single.normal_points(sampler.space, sources).reshape(-1, len(chosen), slots // 2).mean(axis=-1).T


def _among_the_first(wrong: Array, first: Kept, in_slots: Array, n: Array) -> Array:
    """The probability that is wrong among all the samples of some kind, from the first such sample in each slot."""
    seen = xp.where(first.found, first.sample // len(in_slots) + 1, in_slots).sum(axis=-1)
    # Those that were seen count for themselves. They stand for the unseen only beyond what chance may bring.
    return wrong.sum(axis=-1) / n + (1 / seen - 1 / n) * rounding_probes.sum_beyond_chance(wrong)


def _near_surface(changed: Array, weight: Array, looked_at: Array, n: Array) -> Array:
    """The probability that changes sides, from each slot's sample nearest to the surface.

    A slot shows one change at most, so the slots that looked at many samples understate it. The estimate is therefore
    the largest over the first slot, the first two, and so on, which looked at ever more.
    """
    count, seen = xp.cumsum(changed, axis=-1), xp.maximum(xp.cumsum(looked_at), 1)
    mean_weight = xp.cumsum(xp.where(changed, weight, 0.0), axis=-1) / xp.maximum(count, 1)
    beyond_chance = xp.maximum(count - rounding_probes.BY_CHANCE, 0)
    return (mean_weight * (count / n + beyond_chance * (1 / seen - 1 / n))).max(axis=-1)
