"""Importance sampling."""

import functools
import os
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.methods._sampling.budget import read_budget
from jaxrel.methods._sampling.proposals import Given, Mixture, Proposal
from jaxrel.methods._sampling.sensitivity import Scores
from jaxrel.methods._sampling.weights import Moments, WeightedResult, summarise
from jaxrel.methods._search import hlrf, region_check
from jaxrel.methods.design_points import DesignPoints, survey
from jaxrel.methods.form import MAX_STEPS, FormResult, hessian_cost, point_to_normal, read_point, read_steps
from jaxrel.model.distributions import Distribution
from jaxrel.model.problem import Problem, check_problem
from jaxrel.model.result import ByName, warn_unless_ok
from jaxrel.model.space import Space
from jaxrel.model.status import Status, first_trouble
from jaxrel.model.values import as_numbers
from jaxrel.numerics import driver, special
from jaxrel.numerics.progress import Progress
from jaxrel.numerics.random import Stream, check_key
from jaxrel.numerics.tracing import has_tracers, lean_jit

Point = Mapping[str, Any]


class ImportanceResult(WeightedResult):
    sensitivities: ByName | None

    _title = "Importance sampling"


def importance_sampling(
    problem: Problem,
    *,
    key: Array,
    n: int | None = None,
    target_cov: float | None = None,
    at: FormResult | DesignPoints | Point | Sequence[Point] | None = None,
    weights: Sequence[float] | Array | None = None,
    density: Mapping[str, Distribution] | None = None,
    max_steps: int = MAX_STEPS,
    sensitivities: bool = False,
    progress: bool | Progress = False,
    checkpoint: str | os.PathLike[str] | None = None,
) -> ImportanceResult:
    """Sample where failure is likely, and weight the samples back.

    By default it searches for all design points and samples a mixture of normals there; if the
    origin fails, it samples plainly. A few thousand samples then give 3 % at any pf. It misleads where
    much of pf lies far from every centre, as on a strongly concave surface in many dimensions.

    Args:
        n, target_cov: as for `monte_carlo`; with a target, n is 10^7 unless given.
        at: the centres: a result of `form` or `design_points`, a dict of input values, or a list of dicts.
        weights: the centres' shares. By default they follow Phi(-beta) at each.
        density: in place of centres, distributions to draw some inputs from, independently. They must
            cover the whole failure domain.
        max_steps: of each search for a design point.
        sensitivities, progress, checkpoint: as for `monte_carlo`.
    """
    check_problem(problem)
    check_key(key)
    budget = read_budget(n, target_cov, most=10**7, first=2**11, progress=progress, checkpoint=checkpoint)
    if density is not None and (at is not None or weights is not None):
        raise ValueError("Give at (with weights), or density, not both.")
    centres = _read_centres(problem, at)
    if weights is not None:
        weights = as_numbers(weights, "weights")
        if not isinstance(centres, list) or np.shape(weights) != (len(centres),):
            raise ValueError("weights needs at to be a list of points, with one weight for each.")
        if not has_tracers(weights) and not (
            np.all(np.asarray(weights) >= 0) and 0 < np.sum(weights) < np.inf
        ):
            raise ValueError(f"weights must not be negative, nor all 0: {weights}.")
    where = centres, weights, _read_density(problem, density)
    sampler = _prepare(problem, key, where, read_steps(max_steps), bool(sensitivities))
    return warn_unless_ok(finish(sampler, *driver.run(sampler, budget), budget.target_cov or np.inf))


def _read_centres(problem: Problem, at: Any) -> Any:
    if at is None or isinstance(at, FormResult | DesignPoints):
        return at
    points = list(at) if isinstance(at, list | tuple) and at else [at]
    return [read_point(problem, p.design_point if isinstance(p, FormResult) else p, "at") for p in points]


def _read_density(problem: Problem, density: Any) -> ByName | None:
    if density is None:
        return None
    if not isinstance(density, Mapping) or not density:
        raise ValueError(f"density must be a dict of distributions by input name, not {density!r}.")
    for name, marginal in density.items():
        own = problem.inputs.get(name)
        if not isinstance(own, Distribution):
            raise ValueError(f"density names {name!r}, which is not a random input.")
        if not isinstance(marginal, Distribution) or marginal.batch_shape not in ((), own.batch_shape):
            raise ValueError(
                f"density[{name!r}] must be a distribution of that input's shape, not {marginal!r}."
            )
    return ByName(density)


class Weigher(driver.Sampler):
    """Draws from a proposal and sums the weights of the failures."""

    space: Space
    stream: Stream
    proposal: Proposal
    unit: Array
    """A rough pf, in which the weights are summed."""
    setup: Status
    setup_evals: Array
    scores: Scores | None = None
    patience: Any = np.inf
    """The relative variance of one sample above which a run gives up its target."""
    rival: Any = np.inf
    """A pf above which it goes on all the same, since whatever would replace it has found less."""
    least: Any = 0
    """Samples before which the COV is not believed, since a short run understates the tail of some weights."""

    def fewest(self) -> Any:
        return self.least

    def sums(self, index: Array, live: Array) -> tuple[Moments, Array | None]:
        u, log_weight = self.proposal.draw(self.space, self.stream, index)
        g = self.space.margins(u)
        weight = jnp.where(live, jnp.exp(log_weight - jnp.log(self.unit)), 0.0)
        failed, calls, terms = jnp.where(g <= 0, weight, 0.0), live.sum(), None
        if self.scores is not None:

            def at_bound(element: Array) -> Array:
                return jnp.where(live, jnp.exp(self.proposal.log_weight_without(u, element)) / self.unit, 0.0)

            terms = self.scores.moments(u, failed, self.scores.crossings(u, at_bound))
            calls *= 1 + self.scores.extra_calls
        return Moments.of(failed, jnp.where(jnp.isnan(g), weight, 0.0), calls), terms

    def cov(self, sums: tuple[Moments, Any], n: Array) -> Array:
        slow = (n >= 2**15) & (n * sums[0].cov(n) ** 2 > self.patience)
        gives_up = (self.patience == 0) | (slow & (self.unit * sums[0].first / n < self.rival))
        return sums[0].progress(n, (self.setup == Status.OK) & ~gives_up)

    def signature(self) -> Array:
        drawn = self.proposal.draw(self.space, self.stream, jnp.arange(16))[0]
        return jnp.concatenate([self.space.signature(self.stream), drawn.ravel(), self.unit[None]])


def mixture_at(centres: Array, beta: Array) -> tuple[Mixture, Array]:
    """The mixture at design points with these indices (NaN for none), and a rough pf."""
    log_shares = jnp.where(jnp.isnan(beta), -jnp.inf, special.log_ndtr(-jnp.abs(beta)))
    plain = ~(jnp.nanmin(beta) > 0)
    mixture = Mixture.around(jnp.where(plain, 0.0, centres), jnp.where(plain, 0.0, log_shares))
    return mixture, jnp.where(plain, 1.0, jnp.maximum(jnp.exp(log_shares.max()), 1e-300))


def stretch(space: Space, point: hlrf.Found) -> tuple[tuple[Array, Array] | None, int]:
    """Axes and spreads of a normal that is wider where the surface bends towards the origin, and the calls.

    There failures scatter more widely than a unit normal does, and the weights would have a heavy tail
    that a short run does not show. None where the Hessian would cost too much.
    """
    cost = hessian_cost(space)
    if not 1 < space.size <= 200 or cost > 2500:
        return None, 0
    alpha, length = hlrf.unit_normal(point.gradient)
    across = np.eye(space.size) - jnp.outer(alpha, alpha)
    bend = (
        jnp.maximum(point.beta, 0.0) / length * across @ hlrf.hessian(space.scalar_margin, point.u) @ across
    )
    values, axes = jnp.linalg.eigh(jnp.where(jnp.isfinite(bend).all(), bend, 0.0))
    return (axes, jnp.where(values < -0.05, jax.lax.rsqrt(jnp.maximum(1 + values, 0.2)), 1.0)), cost


def widened(mixture: Mixture, space: Space, found: hlrf.Found) -> tuple[Mixture, int]:
    """The mixture with its first normal stretched for the first of the points found, and the calls."""
    shape, cost = stretch(space, jax.tree.map(lambda leaf: leaf[0], found))
    return mixture if shape is None else Mixture(
        mixture.centres, mixture.shares, shape[0][None], shape[1][None]
    ), cost


@functools.partial(lean_jit, static_argnums=4)
def _prepare(
    problem: Problem, key: Array, where: tuple[Any, ...], max_steps: Any, sensitivities: bool
) -> Weigher:
    exact = Space.of(problem)
    exact.require_scalar("importance_sampling")
    at, weights, density = where
    status, n_evals, valid = Status.OK, jnp.int64(0), exact.valid
    proposal: Proposal
    if density is not None:
        own = ByName({name: exact.marginals[name] for name in density})
        proposal, unit = Given(ByName({n: q._resolved() for n, q in density.items()}), own), jnp.float64(1)
        valid &= jnp.all(jnp.array([q._valid() for q in density.values()]))
    elif isinstance(at, list):
        centres = jnp.stack([point_to_normal(exact, point) for point in at])
        proposal, unit = mixture_at(centres, jnp.maximum(jnp.linalg.norm(centres, axis=1), 1e-300))
        if weights is not None:
            proposal = Mixture(centres, weights / weights.sum())
        lost = jnp.any(jnp.array([False, *(jnp.isnan(leaf).any() for leaf in jax.tree.leaves(at))]))
        status = first_trouble((lost, Status.NO_DESIGN_POINT))
    elif at is not None:
        points, status = at.points if isinstance(at, DesignPoints) else at, at.status
        if status.code.ndim or tuple(points.alpha) != tuple(exact.marginals):
            raise ValueError("at must be one result of form or design_points, for the same random inputs.")
        points = points if points.beta.ndim else jax.tree.map(lambda leaf: leaf[None], points)
        beta = jnp.append(points.beta, jnp.nan)  # never empty
        alpha = jnp.concatenate([jax.vmap(exact.join)(points.alpha), jnp.zeros((1, exact.size))])
        proposal, unit = mixture_at(beta[:, None] * alpha, beta)
    else:
        found, distinct, status, n_evals = survey(exact.jittered(), max_steps=max_steps)
        proposal, unit = mixture_at(found.u, jnp.where(distinct, found.beta, jnp.nan))
        if not sensitivities:  # the term of moving bounds needs unit covariances
            proposal, calls = widened(proposal, exact.jittered(), found)
            n_evals += calls
    setup = first_trouble((~valid, Status.INVALID_INPUT), (True, status))
    scores = Scores.of(problem, exact) if sensitivities else None
    return Weigher(exact.for_sampling(), Stream.from_key(key), proposal, unit, setup, n_evals, scores)


@lean_jit
def finish(sampler: Weigher, sums: tuple[Moments, Any], n: Array, target: Array) -> ImportanceResult:
    """The result of a run, after probing for failures that the proposal would hardly ever draw."""
    (moments, terms), space = sums, sampler.space
    total = sampler.unit * moments.first
    far, failing = region_check.probe(space, total / n, 0.25)
    missed = jnp.any(failing & (sampler.proposal.log_weight(space, far) > jnp.log(total)))
    evals = sampler.setup_evals + region_check.count(space.size)
    fields: Any = summarise(
        moments, n, sampler.unit, target=target, setup=sampler.setup, setup_evals=evals, missed=missed
    )
    table = (
        None if sampler.scores is None else sampler.scores.from_moments(terms, n, fields["pf"], sampler.unit)
    )
    return ImportanceResult(**fields, sensitivities=table)
