"""Finding the failure regions that the slope of g does not lead to, such as several barriers breached at once.

Samples with every input extreme meet a region that needs k of them in about one try in 2^k, however small its
probability. A failure that no design point accounts for is called uncovered. Such failures are followed inwards
within their own region, and Markov chains from there give the shape of a normal that samples it well.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxrel.methods._mcmc import kernels
from jaxrel.methods._mcmc.levels import Run
from jaxrel.methods._sampling.proposals import Covariances, RandomShifts, fit_normal, fit_normals
from jaxrel.methods._search import boundary_search
from jaxrel.methods._search.multistart import is_first_copy
from jaxrel.methods._search.rare_conditions import failures_at_rare_conditions
from jaxrel.model import margins
from jaxrel.model.space import Space
from jaxrel.numerics import special
from jaxrel.numerics.host import arrays, control, xp
from jaxrel.numerics.random import Stream
from jaxrel.numerics.selection import rising_order, systematic

_FOLLOWED = 32  # uncovered failures in each round
_SWITCHED = 4  # failures at rare conditions, among those of the first round
_ROUNDS = 2  # the second takes the failures that the ends of the first do not account for
N_CENTRES = _FOLLOWED * _ROUNDS
N_FITS = (
    4  # normals: for the nearest hidden region, all the notable ones, the remote ones, and the nearest again
)
_NARROW_VARIANCE = (
    0.3  # the least of that last one. It suits corners and bands, and the first covers its tails
)

_BLOCK = 2048  # extreme samples that g is given at once
_MOST_BLOCKS = 16  # enough for about 11 inputs, each of which must be extreme on its own side
_TRIES = 32  # of each pattern of signs, where there are few inputs
_MOST_NUMBERS = 2**22  # in all the extreme samples
_SLACK = 0.3  # how far short of a design point's plane a failure still counts as that point's
_FENCE = 1.05  # beyond this multiple of a design point, a walk has left its own region
_EXTREME = 0.8  # an input that is further out at a centre takes part in its event
_JUST_BEFORE = 0.85  # of the way to a centre: there g is low if its slope leads to that centre
_NEGLIGIBLE = 1e-4  # of pf: a centre whose half-space holds more is notable, and any other is remote
SMALL_PART = 0.01  # of pf: a region that surely holds less is left out
_FEW_DIMENSIONS = 12

_CHAINS = 64
_KEPT_STATES = 10  # of each chain, after as many have been dropped for it to settle
_THINNING = 25  # steps between two states
_ACCEPTANCE = 0.3  # fewer and longer moves than usual, which mix the inputs that play no part
_REDUNDANCY = 2.0  # kept states that are worth one independent sample


class HiddenRegions(NamedTuple):
    uncovered: Array
    """Rows near the likeliest points of the regions, or 0."""
    unseen: Array
    """For each, the probability of the regions like it that seem to be still unfound."""
    met_once: Array
    """The least share of the followed failures that led to a centre of their own. By the rule of Good (1953),
    that is how much of the hidden probability lies around no centre."""
    failures: Array
    """Columns, distributed about as the inputs are within the regions that may matter."""
    origins: Array
    """For each, the number of the centre that its chain started from."""
    members: Array
    """For each fitted normal, which of the failures it was fitted to. One with none means nothing."""
    centres: Array
    covariances: Covariances
    combinations: RandomShifts
    """Covers the other combinations of the inputs that are extreme at the notable centres."""
    notable_behind_a_ridge: Array
    """Whether g is still high just before a centre that is near enough to matter."""
    remote_behind_a_ridge: Array
    """The same for a centre that matters only if its region curves towards the origin."""
    n_evals: Array


def spaced_rows(points: Array, wanted: Array, count: int) -> tuple[Array, Array]:
    """So many of the wanted rows, mostly early ones, filled up with others; and which are wanted."""
    spaced = np.round(np.arange(count) * np.linspace(1, 4, count)).astype(int)
    ranks = xp.where(wanted.sum() > spaced[-1], spaced, np.arange(count))
    rows = xp.sum(xp.cumsum(wanted) <= ranks[:, None], axis=1)
    rows = xp.where(rows < len(points), rows, (np.arange(count) * 997) % len(points))
    return points[rows], wanted[rows]


def _past(points: Array, centres: Array) -> Array:
    """Whether each point lies beyond the plane of each centre. A centre at the origin stands for none."""
    beta = xp.linalg.norm(centres, axis=1)
    return (points @ centres.T > beta * (beta - _SLACK)) & (beta > 0)


def _beyond(points: Array, centres: Array) -> Array:
    return _past(points, centres).any(axis=1)


def _fenced(g: Array, points: Array, known: Array) -> Array:
    """Values of g at points (rows), made safe well beyond the known design points, so that no walk ends there."""
    return xp.where(_beyond(points, _FENCE * known), 1.0, g)


def _fenced_margins(space: Space, known: Array) -> kernels.Margins:
    evaluate = space.margins
    return lambda u: _fenced(evaluate(u), u.T, known)


def _extremes(space: Space, stream: Stream, known: Array) -> tuple[Array, Array]:
    """Samples (rows) with every input far out on one side or the other, and which are uncovered failures.

    In one sample of four the inputs favour one side, as like components would fail, so that any number of
    them can be extreme together.
    """
    wanted = min(_TRIES * 2 ** min(space.size, 20), _MOST_NUMBERS // space.size)
    blocks = int(np.clip(wanted // _BLOCK, 1, _MOST_BLOCKS))

    def block(number: Array) -> tuple[Array, Array]:
        own = stream.fold(number)
        upper = xp.where(np.arange(_BLOCK) % 4 == 0, own.fold(0).uniforms((_BLOCK,)), 0.5)
        side = xp.where(own.fold(1).uniforms((space.size, _BLOCK)) < upper, 1.0, -1.0)
        u = side * (2.5 + 2.5 * own.fold(2).uniforms((space.size, _BLOCK)))
        return u.T, (space.margins(u) <= 0) & ~_beyond(u.T, known)

    u, lost = control.map_rows(block, np.arange(blocks))
    return u.reshape(-1, space.size), lost.ravel()


class _Following(NamedTuple):
    rounds: Array
    ends: Array
    lost: Array
    """The failures that no end accounts for yet."""
    followed: Array


def _follow(
    space: Space, stream: Stream, points: Array, lost: Array, known: Array, differentiable: bool
) -> tuple[Array, Array]:
    """Where some of the lost failures lead, or 0, and how many were followed."""
    fenced = _fenced_margins(space, known)

    def linearise(u: Array) -> tuple[Array, Array]:
        value, gradient = margins.value_and_gradient(space, u)
        return _fenced(value, u.T, known), xp.where(_beyond(u.T, _FENCE * known), 0.0, gradient)

    def follow_some(old: _Following) -> _Following:
        starts, real = spaced_rows(points, old.lost, _FOLLOWED)
        starts = xp.where(real[:, None], starts, xp.nan)  # at NaN, a spare start costs a black box no call
        streams = stream.fold(old.rounds * _FOLLOWED + np.arange(_FOLLOWED))
        ends = boundary_search.towards_origin(
            fenced, linearise if differentiable else None, starts.T, streams
        )
        ends = xp.where(real[:, None], ends.T, 0.0)
        return _Following(
            rounds=old.rounds + 1,
            ends=arrays.put(old.ends, old.rounds, ends),
            lost=old.lost & ~_beyond(points, ends),
            followed=old.followed + real.sum(),
        )

    start = _Following(xp.int64(0), xp.zeros((_ROUNDS, _FOLLOWED, space.size)), lost, xp.int64(0))
    _, uncovered, _, followed = control.while_loop(
        lambda now: (now.rounds < _ROUNDS) & now.lost.any(), follow_some, start
    )
    uncovered = uncovered.reshape(N_CENTRES, -1)
    return xp.where(is_first_copy(uncovered, uncovered.any(axis=1), 0.3)[:, None], uncovered, 0.0), followed


def _unfound(
    space: Space, failures: Array, known: Array, uncovered: Array, notable: Array
) -> tuple[Array, Array]:
    """How many more regions there seem to be for each notable centre, and the calls. `failures` has NaN in spare rows.

    A failure that lies in no region found points to another, as often as failures meet those found (Good 1953).
    One far out may lie in several at once, so it is moved back from those that it is known to lie in.
    """
    centres = xp.vstack([known, uncovered])
    squares = xp.sum(centres**2, axis=1)
    past = _past(failures, centres)
    # Centres that are nearly the same share the move.
    overlap = past @ xp.where(squares > 0, xp.maximum(centres @ centres.T, 0.0) / squares, 0.0)
    moved = failures - xp.where(past, failures @ centres.T / squares / overlap, 0.0) @ centres
    tried = notable.any() & ~_beyond(moved, centres) & ~xp.isnan(moved[:, 0])
    left = xp.sum(tried & (space.margins(xp.where(tried, moved.T, xp.nan)) <= 0))
    return left / xp.maximum(xp.sum(past[:, len(known) :] & notable) - notable.sum(), 1), tried.sum()


def _may_matter(centres: Array, pf: Array) -> Array:
    """Whether the region of each centre could hold a part of pf, however it curves.

    It holds no more than all the space outside the centre's sphere. In many dimensions that says little, and the
    centre is rough, so there every region may matter.
    """
    dimension, radius = centres.shape[1], xp.linalg.norm(centres, axis=1)
    if dimension > _FEW_DIMENSIONS:
        return radius > 0
    return (radius > 0) & (special.chi_tail(radius, dimension) > SMALL_PART * pf)


class _Wandering(NamedTuple):
    turn: Array
    chains: kernels.Chains
    spread: Array
    states: Array


def _wander(space: Space, stream: Stream, seeds: Array, known: Array, asked: Array) -> Array:
    """States (kept, dimension, chains) of chains that stay in failure, and short of the known design points."""
    fenced = _fenced_margins(space, known)

    def move(old: _Wandering) -> _Wandering:
        chains, rate, _ = kernels.step(
            fenced, kernels.conditional, stream.fold(old.turn), old.chains, 0.0, old.spread
        )
        spread = xp.clip(old.spread * xp.exp(0.5 * (rate - _ACCEPTANCE)), 0.02, 1.0)
        states = arrays.put(old.states, old.turn // _THINNING % _KEPT_STATES, chains.u)
        return _Wandering(old.turn + 1, chains, spread, states)

    first = kernels.Chains(seeds, xp.zeros(_CHAINS))
    start = _Wandering(xp.int64(0), first, xp.float64(0.2), xp.zeros((_KEPT_STATES, *seeds.shape)))
    return control.while_loop(
        lambda now: asked & (now.turn < 2 * _KEPT_STATES * _THINNING), move, start
    ).states


def _combinations(centres: Array, notable: Array, failures: Array, origins: Array) -> RandomShifts:
    """Shift each input as often as it is extreme at a notable centre, and to where it then lies on average."""
    extreme = (xp.abs(centres) > _EXTREME) & notable[:, None]
    counted = extreme[origins].T
    shifts = xp.where(counted, failures, 0.0).sum(axis=1) / xp.maximum(counted.sum(axis=1), 1)
    return RandomShifts(extreme.sum(axis=0) / (notable.sum() + 1), shifts)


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
    extremes, extreme_lost = _extremes(space, stream.fold(0), known)
    switched, switched_fail, switched_calls = failures_at_rare_conditions(space, stream.fold(3))
    switched_lost = switched_fail & ~_beyond(switched, known)
    if len(switched):  # a few of those come first, so that they are followed however many others there are
        switched, switched_lost = spaced_rows(switched, switched_lost, _SWITCHED)
    points = xp.vstack([switched, scattered, extremes])
    lost = xp.concatenate([switched_lost, failed & ~_beyond(scattered, known), extreme_lost])
    uncovered, followed = _follow(space, stream.fold(1), points, lost, known, differentiable)
    tails = xp.where(uncovered.any(axis=1), special.ndtr(-xp.linalg.norm(uncovered, axis=1)), 0.0)
    pf = xp.where(run.threshold <= 0, run.probability, tails.max())
    notable = tails > _NEGLIGIBLE * pf
    remote = _may_matter(uncovered, pf) & ~notable
    odds, calls = _unfound(space, xp.where(failed[:, None], scattered, xp.nan), known, uncovered, notable)

    # Chains start at the nearest centre, at all the notable ones, and at the remote ones.
    nearest = (np.arange(_CHAINS) % 2 == 0) & notable.any()
    far = remote.any() & ((np.arange(_CHAINS) % 4 == 3) | ~notable.any())
    picks = xp.where(far, systematic(remote, _CHAINS, 0.5), systematic(notable, _CHAINS, 0.5))
    picks = xp.where(nearest, rising_order(-tails)[0], picks)
    chains = xp.stack([nearest, notable.any() & ~far, far])
    states = _wander(space, stream.fold(2), uncovered[picks].T, known, chains.any())
    failures, members = xp.moveaxis(states, 1, 0).reshape(space.size, -1), xp.tile(chains, (1, _KEPT_STATES))
    origins = xp.tile(picks, _KEPT_STATES)
    # On its own, a narrower normal than the inputs' gives the weights a tail that a run understates.
    centres, covariances = fit_normals(failures, members * 1.0, _REDUNDANCY, least_variance=1.0)
    centre, narrow = fit_normal(failures, members[0] * 1.0, _REDUNDANCY, least_variance=_NARROW_VARIANCE)

    before = space.margins(xp.where(notable | remote, _JUST_BEFORE, xp.nan) * uncovered.T)
    ridge = before > run.history.thresholds[run.levels // 2]
    cost = boundary_search.calls(differentiable * space.g.gradient_cost(space.size))
    wandering = chains.any() * _CHAINS * 2 * _KEPT_STATES * _THINNING
    return HiddenRegions(
        uncovered=uncovered,
        unseen=odds * tails,
        met_once=xp.maximum(2 * uncovered.any(axis=1).sum() / xp.maximum(followed, 1) - 1, 0.0),
        failures=failures,
        origins=origins,
        members=xp.vstack([members, members[0]]),
        centres=xp.vstack([centres, centre]),
        covariances=Covariances.joined(covariances, narrow),
        combinations=_combinations(uncovered, notable, failures, origins),
        notable_behind_a_ridge=xp.any(ridge & notable),
        remote_behind_a_ridge=xp.any(ridge & remote),
        n_evals=len(extremes)
        + switched_calls
        + calls
        + followed * cost
        + xp.sum(notable | remote)
        + wandering,
    )
