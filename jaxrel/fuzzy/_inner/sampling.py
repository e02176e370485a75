"""Importance sampling of many variants from common random numbers.

Each centre draws a unit normal that is stratified along its own direction, where nearly all the variance of a failure
count lies. Every variant shifts the same numbers, so they are drawn once, and differences of pf carry little noise.
That is why it does not use `Mixture`; docs/fuzzy.md has the measurement. The verdict on weights is the engine's.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.fuzzy._inner.rays import Regions, extend
from jaxrel.fuzzy._inner.variants import PATIENCE, Variants
from jaxrel.methods._sampling.weights import Moments
from jaxrel.model.problem import Problem
from jaxrel.model.space import Space
from jaxrel.numerics.batching import RowKernel
from jaxrel.numerics.host.context import hosting
from jaxrel.numerics.tracing import tuned_jit

ROUND = 1024
"""Samples for each centre."""
FAR_BELOW = 3.0
"""In ln pf: by this much below the negligible probability, an estimate is not refined."""

_CHEAP_ROUNDS = 32  # for these, a final estimate aims at half its target
_RETRIES = 5  # each with one more centre
_UNROLLED = 16  # up to this dimension, a sum of products fuses into the kernel and beats a matrix product
# Beyond a plane through the nearest centre no weight is above 1. A failure is uncovered if its weight is above
# the first number, and would move the estimate by the second times the target.
_HEAVY, _SHARE_OF_TARGET = 5.0, 0.7


class Sampled(NamedTuple):
    """A row for each variant. Probabilities are logarithms, and -inf where nothing was seen."""

    log_pf: np.ndarray
    cov: np.ndarray
    """Infinite if the weights are degenerate."""
    log_nan: np.ndarray
    """The probability that g is NaN."""
    mean_margin: np.ndarray
    samples: np.ndarray
    """For each centre."""


class Rounds(NamedTuple):
    """Sample for `least` to `most` rounds, until the COV meets the target or pf is far below negligible."""

    seed: tuple[int, ...]
    least: int
    most: int
    target: float
    log_negligible: float


class _Sums(NamedTuple):
    moments: Moments
    variance: np.ndarray
    """Of the sum of the weights, which the strata lower."""
    margin: np.ndarray


def _draw(
    problem: Problem, centre: Array, along: Array, centres: Array, offsets: Array, *shared: Array
) -> tuple[Array, Array]:
    """g and the weight of each sample."""
    noise, strata, n_centres = shared

    def dot(a: Array, b: Array) -> Array:
        return (
            functools.reduce(jnp.add, (a[i] * b[i] for i in range(len(a)))) if len(a) <= _UNROLLED else a @ b
        )

    u = centre[:, None] + noise + along[:, None] * (strata - dot(along, noise))
    add = lambda k, density: density + jnp.exp(dot(centres[k], u) + offsets[k])
    return Space.of(problem).for_sampling().margins(u), 1 / lax.fori_loop(0, n_centres, add, jnp.zeros(ROUND))


@hosting()
def _sum_up(drawn: tuple[np.ndarray, np.ndarray]) -> tuple[_Sums, np.ndarray, np.ndarray]:
    """For each row: its sums, the weight of its heaviest failure, and which sample that is."""
    g, weight = drawn
    margin, failed = g.sum(axis=1), np.where(g <= 0, weight, 0.0)
    unknown: Any = np.where(np.isnan(g), weight, 0.0) if np.isnan(margin).any() else np.zeros((len(g), 1))
    moments = Moments.of(failed, unknown, np.full(len(g), ROUND))  # type: ignore[arg-type]
    steps = np.diff(
        failed
    )  # neighbouring strata stand in for replicates, which overstates the variance a little
    sums = _Sums(moments, 0.5 * np.vecdot(steps, steps), np.clip(np.nan_to_num(margin), -1e100, 1e100))
    heaviest = failed.argmax(axis=1)
    return sums, failed[np.arange(len(g)), heaviest], heaviest


_DRAW = RowKernel(_draw, tuned_jit, finish=_sum_up, patience=PATIENCE)


def _common_numbers(seed: tuple[int, ...], size: int) -> tuple[np.ndarray, np.ndarray]:
    """Standard normal points as columns, and one stratified standard normal for each."""
    from scipy.special import ndtri

    generator = np.random.default_rng(seed)
    strata = (np.arange(ROUND) + np.clip(generator.random(ROUND), 1e-12, 1 - 1e-12)) / ROUND
    return generator.standard_normal((size, ROUND)), ndtri(strata)


def sample(
    variants: Variants, case: np.ndarray, point: np.ndarray, regions: Regions, rounds: Rounds
) -> Sampled:
    """Estimate each variant.

    A failure of great weight reveals a region that hid from the rays behind another. `regions` then gains
    a centre, in place, and that variant starts again.
    """
    found, uncovered = _sample(variants, case, point, regions, rounds, watch=True)
    for retry in reversed(range(_RETRIES)):
        if not (rows := np.flatnonzero(~np.isnan(uncovered[:, 0]))).size:
            break
        better = extend(
            variants, case[rows], point[rows], Regions(*(x[rows] for x in regions)), uncovered[rows]
        )
        again, uncovered[rows] = _sample(variants, case[rows], point[rows], better, rounds, watch=retry > 0)
        for old, new in zip((*regions, *found), (*better, *again), strict=True):
            old[rows] = new
    return found


def _sample(
    variants: Variants, case: np.ndarray, point: np.ndarray, regions: Regions, rounds: Rounds, *, watch: bool
) -> tuple[Sampled, np.ndarray]:
    """The estimates; and if it is to `watch` for one, the uncovered failure at which a variant stopped, or NaN."""
    total, count = len(case), np.maximum(regions.n_centres, 1)
    squared = np.sum(regions.centres**2, axis=2)
    log_unit = -0.5 * squared[:, 0]  # weights are summed in this unit, so that their powers do not underflow
    offsets = np.where(
        np.arange(squared.shape[1]) < count[:, None], log_unit[:, None] - 0.5 * squared, -np.inf
    )
    sums = _Sums(Moments(*np.zeros((len(Moments._fields), total))), np.zeros(total), np.zeros(total))
    heaviest, at_heaviest = np.zeros(total), np.zeros((total, variants.size))
    active, stopped = np.ones(total, bool), np.zeros(total, bool)
    width = int(np.clip(512 // variants.size, 1, 32))
    for turn in range(rounds.most):
        for slot in range(count[active].max()):
            rows = np.flatnonzero(active & (count > slot))
            centre, length = regions.centres[rows, slot], np.sqrt(squared[rows, slot])[:, None]
            along = np.where(length > 1e-6, centre / np.maximum(length, 1e-6), regions.direction[rows])
            columns = centre, along, regions.centres[rows], offsets[rows]
            noise, strata = _common_numbers((*rounds.seed, turn, slot), variants.size)
            shared = noise, strata, count[rows].max()
            new, top, which = variants.run(_DRAW, width, case[rows], point[rows], *columns, shared=shared)
            for old, part in zip(jax.tree.leaves(sums), jax.tree.leaves(new), strict=True):
                old[rows] += part
            own, record = noise[:, which].T, top > heaviest[rows]
            u = centre + own + along * (strata[which] - np.vecdot(along, own))[:, None]
            heaviest[rows[record]], at_heaviest[rows[record]] = top[record], u[record]
        found = _summarise(sums, count, log_unit)
        if watch:
            stopped |= active & (
                heaviest > np.maximum(_HEAVY, _SHARE_OF_TARGET * rounds.target * sums.moments.first)
            )
            active &= ~stopped
        if turn + 1 >= rounds.least:
            hopeless = (found.log_pf < rounds.log_negligible - FAR_BELOW) | (found.log_nan > found.log_pf)
            aim = rounds.target / 2 if rounds.least > 1 and turn < _CHEAP_ROUNDS else rounds.target
            active &= (found.cov > aim) & ~hopeless & regions.valid & (found.log_pf > -np.inf)
        if not active.any():
            break
    variants.spend(case, sums.moments.n_evals)
    return found, np.where(stopped[:, None], at_heaviest, np.nan)


@hosting()
def _summarise(sums: _Sums, n_centres: np.ndarray, log_unit: np.ndarray) -> Sampled:
    moments = sums.moments
    samples = moments.n_evals / n_centres
    cov = np.maximum(np.sqrt(sums.variance) / moments.first, 1 / samples)
    log_pf, log_nan = (
        np.minimum(log_unit + np.log(x / samples), 0.0) for x in (moments.first, moments.nan_weight)
    )
    cov = np.where(moments.degenerate(moments.n_evals), np.inf, cov)
    return Sampled(log_pf, cov, log_nan, sums.margin / samples, np.asarray(samples))
