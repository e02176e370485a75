"""Reliability-based design: the least cost at which every limit state keeps its target index."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.methods._route import counts_calls
from jaxrel.model.compiled import Compiled
from jaxrel.model.result import show, warn_unless_ok
from jaxrel.model.status import Status, select_status
from jaxrel.model.values import as_count, as_fraction, as_numbers
from jaxrel.numerics.host import lazy_jit
from jaxrel.numerics.tracing import has_tracers
from jaxrel.optimize.indices import check_callable, indices
from jaxrel.optimize.search import Box, Goal, Optimum

_FAR = 40.0  # stands for the index of a limit state without a design point
_MOST_PENALTY = 1e9
_LONGEST_STEP = 0.25  # of the bounds' range
_NEAR_CHECK, _FAR_CHECK = 1e-3, 0.3  # steps in the unit cube, over which the slopes of the answer are checked
_SLOPE_ERROR = 0.02


class Design(Optimum):
    """`n_evals` counts calls of g, and `n_steps` the designs tried."""

    beta: Array
    """The index of each limit state; infinite where it has no design point."""
    marginal_cost: Array
    """What one more unit of each target index would cost: the Lagrange multipliers."""

    _title = "Reliability-based design"

    def _lines(self) -> Iterator[tuple[str, str]]:
        yield from super()._lines()
        yield "beta", show(self.beta, ".4f")


def reliability_design(
    cost: Callable[[Any], Any],
    problem: Callable[[Any], Any],
    lower: Any,
    upper: Any,
    *,
    target_beta: Any,
    start: Any = None,
    max_steps: int = 1000,
    tolerance: float = 1e-5,
) -> Design:
    """Minimise `cost` subject to FORM indices of at least `target_beta`.

    An augmented Lagrangian is minimised by optax's L-BFGS, with exact gradients through FORM. It works under
    jit and vmap. The optimum is a local one, and as good as FORM is there: check it with a sampler.

    Args:
        cost: a differentiable function of a design.
        problem: a function from a design to a `Problem`, whose g may be a vector, or to a list of them.
        lower, upper: numbers, arrays or dicts of them. A design has the same form.
        target_beta: one index for all limit states, or one for each.
        start: a design at which FORM converges; the middle of the bounds unless given.
        max_steps: the most designs to try.
        tolerance: on the indices, and on the relative slope of the Lagrangian.
    """
    check_callable(cost, "cost")
    check_callable(problem, "problem")
    box = Box.of(lower, upper)
    first = 0.5 * (box.lower + box.upper)
    if start is not None:
        if isinstance(start, Mapping) and set(start) == set(box.names or ()):
            start = {name: start[name] for name in box.names or ()}
        point = Box.of(start, start)
        first = point.lower
        if (point.names, point.shapes) != (box.names, box.shapes):
            raise ValueError("start must have the form of the bounds.")
        if not has_tracers((first, box)) and np.any((first < box.lower) | (first > box.upper)):
            raise ValueError(f"start must lie within the bounds, but is {show(first)}.")
    limits = np.int64(as_count(max_steps, "max_steps")), as_fraction(tolerance, "tolerance")
    target = as_numbers(target_beta, "target_beta")
    return warn_unless_ok(_solve(Goal.of(cost, None), Compiled(problem), box, first, target, limits))


class _Point(NamedTuple):
    """A design in the unit cube, with its cost and each index's shortfall, and their gradients."""

    unit: Array
    cost: Array
    cost_slope: Array
    short: Array
    short_slope: Array


class _State(NamedTuple):
    point: _Point  # the last accepted
    trial: Array
    memory: Any  # of L-BFGS
    multipliers: Array
    penalty: Array
    scale: Array  # of the cost
    error: Array  # in the constraints, when the multipliers last changed
    code: Array  # FORM's trouble at the start
    done: Array
    n_steps: Array
    n_evals: Array
    n_checks: Array  # of the slopes, once done
    false_slope: Array


def _lagrangian(point: _Point, state: _State) -> tuple[Array, Array, Array]:
    """Its value, its gradient, and the multipliers that it implies."""
    pull = jnp.maximum(state.multipliers + state.penalty * point.short, 0.0)
    value = point.cost / state.scale + jnp.sum(pull**2 - state.multipliers**2) / (2 * state.penalty)
    return value, point.cost_slope / state.scale + pull @ point.short_slope, pull


def _free(unit: Array, direction: Array) -> Array:
    """The direction without the parts that a bound blocks."""
    return jnp.where(((unit <= 0) & (direction < 0)) | ((unit >= 1) & (direction > 0)), 0.0, direction)


def _updated(state: _State, stalled: Array, tolerance: Any) -> tuple[_State, Array]:
    """New multipliers if the Lagrangian is at its minimum, as nearly as the constraints yet deserve."""
    point = state.point
    _, gradient, pull = _lagrangian(point, state)
    slope = jnp.linalg.norm(_free(point.unit, -gradient))
    slope /= jnp.maximum(jnp.linalg.norm(point.cost_slope) / state.scale, 1e-3)
    error = jnp.abs(jnp.maximum(point.short, -state.multipliers / state.penalty)).max()
    solved = stalled | (slope <= jnp.clip(0.1 * error, tolerance, 0.01))
    done = (error <= tolerance) & (slope <= jnp.where(stalled, jnp.sqrt(tolerance), tolerance))
    stiffer = solved & (stalled | (error > 0.25 * state.error))
    return state._replace(
        multipliers=jnp.where(solved, pull, state.multipliers),
        penalty=jnp.where(stiffer, 5 * state.penalty, state.penalty),
        error=jnp.where(solved, error, state.error),
        done=done,
    ), solved


def _check_point(state: _State) -> Array:
    """A design at which to check the slopes: first close by, then far along the variables that seem idle."""
    point = state.point
    inward = jnp.where(point.unit > 0.5, -1.0, 1.0) * (
        1 + 0.3 * np.sin(1.0 + 2.4 * np.arange(point.unit.size))
    )
    idle = jnp.all(point.short_slope == 0, axis=0)
    return point.unit + inward * jnp.where(state.n_checks == 0, _NEAR_CHECK, _FAR_CHECK * idle)


def _contradicts(state: _State, other: _Point) -> Array:
    """Whether the cost or a binding index at the check point belies the slopes of the answer."""
    point, move, binding = state.point, other.unit - state.point.unit, state.multipliers > 0
    change = jnp.append(other.short - point.short, (other.cost - point.cost) / state.scale)
    # The true change lies between those that the slopes at the two ends predict.
    ends = jnp.stack([jnp.vstack([p.short_slope, p.cost_slope / state.scale]) for p in (point, other)])
    slack = _SLOPE_ERROR * (jnp.abs(ends[0]) @ jnp.abs(move) + _NEAR_CHECK)
    near = (change < (ends @ move).min(axis=0) - slack) | (change > (ends @ move).max(axis=0) + slack)
    far = (change[:-1] < -_SLOPE_ERROR) & (ends[1, :-1] @ move == 0)
    return jnp.where(state.n_checks == 0, jnp.any(near & jnp.append(binding, True)), jnp.any(far & binding))


@counts_calls
@lazy_jit
def _solve(
    goal: Goal, problem: Compiled, box: Box, first: Array, target: Array, limits: tuple[Any, Any]
) -> Design:
    import optax

    max_steps, tolerance = limits
    lbfgs = optax.scale_by_lbfgs(memory_size=8)

    def measure(unit: Array) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        beta, codes, calls = indices(problem, box.design(unit))
        cost = goal.score(box.design(unit))[1]
        return (cost, beta), (cost, beta, codes, calls)

    def evaluate(unit: Array) -> tuple[_Point, Array, Array]:
        (cost_slope, beta_slope), (cost, beta, codes, calls) = jax.jacfwd(measure, has_aux=True)(unit)
        if target.shape not in ((), beta.shape):
            raise ValueError(f"target_beta has shape {target.shape}, but there are {beta.size} limit states.")
        short = target - jnp.where(jnp.isinf(beta), jnp.sign(beta) * _FAR, beta)
        point = _Point(unit, cost, cost_slope, short, jnp.where(jnp.isinf(beta)[:, None], 0.0, -beta_slope))
        code = jnp.where(jnp.isnan(beta) | (beta == -jnp.inf), codes, 0).max()
        return point, jnp.where(jnp.isfinite(cost + cost_slope.sum()), code, Status.NO_VALUE.code), calls

    def advance(old: _State) -> _State:
        """One trial: accept it and choose a new direction, or halve the step."""
        point, code, calls = evaluate(jnp.where(old.done, _check_point(old), old.trial))
        checked = old._replace(
            n_evals=old.n_evals + calls,
            n_checks=old.n_checks + 1,
            false_slope=old.false_slope | _contradicts(old, point),
        )
        fresh, step = old.n_steps == 0, old.trial - old.point.unit
        before, gradient, _ = _lagrangian(old.point, old)
        allowed = before + 1e-4 * gradient @ step + 1e-14 * jnp.abs(before)
        accept = fresh | ((code == 0) & (_lagrangian(point, old)[0] <= allowed))
        stalled = ~fresh & (jnp.abs(step).max() < 1e-12)
        point = jax.tree.map(lambda a, b: jnp.where(accept, a, b), point, old.point)
        new, solved = _updated(old._replace(point=point), stalled, tolerance)

        downhill = _free(point.unit, -_lagrangian(point, new)[1])
        curved = step @ (_lagrangian(point, old)[1] - gradient) > 0
        same_bounds = jnp.all((downhill == 0) == (_free(old.point.unit, -gradient) == 0))
        keep = ~solved & ~fresh & curved & same_bounds
        memory = jax.tree.map(lambda a, b: jnp.where(keep, a, b), old.memory, lbfgs.init(point.unit))
        direction, memory = lbfgs.update(downhill * -1, memory, point.unit)
        direction = _free(point.unit, jnp.where(downhill == 0, 0.0, -direction))
        direction = jnp.where(direction @ downhill > 0, direction, downhill)
        direction *= jnp.minimum(1.0, _LONGEST_STEP / jnp.abs(direction).max())
        onward = new._replace(
            trial=optax.projections.projection_box(point.unit + direction, 0.0, 1.0), memory=memory
        )
        shorter = old._replace(trial=old.point.unit + 0.3 * step)
        moved = jax.tree.map(lambda a, b: jnp.where(accept | stalled, a, b), onward, shorter)._replace(
            code=jnp.where(fresh, code, 0), n_steps=old.n_steps + 1, n_evals=old.n_evals + calls
        )
        return jax.tree.map(lambda a, b: jnp.where(old.done, a, b), checked, moved)

    def unfinished(state: _State) -> Array:
        searching = (state.code == 0) & (state.n_steps < max_steps) & (state.penalty < _MOST_PENALTY)
        return jnp.where(state.done, state.n_checks < 2, searching)

    width = box.upper - box.lower
    unit = jnp.clip((first - box.lower) / jnp.where(width > 0, width, 1.0), 0.0, 1.0)
    blank = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), jax.eval_shape(evaluate, unit)[0])
    # The slope at the start alone would be no measure of the cost, if it happened to be flat there.
    slopes = jax.vmap(jax.grad(lambda unit: goal.score(box.design(unit))[1]))(
        np.outer([0.2, 0.5, 0.8], np.ones(box.size))
    )
    scale = jnp.nan_to_num(jnp.linalg.norm(slopes, axis=1), posinf=0.0).mean()
    one, count = jnp.float64(1), jnp.int64(0)
    start = _State(
        blank,
        unit,
        lbfgs.init(unit),
        blank.short,
        one / 4,
        jnp.where(scale > 0, scale, 1.0),
        one * np.inf,
        jnp.int32(0),
        count > 0,
        count,
        count,
        count,
        count > 0,
    )
    end = lax.while_loop(unfinished, advance, start)
    violation = jnp.maximum(end.point.short.max(), 0.0)
    status = select_status(
        (~box.valid, Status.INVALID_INPUT),
        (end.code != 0, Status(end.code)),
        (end.false_slope, Status.FALSE_GRADIENT),
        (end.done, Status.OK),
        ((violation > tolerance) & (end.penalty >= _MOST_PENALTY), Status.NOT_FEASIBLE),
        (True, Status.SEARCH_LIMIT),
    )
    beta = jnp.where(jnp.abs(jnp.abs(target - end.point.short) - _FAR) < 1e-12, jnp.inf, 1.0) * (
        target - end.point.short
    )
    return Design(
        x=box.design(end.point.unit),
        value=end.point.cost,
        violation=jnp.where(violation <= tolerance, 0.0, violation),
        n_evals=end.n_evals,
        n_steps=end.n_steps,
        status=status,
        beta=beta,
        marginal_cost=jnp.where(end.done, end.multipliers * end.scale, jnp.nan),
    )
