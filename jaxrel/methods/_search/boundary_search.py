"""Moving a failure towards the origin without ever leaving the failure domain.

A search for a design point steps outside the domain, where another branch of g may take over and lead it
away. This one cannot lose its region, and ends at corners too. It is rough, and serves to centre a density.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.methods._search import hlrf
from jaxrel.numerics.planes import nearest_on_planes
from jaxrel.numerics.random import Stream

_SHRINKINGS = 160
_ERASURES = 32  # the first of those, which set inputs to 0
_PLANES = 12
_HALVINGS = 7
_INSIDE = 0.03  # how far within its planes a step aims


def calls(gradient_cost: int) -> int:
    return _SHRINKINGS + _PLANES * (_HALVINGS + gradient_cost)


def approach(margin: hlrf.Margin, start: Array, stream: Stream, differentiable: bool) -> Array:
    """A failure in the region of `start`, which must fail, and near that region's likeliest point."""

    def shrink(turn: Array, u: Array) -> Array:
        """Needs no gradient. It clears the inputs that play no part, and then draws the others in to their limits."""
        erasing = turn < _ERASURES
        share = jnp.where(erasing, jnp.array([0.5, 0.25, 0.12, 0.25])[turn % 4], 0.12)
        factor = jnp.where(erasing, 0.0, jnp.array([0.0, 0.5, 0.75, 0.6, 0.9])[turn % 5])
        trial = jnp.where(stream.fold(turn).uniforms(u.shape) < share, factor * u, u)
        return jnp.where(margin(trial) <= 0, trial, u)

    def cut(turn: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Head for the nearest point within the tangent planes met so far, and add the one that stops the step."""
        u, beta, alpha = state
        moved = _furthest(margin, u, nearest_on_planes(beta, alpha)[0])
        u = jnp.where(moved @ moved < u @ u, moved, u)
        if not differentiable:
            return u, beta, alpha
        value, gradient = hlrf.value_and_gradient(margin, moved)
        normal, length = hlrf.unit_normal(gradient)
        reach = normal @ moved + value / length + _INSIDE
        known = jnp.isfinite(reach)
        return (
            u,
            beta.at[turn].set(jnp.where(known, reach, -1.0)),
            alpha.at[turn].set(jnp.where(known, normal, 0.0)),
        )

    no_planes = jnp.full(_PLANES, -1.0), jnp.zeros((_PLANES, start.size))
    return lax.fori_loop(0, _PLANES, cut, (lax.fori_loop(0, _SHRINKINGS, shrink, start), *no_planes))[0]


def _furthest(margin: Callable[[Array], Array], u: Array, goal: Array) -> Array:
    """The goal if it fails, or else a failure near the surface on the way there."""

    def halve(turn: Array, share: Array) -> Array:
        trial = jnp.minimum(share + jnp.asarray(0.5 ** np.arange(_HALVINGS))[turn], 1.0)
        return jnp.where(margin(u + trial * (goal - u)) <= 0, trial, share)

    return u + lax.fori_loop(0, _HALVINGS, halve, jnp.float64(0)) * (goal - u)
