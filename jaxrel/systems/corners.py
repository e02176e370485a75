"""The point nearest the origin at which several limit states fail together: often a corner, where HL-RF stalls."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.methods._search import hlrf
from jaxrel.methods._search.multistart import Multistart, is_first_copy
from jaxrel.methods.form import TOLERANCE
from jaxrel.model.space import Space
from jaxrel.model.status import Status, select_status
from jaxrel.numerics.planes import nearest_on_planes
from jaxrel.systems.components import linearise
from jaxrel.systems.structure_function import padded

_FRACTIONS = 2.0 ** -np.arange(8)
_MOST_STEPS = 60
_CLOSE = 0.02  # in standard normal space; these points are centres for sampling, which needs no more


def nearest_corner(margins: Callable[[Array], Array], start: Array) -> tuple[Array, Array, Array]:
    """The shortest u at which every margin is at most 0, whether one was found, and the calls it took.

    Each step heads for the nearest point of the tangent planes, as far as a penalty function allows.
    """

    def step(state: Any) -> Any:
        u, _, _, count = state
        values, pullback = jax.vjp(margins, u)
        slopes = jax.vmap(lambda row: pullback(row)[0])(jnp.eye(values.size))
        lengths = jnp.linalg.norm(slopes, axis=1)
        sloped = (lengths > 0) & (lengths < jnp.inf)
        lengths = jnp.where(sloped, lengths, 1e-100)
        alpha, gaps = jnp.where(sloped[:, None], -slopes / lengths[:, None], 0.0), values / lengths
        goal, pull = nearest_on_planes(jnp.where(sloped, gaps + alpha @ u, -1.0), alpha)
        move = (goal - u) / jnp.maximum(jnp.linalg.norm(goal - u) / 4, 1.0)
        penalty = 2 * jnp.minimum(pull.max(), 1e3) + 1

        def merit(point: Array, values: Array) -> Array:
            return 0.5 * point @ point + penalty * jnp.sum(
                jnp.where(sloped, jnp.maximum(values / lengths, 0.0), 0.0)
            )

        trials = u + _FRACTIONS[:, None] * move
        merits = jnp.nan_to_num(jax.vmap(lambda point: merit(point, margins(point)))(trials), nan=jnp.inf)
        going = (
            (merits.min() < merit(u, values)) & (jnp.linalg.norm(move) > 0.1 * _CLOSE) & (count < _MOST_STEPS)
        )
        going &= u @ u < 40**2
        return jnp.where(going, trials[jnp.argmin(merits)], u), jnp.all(gaps <= _CLOSE), going, count + 1

    first = start + hlrf.nudge(start.size), jnp.array(False), jnp.array(True), jnp.int64(0)
    u, found, _, count = lax.while_loop(lambda state: state[2], step, first)
    return u, found, count * (1 + _FRACTIONS.size)


def system_design_points(space: Space, max_steps: Any) -> Multistart:
    """Centres for the samplers: the likeliest point of each cut set of a system, nearest first.

    A search on the system's own margin would find few of many branches, and stall at every corner.
    """
    space = lax.stop_gradient(space)
    system: Any = space.g.function
    origin, leaves = jnp.zeros(space.size), system.leaves()
    cuts = system.cuts([leaf.count(space.from_normal(origin)) for leaf in leaves])
    if cuts is None:
        # A few centres cannot stand for so many regions, and would give too low a pf without a sign of it.
        none = jnp.zeros(1, jnp.int32)
        nowhere = hlrf.Found(origin[None], 0.0 * none, 1 + origin[None], 0.0 * none, none, none, none, none)
        return Multistart(nowhere, none > 0, Status.SEVERAL_REGIONS, jnp.int64(0))
    sets, planes = padded(cuts), linearise(space, leaves, None, max_steps, TOLERANCE)
    n_evals, trouble = planes.n_evals.sum(), Status.OK

    def margins(u: Array) -> Array:
        return system.margins(space.from_normal(u))

    if sets.shape[1] == 1:
        own = jax.tree.map(lambda leaf: leaf[sets[:, 0]], planes)
        usable, trouble = jnp.isfinite(own.beta), own.trouble()
        points = jnp.where(usable, own.beta, 0.0)[:, None] * own.alpha
    else:

        def corner(members: Array) -> tuple[Array, Array, Array]:
            beta = jnp.where(jnp.isfinite(planes.beta), planes.beta, -1.0)[members]
            start = nearest_on_planes(beta, planes.alpha[members])[0]
            return nearest_corner(
                lambda u: margins(u)[members], start / jnp.maximum(jnp.linalg.norm(start) / 10, 1.0)
            )

        points, usable, calls = lax.map(corner, sets)
        n_evals += calls.sum()

    # If the origin fails, there is one point: the nearest way out of the cut set that it lies deepest in.
    indices = jnp.where(jnp.isnan(planes.beta), jnp.inf, planes.beta)[sets]
    deepest = jnp.argmin(indices.max(axis=1))
    member = jnp.asarray(sets)[deepest, jnp.argmax(indices[deepest])]
    inside = planes.beta[member] <= 0
    points = jnp.where(usable[:, None], points, 0.0)
    beta = jnp.where(inside, jnp.maximum(planes.beta[member], -1e3), jnp.linalg.norm(points, axis=1))
    alpha = jnp.where(inside, planes.alpha[member], points / jnp.maximum(beta, 1e-300)[:, None])
    distinct = is_first_copy(beta[:, None] * alpha, usable | inside, 0.02)
    zero = jnp.zeros(len(points), jnp.int32)
    found = hlrf.Found(beta[:, None] * alpha, beta, -alpha, 0.0 * beta, zero, zero, zero, zero)
    order = jnp.argsort(jnp.where(distinct, beta, jnp.inf))
    status = select_status(
        (~space.valid, Status.INVALID_INPUT),
        (trouble != Status.OK, trouble),
        (~distinct.any(), Status.NO_DESIGN_POINT),
    )
    return Multistart(jax.tree.map(lambda leaf: leaf[order], found), distinct[order], status, n_evals)
