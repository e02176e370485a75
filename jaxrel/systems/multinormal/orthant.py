"""The probability that all linear components fail, and of unions of such events, by Genz's integration."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.numerics import special
from jaxrel.numerics.random import Stream
from jaxrel.numerics.tracing import tuned_jit
from jaxrel.systems.multinormal.batches import Goal, Integral, average
from jaxrel.systems.multinormal.tilting import Plan, least_jitter, plan

POINTS = 512  # in one batch
_BLOCK = 32  # components between two matrix products
_THIN = 2e4  # a pull this strong means a domain under 1e-4 wide, which the tilt does not resolve


@functools.cache
def _generators(count: int) -> np.ndarray:
    """The square roots of the primes, which step Richtmyer's lattice."""
    sieve = np.ones(20 * count + 10, bool)
    for k in range(2, math.isqrt(sieve.size) + 1):
        sieve[k * k :: k] = False
    return np.sqrt(np.flatnonzero(sieve)[2 : count + 2]) % 1


def _above(limit: Array, uniform: Array) -> tuple[Array, Array]:
    """A standard normal above `limit`, and its log weight. Far out it is a Rayleigh variable, weighted back."""
    tail = special.ndtr(-jnp.minimum(limit, 20.0))
    far = limit > 20
    distant = jnp.sqrt(limit**2 - 2 * special.log_positive(uniform))
    weight = special.log_positive(jnp.where(far, 1 / distant, tail))
    x = jnp.where(far, distant, -special.ndtri(uniform * tail))
    return x, weight + jnp.where(far, special.normal_log_pdf(limit), 0.0)


def _sampler(tilted: Plan) -> Callable[[Stream], tuple[Array, Array]]:
    """A function that draws a batch: Y in the plan's order, and weights in units of the plan's bound.

    Each step's weight is charged with its effect on the later limits. That makes the weights so far a fair
    guide, so that between blocks the points can be resampled by them, which keeps the sum unbiased.
    """
    count = tilted.beta.size
    blocks = -(-count // _BLOCK)
    width = -(-count // blocks)
    spare = blocks * width - count
    beta, pull = jnp.pad(tilted.beta, (0, spare), constant_values=-45.0), jnp.pad(tilted.pull, (0, spare))
    lower = jnp.pad(tilted.lower, (0, spare)) + np.diag(np.arange(count + spare) >= count)
    pivots, shifts = jnp.diag(lower), pull @ jnp.tril(lower, -1)
    generators = jnp.asarray(_generators(count + spare))

    def draw(stream: Stream) -> tuple[Array, Array]:
        offsets = stream.uniforms((count + spare + blocks,))

        def block(number: Array, state: Any) -> Any:
            y, logs = state
            first = number * width
            if blocks > 1:
                y, logs = _resample(y, logs, offsets[count + spare + number])
            columns = lax.dynamic_slice_in_dim(lower, first, width, axis=1)
            known = lax.dynamic_slice_in_dim(y, first, width)

            def component(k: Array, inner: Any) -> Any:
                x, logs = inner
                i = first + k
                mean = known[k] + columns[i] @ x
                lattice = np.arange(POINTS) * generators[i] + offsets[i]
                folded = jnp.abs(2 * (lattice - jnp.floor(lattice)) - 1)
                z, weight = _above(
                    (beta[i] - mean) / pivots[i] - shifts[i], jnp.clip(folded, 1e-16, 1 - 1e-16)
                )
                return x.at[k].set(z + shifts[i]), logs + weight + 0.5 * shifts[i] ** 2 - pull[i] * mean

            x, logs = lax.fori_loop(0, width, component, (jnp.zeros((width, POINTS)), logs))
            return y + columns @ x, logs

        y, logs = lax.fori_loop(0, blocks, block, (jnp.zeros((count + spare, POINTS)), jnp.zeros(POINTS)))
        return y[:count], jnp.exp(logs - tilted.log_bound)

    return draw


def _resample(y: Array, logs: Array, offset: Array) -> tuple[Array, Array]:
    """Systematic resampling, once the weights have become uneven."""
    weights = jnp.exp(logs - logs.max())
    total = weights.sum()

    def redraw() -> tuple[Array, Array]:
        parents = jnp.searchsorted(jnp.cumsum(weights), (np.arange(POINTS) + offset) / POINTS * total)
        return y[:, jnp.minimum(parents, POINTS - 1)], jnp.full(POINTS, logs.max() + jnp.log(total / POINTS))

    return lax.cond(total**2 < 0.5 * POINTS * jnp.sum(weights**2), redraw, lambda: (y, logs))


def _integrate(
    tilted: Plan, stream: Stream, goal: Goal, scale: Callable[[Array], Array], cuts: Any = None
) -> Integral:
    """`scale` gives, from the probability, what the target is relative to."""
    bound, draw = jnp.exp(tilted.log_bound), _sampler(tilted)
    thin = tilted.pull.max() > _THIN

    def batch(number: Array) -> Array:
        y, weights = draw(stream.fold(number))
        if cuts is not None:
            weights /= jnp.maximum(jnp.sum(cuts[0] @ (y <= cuts[1][:, None]) == 0, axis=0), 1)
        return weights.mean()

    found = average(batch, POINTS, goal, lambda x: scale(x * bound) / bound, ~thin & (bound > 1e-300))
    return found._replace(p=bound * found.p, error=bound * jnp.where(thin, 1.0, found.error))


def all_fail(beta: Array, correlation: Array, key: Array, goal: Goal, complement: Any = False) -> Integral:
    """P(Y_j > beta_j for every j). With `complement`, the target applies to one minus that."""
    return _follow(plan(beta, correlation), key, goal, complement)


@tuned_jit
def _follow(tilted: Plan, key: Array, goal: Goal, complement: Any) -> Integral:
    return _integrate(tilted, Stream.from_key(key), goal, lambda p: jnp.where(complement, 1 - p, p))


def _sum_of_terms(
    beta: Array, correlation: Array, signs: Array, key: Array, goal: Goal, overlap: bool
) -> Integral:
    """The sum over rows of `signs` of the probability that components with +1 fail and those with -1 do not.

    With `overlap`, a sample that lies in several of the events is shared between them. Each term's variance
    is held to its share of the sum so far, so the likeliest should come first.
    """
    stream, jitter = Stream.from_key(key), least_jitter(correlation)
    goal = goal._replace(
        least=goal.least / len(signs), most=goal.most / math.sqrt(len(signs)), patience=np.inf
    )

    def add(total: Integral, term: tuple[Array, Array]) -> tuple[Integral, None]:
        number, sign = term
        flip = jnp.where(sign < 0, -1.0, 1.0)
        tilted = plan(jnp.where(sign == 0, -jnp.inf, flip * beta), flip[:, None] * correlation * flip, jitter)
        cuts = (signs[:, tilted.order], beta[tilted.order]) if overlap else None

        def scale(p: Array) -> Array:
            return jnp.sqrt(jnp.maximum(p, total.p / len(signs) / 10)) * jnp.sqrt(p + total.p) * 0.95

        part = _integrate(tilted, stream.fold(number), goal, scale, cuts)
        sums = (total.p + part.p, total.samples + part.samples, jnp.maximum(total.batches, part.batches))
        return Integral(sums[0], jnp.hypot(total.error, part.error), *sums[1:]), None

    return lax.scan(add, Integral(*(jnp.float64(0),) * 4), (jnp.arange(len(signs)), signs))[0]


@tuned_jit
def first_to_fail(beta: Array, correlation: Array, key: Array, goal: Goal) -> Integral:
    """A series system as the sum over j of P(j fails and no weaker one does).

    One minus the probability that all are safe, the usual form, has no relative accuracy in the tail.
    """
    order = jnp.argsort(beta)
    signs = np.eye(beta.size) - np.tri(beta.size, k=-1)
    return _sum_of_terms(beta[order], correlation[order][:, order], jnp.asarray(signs), key, goal, False)


@tuned_jit
def any_cut_fails(beta: Array, correlation: Array, members: Array, key: Array, goal: Goal) -> Integral:
    """The probability that all the components of some row of `members` fail."""
    order = jnp.argsort(jnp.sum(jnp.where(members, jnp.clip(beta, 0.0, 45.0) ** 2, 0.0), axis=1))
    return _sum_of_terms(beta, correlation, members[order] * 1.0, key, goal, True)
