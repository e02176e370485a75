"""Building an importance density that covers every failure region, with no settings.

Three searches are pooled, because each has a blind spot. Subset simulation follows the slope of g and
loses regions where g falls late. Widely scattered samples ignore the slope, but miss narrow regions.
The search for design points is exact in any dimension, but needs gradients and a start nearby. Failures
that no design point accounts for are left to `hidden_regions`.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxrel.methods._mcmc.levels import Run
from jaxrel.methods._sampling.adaptation import PILOT, adapt_mixture, fitted_shares
from jaxrel.methods._sampling.at_design_points import curved_covariance
from jaxrel.methods._sampling.proposals import Covariances, Mixture, RandomShifts, log_sum
from jaxrel.methods._search import hlrf
from jaxrel.methods._search.boundary_search import last_failure
from jaxrel.methods._search.hidden_regions import (
    N_CENTRES,
    N_FITS,
    SMALL_PART,
    HiddenRegions,
    find_hidden,
    spaced_rows,
)
from jaxrel.methods._search.multistart import is_first_copy
from jaxrel.methods.form import calls
from jaxrel.model import margins
from jaxrel.model.space import Space
from jaxrel.model.status import Status
from jaxrel.numerics import special
from jaxrel.numerics.host import arrays, xp
from jaxrel.numerics.random import Stream
from jaxrel.numerics.selection import rising_order, systematic

_SCATTERED = 2048
_SCALES = np.array([1.5, 2.2, 3.0, 4.0])  # the standard deviations of the scattered samples, in turn
_STARTS = 48  # of searches for design points: so many from subset simulation, and so many from the scattered samples
_MAX_STEPS, _TOLERANCE = 25, 1e-3  # of those searches; a centre need not be exact
_NEAR_SURFACE = 0.3  # a search that stalls this close to the surface, as at a corner, still gives a centre
_SAME_POINT = 0.1  # centres closer than this are one
_FEW_DIMENSIONS = 12  # up to here a failure sample is a useful centre; beyond, it is mostly noise
_INWARD_STEPS = 0.5 ** np.arange(1, 7)  # that move such a sample towards the origin, as shares of the way
_NEGLIGIBLE = 1e-4  # of pf: a centre with less probability beyond it gets no share
_GOVERNING_WEIGHT = (
    100.0  # times pf: from this mean weight, hidden regions decide how many samples are needed
)
_HIDDEN_MAJORITY = 0.6  # of the samples, which they then get

# The mixture's components, in order, with their first shares, which are relative.
_FITTED_SHARE = 0.28  # one normal fitted to the pilot samples
_CURVED_SHARE = 0.15  # one that is curved like the surface at the nearest design point
_WIDE_SHARE = 0.05  # a wide one about the origin
_HIDDEN_SHARE = 0.3  # each of those fitted to hidden regions
_POINTS_SHARE = (
    0.7  # all the unit normals: at the searches' ends, at their starts, and at hidden regions' centres
)
_OWN_SHARE = 0.02  # the inputs' own distribution
_COMBINATIONS_SHARE = 0.6  # other combinations of the inputs that are extreme in hidden regions

_SHAPED = 3 + N_FITS
_FIRST_HIDDEN_CENTRE = _SHAPED + 4 * _STARTS
_COMPONENTS = _FIRST_HIDDEN_CENTRE + N_CENTRES + 2
_IS_FOR_HIDDEN = np.repeat([False, True, False, True, False], [3, N_FITS, 4 * _STARTS, N_CENTRES, 2])


class FailureRegions(NamedTuple):
    """An importance density, and what was learnt on the way to it."""

    mixture: Mixture
    pf: Array
    """A pilot estimate; 0 if no failure was found."""
    nan_probability: Array
    """Where g is NaN, judged from the scattered samples."""
    n_design_points: Array
    n_evals: Array
    uncovered: Array
    """Centres (rows) that only following scattered failures has found."""
    unseen: Array
    """For each, the probability of the regions like it that seem to be still unfound."""
    hidden: Array
    """Whether g rises on the way to a region that may matter, so that subset simulation cannot be trusted."""
    hidden_weight: Array
    """The mean importance weight of the failures in the regions of those centres."""

    def neglected(self, log_limit: Array) -> Array:
        """The part of `unseen` where, without the normals at those centres, weights would be above a limit."""
        others = dataclasses.replace(self.mixture, shares=xp.where(_IS_FOR_HIDDEN, 0.0, self.mixture.shares))
        return xp.sum(xp.where(others.log_weight(None, self.uncovered.T) > log_limit, self.unseen, 0.0))

    @classmethod
    def unexplored(cls, dimension: int) -> "FailureRegions":
        """Sampling from the inputs' own distribution."""
        shares, unmoved = (
            xp.asarray(np.eye(_COMPONENTS)[-2]),
            RandomShifts(xp.zeros(dimension), xp.zeros(dimension)),
        )
        return cls(
            mixture=Mixture(
                xp.zeros((_COMPONENTS, dimension)), shares, Covariances.unit(_SHAPED, dimension), unmoved
            ),
            pf=xp.float64(1),
            nan_probability=xp.float64(0),
            n_design_points=xp.int64(0),
            n_evals=xp.int64(0),
            uncovered=xp.zeros((N_CENTRES, dimension)),
            unseen=xp.zeros(N_CENTRES),
            hidden=xp.array(False),
            hidden_weight=xp.float64(0),
        )


class _Scattered(NamedTuple):
    points: Array
    """Rows, the nearest first, since those point to the regions that matter."""
    failed: Array
    nan_probability: Array


def _scatter(space: Space, stream: Stream) -> _Scattered:
    u = stream.normals((space.size, _SCATTERED)) * np.resize(_SCALES, _SCATTERED)
    g, squared = space.margins(u), xp.sum(u**2, axis=0)
    log_ratio = log_sum(
        0.5 * squared * (1 - _SCALES[:, None] ** -2.0) - space.size * np.log(_SCALES)[:, None]
    )
    nan_probability = xp.mean(xp.where(xp.isnan(g), xp.exp(-log_ratio), 0.0)) * _SCALES.size
    order = xp.argsort(squared)
    return _Scattered(u[:, order].T, g[order] <= 0, nan_probability)


class _Searches(NamedTuple):
    ends: Array
    on_surface: Array
    converged: Array
    nearest: Array
    """The nearest design point, or 0."""
    covariance: Covariances
    """Of a normal that follows the curvature there."""
    n_evals: Array


def _search(space: Space, starts: Array, differentiable: bool) -> _Searches:
    round_normal = Covariances.unit(1, space.size)
    if not differentiable:
        nowhere = xp.zeros(len(starts), bool)
        return _Searches(starts, nowhere, nowhere, xp.zeros(space.size), round_normal, xp.int64(0))
    found = hlrf.descend_all(space, starts, _MAX_STEPS, _TOLERANCE)
    converged = (found.code == Status.OK.code) & (found.beta > 0)
    nearest = arrays.take(found, rising_order(xp.where(converged, found.beta, xp.inf))[0])
    try:
        covariance, cost = curved_covariance(space, nearest)
    except margins.NO_DERIVATIVE:  # a custom_vjp has no second one
        covariance, cost = None, 0
    return _Searches(
        ends=found.u,
        on_surface=converged | (xp.abs(found.offset) < _NEAR_SURFACE),
        converged=converged,
        nearest=xp.where(converged.any(), nearest.u, 0.0),
        covariance=covariance or round_normal,
        n_evals=calls(space, found).sum() + cost,
    )


def _first_mixture(
    centres: Array, usable: Array, searches: _Searches, hidden: HiddenRegions, pf: Array
) -> Mixture:
    """The components in their order, with unit normals at those of the `centres` (rows) that are `usable`."""
    dimension, centres = centres.shape[1], xp.where(usable[:, None], centres, 0.0)
    # Half of the points' share goes by the probability beyond each, and half evenly to those not negligible.
    log_tail = xp.where(usable, special.log_ndtr(-xp.linalg.norm(centres, axis=1)), -xp.inf)
    kept = usable & (log_tail > xp.minimum(log_tail.max(), xp.log(pf)) + np.log(_NEGLIGIBLE))
    by_tail = xp.where(kept, xp.exp(log_tail - log_tail.max()), 0.0)
    at_points = (
        0.5 * _POINTS_SHARE * (by_tail / xp.maximum(by_tail.sum(), 1) + kept / xp.maximum(kept.sum(), 1))
    )
    # A shell around the origin holds far more than any of its points suggests. The wide normal lies on it.
    shell = xp.where(usable & ~kept, xp.sum(centres**2, axis=1), xp.inf).min() / dimension
    has_shell = (shell > 1) & (shell < xp.inf)
    wide = Covariances.along(xp.eye(dimension), xp.full(dimension, xp.sqrt(xp.where(has_shell, shell, 1.0))))

    shaped = xp.array([_FITTED_SHARE, _CURVED_SHARE * searches.converged.any(), _WIDE_SHARE * has_shell])
    at_hidden = _HIDDEN_SHARE * hidden.members.any(axis=1)
    last_two = xp.array(
        [_OWN_SHARE, _COMBINATIONS_SHARE * hidden.met_once * hidden.combinations.shifts.any()]
    )
    shares, origin = xp.concatenate([shaped, at_hidden, at_points, last_two]), xp.zeros(dimension)
    return Mixture(
        centres=xp.vstack([origin, searches.nearest, origin, hidden.centres, centres, origin, origin]),
        last=hidden.combinations,
        shares=shares / shares.sum(),
        covariances=Covariances.joined(
            Covariances.unit(1, dimension), searches.covariance, wide, hidden.covariances
        ),
    )


def _hidden_ratios(mixture: Mixture, hidden: HiddenRegions) -> tuple[Array, Array]:
    """Each component's density ratio at the hidden failures; and the same without each failure's own centre.

    A failure stays near the centre that it came from. The second shows how a region fares that was not found.
    """
    log_ratios = mixture.log_ratios(hidden.failures)
    own = np.arange(_COMPONENTS)[:, None] == _FIRST_HIDDEN_CENTRE + hidden.origins
    return log_ratios, xp.where(own, -xp.inf, log_ratios)


def _mean_weights(mixture: Mixture, hidden: HiddenRegions) -> Array:
    """The mean importance weight of the failures in each group of hidden regions. It is at least their probability."""
    near, elsewhere = (xp.exp(-log_sum(log_ratios)) for log_ratios in _hidden_ratios(mixture, hidden))
    weights = xp.where(hidden.members, near + hidden.met_once * (elsewhere - near), 0.0)
    return weights.sum(axis=1) / xp.maximum(hidden.members.sum(axis=1), 1)


def _with_hidden_shares(mixture: Mixture, hidden: HiddenRegions, pf: Array) -> Mixture:
    """If the hidden regions would govern the variance, give most of the samples to the components that suit them.

    Pilot samples may miss those regions, and then leave them next to no share.
    """
    counted, shares = hidden.members.any(axis=0), []
    for log_ratios in _hidden_ratios(mixture, hidden):
        membership = xp.exp(log_ratios - log_sum(log_ratios))
        shares.append(fitted_shares(mixture, membership, counted / counted.sum()))
    suited = shares[0] + 0.5 * hidden.met_once * (shares[1] - shares[0])
    blend = (1 - _HIDDEN_MAJORITY) * mixture.shares + _HIDDEN_MAJORITY * suited
    governs = (_mean_weights(mixture, hidden).max() > _GOVERNING_WEIGHT * pf) & xp.isfinite(blend).all()
    return dataclasses.replace(mixture, shares=xp.where(governs, blend, mixture.shares))


def find_regions(space: Space, stream: Stream, run: Run) -> FailureRegions:
    """Search in the three ways, of which `run` is the subset simulation, and fit a density to all that is found."""
    scattered = _scatter(space, stream.fold(0))
    some_scattered, scattered_fail = spaced_rows(scattered.points, scattered.failed, _STARTS)
    picks = systematic(run.passed.ravel(), _STARTS, 0.5)
    starts = xp.concatenate([run.points[:, picks].T, some_scattered])
    differentiable = margins.has_gradient(space, xp.zeros(space.size))
    searches = _search(space, starts, differentiable)

    is_design_point = is_first_copy(searches.ends, searches.converged, _SAME_POINT)
    known = xp.where(is_design_point[:, None], searches.ends, 0.0)
    hidden = find_hidden(
        space, stream.fold(2), scattered.points, scattered.failed, known, differentiable, run
    )
    n_evals = _SCATTERED + searches.n_evals + hidden.n_evals

    start_is_centre = xp.concatenate([run.g.ravel()[picks] <= 0, scattered_fail]) & (
        space.size <= _FEW_DIMENSIONS
    )
    if space.size <= _FEW_DIMENSIONS:
        starts = last_failure(space.margins, starts.T, 0 * starts.T, _INWARD_STEPS).T
        n_evals = n_evals + _INWARD_STEPS.size * len(starts)
    centres = xp.concatenate([searches.ends, starts, hidden.uncovered])
    end_is_centre = is_first_copy(searches.ends, searches.on_surface, _SAME_POINT)
    usable = xp.concatenate([end_is_centre, start_is_centre, hidden.uncovered.any(axis=1)])
    first = _first_mixture(centres, usable, searches, hidden, run.probability)

    mixture, pf, rounds = adapt_mixture(space, stream.fold(1), first, run)
    mixture = _with_hidden_shares(mixture, hidden, pf)
    _, notable_weight, remote_weight, _ = _mean_weights(mixture, hidden)
    return FailureRegions(
        mixture=mixture,
        pf=pf,
        nan_probability=scattered.nan_probability,
        n_design_points=is_design_point.sum(),
        n_evals=n_evals + rounds * PILOT,
        uncovered=hidden.uncovered,
        unseen=hidden.unseen,
        hidden=hidden.notable_behind_a_ridge
        | (hidden.remote_behind_a_ridge & (remote_weight > SMALL_PART * pf)),
        hidden_weight=xp.maximum(notable_weight, remote_weight),
    )
