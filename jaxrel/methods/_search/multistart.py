"""FORM's search from many starts at once, which finds the distinct design points of a scalar limit state."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxrel.methods._search import hlrf
from jaxrel.methods._search.gradient_check import secant_point
from jaxrel.methods.form import MAX_STEPS, TOLERANCE, calls
from jaxrel.model import margins
from jaxrel.model.interfaces import Composite
from jaxrel.model.space import Space
from jaxrel.model.status import Status, select_status
from jaxrel.numerics.host import arrays, control, interpreted, xp
from jaxrel.numerics.selection import rising_order

STARTS = 24
_START_RADIUS = 4.0  # a usual reliability index
_MOST_RAYS = 512  # directions that the starts are chosen from
_SAME_POINT = 0.02  # two searches that end closer than this have found one design point
_CHECKED = 3  # the nearest points, whose gradients are checked


class Multistart(NamedTuple):
    """Searches sorted so that the distinct design points come first, nearest first."""

    found: hlrf.Found
    distinct: Array
    status: Status
    n_evals: Array


def is_first_copy(points: Array, candidate: Array, tolerance: Any) -> Array:
    """Which candidate rows have no earlier candidate within `tolerance`."""
    points = xp.where(candidate[:, None], points, 0.0)
    squares = xp.sum(points**2, axis=1)
    close = squares[:, None] + squares - 2 * points @ points.T < tolerance**2
    return candidate & ~xp.any(xp.tril(close & candidate, -1), axis=1)


@interpreted
def _of_system(space: Space, max_steps: Any) -> Multistart:
    assert isinstance(space.g.function, Composite)
    return space.g.function._multistart(space, max_steps)


def multistart(
    space: Space, starts: int = STARTS, max_steps: Any = MAX_STEPS, *, rough: bool = True
) -> Multistart:
    """Search from the origin and from `starts` points around it. A system of limit states knows its own points.

    If the gradient proves false, that is the status; or, if `rough` points will do, as for a sampler's centres,
    two are added that come from values of g.
    """
    if isinstance(space.g.function, Composite):
        return _of_system(space, max_steps)

    # Of many directions, start in those where g has moved furthest towards the other side.
    rays = hlrf.directions(space.size, max(2 * starts, min(4 * space.size, _MOST_RAYS)))
    around = xp.asarray(np.concatenate([np.zeros((1, space.size)), _START_RADIUS * rays]))
    values = margins.values(space, around.T)
    side = xp.where(values[0] < 0, -1.0, 1.0)
    if len(rays) > starts and space.size > 2:
        chosen = 1 + rising_order(xp.where(xp.isnan(values[1:]), xp.inf, side * values[1:]))[:starts]
        first = around[xp.concatenate([xp.zeros(1, int), chosen])]
    else:
        first = xp.concatenate([around[:1], _START_RADIUS * hlrf.directions(space.size, starts)])
    found = hlrf.descend_all(space, first + hlrf.nudge(space.size), max_steps, TOLERANCE)

    # A point whose normal faces the origin lies on the far side of a region; and g must change sign there.
    beyond = margins.values(space, (found.u + 1e-3 * side * found.alpha).T)
    good = (found.code == Status.OK.code) & (side * found.beta > -1e-6) & ~(side * beyond > 0)
    distance = xp.where(good, xp.abs(found.beta), xp.inf)
    # A search that stalled on the surface, nearer than any that converged, has met a corner.
    reach = xp.sqrt(xp.sum(found.u**2, axis=1))
    cornered = (found.code != Status.OK.code) & (xp.abs(found.offset) < 1e-2) & (reach < distance.min() - 0.1)
    status = select_status(
        (~space.valid, Status.INVALID_INPUT),
        (~good.any() & (found.code[0] != Status.OK.code), Status(found.code[0])),
        (~good.any(), Status.WRONG_DESIGN_POINT),
        (cornered.any(), Status.NOT_CONVERGED),
    )
    distinct = is_first_copy(found.u, good, _SAME_POINT)
    order = rising_order(xp.where(distinct, distance, xp.inf))
    n_evals = calls(space, found).sum() + len(around) + len(first)
    return _checked(space, Multistart(arrays.take(found, order), distinct[order], status, n_evals), rough)


def _checked(space: Space, result: Multistart, rough: bool) -> Multistart:
    """The result after a check of the gradient at its nearest points."""
    found, distinct, status, n_evals = result
    nearest, lower = arrays.take(found, slice(_CHECKED)), space.whole_cholesky
    asked = distinct[:_CHECKED] | (hlrf.stalled(nearest) & ~distinct.any())
    checks = control.vmap_rows(
        lambda one, asked: hlrf.check_found(space, one, asked, TOLERANCE, lower), nearest, asked
    )
    # That something is nearer says nothing against any point but the first.
    false = checks.false | (checks.nearer & (np.arange(_CHECKED) == 0))
    n_evals = n_evals + checks.n_values.sum()
    mended = false.any() & rough & (status == Status.OK) & (found.beta[0] > 0)
    harmless = rough & (status == Status.OK)  # mended; or the origin fails, and no centre is used
    status = select_status((false.any() & ~harmless & space.valid, Status.FALSE_GRADIENT), (True, status))
    if not rough:
        return Multistart(found, distinct, status, n_evals)

    witness = checks.witness[xp.argmax(false)]
    centre, cost = secant_point(space, witness, mended)
    u, last_two = xp.stack([centre, witness]), slice(-2, None)
    added = found._replace(
        u=arrays.put(found.u, last_two, u),
        beta=arrays.put(found.beta, last_two, xp.linalg.norm(u, axis=1)),
        gradient=arrays.put(found.gradient, last_two, -u),
    )
    used = arrays.put(distinct, last_two, True)
    order = rising_order(xp.where(used, added.beta, xp.inf))
    found, distinct = arrays.select(mended, arrays.take((added, used), order), (found, distinct))
    return Multistart(found, distinct, status, n_evals + cost)
