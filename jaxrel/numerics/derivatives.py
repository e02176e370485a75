"""Derivatives of any order and in either mode, for a function that JAX can differentiate in one mode only.

A `while_loop` has no reverse mode, and a `custom_vjp`, such as `odeint`, has no forward mode.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Jaxpr

from jaxrel.numerics.programs import COMPOUND, primitives
from jaxrel.numerics.tracing import hoist

_LIMITED = frozenset({"while", "custom_vjp_call", "pure_callback"})


def lacks_a_mode(jaxpr: Jaxpr) -> bool:
    """Whether a program may lack forward or reverse mode. What has a forward rule of its own has both."""
    return not _LIMITED.isdisjoint(primitives(jaxpr, skip=("custom_jvp_call", COMPOUND)))


def in_either_mode(function: Callable[[], Array]) -> Array:
    """`function()`, differentiable in whatever it closes over."""
    pure, constants = hoist(function)
    return _by_jacobians(lambda *values: pure(values))(*constants)


def _by_jacobians(function: Callable[..., Any]) -> Callable[..., Any]:
    """A derivative is the whole Jacobian, by a mode that works, times the change. JAX can transpose that."""

    wrapped = jax.custom_jvp(function)

    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
        moving = tuple(i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero))
        value = wrapped(*primals)
        if not moving:
            return value, jnp.zeros_like(value)
        change = jnp.concatenate([jnp.ravel(tangents[i]) for i in moving])
        return value, _by_jacobians(_jacobian(function, moving, primals))(*primals) @ change

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def _jacobian(function: Callable[..., Any], moving: tuple[int, ...], example: Any) -> Callable[..., Array]:
    """The Jacobian in the arguments `moving`, laid end to end on the last axis."""
    rank, cause = jax.eval_shape(function, *example).ndim, None
    for mode in (jax.jacrev, jax.jacfwd):

        def jacobian(*values: Any, mode: Any = mode) -> Array:
            parts = mode(function, moving)(*values)
            return jnp.concatenate([part.reshape(*part.shape[:rank], -1) for part in parts], axis=-1)

        try:
            # Forward mode through a custom_vjp leaves this operation behind, and fails only when compiled.
            if "custom_lin" not in primitives(jax.make_jaxpr(jacobian)(*example).jaxpr):
                return jacobian
        except (ValueError, TypeError, NotImplementedError) as error:
            cause = error
    raise ValueError(
        "JAX cannot take the derivative of the limit state that this method needs, because of a callback, or a "
        "while_loop together with a custom_vjp. Give that part a jax.custom_jvp or lax.custom_root, use a loop of "
        "fixed length, wrap a NumPy function in jaxrel.black_box, or use estimate, which needs no derivative."
    ) from cause
