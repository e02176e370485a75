"""Values and derivatives of a margin: a JAX function from one point of standard normal space to a number.

On the host a margin must be a pytree, such as a `Space`. A batch of points is the columns of an array.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax
from jax.extend.core import Jaxpr

from jaxrel.numerics.host import at_one_sample, control, jaxpr_of, on_host, per_sample

Margin = Callable[[Array], Array]


def _value(margin: Margin, u: Array) -> Array:
    return margin(u)


def _value_and_gradient(margin: Margin, u: Array) -> tuple[Array, Array]:
    """By reverse mode; or by forward mode, which also passes through a `while_loop` in g."""
    try:
        return jax.value_and_grad(lambda u: margin(u))(u)
    except ValueError as error:
        if "Reverse-mode" not in str(error):
            raise
    gradient, value = jax.jacfwd(lambda u: (margin(u),) * 2, has_aux=True)(u)
    return value, gradient


def _hessian(margin: Margin, u: Array) -> Array:
    return jax.jacfwd(lambda u: _value_and_gradient(margin, u)[1])(u)


def values(margin: Margin, u: Array) -> Array:
    """At a batch of points."""
    return per_sample(_value, margin, u)


def values_at(margin: Margin, point: Callable[..., Array], rows: tuple[Any, ...], *, in_turn: bool) -> Array:
    """At `point(*row)` for each row.

    `in_turn` takes one point at a time. Under a large vmap, that leaves its members on the axis that vectorises.
    """
    if on_host():
        return values(margin, control.map_rows(point, *rows).T)
    return lax.map(lambda row: margin(point(*row)), rows, batch_size=None if in_turn else 0)


def value_and_gradient(margin: Margin, u: Array) -> tuple[Array, Array]:
    """At one point, or at a batch."""
    return (at_one_sample if u.ndim == 1 else per_sample)(_value_and_gradient, margin, u)


def hessian(margin: Margin, u: Array) -> Array:
    """At one point."""
    return at_one_sample(_hessian, margin, u)


def program(margin: Margin, u: Array) -> Jaxpr:
    """The margin's operations. Its last input is the point."""
    return jaxpr_of(_value, margin, u).jaxpr


NO_DERIVATIVE = (ValueError, NotImplementedError, TypeError)
"""What JAX raises for a derivative that it cannot take. They mean nothing else, once g has been traced."""


def has_gradient(margin: Margin, u: Array) -> bool:
    try:
        jaxpr_of(_value_and_gradient, margin, u)
    except NO_DERIVATIVE:
        return False
    return True
