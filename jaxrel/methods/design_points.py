"""A batched multi-start search for all design points."""

import functools
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxrel.methods._route import method
from jaxrel.methods._search import hlrf
from jaxrel.methods._search.multistart import STARTS, multistart
from jaxrel.methods.form import MAX_STEPS, FormResult, describe, read_steps
from jaxrel.model.problem import Problem, check_problem
from jaxrel.model.result import Result, show, warn_unless_ok
from jaxrel.model.space import Space
from jaxrel.model.status import Status
from jaxrel.model.values import as_count
from jaxrel.numerics import special
from jaxrel.numerics.host import (
    interpreted,
    stage,
    xp,
)
from jaxrel.numerics.tracing import is_traced


class DesignPoints(Result):
    """`pf` combines the tangent planes of all the points as if they were independent."""

    count: Array
    points: FormResult
    """A batch, nearest first. Under jit or vmap it is padded to the number of starts with members that are not ok."""

    _title = "Design points"

    def _lines(self) -> Iterator[tuple[str, str]]:
        yield from super()._lines()
        yield "points", show(self.count, "d")
        yield "their betas", show(self.points.beta, ".4f")


def design_points(problem: Problem, *, starts: int = STARTS, max_steps: int = MAX_STEPS) -> DesignPoints:
    """Run FORM's search from the origin and from `starts` points around it, and keep the distinct answers.

    A finite search can miss a point: raise `starts` well above the number that you expect. It finds no
    point at a corner of the failure domain.

    Args:
        problem: the limit state and its inputs.
        starts: the number of searches, beside the one from the origin.
        max_steps: the most steps of one search.

    Returns:
        The `count` of design points, a batch of FORM results as `points`, and their combined `pf` and `beta`.

    Example:
        >>> inputs = {"R": rel.Normal(mean=10.0, std=1.2), "S": rel.Normal(mean=4.0, std=1.6)}
        >>> problem = rel.Problem(lambda x: x["R"] - x["S"], inputs)
        >>> result = rel.design_points(problem)
        >>> print(result.count, f"{result.points.beta[0]:.3f}")
        1 3.000
    """
    check_problem(problem)
    result = _search(problem, as_count(starts, "starts", least=2), read_steps(max_steps))
    if not is_traced():
        found = jax.tree.map(lambda leaf: np.asarray(leaf)[: int(result.count)], result.points)
        result = eqx.tree_at(lambda r: r.points, result, found)
    return warn_unless_ok(result)


@interpreted
def _describe_each(space: Space, found: hlrf.Found) -> FormResult:
    return jax.vmap(functools.partial(describe, space))(found)


@method(compile_seconds=4.0)
@functools.partial(stage, static_argnums=1)
def _search(problem: Problem, starts: int, max_steps: Any) -> DesignPoints:
    space = Space.of(problem)
    space.require_scalar("design_points")
    found, distinct, status, n_evals = multistart(space, starts, max_steps, rough=False)
    found = found._replace(code=xp.where(distinct, found.code, Status.NO_DESIGN_POINT.code))
    # The planes bound the region that holds the origin, whether that is the safe one or not.
    stay = xp.sum(xp.where(distinct, special.log_ndtr(xp.abs(found.beta)), 0.0))
    pf = xp.where(status == Status.OK, xp.where(found.beta[0] < 0, xp.exp(stay), -xp.expm1(stay)), xp.nan)
    points = _describe_each(space, found)
    beta = xp.where((distinct.sum() == 1) & (status == Status.OK), found.beta[0], -special.ndtri(pf))
    return DesignPoints(pf, beta, n_evals, status, distinct.sum(), points)
