"""Building an importance density that covers every failure region, with no settings.

Three explorers are pooled, because each has a blind spot. Subset simulation follows the slope of g and
loses regions where g falls late. Widely scattered samples ignore the slope, but miss narrow regions.
The search for design points is exact in any dimension, but needs gradients and a start nearby. Failures
that no design point accounts for are left to `hidden_regions`.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.methods._mcmc.levels import Run
from jaxrel.methods._sampling.proposals import Mixture, fit_normal, log_sum
from jaxrel.methods._search import hlrf
from jaxrel.methods._search.hidden_regions import N_FITS, N_STRAYS, HiddenRegions, find_hidden, spaced_rows
from jaxrel.methods.design_points import is_first_copy
from jaxrel.methods.form import calls
from jaxrel.methods.importance import stretch
from jaxrel.model.space import Space
from jaxrel.model.status import Status
from jaxrel.numerics import special
from jaxrel.numerics.random import Stream
from jaxrel.numerics.selection import kth_smallest, systematic

_SCATTERED = 2048
_SCALES = np.array([1.5, 2.2, 3.0, 4.0])  # of the scattered samples, in turn
_STARTS = 48  # from each of the first two explorers
_NO_DERIVATIVE = (ValueError, NotImplementedError, TypeError)  # all they can mean, once g has been traced
_PILOT = 4096
_ROUNDS = 5
_FEW_DIMENSIONS = 12  # up to here a failure sample is a useful centre; beyond, it is mostly noise
_SHAPED = 3 + N_FITS  # normals: fitted to the pilot, curved, wide, and fitted to the hidden regions
# The shaped normals, the ends and starts of the searches, the strays, and the origin.
COMPONENTS = _SHAPED + 4 * _STARTS + N_STRAYS + 1


class Map(NamedTuple):
    mixture: Mixture
    pf: Array
    """A pilot estimate; 0 if no failure was found."""
    nan_probability: Array
    """Where g is NaN, judged from the scattered samples."""
    n_design_points: Array
    n_evals: Array
    strays: Array
    """Centres (rows) that only following scattered failures has found."""
    unseen: Array
    """For each, the probability of the regions like it that seem to be still unfound."""
    hidden: Array
    """Whether g rises on the way to a region that may matter, so that subset simulation cannot be trusted."""
    hidden_weight: Array
    """The mean importance weight of the failures in the strays' regions."""

    def neglected(self, log_limit: Array) -> Array:
        """The part of `unseen` where, without the strays' own normals, weights would be above a limit."""
        shares = self.mixture.shares.at[-1 - N_STRAYS : -1].set(0.0).at[3:_SHAPED].set(0.0)
        others = dataclasses.replace(self.mixture, shares=shares)
        return jnp.sum(jnp.where(others.log_weight(None, self.strays.T) > log_limit, self.unseen, 0.0))

    @classmethod
    def plain(cls, dimension: int) -> "Map":
        """Sampling from the inputs' own distribution."""
        mixture = Mixture(
            jnp.zeros((COMPONENTS, dimension)), jnp.asarray(np.eye(COMPONENTS)[-1]), *_round(dimension)
        )
        counts, strays = (jnp.int64(0), jnp.int64(0)), (jnp.zeros((N_STRAYS, dimension)), jnp.zeros(N_STRAYS))
        return cls(
            mixture, jnp.float64(1), jnp.float64(0), *counts, *strays, jnp.array(False), jnp.float64(0)
        )


def _scatter(space: Space, stream: Stream) -> tuple[Array, Array, Array]:
    """Widely scattered samples (rows), which of them fail, and the probability of NaN."""
    u = stream.normals((space.size, _SCATTERED)) * np.resize(_SCALES, _SCATTERED)
    g, squared = space.margins(u), jnp.sum(u**2, axis=0)
    log_ratio = log_sum(
        0.5 * squared * (1 - _SCALES[:, None] ** -2.0) - space.size * np.log(_SCALES)[:, None]
    )
    nan_probability = jnp.mean(jnp.where(jnp.isnan(g), jnp.exp(-log_ratio), 0.0)) * _SCALES.size
    # The nearest first, since they point to the regions that matter.
    order = jnp.argsort(squared)
    return u[:, order].T, g[order] <= 0, nan_probability


def _pull_in(space: Space, points: Array) -> Array:
    """Failing points (rows), moved along their rays to just inside the failure domain."""

    def halve(turn: Array, far: Array) -> Array:
        middle = far - 0.5 ** (turn + 1.0)
        return jnp.where(space.margins(points.T * middle) <= 0, middle, far)

    return points * lax.fori_loop(0, 6, halve, jnp.ones(len(points)))[:, None]


def _round(dimension: int) -> tuple[Array, Array]:
    """Unit covariances for the shaped normals."""
    return jnp.tile(jnp.eye(dimension), (_SHAPED, 1, 1)), jnp.ones((_SHAPED, dimension))


def _has_gradient(space: Space) -> bool:
    try:
        jax.eval_shape(lambda u: hlrf.value_and_gradient(space.scalar_margin, u), jnp.zeros(space.size))
    except _NO_DERIVATIVE:
        return False
    return True


def _descend(space: Space, starts: Array, differentiable: bool) -> tuple[Array, ...]:
    """Where searches from the starts end, which of them are on the surface and converged, and the calls.

    Then the nearest design point, and covariances of which the second follows the curvature there.
    """
    axes, spreads = _round(space.size)
    if not differentiable:
        nowhere = jnp.zeros(len(starts), bool)
        return starts, nowhere, nowhere, jnp.int64(0), 0 * starts[0], axes, spreads
    found = jax.vmap(lambda u: hlrf.descend(space.scalar_margin, u, 25, 1e-3))(starts)
    converged = (found.code == Status.OK.code) & (found.beta > 0)
    best = jnp.argmin(jnp.where(converged, found.beta, jnp.inf))
    nearest = jax.tree.map(lambda leaf: leaf[best], found)
    try:
        shape, cost = stretch(space, nearest)
    except _NO_DERIVATIVE:  # a custom_vjp has no second one
        shape, cost = None, 0
    if shape is not None:
        axes, spreads = axes.at[1].set(shape[0]), spreads.at[1].set(shape[1])
    on_surface, n_evals = converged | (jnp.abs(found.offset) < 0.3), calls(space, found).sum() + cost
    return found.u, on_surface, converged, n_evals, jnp.where(converged.any(), nearest.u, 0.0), axes, spreads


def explore(space: Space, stream: Stream, run: Run) -> Map:
    """Unit normals at everything that the explorers found, and one normal fitted to all the failures."""
    everywhere, everywhere_fail, nan_probability = _scatter(space, stream.fold(0))
    scattered, scattered_fail = spaced_rows(everywhere, everywhere_fail, _STARTS)
    differentiable = _has_gradient(space)
    failed = run.g.ravel() <= 0
    picks = systematic(run.passed.ravel(), _STARTS, 0.5)
    starts = jnp.concatenate([run.points[:, picks].T, scattered])
    failing = jnp.concatenate([failed[picks], scattered_fail])

    ends, on_surface, converged, n_evals, nearest, axes, spreads = _descend(space, starts, differentiable)
    design = is_first_copy(ends, converged, 0.1)
    distinct = is_first_copy(ends, on_surface, 0.1)
    known = jnp.where(design[:, None], ends, 0.0)
    regions = find_hidden(space, stream.fold(2), everywhere, everywhere_fail, known, differentiable, run)
    strays, n_evals = regions.strays, n_evals + regions.n_evals
    if space.size <= _FEW_DIMENSIONS:
        starts, n_evals = _pull_in(space, starts), n_evals + 6 * len(starts)
    else:
        failing &= False
    centres = jnp.concatenate([ends, starts, strays])
    usable = jnp.concatenate([distinct, failing, strays.any(axis=1)])
    centres = jnp.where(usable[:, None], centres, 0.0)

    # First shares: half by the probability beyond each centre, half evenly among those not negligible.
    log_tail = jnp.where(usable, special.log_ndtr(-jnp.linalg.norm(centres, axis=1)), -jnp.inf)
    kept = usable & (log_tail > jnp.minimum(log_tail.max(), jnp.log(run.probability)) - np.log(1e4))
    by_tail = jnp.where(kept, jnp.exp(log_tail - log_tail.max()), 0.0)
    shares = 0.35 * (by_tail / jnp.maximum(by_tail.sum(), 1) + kept / jnp.maximum(kept.sum(), 1))
    # A shell around the origin holds far more than any of its points suggests. The wide normal lies on it.
    shell = jnp.where(usable & ~kept, jnp.sum(centres**2, axis=1), jnp.inf).min() / space.size
    wide = (shell > 1) & (shell < jnp.inf)
    spreads = spreads.at[2].set(jnp.sqrt(jnp.where(wide, shell, 1.0)))
    fits = jnp.full(N_FITS, 0.3 * regions.explored)
    shares = jnp.concatenate(
        [jnp.array([0.28, 0.15 * converged.any(), 0.05 * wide]), fits, shares, jnp.array([0.02])]
    )
    centres = jnp.pad(centres, ((_SHAPED, 1), (0, 0))).at[1].set(nearest).at[3:_SHAPED].set(regions.centres)
    shapes = axes.at[3:].set(regions.axes), spreads.at[3:].set(regions.spreads)
    mixture, pf, rounds = _refine(
        space, stream.fold(1), Mixture(centres, shares / shares.sum(), *shapes), run
    )
    return Map(
        mixture=mixture,
        pf=pf,
        nan_probability=nan_probability,
        n_design_points=design.sum(),
        n_evals=n_evals + _SCATTERED + rounds * _PILOT,
        strays=strays,
        unseen=regions.unseen,
        hidden=regions.behind_a_ridge,
        hidden_weight=_mean_weight(mixture, regions),
    )


def _mean_weight(mixture: Mixture, regions: HiddenRegions) -> Array:
    weights = jnp.exp(mixture.log_weight(None, regions.failures))
    return jnp.where(regions.explored, weights.mean(), 0.0)


def _refine(space: Space, stream: Stream, first: Mixture, run: Run) -> tuple[Mixture, Array, Array]:
    """Fit the first component, and all the shares, to pilot samples until the weights are even enough."""
    families = run.genealogy.by_family(run.passed.sum(axis=0))
    redundancy = jnp.sum(families**2) / families.sum()

    def turn(state: tuple[Any, ...]) -> tuple[Any, ...]:
        mixture, points, weight, _, count, _ = state
        # The first fit is to Markov chains, whose samples are far from independent.
        centre, axes, spreads = fit_normal(points, weight, jnp.where(count == 0, redundancy, 1.0))
        assert first.axes is not None and first.spreads is not None
        shaped = first.axes.at[0].set(axes), first.spreads.at[0].set(spreads)
        pilot = Mixture(first.centres.at[0].set(centre), mixture.shares, *shaped)
        u = pilot.sample(space, stream.fold(count), jnp.arange(_PILOT))
        log_ratios = pilot.log_ratios(u)
        log_q = log_sum(log_ratios)
        found = jnp.where(space.margins(u) <= 0, jnp.exp(-log_q), 0.0)
        member, total = jnp.exp(log_ratios - log_q), found.sum()

        def improve(_: int, gain: Array) -> Array:  # EM on the shares alone, as multiples of the pilot's
            return (
                gain
                * (member @ (found / total / (gain @ member + 1e-300)))
                / jnp.maximum(pilot.shares, 1e-300)
            )

        fitted = pilot.shares * lax.fori_loop(0, 8, improve, jnp.ones(COMPONENTS))
        shares = jnp.where(total > 0, 0.75 * fitted + 0.25 * first.shares, pilot.shares)
        effective = jnp.where(total > 0, 1 / jnp.sum((found / total) ** 2), 0.0)
        # A few heavy weights would drag the fit to themselves, so they are capped (Ionides 2008).
        cap = -kth_smallest(-found, jnp.minimum(max(space.size, 20), (jnp.sum(found > 0) + 1) // 2))
        enough = jnp.sum(found > 0) > 20
        points, weight = jnp.where(enough, u, points), jnp.where(enough, jnp.minimum(found, cap), weight)
        return (
            Mixture(pilot.centres, shares, pilot.axes, pilot.spreads),
            points,
            weight,
            total,
            count + 1,
            effective,
        )

    spare = _PILOT - run.g.size
    points, weight = jnp.pad(run.points, ((0, 0), (0, spare))), jnp.pad(run.passed.ravel() * 1.0, (0, spare))
    zero = jnp.float64(0)
    start = first, points, weight, zero, jnp.int64(0), zero
    mixture, _, _, total, rounds, _ = lax.while_loop(
        lambda s: (s[4] < _ROUNDS) & (s[5] < _PILOT / 20), turn, start
    )
    return mixture, total / _PILOT, rounds
