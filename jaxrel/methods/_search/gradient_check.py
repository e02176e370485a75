"""Checking the gradient at a design point against values of G.

Autodiff gives no slope through a bisection, a look-up table, rounding, `stop_gradient` or a discrete input. A
search then converges to a point that is not the nearest. Short steps from the point show a slope that the
gradient lacks. Where G may be a staircase, probes along each input show the stairs.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxrel.model import margins
from jaxrel.model.margins import Margin
from jaxrel.numerics.host import (
    arrays,
    control,
    xp,
)
from jaxrel.numerics.programs import has_stairs
from jaxrel.numerics.vectors import Vector

# Lengths are in standard normal space, and values of G are divided by the length of its gradient.
_SHORT_STEP = 0.01  # long enough for a solver's noise, and short enough for a wavy G
_SLOPE_ERROR = 0.02  # the error that is let pass; it would move beta by 0.02 %
_VANISHING = 10.0  # by this factor, short steps outgrow a gradient that vanishes on the surface
_NO_EFFECT = 1e-3  # an input that moves G by less is not examined
_STAIR = 0.05  # the least stair, within one standard deviation, that makes the point meaningless
_TILTS = np.array([0.05, 0.1, 0.18, 0.28, 0.4, 0.55, 0.75, 1.0, 1.3])  # radians, towards an input and away
_SHIFTS = np.array([0.97, -0.97, 0.971, -0.971])  # not round, lest a pair straddle the edge of a stair
_SECANT_STEP = 0.5  # spans the stairs of most tables
_SECANT_TURNS = 12


class GradientCheck(NamedTuple):
    false: Array
    """G has a slope, or a stair close by, that the gradient does not show."""
    nearer: Array
    """`witness` lies across the surface, and nearer to the origin than the design point does."""
    witness: Array
    n_values: Array


@functools.cache
def _directions(dimension: int) -> np.ndarray:
    """Three directions in which every input moves by about one, with no pattern that a G could share."""
    rng = np.random.default_rng(2)
    return rng.uniform(0.7, 1.3, (3, dimension)) * rng.choice([-1.0, 1.0], (3, dimension))


def _astride(u: Array, alpha: Array) -> Array:
    """Points (rows) near u: first some just beyond the plane that is normal to alpha, then as many just before it."""
    moves = np.concatenate([_directions(u.size)[:2], -_directions(u.size)[:2]]) / np.sqrt(u.size)
    sides = _SLOPE_ERROR * np.repeat([1.0, -1.0], len(moves))
    moves = np.tile(moves, (2, 1))
    return u + _SHORT_STEP * (moves + xp.outer(sides - moves @ alpha, alpha))


def check_gradient(
    margin: Margin,
    point: Array,
    alpha: Array,
    length: Array,
    *,
    beta: Array,
    offset: Any = 0.0,
    asked: Array,
    gap: Any,
    lower: Array | None = None,
    separate: bool = False,
) -> GradientCheck:
    """Check the gradient, given by its unit normal and its length, at the point where a search ended.

    Args:
        beta: the index, if the point is a design point. 0 looks for nothing nearer.
        offset: G over the length, if the point is off the surface.
        asked: False to skip the check. G is then called at NaN only, which costs a black box nothing.
        gap: by how much a point must be nearer to count, which also allows for the search's tolerance.
        lower: the Cholesky factor that correlates the inputs, if any are.
        separate: the layout of `Vector`.
    """
    size = alpha.size
    u, scale = point + xp.where(asked, 0.0, xp.nan), 1 / length
    # Column i moves input i alone.
    alone = None if lower is None else arrays.invert_lower(lower)
    slopes = alpha if alone is None else alpha @ alone
    flat = slopes == 0 if alone is None else xp.abs(slopes) <= 1e-10 * xp.abs(slopes).max()

    short, far = _directions(size)[:2], xp.where(flat, _directions(size)[2] * (xp.abs(beta) + 1.5), 0.0)
    far = far if alone is None else alone @ far

    def probe(short_step: Array, far_side: Array) -> Array:
        moves = Vector.of(short_step, separate) + Vector.of(far, separate) * far_side
        return (Vector.of(u, separate) + moves).array

    rows = _SHORT_STEP * np.concatenate([short, -short, 0 * short]), np.array([0.0, 0, 0, 0, 1, -1])
    values = margins.values_at(margin, probe, rows, in_turn=separate) * scale - offset
    # The true slope lies between the two one-sided differences, whatever the curvature, and at a kink too.
    forward, backward, claimed = values[:2] / _SHORT_STEP, -values[2:4] / _SHORT_STEP, -(short @ alpha)
    error = xp.maximum(xp.minimum(forward, backward) - claimed, claimed - xp.maximum(forward, backward))
    false = xp.any(error > _SLOPE_ERROR + gap)
    # A true gradient may vanish on the surface, as that of a cube does. Then only its direction can be checked.
    vanishes = false & (offset == 0) & (xp.abs(forward).max() > _VANISHING * xp.abs(claimed).max())
    stairs = has_stairs(margins.program(margin, alpha))
    false = (false & ~vanishes) | (asked & (offset != 0) & stairs)  # a search that stalled has met a stair

    suspects = flat & xp.any(~(xp.abs(values[4:]) <= xp.maximum(_NO_EFFECT, 0.1 * gap)))
    suspects = asked & ~false & (suspects | stairs | (vanishes & (np.arange(size) == 0)))
    inside, side = xp.abs(beta) - gap, xp.where(beta < 0, -1.0, 1.0)

    def examine(state: tuple[Array, GradientCheck]) -> tuple[Array, GradientCheck]:
        """Tilt the point towards one input, on the sphere just inside it; and shift that input alone."""
        left, found = state
        i = xp.argmax(left)
        axis = (xp.arange(size) == i) * xp.where(left.any(), 1.0, xp.nan)
        likeliest = axis if lower is None else axis @ lower
        across = likeliest - alpha * (alpha @ likeliest)
        across = across * arrays.rsqrt(across @ across + 1e-12)
        tilts = np.append(_TILTS, -_TILTS)[:, None]
        arc = inside * (np.cos(tilts) * side * alpha + np.sin(tilts) * across)
        shifted = u + _SHIFTS[:, None] * (axis if alone is None else alone @ axis)
        astride = _astride(u + xp.where(vanishes, 0 * axis, xp.nan), alpha)
        values = margins.values(margin, xp.vstack([arc, shifted, astride]).T) * scale - offset
        on_arc, at_one, beyond, failing, safe = xp.split(values, len(arc) + np.array([0, 2, 4, 8]))
        tilted = vanishes & ~xp.all((failing < 0) & (safe > 0))
        depth = xp.where(xp.isnan(on_arc), xp.inf, side * on_arc)
        nearer = (inside > 0) & (depth.min() < 0)
        stair = flat[i] & xp.any((at_one == beyond) & (xp.abs(at_one) > _STAIR))
        return left & (xp.arange(size) != i) & ~nearer, GradientCheck(
            found.false | stair | tilted,
            nearer,
            xp.where(nearer, arc[xp.argmin(depth)], found.witness),
            found.n_values + len(arc) + len(shifted) + (vanishes * len(astride)).astype(xp.int32),
        )

    first = GradientCheck(false, xp.array(False), u, xp.where(asked, len(values), 0).astype(xp.int32))
    return control.while_loop(lambda state: state[0].any(), examine, (suspects, first))[1]


def secant_point(margin: Margin, start: Array, asked: Array) -> tuple[Array, Array]:
    """A rough design point from values of G alone, good enough to centre a sampler, and the calls."""
    stencil = _SECANT_STEP * np.concatenate(
        [np.zeros((1, start.size)), np.eye(start.size), -np.eye(start.size)]
    )

    def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
        u, turn = state
        here, ahead, behind = xp.split(margins.values(margin, (u + stencil).T), [1, 1 + start.size])
        unit = xp.abs(ahead - behind).sum()
        slope = (ahead - behind) / (2 * _SECANT_STEP * unit)
        goal = slope * (slope @ u - here / unit) / (slope @ slope)
        # Ever shorter steps average over the stairs.
        return xp.where(xp.isfinite(goal).all(), u + (goal - u) * 2 / (turn + 3), u), turn + 1

    u, turns = control.while_loop(lambda s: asked & (s[1] < _SECANT_TURNS), step, (start, xp.int32(0)))
    return u, turns * len(stencil)
