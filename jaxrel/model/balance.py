"""Putting the margins of a limit state in like units, without changing where it fails.

In `jnp.minimum(metres, pascals)` the second margin is the smaller only where it has all but failed, so a method
that follows g never heads for it. Dividing each margin by its own scatter keeps the sign of g everywhere.
"""

from collections.abc import Callable, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from jaxrel.model.interfaces import CountsCalls
from jaxrel.model.limit_state import LimitState

_CHOICES = frozenset({"min", "max", "reduce_min", "reduce_max"})
_KEEP_SIGNS = _CHOICES | {
    "neg",
    "concatenate",
    "stack",
    "broadcast_in_dim",
    "reshape",
    "squeeze",
    "transpose",
}
_ODD = frozenset({"asinh", "atan", "cbrt", "sinh", "tanh"})  # they only bend g, and are left out
_KEEP_SIGNS |= _ODD | {"convert_element_type"}
_ALIKE = (
    2.0  # units within this factor of the usual one are left alone, since their scatter is only estimated
)


def unit_of(values: Array) -> Array:
    """The scatter of margins over the first axis, or an eighth of their size if they have none."""
    values = jax.lax.stop_gradient(jnp.where(jnp.isfinite(values), values, jnp.nan))
    centre = jnp.nanmean(values, axis=0)
    scatter = jnp.nanmean(jnp.abs(values - centre), axis=0) / 0.8  # a normal's standard deviation
    size = jnp.abs(centre)
    return jnp.where(scatter > 1e-9 * size, scatter, jnp.where(size > 0, size / 8, 1.0))


class Rescaled(eqx.Module, CountsCalls):
    """A limit state that ends in minima and maxima, with each of their margins divided by its unit."""

    g: LimitState
    units: tuple[Array, ...]

    def __call__(self, x: Mapping[str, Array]) -> Array:
        units, program = iter(self.units), jax.make_jaxpr(lambda: self.g(x, getattr(x, "spreads", dict)))()
        return _evaluate(program, [], lambda margin: margin / next(units))

    def _gradient_cost(self, dimension: int) -> int:
        return self.g.gradient_cost(dimension)


def rescaled(g: LimitState, samples: Mapping[str, Array]) -> Rescaled | None:
    """`g` with units from these samples of its inputs. None if it is not made of several margins."""

    def margins(x: Mapping[str, Array]) -> list[Array]:
        found: list[Array] = []
        program = jax.make_jaxpr(lambda: g(x))()

        def keep(margin: Array) -> Array:
            found.append(margin)
            return margin

        if has_a_choice(program):
            _evaluate(program, [], keep)
        return found

    units = [unit_of(values) for values in jax.vmap(margins)(samples)]
    if not units:
        return None
    usual = jnp.quantile(jnp.concatenate([unit.ravel() for unit in units]), 0.5, method="lower")
    alike = (jnp.abs(jnp.log(unit / usual)) < np.log(_ALIKE) for unit in units)
    return Rescaled(g, tuple(jnp.where(same, usual, unit) for same, unit in zip(alike, units, strict=True)))


def _keeps_sign(step: JaxprEqn) -> bool:
    """Whether the signs of a step's operands decide the sign of its result."""
    if step.primitive.name == "jit":
        return len(step.outvars) == 1 and has_a_choice(step.params["jaxpr"])
    factors = {"mul": step.invars, "div": step.invars[1:]}.get(step.primitive.name, ())
    scales = any(isinstance(atom, Literal) for atom in factors)
    return (scales or step.primitive.name in _KEEP_SIGNS) and all(
        jnp.issubdtype(atom.aval.dtype, jnp.floating)  # type: ignore[attr-defined]
        for atom in (*step.invars, *step.outvars)
    )


def _last_steps(program: ClosedJaxpr) -> list[JaxprEqn]:
    """The steps that lead from the margins to the result, in order."""
    wanted = {atom for atom in program.jaxpr.outvars if not isinstance(atom, Literal)}
    steps = []
    for step in reversed(program.jaxpr.eqns):
        if not wanted.isdisjoint(step.outvars) and _keeps_sign(step):
            steps.append(step)
            if step.primitive.name != "jit":
                wanted.update(atom for atom in step.invars if not isinstance(atom, Literal))
    return steps[::-1]


def has_a_choice(program: ClosedJaxpr) -> bool:
    """Whether a program's result is the least or greatest of several margins."""
    return any(step.primitive.name in (*_CHOICES, "jit") for step in _last_steps(program))


def _evaluate(program: ClosedJaxpr, arguments: list[Array], rescale: Callable[[Array], Array]) -> Array:
    """The program's one result, with `rescale` applied to each of its margins in turn."""
    steps = _last_steps(program)
    operands = list(dict.fromkeys(a for step in steps for a in step.invars if not isinstance(a, Literal)))
    values = jax.core.eval_jaxpr(program.jaxpr.replace(outvars=operands), program.consts, *arguments)
    plain, scaled = dict(zip(operands, values, strict=True)), {}
    for step in steps:
        given = [atom.val if isinstance(atom, Literal) else plain[atom] for atom in step.invars]
        if step.primitive.name == "jit":
            scaled[step.outvars[0]] = _evaluate(step.params["jaxpr"], given, rescale)
            continue
        for i, atom in enumerate(step.invars):
            if not isinstance(atom, Literal) and atom in scaled:
                given[i] = scaled[atom]
            elif not isinstance(atom, Literal) or step.primitive.name not in ("mul", "div"):
                given[i] = rescale(jnp.asarray(given[i])).astype(atom.aval.dtype)  # type: ignore[attr-defined]
        if step.primitive.name in ("mul", "div"):  # of a constant factor only the sign is kept
            given = [
                np.sign(v) if isinstance(a, Literal) else v for a, v in zip(step.invars, given, strict=True)
            ]
        is_odd = step.primitive.name in _ODD
        scaled[step.outvars[0]] = given[0] if is_odd else step.primitive.bind(*given, **step.params)
    return scaled[program.jaxpr.outvars[0]]
