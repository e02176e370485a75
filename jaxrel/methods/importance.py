"""Importance sampling."""

import functools
import math
import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxrel.methods._route import method
from jaxrel.methods._sampling import single_importance
from jaxrel.methods._sampling.at_design_points import mixture_at, widened
from jaxrel.methods._sampling.budget import read_budget
from jaxrel.methods._sampling.importance_sampler import ImportanceResult, ImportanceSampler, finish
from jaxrel.methods._sampling.proposals import Given, Mixture, Proposal
from jaxrel.methods._sampling.sensitivity import Scores
from jaxrel.methods._sampling.single_sampler import read_precision
from jaxrel.methods._search.multistart import multistart
from jaxrel.methods.design_points import DesignPoints
from jaxrel.methods.form import MAX_STEPS, FormResult, point_to_normal, read_point, read_steps
from jaxrel.model.distributions import Distribution
from jaxrel.model.problem import Problem, check_problem
from jaxrel.model.result import ByName, warn_unless_ok
from jaxrel.model.space import Space
from jaxrel.model.status import Status, select_status
from jaxrel.model.values import as_numbers
from jaxrel.numerics import driver
from jaxrel.numerics.host import (
    interpreted,
    stage,
    xp,
)
from jaxrel.numerics.host.context import leaving_host
from jaxrel.numerics.progress import Progress
from jaxrel.numerics.random import Stream, check_key
from jaxrel.numerics.tracing import has_tracers

Point = Mapping[str, Any]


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
    precision: str = "double",
    progress: bool | Progress = False,
    checkpoint: str | os.PathLike[str] | None = None,
) -> ImportanceResult:
    """Sample where failure is likely, and weight the samples back.

    By default it searches for all design points and samples a mixture of normals there; if the
    origin fails, it samples plainly. A few thousand samples then give 3 % at any pf. It misleads where
    much of pf lies far from every centre, as on a strongly concave surface in many dimensions.

    Args:
        problem: the limit state and its inputs.
        key: a JAX key, such as `jax.random.key(0)`. The same key gives the same samples.
        n: the number of samples. With `target_cov`, the upper limit (10^7 by default).
        target_cov: stop once the COV of pf is this small.
        at: the centres: a result of `form` or `design_points`, a dict of input values, or a list of dicts.
        weights: the centres' shares. By default they follow Phi(-beta) at each.
        density: in place of centres, distributions to draw some inputs from, independently. They must
            cover the whole failure domain.
        max_steps: of each search for a design point.
        sensitivities: also estimate the derivative of pf in each distribution parameter.
        precision: "single" draws and evaluates the samples in float32, which is quicker in a long run. A few
            thousand are checked in float64, and the result is not ok if rounding matters.
        progress: True prints to standard error. A function is called with (done, total).
        checkpoint: a file that is saved every few seconds, and resumed from if it exists.

    Returns:
        `pf`, its `cov` and 95 % `interval`, `n_evals` and `status`; and the `effective_samples` among the failures.

    Example:
        >>> inputs = {"R": rel.Normal(mean=10.0, std=1.2), "S": rel.Normal(mean=4.0, std=1.6)}
        >>> problem = rel.Problem(lambda x: x["R"] - x["S"], inputs)
        >>> result = rel.importance_sampling(problem, key=jax.random.key(0), target_cov=0.02)
        >>> print(f"{result.pf:.0e}", result.ok)
        1e-03 True
    """
    check_problem(problem)
    check_key(key)
    single = read_precision(precision, sensitivities=sensitivities)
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
    where = _Where(centres, weights, _read_density(problem, density))
    if single:
        return warn_unless_ok(_sample_in_single(problem, key, where, read_steps(max_steps), budget=budget))
    return warn_unless_ok(
        _sample(problem, key, where, read_steps(max_steps), bool(sensitivities), budget=budget)
    )


class _Where(NamedTuple):
    """What the user has said of the density."""

    at: Any
    weights: Any
    density: ByName | None


@interpreted
def _resolved(density: ByName) -> tuple[ByName, Array]:
    """The distributions in their native parameters, and whether those are valid."""
    valid = xp.all(xp.array([marginal._valid() for marginal in density.values()]))
    return ByName({name: marginal._resolved() for name, marginal in density.items()}), valid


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


@method(compile_seconds=6.0)
def _sample(
    problem: Problem, key: Array, where: _Where, max_steps: Any, sensitivities: bool, *, budget: driver.Budget
) -> ImportanceResult:
    sampler = _prepare(problem, key, where, max_steps, sensitivities, True)
    if driver.checkpoint_is_of_another(sampler, budget):
        # Release 0.1.0 drew along the principal axes, as its own compiled code found them.
        with leaving_host():
            sampler = jax.device_get(_prepare(problem, key, where, max_steps, sensitivities, False))
    return finish(sampler, *driver.run(sampler, budget), budget.target_cov or np.inf)


@method(compile_seconds=9.0)
def _sample_in_single(
    problem: Problem, key: Array, where: _Where, max_steps: Any, *, budget: driver.Budget
) -> ImportanceResult:
    single_importance.require_narrowable(problem)
    sampler = single_importance.narrowed(_prepare(problem, key, where, max_steps, False, True))
    return single_importance.finish(sampler, *driver.run(sampler, budget), budget.target_cov or np.inf)


@functools.partial(stage, static_argnums=(4, 5))
def _prepare(
    problem: Problem, key: Array, where: _Where, max_steps: Any, sensitivities: bool, symmetric: bool
) -> ImportanceSampler:
    exact = Space.of(problem)
    exact.require_scalar("importance_sampling")
    at, weights, density = where
    status, n_evals, valid = Status.OK, xp.int64(0), exact.valid
    proposal: Proposal
    if density is not None:
        own = ByName({name: exact.marginals[name] for name in density})
        marginals, possible = _resolved(density)
        proposal, unit, valid = Given(marginals, own), xp.float64(1), valid & possible
    elif isinstance(at, list):
        centres = xp.stack([point_to_normal(exact, point) for point in at])
        proposal, unit = mixture_at(centres, xp.maximum(xp.linalg.norm(centres, axis=1), 1e-300))
        if weights is not None:
            proposal = Mixture(centres, weights / weights.sum())
        lost = xp.any(xp.array([False, *(xp.isnan(leaf).any() for leaf in jax.tree.leaves(at))]))
        status = select_status((lost, Status.NO_DESIGN_POINT))
    elif at is not None:
        points, status = at.points if isinstance(at, DesignPoints) else at, at.status
        if status.code.ndim or tuple(points.alpha) != tuple(exact.marginals):
            raise ValueError("at must be one result of form or design_points, for the same random inputs.")
        points = points if points.beta.ndim else jax.tree.map(lambda leaf: leaf[None], points)
        beta = xp.append(points.beta, xp.nan)  # never empty
        alpha = xp.concatenate(
            [
                xp.concatenate(
                    [x.reshape(len(x), math.prod(x.shape[1:])) for x in points.alpha.values()], axis=1
                ),
                xp.zeros((1, exact.size)),
            ]
        )
        proposal, unit = mixture_at(beta[:, None] * alpha, beta)
    else:
        searched = exact.jittered()
        found, distinct, status, n_evals = multistart(searched, max_steps=max_steps)
        proposal, unit = mixture_at(found.u, xp.where(distinct, found.beta, xp.nan))
        if not sensitivities:  # the term of moving bounds needs unit covariances
            proposal, calls = widened(proposal, searched, found, symmetric=symmetric)
            n_evals = n_evals + calls
    setup = select_status((~valid, Status.INVALID_INPUT), (True, status))
    scores = Scores.of(problem, exact) if sensitivities else None
    return ImportanceSampler(
        exact.for_sampling(), Stream.from_key(key), proposal, unit, setup, n_evals, scores
    )
