"""Goal attainment (Gembicki and Haimes 1975), by SLSQP on gradients from autodiff."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.model.compiled import Compiled
from jaxrel.model.result import warn_unless_ok
from jaxrel.model.values import as_count, as_numbers
from jaxrel.numerics.tracing import is_traced, lean_jit
from jaxrel.optimize.search import Box, Optimum, verdict

_INSIDE = 1e-7  # in widths of the box: how far within the constraints SLSQP aims, so that it ends feasible


class Aims(eqx.Module):
    """Several objectives with their constraints, from one function of a design that returns both."""

    function: Compiled
    box: Box

    @classmethod
    def of(cls, f: Callable[[Any], Any], constraints: Callable[[Any], Any] | None, box: Box) -> "Aims":
        if not callable(f) or not (constraints is None or callable(constraints)):
            raise ValueError(
                "The objectives, and constraints if given, must each be one function of a design."
            )
        return cls(Compiled(_Pair(Compiled(f), None if constraints is None else Compiled(constraints))), box)

    def at(self, unit: Array) -> tuple[Array, Array]:
        return self.function(self.box.design(unit))


def flat_values(values: Any, what: str) -> Array:
    """A number, an array or a list of them, as one vector."""
    parts = [jnp.ravel(jnp.asarray(x)) for x in (values if isinstance(values, list | tuple) else [values])]
    if any(part.dtype == bool for part in parts):
        raise ValueError(f"{what} must return numbers, not truth values.")
    return jnp.concatenate([jnp.zeros(0), *parts])


class _Pair(eqx.Module):
    objectives: Compiled
    constraints: Compiled | None

    def __call__(self, x: Any) -> tuple[Array, Array]:
        limits = [] if self.constraints is None else self.constraints(x)
        return flat_values(self.objectives(x), "The objectives"), flat_values(limits, "constraints")


@lean_jit
def _linearise(aims: Aims, unit: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    return jax.jacfwd(lambda unit: (aims.at(unit),) * 2, has_aux=True)(unit)[::-1]


class Attained(NamedTuple):
    unit: np.ndarray
    values: np.ndarray
    violation: float
    calls: int
    """Each gave the values with their gradients."""
    steps: int
    settled: bool


def attain(
    aims: Aims, start: np.ndarray, goals: np.ndarray, weights: np.ndarray, max_steps: int, tolerance: float
) -> Attained:
    """Minimise gamma subject to f - weights gamma <= goals. An infinite goal leaves its objective free."""
    from scipy.optimize import minimize

    seen: dict[bytes, Any] = {}

    def at(z: np.ndarray) -> Any:
        unit = np.clip(z[: start.size], 0.0, 1.0)
        if unit.tobytes() not in seen:
            seen[unit.tobytes()] = jax.device_get(_linearise(aims, unit))
        return seen[unit.tobytes()]

    (values, limits), slopes = at(start)
    if values.shape != goals.shape:
        raise ValueError(f"There are {values.size} objectives, but {goals.size} goals.")
    if not all(np.isfinite(x).all() for x in (values, limits, *slopes)):
        return Attained(start, values, np.inf, 1, 0, False)
    # Each condition is scaled by its slope, and gamma by the weights, so that SLSQP sees numbers near 1.
    counted = np.concatenate([np.isfinite(goals), np.ones(limits.size, bool)])
    target = np.concatenate([goals, np.zeros(limits.size)])[counted]
    scale = np.maximum(
        np.linalg.norm(np.vstack(slopes)[counted], axis=1),
        1e-3 * np.abs(np.concatenate([values, limits])[counted] - target),
    )
    scale = np.where(scale > 0, scale, 1.0)
    give = np.concatenate([weights, np.zeros(limits.size)])[counted] / scale
    give /= give.max()
    room = _INSIDE * (give == 0)

    def slack(z: np.ndarray) -> np.ndarray:
        missed = (np.concatenate(at(z)[0])[counted] - target) / scale
        return give * z[-1] - np.nan_to_num(missed, nan=1e6, posinf=1e6) - room

    def slack_slopes(z: np.ndarray) -> np.ndarray:
        return np.column_stack([-np.nan_to_num(np.vstack(at(z)[1])[counted]) / scale[:, None], give])

    gamma = np.max(-slack(np.append(start, 0.0))[give > 0] / give[give > 0])
    end = minimize(
        lambda z: z[-1],
        np.append(start, gamma),
        jac=lambda z: np.eye(z.size)[-1],
        method="SLSQP",
        bounds=[(0.0, 1.0)] * start.size + [(None, None)],
        constraints={"type": "ineq", "fun": slack, "jac": slack_slopes},
        options={"maxiter": max_steps, "ftol": tolerance},
    )
    values, limits = at(end.x)[0]
    hard = np.concatenate([limits, (values - goals)[weights == 0]])
    violation = np.nan_to_num(hard, nan=np.inf).max(initial=0.0)
    return Attained(np.clip(end.x[:-1], 0.0, 1.0), values, violation, len(seen), end.nit, bool(end.success))


def goal_attainment(
    f: Callable[[Any], Any],
    lower: Any,
    upper: Any,
    *,
    goals: Any,
    weights: Any,
    constraints: Callable[[Any], Any] | None = None,
    max_steps: int = 100,
) -> Optimum:
    """The design that misses its goals least, each miss counted in units of its weight.

    The result's `value` is that miss, and is negative if every goal is beaten. This is a local search from
    the middle of the bounds, for smooth functions; `pareto_search` gives the whole front.

    Args:
        f: a pure JAX function of one design that returns several objectives, all to be minimised.
        lower, upper, constraints: as for `subset_minimize`.
        goals, weights: one for each objective. A weight of 0 makes its goal a constraint.
    """
    if is_traced():
        raise ValueError("goal_attainment cannot run under jit, vmap or grad.")
    goals, weights = (np.ravel(as_numbers(x, what)) for x, what in ((goals, "goals"), (weights, "weights")))
    if goals.shape != weights.shape or not np.isfinite([goals, weights]).all():
        raise ValueError(
            f"goals and weights must be finite, one of each for an objective; got {goals} and {weights}."
        )
    if np.any(weights < 0) or not weights.any():
        raise ValueError(f"weights must not be negative, nor all 0; got {weights}.")
    box = Box.of(lower, upper)
    start = np.full(box.size, 0.5)
    end = attain(Aims.of(f, constraints, box), start, goals, weights, as_count(max_steps, "max_steps"), 1e-9)
    miss = np.max((end.values - goals)[weights > 0] / weights[weights > 0])
    fields: Any = miss, np.float64(end.violation), np.int64(end.calls), np.int64(end.steps)
    fields += (verdict(True, end.violation, miss, end.settled),)
    result: Any = Optimum(box.design(end.unit), *fields)
    return warn_unless_ok(result)
