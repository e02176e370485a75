"""A batched multi-start search for all design points."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.methods._search import hlrf
from jaxrel.methods._search.gradient_check import secant_point
from jaxrel.methods.form import MAX_STEPS, TOLERANCE, FormResult, calls, describe, read_steps
from jaxrel.model.problem import Problem, check_problem
from jaxrel.model.result import Result, show, warn_unless_ok
from jaxrel.model.space import Space
from jaxrel.model.status import Status, first_trouble
from jaxrel.model.values import as_count
from jaxrel.numerics import special
from jaxrel.numerics.tracing import is_traced, lean_jit

STARTS = 24
_CHECKED = 3  # the nearest points, whose gradients are checked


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
    """
    check_problem(problem)
    result = _search(problem, as_count(starts, "starts", least=2), read_steps(max_steps))
    if not is_traced():
        found = jax.tree.map(lambda leaf: np.asarray(leaf)[: int(result.count)], result.points)
        result = eqx.tree_at(lambda r: r.points, result, found)
    return warn_unless_ok(result)


class Survey(NamedTuple):
    """Searches sorted so that the distinct design points come first, nearest first."""

    found: hlrf.Found
    distinct: Array
    status: Status
    n_evals: Array


def is_first_copy(points: Array, candidate: Array, tolerance: Any) -> Array:
    """Which candidate rows have no earlier candidate within `tolerance`."""
    points = jnp.where(candidate[:, None], points, 0.0)
    squares = jnp.sum(points**2, axis=1)
    close = squares[:, None] + squares - 2 * points @ points.T < tolerance**2
    return candidate & ~jnp.any(jnp.tril(close & candidate, -1), axis=1)


def survey(space: Space, starts: int = STARTS, max_steps: Any = MAX_STEPS, *, rough: bool = True) -> Survey:
    """Search a scalar limit state from many starts at once. A system of limit states knows its own points.

    If the gradient proves false, that is the status; or, if `rough` points will do, as for a sampler's centres,
    two are added that come from values of g.
    """
    if hasattr(space.g.function, "_survey"):
        return space.g.function._survey(space, max_steps)
    margin = space.scalar_margin

    # Of many directions, start in those where g has moved furthest towards the other side.
    rays = hlrf.directions(space.size, max(2 * starts, min(4 * space.size, 512)))
    around = np.concatenate([np.zeros((1, space.size)), 4.0 * rays])
    values = jax.vmap(margin)(jnp.asarray(around))
    side = jnp.where(values[0] < 0, -1.0, 1.0)
    if len(rays) > starts and space.size > 2:
        chosen = 1 + jnp.argsort(jnp.nan_to_num(side * values[1:], nan=jnp.inf))[:starts]
        first = jnp.asarray(around)[jnp.concatenate([jnp.zeros(1, int), chosen])]
    else:
        first = jnp.asarray(np.concatenate([around[:1], 4.0 * hlrf.directions(space.size, starts)]))
    found = jax.vmap(lambda u: hlrf.descend(margin, u, max_steps, TOLERANCE))(first + hlrf.nudge(space.size))

    # A point whose normal faces the origin lies on the far side of a region; and g must change sign there.
    beyond = jax.vmap(margin)(found.u + 1e-3 * side * jax.vmap(lambda one: one.alpha)(found))
    good = (found.code == Status.OK.code) & (side * found.beta > -1e-6) & ~(side * beyond > 0)
    distance = jnp.where(good, jnp.abs(found.beta), jnp.inf)
    nearest = distance.min()
    # A search that stalled on the surface, nearer than any that converged, has met a corner.
    reach = jnp.sqrt(jnp.sum(found.u**2, axis=1))
    cornered = (found.code != Status.OK.code) & (jnp.abs(found.offset) < 1e-2) & (reach < nearest - 0.1)
    status = first_trouble(
        (~space.valid, Status.INVALID_INPUT),
        (~good.any() & (found.code[0] != Status.OK.code), Status(found.code[0])),
        (~good.any(), Status.WRONG_DESIGN_POINT),
        (cornered.any(), Status.NOT_CONVERGED),
    )
    distinct = is_first_copy(found.u, good, 0.02)
    order = jnp.argsort(jnp.where(distinct, distance, jnp.inf))
    n_evals = calls(space, found).sum() + len(around) + len(first)
    found, distinct = jax.tree.map(lambda leaf: leaf[order], (found, distinct))
    return _checked(space, Survey(found, distinct, status, n_evals), rough)


def _checked(space: Space, result: Survey, rough: bool) -> Survey:
    """The survey after a check of the gradient at its nearest points."""
    found, distinct, status, n_evals = result
    margin, lower = space.scalar_margin, space.whole_cholesky

    nearest, asked = jax.tree.map(lambda leaf: leaf[:_CHECKED], (found, distinct))
    asked |= hlrf.stalled(nearest) & ~distinct.any()
    checks = jax.vmap(lambda one, asked: hlrf.check_found(margin, one, asked, TOLERANCE, lower))(
        nearest, asked
    )
    # That something is nearer says nothing against any point but the first.
    false = checks.false | (checks.nearer & (np.arange(_CHECKED) == 0))
    n_evals += checks.n_values.sum()
    mended = false.any() & rough & (status == Status.OK) & (found.beta[0] > 0)
    harmless = rough & (status == Status.OK)  # mended; or the origin fails, and no centre is used
    status = first_trouble((false.any() & ~harmless & space.valid, Status.FALSE_GRADIENT), (True, status))
    if not rough:
        return Survey(found, distinct, status, n_evals)

    witness = checks.witness[jnp.argmax(false)]
    centre, cost = secant_point(margin, witness, mended)
    u = jnp.stack([centre, witness])
    added = found._replace(
        u=found.u.at[-2:].set(u),
        beta=found.beta.at[-2:].set(jnp.linalg.norm(u, axis=1)),
        gradient=found.gradient.at[-2:].set(-u),
    )
    used = distinct.at[-2:].set(True)
    order = jnp.argsort(jnp.where(used, added.beta, jnp.inf))
    found, distinct = jax.tree.map(
        lambda new, old: jnp.where(mended, new[order], old), (added, used), (found, distinct)
    )
    return Survey(found, distinct, status, n_evals + cost)


@functools.partial(lean_jit, static_argnums=1)
def _search(problem: Problem, starts: int, max_steps: Any) -> DesignPoints:
    space = Space.of(problem)
    space.require_scalar("design_points")
    found, distinct, status, n_evals = survey(space, starts, max_steps, rough=False)
    found = found._replace(code=jnp.where(distinct, found.code, Status.NO_DESIGN_POINT.code))
    # The planes bound the region that holds the origin, whether that is the safe one or not.
    stay = jnp.sum(jnp.where(distinct, special.log_ndtr(jnp.abs(found.beta)), 0.0))
    pf = jnp.where(
        status == Status.OK, jnp.where(found.beta[0] < 0, jnp.exp(stay), -jnp.expm1(stay)), jnp.nan
    )
    points = jax.vmap(functools.partial(describe, space))(found)
    beta = jnp.where((distinct.sum() == 1) & (status == Status.OK), found.beta[0], -special.ndtri(pf))
    return DesignPoints(pf, beta, n_evals, status, distinct.sum(), points)
