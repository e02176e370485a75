"""Finding the failure regions that the slope of g does not lead to, such as several barriers breached at once.

Samples with every input extreme meet a region that needs k of them in about one try in 2^k, however small its
probability. A failure that no design point accounts for is a stray. Strays are followed inwards within their
own region, and Markov chains from there give the shape of a normal that samples it well.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.methods._mcmc import kernels
from jaxrel.methods._mcmc.levels import Run
from jaxrel.methods._sampling.proposals import fit_normal
from jaxrel.methods._search import boundary_search
from jaxrel.methods.design_points import is_first_copy
from jaxrel.model.space import Space
from jaxrel.numerics import special
from jaxrel.numerics.random import Stream
from jaxrel.numerics.selection import systematic

_FOLLOWED = 32  # strays in each round
_ROUNDS = 2  # the second takes the failures that the ends of the first do not account for
N_STRAYS = _FOLLOWED * _ROUNDS
N_FITS = 2  # normals: for the nearest stray's region, and for all of them

_BLOCK = 2048  # extreme samples that g is given at once
_MOST_BLOCKS = 16  # enough for about 11 inputs, each of which must be extreme on its own side
_TRIES = 32  # of each pattern of signs, where there are few inputs
_MOST_NUMBERS = 2**22  # in all the extreme samples
_SLACK = 0.3  # how far short of a design point's plane a failure still counts as that point's
_JUST_BEFORE = 0.85  # of the way to a stray: there g is low if its slope leads to the stray
_NEGLIGIBLE = 1e-4  # of pf: a stray whose whole half-space holds less is not examined

_CHAINS = 64
_KEPT_STATES = 10  # of each chain, after as many have been dropped for it to settle
_THINNING = 25  # steps between two states
_REDUNDANCY = 2.0  # kept states that are worth one independent sample


class HiddenRegions(NamedTuple):
    strays: Array
    """Rows near the likeliest points of the regions, or 0."""
    unseen: Array
    """For each, the probability of the regions like it that seem to be still unfound."""
    explored: Array
    """Whether any stray may matter. If not, the next four fields mean nothing."""
    failures: Array
    """Columns, distributed about as the inputs are within those regions."""
    centres: Array
    axes: Array
    spreads: Array
    behind_a_ridge: Array
    """Whether g is still high just before one of those strays."""
    n_evals: Array


def spaced_rows(points: Array, wanted: Array, count: int) -> tuple[Array, Array]:
    """So many of the wanted rows, mostly early ones, filled up with others; and which are wanted."""
    spaced = np.round(np.arange(count) * np.linspace(1, 4, count)).astype(int)
    ranks = jnp.where(wanted.sum() > spaced[-1], spaced, np.arange(count))
    rows = jnp.sum(jnp.cumsum(wanted) <= ranks[:, None], axis=1)
    rows = jnp.where(rows < len(points), rows, (np.arange(count) * 997) % len(points))
    return points[rows], wanted[rows]


def _past(points: Array, centres: Array) -> Array:
    """Whether each point lies beyond the plane of each centre. A centre at the origin stands for none."""
    beta = jnp.linalg.norm(centres, axis=1)
    return (points @ centres.T > beta * (beta - _SLACK)) & (beta > 0)


def _beyond(points: Array, centres: Array) -> Array:
    return _past(points, centres).any(axis=1)


def _fenced(g: Array, points: Array, known: Array) -> Array:
    """Values of g at points (rows), made safe well beyond the known design points, so that no walk ends there."""
    return jnp.where(_beyond(points, 1.05 * known), 1.0, g)


def _extremes(space: Space, stream: Stream, known: Array) -> tuple[Array, Array]:
    """Samples (rows) with every input far out on one side or the other, and which are strays.

    In one sample of four the inputs favour one side, as like components would fail, so that any number of
    them can be extreme together.
    """
    wanted = min(_TRIES * 2 ** min(space.size, 20), _MOST_NUMBERS // space.size)
    blocks = int(np.clip(wanted // _BLOCK, 1, _MOST_BLOCKS))

    def block(number: Array) -> tuple[Array, Array]:
        own = stream.fold(number)
        upper = jnp.where(np.arange(_BLOCK) % 4 == 0, own.fold(0).uniforms((_BLOCK,)), 0.5)
        side = jnp.where(own.fold(1).uniforms((space.size, _BLOCK)) < upper, 1.0, -1.0)
        u = side * (2.5 + 2.5 * own.fold(2).uniforms((space.size, _BLOCK)))
        return u.T, (space.margins(u) <= 0) & ~_beyond(u.T, known)

    u, lost = lax.map(block, np.arange(blocks))
    return u.reshape(-1, space.size), lost.ravel()


def _follow(
    space: Space, stream: Stream, points: Array, lost: Array, known: Array, differentiable: bool
) -> tuple[Array, Array]:
    """Where some of the lost failures lead, or 0, and how many were followed."""

    def margin(u: Array) -> Array:
        return _fenced(space.scalar_margin(u), u[None], known)[0]

    def turn(state: tuple[Any, ...]) -> tuple[Any, ...]:
        number, strays, lost, followed = state
        starts, real = spaced_rows(points, lost, _FOLLOWED)

        def follow(start: Array, label: Array) -> Array:
            return boundary_search.approach(margin, start, stream.fold(label), differentiable)

        # At NaN, a spare lane costs a black box no call.
        ends = jax.vmap(follow)(
            jnp.where(real[:, None], starts, jnp.nan), number * _FOLLOWED + np.arange(_FOLLOWED)
        )
        ends = jnp.where(real[:, None], ends, 0.0)
        return number + 1, strays.at[number].set(ends), lost & ~_beyond(points, ends), followed + real.sum()

    start = jnp.int64(0), jnp.zeros((_ROUNDS, _FOLLOWED, space.size)), lost, jnp.int64(0)
    _, strays, _, followed = lax.while_loop(lambda s: (s[0] < _ROUNDS) & s[2].any(), turn, start)
    strays = strays.reshape(N_STRAYS, -1)
    return jnp.where(is_first_copy(strays, strays.any(axis=1), 0.3)[:, None], strays, 0.0), followed


def _unfound(
    space: Space, failures: Array, known: Array, strays: Array, notable: Array
) -> tuple[Array, Array]:
    """How many more regions there seem to be for each notable stray, and the calls. `failures` has NaN in spare rows.

    A failure that lies in no region found points to another, as often as failures meet those found (Good 1953).
    One far out may lie in several at once, so it is moved back from those that it is known to lie in.
    """
    centres = jnp.vstack([known, strays])
    squares = jnp.sum(centres**2, axis=1)
    past = _past(failures, centres)
    # Centres that are nearly the same share the move.
    overlap = past @ jnp.where(squares > 0, jnp.maximum(centres @ centres.T, 0.0) / squares, 0.0)
    moved = failures - jnp.where(past, failures @ centres.T / squares / overlap, 0.0) @ centres
    tried = notable.any() & ~_beyond(moved, centres) & ~jnp.isnan(moved[:, 0])
    left = jnp.sum(tried & (space.margins(jnp.where(tried, moved.T, jnp.nan)) <= 0))
    return left / jnp.maximum(jnp.sum(past[:, len(known) :] & notable) - notable.sum(), 1), tried.sum()


def _wander(space: Space, stream: Stream, seeds: Array, known: Array, asked: Array) -> Array:
    """States (kept, dimension, chains) of chains that stay in failure, and short of the known design points."""

    def margins(u: Array) -> Array:
        return _fenced(space.margins(u), u.T, known)

    def move(state: tuple[Any, ...]) -> tuple[Any, ...]:
        turn, chains, spread, states = state
        chains, rate, _ = kernels.step(margins, kernels.conditional, stream.fold(turn), chains, 0.0, spread)
        # Fewer and longer moves than usual mix the inputs that play no part.
        spread = jnp.clip(spread * jnp.exp(0.5 * (rate - 0.3)), 0.02, 1.0)
        return turn + 1, chains, spread, states.at[turn // _THINNING % _KEPT_STATES].set(chains.u)

    first = kernels.Chains(seeds, jnp.zeros(_CHAINS))
    start = jnp.int64(0), first, jnp.float64(0.2), jnp.zeros((_KEPT_STATES, *seeds.shape))
    return lax.while_loop(lambda state: asked & (state[0] < 2 * _KEPT_STATES * _THINNING), move, start)[3]


def find_hidden(
    space: Space,
    stream: Stream,
    scattered: Array,
    failed: Array,
    known: Array,
    differentiable: bool,
    run: Run,
) -> HiddenRegions:
    """The regions of the failures that the `known` design points (rows, or 0) do not account for.

    Args:
        scattered, failed: samples (rows) that have been tried already, the nearest first, and which failed.
        run: a subset simulation, which tells what is negligible and which values of g it would follow.
    """
    extremes, astray = _extremes(space, stream.fold(0), known)
    points = jnp.vstack([scattered, extremes])
    lost = jnp.append(failed & ~_beyond(scattered, known), astray)
    strays, followed = _follow(space, stream.fold(1), points, lost, known, differentiable)
    tails = jnp.where(strays.any(axis=1), special.ndtr(-jnp.linalg.norm(strays, axis=1)), 0.0)
    notable = tails > _NEGLIGIBLE * jnp.where(run.threshold <= 0, run.probability, tails.max())
    odds, calls = _unfound(space, jnp.where(failed[:, None], scattered, jnp.nan), known, strays, notable)
    explored = notable.any()
    # Half of the chains start at the nearest stray, and the others at all that are notable.
    picks = jnp.where(np.arange(_CHAINS) % 2 == 0, jnp.argmax(tails), systematic(notable, _CHAINS, 0.5))
    states = _wander(space, stream.fold(2), strays[picks].T, known, explored)
    failures = jnp.moveaxis(states, 1, 0).reshape(space.size, -1)
    members = np.stack([np.arange(failures.shape[1]) % 2 == 0, np.ones(failures.shape[1])])
    centres, axes, spreads = jax.vmap(lambda weight: fit_normal(failures, weight, _REDUNDANCY))(members)
    spreads = jnp.maximum(spreads, 1.0)  # a narrower normal gives the weights a tail that a run understates

    before = space.margins(jnp.where(notable, _JUST_BEFORE, jnp.nan) * strays.T)
    ridge = jnp.any(notable & (before > run.history.thresholds[run.levels // 2]))
    cost = boundary_search.calls(differentiable * space.g.gradient_cost(space.size))
    n_evals = (
        len(extremes)
        + calls
        + followed * cost
        + notable.sum()
        + explored * _CHAINS * 2 * _KEPT_STATES * _THINNING
    )
    return HiddenRegions(strays, odds * tails, explored, failures, centres, axes, spreads, ridge, n_evals)
