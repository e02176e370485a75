"""Cutting the map from normal space into short loops, for a CPU. No value is changed.

XLA fuses a marginal's exponential and two logarithms into one loop, in which each waits for the one before it.
A CPU overlaps the turns of a shorter loop, and then takes two thirds of the time.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Var

from jaxrel.numerics import special
from jaxrel.numerics.host import on_host

_BODIES = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}  # the setting in which a call keeps its program


def in_short_loops(function: Callable[[Array], Any], x: Array) -> Any:
    """`function(x)`. Under `chain_jit`, a loop ends at each special function and at each exponential in one."""
    if on_host() or jax.default_backend() != "cpu":
        return function(x)
    program, shapes = jax.make_jaxpr(function, return_shape=True)(x)
    results = jax.core.eval_jaxpr(_cut(program.jaxpr, in_special=False), program.consts, x)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _cut(jaxpr: Jaxpr, in_special: bool) -> Jaxpr:
    steps = []
    for step in jaxpr.eqns:
        name = step.primitive.name
        is_special = name == "jit" and step.params["name"].startswith(special.PREFIX)
        if name in _BODIES and (is_special or in_special):
            step = step.replace(params=step.params | {_BODIES[name]: _cut_inside(step.params[_BODIES[name]])})
        steps += _with_barrier(step) if is_special or (in_special and name == "exp") else [step]
    return jaxpr.replace(eqns=steps)


@functools.lru_cache(maxsize=64)  # so that a function that is called twice is lowered once
def _cut_inside(body: ClosedJaxpr) -> ClosedJaxpr:
    return body.replace(jaxpr=_cut(body.jaxpr, in_special=True))


def _with_barrier(step: JaxprEqn) -> list[JaxprEqn]:
    results: list[Any] = [Var(result.aval) for result in step.outvars]
    barrier = step.replace(
        primitive=lax.optimization_barrier_p, invars=results, params={}, effects=frozenset()
    )
    return [step.replace(outvars=results), barrier]
