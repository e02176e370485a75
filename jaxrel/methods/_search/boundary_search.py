"""Moving failures towards the origin without ever leaving the failure domain.

A search for a design point steps outside the domain, where another branch of g may take over and lead it
away. This one cannot lose its region, and ends at corners too. It is rough, and serves to centre a density.
Points are columns.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxrel.methods._mcmc.kernels import Margins
from jaxrel.methods._search import hlrf
from jaxrel.numerics.host import arrays, control, xp
from jaxrel.numerics.planes import nearest_on_planes
from jaxrel.numerics.random import Stream

Linearise = Callable[[Array], tuple[Array, Array]]
"""The values and the gradients of g at points."""

# A shrinking multiplies a random share of the inputs by a factor, and is kept if the point still fails.
_SHRINKINGS = 160
_ERASURES = 32  # the first of those, whose factor is 0
_ERASED_SHARES = np.array([0.5, 0.25, 0.12, 0.25])  # in turn
_SHRUNK_SHARE = 0.12
_FACTORS = np.array([0.0, 0.5, 0.75, 0.6, 0.9])  # in turn

_PLANES = 12
_BISECTIONS = 7  # of the step towards the planes' nearest point
_INSIDE = 0.03  # how far within its planes a step aims


def calls(gradient_cost: int) -> int:
    """Of g, for each point that `towards_origin` moves."""
    return _SHRINKINGS + _PLANES * (_BISECTIONS + gradient_cost)


def last_failure(margins: Margins, start: Array, goal: Array, steps: np.ndarray) -> Array:
    """Bisect from each failing start towards its goal. Take each step, a share of the way, that ends in failure."""

    def step(turn: Array, share: Array) -> Array:
        trial = xp.minimum(share + xp.asarray(steps)[turn], 1.0)
        return xp.where(margins(start + trial * (goal - start)) <= 0, trial, share)

    return start + control.fori_loop(0, len(steps), step, xp.zeros(start.shape[1])) * (goal - start)


class _Planes(NamedTuple):
    """The best failures so far, and for each the tangent planes alpha u >= beta that it has met."""

    u: Array
    beta: Array
    alpha: Array


def towards_origin(margins: Margins, linearise: Linearise | None, starts: Array, streams: Stream) -> Array:
    """For each start, which must fail, a failure near the likeliest point of its region.

    Args:
        linearise: None if g has no gradient.
        streams: one for each start.
    """
    dimension, count = starts.shape

    def shrink(turn: Array, u: Array) -> Array:
        """Needs no gradient. It clears the inputs that play no part, and then draws the others in to their limits."""
        erasing = turn < _ERASURES
        share = xp.where(erasing, xp.asarray(_ERASED_SHARES)[turn % _ERASED_SHARES.size], _SHRUNK_SHARE)
        factor = xp.where(erasing, 0.0, xp.asarray(_FACTORS)[turn % _FACTORS.size])
        trial = xp.where(streams.fold(turn).uniform(np.arange(dimension)[:, None]) < share, factor * u, u)
        return xp.where(margins(trial) <= 0, trial, u)

    def cut(turn: Array, old: _Planes) -> _Planes:
        """Head for the nearest point within the tangent planes met so far, and add the one that stops the step."""
        goal = nearest_on_planes(old.beta, old.alpha)[0]
        moved = last_failure(margins, old.u, goal, 0.5 ** np.arange(_BISECTIONS))
        u = xp.where(xp.sum(moved**2, axis=0) < xp.sum(old.u**2, axis=0), moved, old.u)
        if linearise is None:
            return old._replace(u=u)
        value, gradient = linearise(moved)
        normal, length = hlrf.unit_normal(gradient)
        reach = xp.sum(normal * moved, axis=0) + value / length + _INSIDE
        known = xp.isfinite(reach)
        beta, alpha = xp.where(known, reach, -1.0), xp.where(known, normal, 0.0)
        return _Planes(u, arrays.put(old.beta, turn, beta), arrays.put(old.alpha, turn, alpha))

    shrunk = control.fori_loop(0, _SHRINKINGS, shrink, starts)
    start = _Planes(shrunk, xp.full((_PLANES, count), -1.0), xp.zeros((_PLANES, dimension, count)))
    return control.fori_loop(0, _PLANES, cut, start).u
