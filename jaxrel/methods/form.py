"""The first-order reliability method."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxrel.methods._route import method
from jaxrel.methods._search import hlrf
from jaxrel.model import margins
from jaxrel.model.interfaces import Composite
from jaxrel.model.problem import Problem, check_problem
from jaxrel.model.result import ByName, Result, show, warn_unless_ok
from jaxrel.model.space import Space
from jaxrel.model.status import Status
from jaxrel.model.values import as_count, as_fraction, as_numbers
from jaxrel.numerics import special
from jaxrel.numerics.host import (
    control,
    interpreted,
    stage,
    xp,
)

MAX_STEPS = 100
TOLERANCE = 1e-6
_SEARCH_SECONDS = 0.02  # about what one search takes on the host


class FormResult(Result):
    """`beta` is negative if the origin fails. Unless `ok`, the numbers are NaN."""

    design_point: ByName
    """The most likely failure point, with the fixed inputs too, so that g can be called on it."""
    alpha: ByName
    """The unit normal in standard normal space, towards failure: positive for loads."""
    importance: ByName
    """Each random input's share, summing to 1. With correlation it does not depend on their order."""
    n_steps: Array

    _title = "FORM"

    def _lines(self) -> Iterator[tuple[str, str]]:
        yield from super()._lines()
        if np.ndim(self.beta) == 0 and self.ok:
            ranked = sorted(self.importance, key=lambda name: -float(np.sum(self.importance[name])))
            for name in ranked[:8]:
                share = np.sum(self.importance[name])
                yield f"  {name}", f"{share:6.1%} of importance, at {show(self.design_point[name], '.5g')}"


def form(
    problem: Problem,
    *,
    start: Mapping[str, Any] | None = None,
    max_steps: int = MAX_STEPS,
    tolerance: float = TOLERANCE,
) -> FormResult:
    """Replace the limit state by its tangent plane at the design point (Hasofer and Lind 1974).

    It takes a few dozen calls of g, and works under jit, vmap and grad. `ok` means that the design point
    passed its check; pf = Phi(-beta) is still an approximation, and misleads on a strongly curved surface
    or with several failure regions. `estimate` does not. The gradient is checked against g, so a bisection, a
    table or a discrete input that hides a slope makes the result not ok. A vector-valued g is solved for each
    component.

    Args:
        problem: the limit state and its inputs.
        start: values of some random inputs to start from; the others start at their medians.
        max_steps: the most steps of one search.
        tolerance: on the distance to the surface and across its normal, in standard normal space.

    Returns:
        `beta`, `pf`, `n_evals` and `status`; and by input name the `design_point`, `alpha` and `importance`.

    Example:
        >>> inputs = {"R": rel.Normal(mean=10.0, std=1.2), "S": rel.Normal(mean=4.0, std=1.6)}
        >>> problem = rel.Problem(lambda x: x["R"] - x["S"], inputs)
        >>> result = rel.form(problem)
        >>> print(f"{result.beta:.3f}", result.ok)
        3.000 True
    """
    check_problem(problem)
    settings = read_steps(max_steps), as_fraction(tolerance, "tolerance")
    solve = problem.g._form if isinstance(problem.g, Composite) else _solve
    return warn_unless_ok(solve(problem, read_point(problem, start, "start"), *settings))


def read_steps(max_steps: Any) -> np.int32:
    return np.int32(min(as_count(max_steps, "max_steps"), 2**30))


def read_point(problem: Problem, point: Mapping[str, Any] | None, what: str) -> dict[str, Any] | None:
    if point is None:
        return None
    if not isinstance(point, Mapping):
        raise ValueError(f"{what} must be a dict of values by input name, not {point!r}.")
    for name in point:
        if name not in problem.inputs:
            raise ValueError(
                f"{what} names {name!r}, which is not among the inputs: {', '.join(problem.inputs)}."
            )
    return {name: as_numbers(value, f"{what}[{name!r}]") for name, value in point.items()}


def point_to_normal(space: Space, point: Mapping[str, Any] | None) -> Array:
    """The u of a partial point, with the inputs that it leaves out at their medians."""
    return _completed(space, point) if point else xp.zeros(space.size)


@interpreted
def _completed(space: Space, point: Mapping[str, Any]) -> Array:
    x = space.from_normal(xp.zeros(space.size))
    for name in space.marginals.keys() & point.keys():
        if np.ndim(point[name]) and np.shape(point[name]) != x[name].shape:
            raise ValueError(f"The point's {name!r} has shape {np.shape(point[name])}, not {x[name].shape}.")
        x[name] = xp.broadcast_to(point[name], x[name].shape)
    return xp.clip(xp.nan_to_num(space.to_normal(x)), -30.0, 30.0)


def _host_seconds(space: Space, *settings: Any) -> float:
    """The host searches for the components of g one after the other."""
    return math.prod(space.output_shape) * _SEARCH_SECONDS


def _component(space: Space, index: Array, u: Array) -> Array:
    margin = space.margin(u).ravel()
    return xp.where(xp.arange(margin.size) == index, margin, 0.0).sum()


@method(compile_seconds=2.0, host_seconds=_host_seconds)
@stage
def _solve(problem: Problem, start: Mapping[str, Any] | None, max_steps: Any, tolerance: Any) -> FormResult:
    space = Space.of(problem)
    first = point_to_normal(space, start) + hlrf.nudge(space.size)
    shape = space.output_shape

    def solved(margin: margins.Margin) -> FormResult:
        return describe(space, hlrf.solve(margin, first, max_steps, tolerance, space.whole_cholesky))

    if not shape:
        return solved(space)
    results = control.vmap_rows(lambda i: solved(Partial(_component, space, i)), xp.arange(math.prod(shape)))
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), results)


def calls(space: Space, found: hlrf.Found) -> Array:
    return found.n_gradients.astype(xp.int64) * space.g.gradient_cost(space.size) + found.n_values


def hessian_cost(space: Space) -> int:
    return max(space.g.gradient_cost(space.size) ** 2, space.size)


@interpreted
def describe(space: Space, found: hlrf.Found) -> FormResult:
    """The result of one search, by input name."""
    status = Status(xp.where(space.valid, found.code, Status.INVALID_INPUT.code))
    known = xp.where(status == Status.OK, 1.0, xp.nan)
    beta, alpha = known * found.beta, known * found.alpha
    # The importance vector of Der Kiureghian (2005): the gradient in the correlated normals, normalised.
    shares = jax.tree.map(xp.square, space.to_correlated_gradient(alpha))
    total = sum(share.sum() for share in shares.values())
    point = jax.tree.map(lambda x: known * x, space.physical(space.split(found.u)))
    return FormResult(
        pf=special.ndtr(-beta),
        beta=beta,
        n_evals=calls(space, found),
        status=status,
        design_point=space.complete(point),
        alpha=space.split(alpha),
        importance=jax.tree.map(lambda share: share / total, shares),
        n_steps=found.n_steps,
    )
