"""The search for a design point: the point of G(u) = 0 nearest the origin of standard normal space.

`descend` is the local solver. `search` checks its answer by other means and restarts it if need be, and
`solve` adds implicit derivatives. All take a plain function of a flat u, so they serve any space.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxrel.methods._search.gradient_check import GradientCheck, check_gradient
from jaxrel.model import margins
from jaxrel.model.margins import Margin, hessian, value_and_gradient
from jaxrel.model.status import Status, select_status
from jaxrel.numerics.blocks import in_blocks
from jaxrel.numerics.host import (
    arrays,
    control,
    on_host,
    xp,
)
from jaxrel.numerics.tracing import hoist
from jaxrel.numerics.vectors import SHORT, Vector

_MOST_HALVINGS = 40
_ROUNDS = 4  # the first search, and restarts from what its check found


class Found(NamedTuple):
    """The end of a search. u = beta alpha if it converged, and beta is negative if the origin fails."""

    u: Array
    beta: Array
    gradient: Array
    offset: Array
    """G over the length of its gradient: about how far u is from the surface."""
    code: Array
    n_steps: Array
    n_gradients: Array
    n_values: Array

    @property
    def alpha(self) -> Array:
        """The unit normal that points into the failure domain."""
        return unit_normal(self.gradient.T)[0].T


def _normalise(gradient: Vector) -> tuple[Vector, Array]:
    # Scaled first, so that squares cannot overflow whatever the units of g.
    shrink = 1 / arrays.stop_gradient(abs(gradient).sum())
    scaled = gradient * shrink
    norm = xp.sqrt(scaled @ scaled)
    return scaled * (-1 / norm), norm / shrink


def unit_normal(gradient: Array) -> tuple[Array, Array]:
    """alpha, and the length of the gradient."""
    alpha, length = _normalise(Vector([gradient]))
    return alpha.array, length


class _State(NamedTuple):
    u: Vector  # the last accepted point, with G and its gradient there
    value: Array
    gradient: Vector
    step: Vector  # the move to try next
    penalty: Array
    bound: Array  # the merit that the trial must beat
    n_steps: Array
    n_trials: Array
    halvings: Array
    converged: Array


def _once(x: Array) -> Array:
    """x >= 0 itself. XLA repeats cheap arithmetic in each of its users, but never a square root."""
    return xp.sqrt(x * x)


def descend(margin: Margin, start: Array, max_steps: Any, tolerance: Any, separate: bool = False) -> Found:
    """HL-RF (Rackwitz and Fiessler 1978), backtracking on the merit of Zhang and Der Kiureghian (1995).

    The move along the surface is scaled by the secant rule of Barzilai and Borwein (1988), which cures
    the slow or oscillating convergence of HL-RF on curved surfaces. Each pass of the loop makes one
    trial, so a batch does not wait for the line search of one member. NaN or a flat G rejects a trial.
    `separate` is the layout of `Vector`. For several starts, use `descend_all`.
    """

    def unfinished(state: _State) -> Array:
        return ~state.converged & (state.n_steps < max_steps) & (state.halvings < _MOST_HALVINGS)

    def advance(old: _State) -> _State:
        # In a batch a finished member is still evaluated. At NaN, that costs a black box no call.
        u = old.u + old.step + xp.where(unfinished(old), 0.0, xp.nan)
        value, slopes = value_and_gradient(margin, u.array)
        gradient = Vector.of(slopes, separate)
        alpha, length = _normalise(gradient)
        along, distance = alpha @ u, value / length
        residual = u - alpha * along
        radius, across = u @ u, _once(residual @ residual)
        slack = tolerance**2 * xp.maximum(radius, 1.0)
        converged = (distance**2 <= slack) & (across <= slack)
        better = (old.n_steps < 0) | (0.5 * radius + old.penalty * xp.abs(value) < old.bound)
        accept = _once((converged | (better & xp.isfinite(distance + across))) * 1.0) > 0

        moved, old_alpha = old.step - alpha * (alpha @ old.step), _normalise(old.gradient)[0]
        squared, curving = moved @ moved, moved @ (residual - old.u + old_alpha * (old_alpha @ old.u))
        # The secant tells the curvature only if the last move ran mostly along the surface.
        trusted = (old.n_steps >= 0) & (squared > 0.05 * (old.step @ old.step))
        scale = xp.where(curving > 0.1 * squared, xp.maximum(squared / curving, 1e-3), 10.0)
        step = alpha * distance - residual * _once(xp.where(trusted, scale, 1.0))
        penalty = 2 * (xp.sqrt(xp.maximum(radius, (along + distance) ** 2)) + 0.5) / length
        merit = 0.5 * radius + penalty * xp.abs(value)
        # Near the answer a good step can raise the merit for one turn, so part of the last gain is lent to it.
        gain = 0.5 * (old.u @ old.u) + penalty * xp.abs(old.value) - merit
        bound = merit + xp.where(trusted, xp.clip(0.5 * gain, 0.0, 0.1), 0.0)

        trials = old.n_trials + 1
        new = _State(u, value, gradient, step, penalty, bound, old.n_steps + 1, trials, 0 * trials, converged)
        retry = old._replace(
            value=xp.where(old.n_steps < 0, value, old.value),
            step=old.step * 0.5,
            n_trials=trials,
            halvings=xp.where(old.n_steps < 0, _MOST_HALVINGS, old.halvings + 1),
        )
        return arrays.select(accept, new, retry)

    zero, batch = Vector.of(xp.zeros_like(start), separate), start.shape[1:]
    scalar, count = xp.zeros(batch), xp.zeros(batch, xp.int32)
    first = _State(
        u=Vector.of(start, separate),
        value=scalar,
        gradient=zero,
        step=zero,
        penalty=scalar,
        bound=scalar,
        n_steps=count - 1,
        n_trials=count,
        halvings=count,
        converged=xp.zeros(batch, bool),
    )
    end = control.while_each(unfinished, advance, first)
    alpha, length = _normalise(end.gradient)
    offset = end.value / length
    beta = alpha @ end.u + offset
    status = select_status(
        (end.converged, Status.OK),
        ((end.n_steps < 0) & xp.isnan(end.value), Status.NAN_IN_LIMIT_STATE),
        # The surface is not in sight: G is flat here, or the search has run far out after it.
        (~(xp.abs(offset) < 30) | (end.u @ end.u > 30**2), Status.NO_DESIGN_POINT),
        (end.n_steps >= max_steps, Status.STEP_LIMIT),
        (True, Status.NOT_CONVERGED),
    )
    u = xp.where(end.converged, (alpha * beta).array, end.u.array)
    return Found(
        u, beta, end.gradient.array, offset, status.code, xp.maximum(end.n_steps, 0), end.n_trials, count
    )


def descend_all(margin: Margin, starts: Array, max_steps: Any, tolerance: Any) -> Found:
    """`descend` from each row of `starts`, with one batch of calls for each step of all the searches."""
    found = descend(margin, starts.T, max_steps, tolerance)
    return found._replace(u=found.u.T, gradient=found.gradient.T)


@functools.cache
def directions(dimension: int, count: int) -> np.ndarray:
    """Up to `count` unit vectors in opposite pairs: the axes if they fit, then evenly spread or random ones."""
    if dimension == 1:
        half = np.ones((1, 1))
    elif dimension == 2:
        angles = np.pi * np.arange(count // 2) / (count // 2)
        half = np.column_stack([np.cos(angles), np.sin(angles)])
    else:
        half = np.random.default_rng(0).standard_normal((count // 2, dimension))
        if dimension <= count // 2:
            half[:dimension] = np.eye(dimension)
    half = half / np.linalg.norm(half, axis=1, keepdims=True)
    return np.concatenate([half, -half])


def nudge(dimension: int) -> np.ndarray:
    """A start just off the origin. On a line of symmetry the search could stay on a saddle, or have no gradient."""
    return 1e-2 * np.sin(1.0 + 2.4 * np.arange(dimension)) / np.sqrt(dimension)


def _least_gap(beta: Array, tolerance: Any) -> Array:
    """By how much another point must be nearer than a design point to prove it wrong."""
    return xp.maximum(1e-3, 10 * tolerance) * xp.maximum(xp.abs(beta), 1.0)


def stalled(found: Found) -> Array:
    return found.code == Status.NOT_CONVERGED.code


def check_found(
    margin: Margin, found: Found, asked: Array, tolerance: Any, lower: Array | None, separate: bool = False
) -> GradientCheck:
    """`check_gradient` at a design point; or where a search stalled, since a false gradient may be why."""
    beta, offset = xp.where(stalled(found), 0.0, found.beta), xp.where(stalled(found), found.offset, 0.0)
    settings: Any = {"asked": asked, "gap": _least_gap(beta, tolerance), "lower": lower}
    normal = unit_normal(found.gradient)
    return check_gradient(margin, found.u, *normal, beta=beta, offset=offset, separate=separate, **settings)


def search(
    margin: Margin,
    start: Array,
    max_steps: Any,
    tolerance: Any,
    lower: Array | None = None,
    separate: bool = False,
) -> Found:
    """`descend`, and a check that uses values of G alone.

    G must change sign across the point found, and keep the sign it has at the origin on the way there,
    at the opposite point, and at probes on the sphere just inside it. A probe that breaks this proves that
    a nearer point exists, and starts a new search. The probes also find a slope if G is flat at the start.
    In many dimensions samples lie far from the origin, so a few typical ones must share its sign too.
    Last, the gradient must agree with G; see `check_gradient`, which also explains `lower`.
    """
    dimension = start.size
    probes = directions(dimension, min(max(2 * dimension, 12), 64))
    typical = np.random.default_rng(1).standard_normal((4 if dimension > 8 else 0, dimension))
    sphere = np.pad(probes, ((5, len(typical)), (0, 0)))  # the first five points lie on the ray
    fixed = np.pad(typical, ((5 + len(probes), 0), (0, 0)))

    def attempt(state: tuple[Array, Found, Array, Array]) -> tuple[Array, Found, Array, Array]:
        start, earlier, turn, _ = state
        found = descend(margin, start, max_steps, tolerance, separate)
        solved = found.code == Status.OK.code
        radius, side = xp.where(solved, xp.abs(found.beta), 0.0), xp.where(found.beta < 0, -1.0, 1.0)
        gap = _least_gap(radius, tolerance)
        inside = xp.where(solved, xp.maximum(radius - gap, 0.0), 2.5 * (turn + 1))
        outward = xp.where(solved, side * found.alpha, 0.0)
        along: tuple[Any, ...] = radius + gap, 0.0, inside, 0.5 * inside, -inside
        # Sums of outer products, since XLA would not vectorise a concatenation.
        ray: Any = sum(length * row for length, row in zip(along, np.eye(len(sphere)), strict=False))

        def point(ray: Array, sphere: Array, fixed: Array) -> Array:
            pairs = (Vector.of(a, separate) * b for a, b in ((outward, ray), (sphere, inside), (fixed, 1.0)))
            return functools.reduce(Vector.__add__, pairs).array

        values = margins.values_at(margin, point, (ray, sphere, fixed), in_turn=separate)
        values, usual = xp.split(values, [len(sphere) - len(typical)])

        side = xp.where(solved, side, xp.where(values[1] < 0, -1.0, 1.0))
        depth = xp.where(xp.isnan(values), xp.inf, side * values)
        nearer = solved & (radius > gap) & (depth[1:].min() < 0)
        wrong = nearer | (solved & (side * values[0] > 0))
        bent = solved & (radius > 2) & (xp.sum(side * usual < 0) >= 3)
        best = 2 + xp.argmin(depth[2:])
        # Without an answer, go on from a probe only if it is nearer to failure than the origin is.
        lost = (found.code == Status.NO_DESIGN_POINT.code) | (found.code == Status.NAN_IN_LIMIT_STATE.code)
        check = check_found(margin, found, solved | stalled(found), tolerance, lower, separate)
        again = nearer | check.nearer | (lost & ((found.n_steps == 0) | (depth[2:].min() < 0)))
        still_false = (earlier.code == Status.FALSE_GRADIENT.code) & ~solved
        status = select_status(
            (check.false | check.nearer | still_false, Status.FALSE_GRADIENT),
            (wrong, Status.WRONG_DESIGN_POINT),
            (bent, Status.CURVATURE),
            (True, Status(found.code)),
        )
        found = found._replace(
            code=status.code,
            n_steps=found.n_steps + earlier.n_steps,
            n_gradients=found.n_gradients + earlier.n_gradients,
            n_values=earlier.n_values + len(sphere) + check.n_values,
        )
        probe = point(ray[best], xp.asarray(sphere)[best], 0 * outward)
        return (
            xp.where(check.nearer & ~nearer, check.witness, probe) + nudge(dimension),
            found,
            turn + 1,
            again,
        )

    count = xp.int32(0)
    nothing = Found(start, xp.float64(0), start, xp.float64(0), count, count, count, count)
    first = start, nothing, count, xp.array(True)
    return control.while_loop(lambda state: state[3] & (state[2] < _ROUNDS), attempt, first)[1]


def solve(
    margin: Margin,
    start: Array,
    max_steps: Any,
    tolerance: Any,
    lower: Array | None = None,
    *,
    solver: Any = search,
) -> Found:
    """`search`, or a solver with its arguments, differentiable to any order in whatever `margin` closes over.

    The derivatives come from the conditions that the answer satisfies, G(u) = 0 and u = beta alpha(u).
    That of beta needs no second derivative of G. They are NaN where the search failed.
    """
    if on_host():
        return solver(margin, start, max_steps, tolerance, lower)
    pure, constants = hoist(lambda u: margin(u), start)

    @jax.custom_jvp
    def run(constants: list[Any], settings: tuple[Any, ...]) -> Found:
        def one(constants: list[Any], settings: tuple[Any, ...], **layout: bool) -> Found:
            return solver(functools.partial(pure, constants), *settings, **layout)

        separate = settings[0].size <= SHORT and solver is search
        return in_blocks(one, functools.partial(one, separate=True) if separate else one)(constants, settings)

    @run.defjvp
    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Found, Found]:
        constants, change = primals[0], tangents[0]
        found = run(*primals)
        u, beta = found.u, found.beta
        alpha, length = unit_normal(found.gradient)
        length = xp.where(found.code == Status.OK.code, length, xp.nan)

        def gradient(constants: list[Any], u: Array) -> Array:
            return value_and_gradient(functools.partial(pure, constants), u)[1]

        d_beta = jax.jvp(lambda c: pure(c, u), (constants,), (change,))[1] / length
        d_direct = jax.jvp(lambda c: gradient(c, u), (constants,), (change,))[1]
        second = hessian(functools.partial(pure, constants), u)
        turning = beta / length * (np.eye(u.size) - xp.outer(alpha, alpha))
        inverse = xp.linalg.inv(np.eye(u.size) + turning @ second)
        d_u = inverse @ (d_beta * alpha - turning @ d_direct)
        counts = [np.zeros((), jax.dtypes.float0)] * 4
        return found, Found(d_u, d_beta, d_direct + second @ d_u, xp.zeros(()), *counts)  # type: ignore[arg-type]

    return run(constants, (start, max_steps, tolerance, lower))
