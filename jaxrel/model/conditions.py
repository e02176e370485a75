"""Reading from a limit state's program how near each of its conditions is to switching.

In `jnp.where(flaw > limit, weak, sound)` the value of g says nothing of how close the flaw is to the limit. The
difference between the two sides of each comparison does.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

_COMPARISONS = frozenset({"lt", "le", "gt", "ge"})


def _is_condition(step: JaxprEqn) -> bool:
    kinds: list[Any] = [atom.aval for atom in step.invars]
    return step.primitive.name in _COMPARISONS and jnp.issubdtype(kinds[0].dtype, jnp.floating)


def _holds_conditions(step: JaxprEqn) -> bool:
    return step.primitive.name == "jit" and has_conditions(step.params["jaxpr"])


def has_conditions(program: ClosedJaxpr) -> bool:
    """Whether a program compares two floats anywhere outside its loops and branches."""
    return any(_is_condition(step) or _holds_conditions(step) for step in program.jaxpr.eqns)


def _gaps(program: ClosedJaxpr, arguments: list[Any]) -> Iterator[Array]:
    steps = [step for step in program.jaxpr.eqns if _is_condition(step) or _holds_conditions(step)]
    operands = list(dict.fromkeys(a for step in steps for a in step.invars if not isinstance(a, Literal)))
    found = jax.core.eval_jaxpr(program.jaxpr.replace(outvars=operands), program.consts, *arguments)
    values = dict(zip(operands, found, strict=True))
    for step in steps:
        given = [atom.val if isinstance(atom, Literal) else values[atom] for atom in step.invars]
        if _is_condition(step):
            yield jnp.ravel(jnp.subtract(*given)).astype(jnp.float64)
        else:
            yield from _gaps(step.params["jaxpr"], given)


def value_and_gaps(function: Callable[[], Array]) -> tuple[Array, Array]:
    """`function()`, and for each of its conditions the left side minus the right side."""
    return function(), jnp.concatenate([jnp.zeros(0), *_gaps(jax.make_jaxpr(function)(), [])])
