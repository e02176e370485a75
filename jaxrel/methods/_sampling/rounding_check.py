"""Whether float32 has changed the outcome of so many samples that an estimate cannot be trusted.

The run's `Witnesses` are evaluated again in float64, and `rounding_probes` look where the run had no reason to. Each
gives an estimate of the probability whose outcome rounding changes. Changes in opposite directions do not cancel.
"""

import jax
from jax import Array

from jaxrel.methods._sampling import rounding_probes
from jaxrel.methods._sampling.single_sampler import SingleSampler
from jaxrel.methods._sampling.witnesses import Kept, Witnesses
from jaxrel.numerics.host import xp

_ALLOWED_ERRORS = 0.5  # standard errors of pf. So large a bias leaves a 95 % interval 92 % of its cases.


def needs_double(sampler: SingleSampler, witnesses: Witnesses, n: Array, error: Array) -> Array:
    """For each component of g, whether rounding may have moved pf too far, given the standard `error` of pf."""
    nearest, failure, nan = witnesses.samples()
    kept: Kept = jax.tree.map(lambda *parts: xp.concatenate(parts, axis=-1), nearest, failure, nan)
    g, weight, rounded_weight = _again(sampler, kept.sample)
    changed = kept.found & (((g <= 0) != kept.failed) | xp.isnan(g))
    near, first = slice(witnesses.slots), slice(witnesses.slots, -1)

    # A failure that stays one may still have had the wrong weight.
    wrong = xp.where(changed, xp.fmax(weight, rounded_weight), xp.abs(rounded_weight - weight))[..., first]
    among_failures = (
        _among_failures(xp.where(failure.found, wrong, 0.0), failure.found, witnesses.failures.sum(axis=-1))
        / n
    )
    near_surface = _near_surface(changed[..., near], weight[..., near], witnesses.looked_at(n), n)
    anywhere = rounding_probes.changed_probability(sampler.space, sampler.stream).reshape(error.shape)
    moved = xp.maximum(xp.maximum(among_failures, near_surface), anywhere)
    only_in_single = nan.found[..., 0] & ~xp.isnan(g[..., -1]) & (weight[..., -1] > 0)
    return ~(moved <= _ALLOWED_ERRORS * error) | only_in_single


def _again(sampler: SingleSampler, index: Array) -> tuple[Array, Array, Array]:
    """Each component of g in float64 at its own samples, and their weights in float64 and in float32."""
    rows = index.reshape(-1, index.shape[-1])

    def evaluate(index: Array, component: Array) -> tuple[Array, Array, Array]:
        g, log_weight = sampler.in_double(index)
        own = g.reshape(len(rows), -1)[component, xp.arange(index.size)]
        return own, xp.exp(log_weight), xp.exp(sampler.draw(index, in_float64=False)[1].astype(xp.float64))

    components = xp.repeat(xp.arange(len(rows)), rows.shape[1])
    found = rounding_probes.in_batches(sampler.space, evaluate, rows.ravel(), components)
    return jax.tree.map(lambda values: values.reshape(index.shape), found)


def _among_failures(wrong: Array, found: Array, failures: Array) -> Array:
    """The weight that is wrong among all the failures, from that among some which were chosen at random."""
    each = failures / xp.maximum(found.sum(axis=-1), 1)
    # Those that were seen count for themselves. They stand for the unseen only beyond what chance may bring.
    return wrong.sum(axis=-1) + xp.maximum(each - 1, 0) * rounding_probes.sum_beyond_chance(wrong)


def _near_surface(changed: Array, weight: Array, looked_at: Array, n: Array) -> Array:
    """The probability that changes sides, from each slot's sample nearest to the surface.

    A slot shows one change at most, so the slots that looked at many samples understate it. The estimate is therefore
    the largest over the first slot, the first two, and so on, which looked at ever more.
    """
    count, seen = xp.cumsum(changed, axis=-1), xp.maximum(xp.cumsum(looked_at), 1)
    mean_weight = xp.cumsum(xp.where(changed, weight, 0.0), axis=-1) / xp.maximum(count, 1)
    beyond_chance = xp.maximum(count - rounding_probes.BY_CHANCE, 0)
    return (mean_weight * (count / n + beyond_chance * (1 / seen - 1 / n))).max(axis=-1)
