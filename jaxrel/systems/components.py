"""FORM for each component in its own variables, mapped to the whole space (Gong 2017, chapter 2).

A design point in a component's own correlated normals fixes the other normals at their conditional means
(equation 2.18). In terms of the unit normal, that is the component's gradient times the Cholesky factor.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxrel.methods._search import hlrf, region_check
from jaxrel.model.space import Space
from jaxrel.model.status import Status
from jaxrel.systems.structure_function import Components
from jaxrel.systems.variables import own_variables

_BATCH = 2**21  # elements of the components' own matrices that are held at once


class Planes(NamedTuple):
    """The tangent planes of components, one a row."""

    beta: Array
    """Infinite for a component that is out of reach, and NaN for one whose search failed."""
    alpha: Array
    code: Array
    n_steps: Array
    n_evals: Array

    def trouble(self) -> Status:
        """The status of the first component without a plane, along the last axis, or OK."""
        codes = jnp.where(jnp.isnan(self.beta), self.code, 0)
        return Status(jnp.take_along_axis(codes, jnp.argmax(codes > 0, axis=-1)[..., None], axis=-1)[..., 0])


def _own_factors(space: Space) -> Callable[[Array], Array] | None:
    """A function that gives the Cholesky factor of the elements at some places. The place past the end is padding."""
    if space.cholesky is None:
        return None
    matrix, rows = space.cholesky @ space.cholesky.T, np.full(space.size + 1, -1)
    rows[space.correlated_places] = np.arange(len(matrix))

    def factor(places: Array) -> Array:
        own = jnp.asarray(rows)[places]
        inside = (own[:, None] >= 0) & (own >= 0)
        return jnp.linalg.cholesky(jnp.where(inside, matrix[own[:, None], own], np.eye(own.size)))

    return factor


def _search(
    margin: hlrf.Margin, start: Array, max_steps: Any, tolerance: Any, lower: Array | None
) -> hlrf.Found:
    """`hlrf.search`, which also tells a component that is out of reach: one whose g keeps its sign far around.

    That one comes back as a plane through the origin with an infinite `offset`. Marked as failed, it would
    have NaN derivatives, and spoil those of the whole system.
    """
    found = hlrf.search(margin, start, max_steps, tolerance, lower)
    safe, kept, calls = region_check.keeps_sign(
        margin, start.size, found.code == Status.NO_DESIGN_POINT.code, 12.0
    )
    side = jnp.where(safe, 1.0, -1.0)
    unreached = kept & ~(side * margin(jnp.clip(found.u, -30, 30)) < 0)
    found = found._replace(n_values=found.n_values + calls + 1, offset=jnp.zeros(()))
    stand_in = found._replace(
        u=0 * start, beta=jnp.zeros(()), gradient=1 + 0 * start, offset=side * jnp.inf, code=Status.OK.code
    )
    return jax.tree.map(lambda a, b: jnp.where(unreached, a, b), stand_in, found)


def linearise(
    space: Space, leaves: Sequence[Components], start: Array | None, max_steps: Any, tolerance: Any
) -> Planes:
    """The planes of all the components of `leaves`, in order. `start` is a point of the whole space."""
    medians = space.from_normal(jnp.zeros(space.size))
    factor = _own_factors(space)
    begin = None if start is None else jnp.append(space.join(space.correlate(space.split(start))), 0.0)

    def solve(margin: Callable[[Any, Array], Array], cost: Any, number: Any, places: Any) -> Planes:
        lower = None if factor is None else factor(places)

        def in_own_space(u: Array) -> Array:
            return margin(number, u if lower is None else lower @ u)

        first = jnp.zeros(places.size) if begin is None else begin[places]
        if lower is not None and begin is not None:
            first = solve_triangular(lower, first, lower=True)
        found = hlrf.solve(
            in_own_space, first + hlrf.nudge(places.size), max_steps, tolerance, lower, solver=_search
        )
        unreached, usable = jnp.isinf(found.offset), found.code == Status.OK.code
        slope = found.alpha if lower is None else solve_triangular(lower, found.alpha, lower=True, trans=1)
        return Planes(
            jnp.where(unreached, found.offset, jnp.where(usable, found.beta, jnp.nan)),
            jnp.where(usable & ~unreached, slope, 0.0),
            jnp.where(unreached, Status.NO_DESIGN_POINT.code, found.code),
            found.n_steps,
            found.n_gradients.astype(jnp.int64) * cost + found.n_values,
        )

    owns = [own_variables(space, leaf, medians) for leaf in leaves]
    starts = np.cumsum([0, *(len(own.places) for own in owns)])
    # A function with many components is one batch. Lone components share one compiled search, and take turns.
    lone = [i for i, own in enumerate(owns) if len(own.places) == 1]
    groups = [[i] for i in range(len(owns)) if i not in lone] + [lone] * bool(lone)
    results = []
    for group in groups:
        width = max(1, *(owns[i].places.shape[1] for i in group))
        places = np.concatenate(
            [
                np.pad(
                    owns[i].places, ((0, 0), (0, width - owns[i].places.shape[1])), constant_values=space.size
                )
                for i in group
            ]
        )
        margin, batch = owns[group[0]].margin, max(_BATCH // (width * max(width, 64)), 1)
        if len(group) > 1:
            margin = functools.partial(_take_turn, [functools.partial(owns[i].margin, 0) for i in group])
        cost = max(leaves[i].g.gradient_cost(width) for i in group)
        one = functools.partial(solve, margin, cost)
        numbers = np.arange(len(places))
        if len(group) == 1 and len(places) <= batch:
            planes = jax.vmap(one)(jnp.arange(len(places)), jnp.asarray(places))
        else:
            planes = lax.map(
                lambda task, one=one: one(*task),
                (numbers, places),
                batch_size=None if len(group) > 1 else batch,
            )
        slopes = jnp.zeros((len(places), space.size + 1)).at[numbers[:, None], places].set(planes.alpha)
        results.append(planes._replace(alpha=slopes[:, :-1]))
    order = np.argsort(
        np.concatenate([np.arange(starts[i], starts[i + 1]) for group in groups for i in group])
    )
    planes = jax.tree.map(lambda *parts: jnp.concatenate(parts)[order], *results)
    if space.cholesky is not None:
        mixed = space.correlated_places
        planes = planes._replace(alpha=planes.alpha.at[:, mixed].set(planes.alpha[:, mixed] @ space.cholesky))
    return planes._replace(
        beta=jnp.where(space.valid, planes.beta, jnp.nan),
        code=jnp.where(space.valid, planes.code, Status.INVALID_INPUT.code),
    )


def _take_turn(margins: Sequence[Callable[[Array], Array]], number: Array, z: Array) -> Array:
    return lax.switch(number, margins, z)
