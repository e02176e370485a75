"""The second-order reliability method."""

import functools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from jax import Array

from jaxrel.methods._route import method
from jaxrel.methods._search import hlrf, region_check
from jaxrel.methods.form import (
    MAX_STEPS,
    TOLERANCE,
    FormResult,
    describe,
    hessian_cost,
    point_to_normal,
    read_point,
    read_steps,
)
from jaxrel.model import margins
from jaxrel.model.problem import Problem, check_problem
from jaxrel.model.result import Result, show, warn_unless_ok
from jaxrel.model.space import Space
from jaxrel.model.status import Status, select_status
from jaxrel.model.values import as_fraction, check_choice
from jaxrel.numerics import special
from jaxrel.numerics.host import (
    arrays,
    control,
    stage,
    xp,
)
from jaxrel.numerics.programs import primitives

_FORMULAS = ("breitung", "hohenbichler", "tvedt")
_FLATTEST = 0.05  # least 1 + beta kappa: at 0 the surface follows the sphere, and every formula diverges
_SECOND_STEP = 0.1  # of a black box's second differences, in standard normal space
_AGREEMENT = 0.03  # of pf, between that step and twice that step


class SormResult(Result):
    """`pf` is that of the chosen formula, and `beta` its generalised index. A formula that fails gives NaN."""

    breitung: Array
    hohenbichler: Array
    tvedt: Array
    curvatures: Array
    """The principal curvatures, in rising order; positive where the failure domain is convex."""
    form: FormResult

    _title = "SORM"

    def _lines(self) -> Iterator[tuple[str, str]]:
        yield from super()._lines()
        yield "FORM", show(self.form.pf)
        for name in _FORMULAS:
            yield name.title(), show(getattr(self, name))


def sorm(
    problem: Problem,
    *,
    formula: str = "breitung",
    start: Mapping[str, Any] | None = None,
    max_steps: int = MAX_STEPS,
    tolerance: float = TOLERANCE,
) -> SormResult:
    """Correct FORM for the curvature at the design point, from the exact Hessian.

    It suits one smooth failure region, and works under jit, vmap and grad. It misses whatever the second
    derivatives do not show, and a second region unless one of a few probes meets it.

    Args:
        problem: the limit state and its inputs.
        formula: which of "breitung" (1984), "hohenbichler" (and Rackwitz 1988) and "tvedt" (1983) gives
            `pf`. All three are in the result. Breitung's is asymptotic; the others are closer at low beta.
        start: values of some random inputs to start from; the others start at their medians.
        max_steps: the most steps of one search.
        tolerance: on the distance to the surface and across its normal, in standard normal space.

    Returns:
        `pf`, `beta`, `n_evals` and `status`; each formula's pf, the `curvatures`, and the result of `form`.

    Example:
        >>> inputs = {"R": rel.Normal(mean=10.0, std=1.2), "S": rel.Normal(mean=4.0, std=1.6)}
        >>> problem = rel.Problem(lambda x: x["R"] - x["S"], inputs)
        >>> result = rel.sorm(problem)
        >>> print(f"{result.beta:.3f}", result.ok)
        3.000 True
    """
    check_problem(problem)
    check_choice(formula, "formula", _FORMULAS)
    settings = read_steps(max_steps), as_fraction(tolerance, "tolerance")
    return warn_unless_ok(_solve(problem, read_point(problem, start, "start"), *settings, formula))


def _curvatures(hessian: Array, gradient: Array) -> Array:
    """Eigenvalues of the Hessian on the tangent plane, whose basis comes from a Householder reflection."""
    alpha, length = hlrf.unit_normal(gradient)
    mirror = alpha + np.eye(alpha.size)[0] * xp.where(alpha[0] < 0, -1.0, 1.0)
    tangents = (np.eye(alpha.size) - 2 * xp.outer(mirror, mirror) / (mirror @ mirror))[:, 1:]
    return arrays.eigvalsh(tangents.T @ (hessian / length) @ tangents) if alpha.size > 1 else xp.zeros(0)


def _measured_curvatures(margin: margins.Margin, found: hlrf.Found) -> tuple[Array, Array, int]:
    """The curvatures of a black box, whether they are in doubt, and the calls.

    Differences of its differences would magnify a solver's noise a millionfold. Second differences over two long
    steps do not. Their extrapolation to a step of 0 (Richardson) is the answer, and they must nearly agree.
    """
    size = found.u.size
    rows, columns = np.triu_indices(size)
    moves = (np.eye(size)[rows] + np.eye(size)[columns]) * np.where(rows == columns, 0.5, 1.0)[:, None]
    steps = _SECOND_STEP * np.array([1.0, -1.0, 2.0, -2.0])
    points = found.u + np.vstack([np.zeros(size), *(step * moves for step in steps)])
    values = margins.values(margin, points.T)
    rises = (values[1:] - values[0]).reshape(2, 2, -1).sum(axis=1) / steps[::2, None] ** 2

    def curvatures(rise: Array) -> Array:
        along = rise[rows == columns]
        entries = xp.where(rows == columns, rise, 0.5 * (rise - along[rows] - along[columns]))
        upper = arrays.put(xp.zeros((size, size)), (rows, columns), entries)
        return _curvatures(upper + xp.triu(upper, 1).T, found.gradient)

    fine, coarse, kappa = control.vmap_rows(curvatures, xp.vstack([rises, (4 * rises[0] - rises[1]) / 3]))
    # To first order, by how much the two steps differ in the logarithm of Breitung's pf.
    doubt = 0.5 * xp.sum(found.beta * (fine - coarse) / xp.maximum(1 + found.beta * kappa, _FLATTEST))
    return kappa, ~(xp.abs(doubt) < _AGREEMENT), len(points)


def _tails(beta: Array, kappa: Array) -> Array:
    """The three formulas, for beta >= 0."""

    def product(b: Array) -> Array:
        sound = xp.all(xp.real(1 + b * kappa) > _FLATTEST)
        logs = xp.log(xp.where(sound, 1 + b * kappa, 1.0))
        return xp.where(sound, xp.real(xp.exp(-0.5 * logs.sum())), xp.nan)

    tail, hazard = special.ndtr(-beta), xp.exp(special.normal_log_pdf(beta) - special.log_ndtr(-beta))
    first = product(beta)
    further = (beta - hazard) * (first - product(beta + 1) + (beta + 1) * (first - product(beta + 1j)))
    tails = tail * xp.stack([first, product(hazard), first + further])
    return xp.where((tails >= 0) & (tails <= 1), tails, xp.nan)


@method(compile_seconds=3.0)
@functools.partial(stage, static_argnums=4)
def _solve(problem: Problem, start: Any, max_steps: Any, tolerance: Any, formula: str) -> SormResult:
    space = Space.of(problem)
    space.require_scalar("sorm")
    first = point_to_normal(space, start) + hlrf.nudge(space.size)
    found = hlrf.solve(space, first, max_steps, tolerance, space.whole_cholesky)
    form = describe(space, found)
    if "pure_callback" in primitives(margins.program(space, first)):
        kappa, noisy, cost = _measured_curvatures(space, found)
    else:
        kappa = _curvatures(margins.hessian(space, found.u), found.gradient)
        noisy, cost = xp.array(False), hessian_cost(space)
    kappa = xp.where(form.ok & ~noisy, kappa, xp.nan)
    # If the origin fails, the formulas apply to the safe domain.
    side = xp.where(found.beta < 0, -1.0, 1.0)
    tails = _tails(side * form.beta, side * kappa)
    values, chosen = xp.where(side < 0, 1 - tails, tails), _FORMULAS.index(formula)
    # A failure about as near as the design point, but off to the side or behind, belongs to another region.
    far = (form.beta + 0.3) * hlrf.directions(space.size, region_check.count(space.size))
    elsewhere = (margins.values(space, far.T) <= 0) & (far @ found.alpha < 0.2 * form.beta) & (form.beta > 1)
    status = select_status(
        (~form.ok, form.status),
        (noisy, Status.NOISY_LIMIT_STATE),
        (xp.isnan(values[chosen]), Status.CURVATURE),
        (elsewhere.any(), Status.SEVERAL_REGIONS),
    )
    underflow = tails[chosen] == 0
    beta = xp.where(underflow, form.beta, -side * special.ndtri(xp.where(underflow, 0.5, tails[chosen])))
    n_evals = form.n_evals + cost + len(far)
    return SormResult(values[chosen], beta, n_evals, status, values[0], values[1], values[2], kappa, form)
