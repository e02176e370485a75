"""Loops and branches that are JAX's under a trace, and Python's otherwise."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax

from jaxrel.numerics.host.arrays import select, take, xp
from jaxrel.numerics.tracing import is_traced

State = TypeVar("State")


def cond(condition: Any, if_true: Callable[[], State], if_false: Callable[[], State]) -> State:
    if is_traced():
        return lax.cond(condition, if_true, if_false)
    return if_true() if condition else if_false()


def while_loop(unfinished: Callable[[State], Any], step: Callable[[State], State], state: State) -> State:
    if is_traced():
        return lax.while_loop(unfinished, step, state)
    while unfinished(state):
        state = step(state)
    return state


def while_each(unfinished: Callable[[State], Any], step: Callable[[State], State], state: State) -> State:
    """`while_loop` for a batch on the last axis of every array. A member keeps its state once it has finished."""

    def step_the_rest(old: State) -> State:
        going = unfinished(old)
        return select(going, step(old), old) if np.ndim(going) else step(old)

    return while_loop(lambda state: xp.any(unfinished(state)), step_the_rest, state)


def fori_loop(start: int, stop: Any, step: Callable[[Any, State], State], state: State) -> State:
    if is_traced():
        return lax.fori_loop(start, stop, step, state)
    for turn in np.arange(start, int(stop)):
        state = step(turn, state)
    return state


def map_rows(function: Callable[..., Any], *rows: Any) -> Any:
    """`function` of each row of its arguments in turn, stacked."""
    if is_traced():
        return lax.map(lambda row: function(*row), rows)
    results = [function(*take(rows, i)) for i in range(len(jax.tree.leaves(rows)[0]))]
    return jax.tree.map(lambda *leaves: xp.stack(leaves), *results)


def vmap_rows(function: Callable[..., Any], *rows: Any) -> Any:
    """`map_rows`, with all the rows at once under a trace. It suits a few rows, since the host takes them in turn."""
    return jax.vmap(function)(*rows) if is_traced() else map_rows(function, *rows)
