"""Adapting a mixture to pilot samples, as in population Monte Carlo (Cappé and others 2008)."""

from typing import NamedTuple

from jax import Array

from jaxrel.methods._mcmc.levels import Run
from jaxrel.methods._sampling.proposals import Covariances, Mixture, fit_normal, log_sum
from jaxrel.model.space import Space
from jaxrel.numerics.host import arrays, control, xp
from jaxrel.numerics.random import Stream
from jaxrel.numerics.selection import kth_smallest

PILOT = 4096
"""Samples in each round."""
_MOST_ROUNDS = 5
_EVEN_ENOUGH = PILOT / 20  # effective samples, from which a density is good enough
_EM_STEPS = 8
_KEPT_SHARE = 0.25  # of the first shares, so that a region which the pilot missed is still sampled
_FEWEST_FAILURES = 20  # that a normal is fitted to, and that share the largest weight


class _Round(NamedTuple):
    mixture: Mixture
    points: Array
    """Columns that the next normal is fitted to, with their `weights`."""
    weights: Array
    pf: Array
    effective_samples: Array
    number: Array


def fitted_shares(pilot: Mixture, membership: Array, weights: Array) -> Array:
    """The shares that suit weighted samples best, by expectation and maximisation. The weights sum to 1."""

    def improve(_: int, gain: Array) -> Array:  # as multiples of the pilot's shares
        return (
            gain * (membership @ (weights / (gain @ membership + 1e-300))) / xp.maximum(pilot.shares, 1e-300)
        )

    return pilot.shares * control.fori_loop(0, _EM_STEPS, improve, xp.ones(pilot.shares.size))


def adapt_mixture(space: Space, stream: Stream, first: Mixture, run: Run) -> tuple[Mixture, Array, Array]:
    """Fit the first component, and all the shares, until the weights are even enough.

    The first fit is to the last level of the subset simulation `run`.

    Returns:
        The mixture, the last pilot's estimate of pf, and the number of pilots.
    """
    assert first.covariances is not None
    unfitted = arrays.take(first.covariances, slice(1, None))
    families = run.genealogy.by_family(run.passed.sum(axis=0))
    redundancy = xp.sum(families**2) / families.sum()  # samples of Markov chains are far from independent

    def adapt(old: _Round) -> _Round:
        centre, covariance = fit_normal(old.points, old.weights, xp.where(old.number == 0, redundancy, 1.0))
        centres, covariances = arrays.put(first.centres, 0, centre), Covariances.joined(covariance, unfitted)
        pilot = Mixture(centres, old.mixture.shares, covariances, first.last)
        u = pilot.sample(space, stream.fold(old.number), xp.arange(PILOT))
        log_ratios = pilot.log_ratios(u)
        log_density = log_sum(log_ratios)
        weights = xp.where(space.margins(u) <= 0, xp.exp(-log_density), 0.0)
        total, failures = weights.sum(), xp.sum(weights > 0)

        fitted = fitted_shares(pilot, xp.exp(log_ratios - log_density), weights / total)
        shares = xp.where(total > 0, (1 - _KEPT_SHARE) * fitted + _KEPT_SHARE * first.shares, pilot.shares)
        # A few heavy weights would drag the fit to themselves, so they are capped (Ionides 2008).
        cap = -kth_smallest(-weights, xp.minimum(max(space.size, _FEWEST_FAILURES), (failures + 1) // 2))
        return _Round(
            mixture=Mixture(centres, shares, covariances, first.last),
            points=xp.where(failures > _FEWEST_FAILURES, u, old.points),
            weights=xp.where(failures > _FEWEST_FAILURES, xp.minimum(weights, cap), old.weights),
            pf=total / PILOT,
            effective_samples=xp.where(total > 0, 1 / xp.sum((weights / total) ** 2), 0.0),
            number=old.number + 1,
        )

    spare = PILOT - run.g.size
    points, weights = xp.pad(run.points, ((0, 0), (0, spare))), xp.pad(run.passed.ravel() * 1.0, (0, spare))
    start = _Round(first, points, weights, xp.float64(0), xp.float64(0), xp.int64(0))
    end = control.while_loop(
        lambda now: (now.number < _MOST_ROUNDS) & (now.effective_samples < _EVEN_ENOUGH), adapt, start
    )
    return end.mixture, end.pf, end.number
