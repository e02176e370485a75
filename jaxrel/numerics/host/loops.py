"""JAX's loops and branches in Python, and the allowance of work that ends a loop which is too long for the host."""

import contextlib
import dataclasses
import functools
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxrel.numerics.host.rules import Rule, choose, is_plain, with_like_batches

Arrays = Sequence[np.ndarray]
Prepare = Callable[[ClosedJaxpr, int], Callable[[Arrays], Callable[[Arrays], list[np.ndarray]]]]
"""From an inner program and the number of its constants: a function of those, which gives one of the rest."""


class TooLong(Exception):
    """The host has been asked for more work than it was allowed."""


@dataclasses.dataclass
class Allowance:
    """Seconds of work, counted and not timed, so that a script always takes the same route."""

    left: float = math.inf

    def require(self, seconds: float) -> None:
        if seconds > self.left:
            raise TooLong

    def spend(self, seconds: float) -> None:
        self.require(seconds)
        self.left -= seconds


class _Current(threading.local):
    allowance = Allowance()


_current = _Current()


def allowance() -> Allowance:
    return _current.allowance


@contextlib.contextmanager
def allowing(own: Allowance) -> Iterator[None]:
    before, _current.allowance = _current.allowance, own
    try:
        yield
    finally:
        _current.allowance = before


def _while(
    prepare: Prepare, *, cond_jaxpr: Any, body_jaxpr: Any, cond_nconsts: int, body_nconsts: int, **_: Any
) -> Rule:
    tests, bodies = prepare(cond_jaxpr, cond_nconsts), prepare(body_jaxpr, body_nconsts)
    constants = cond_nconsts + body_nconsts

    def loop(*operands: np.ndarray) -> Arrays:
        test, body = tests(operands[:cond_nconsts]), bodies(operands[cond_nconsts:constants])
        state: Arrays = operands[constants:]
        while (going := test(state)[0]).any():
            pairs = zip(body(state), state, strict=True)
            state = [new for new, _ in pairs] if going.all() else [_keep(going, *pair) for pair in pairs]
        return state

    return loop


def _keep(going: np.ndarray, new: np.ndarray, old: np.ndarray) -> np.ndarray:
    """The old state of those that have finished. `going` has the leading axes of a `vmap`, and the samples' axis."""
    return np.where(going.reshape(*going.shape[:-1], *[1] * (new.ndim - going.ndim), -1), new, old)


def _scan_counts(equation: JaxprEqn) -> tuple[int, int] | None:
    """How many operands are constants, and how many are carried. None if this version of JAX does not say."""
    settings = equation.params
    if "num_carry" in settings:
        return settings["num_consts"], settings["num_carry"]
    if "ft_in" in settings:  # JAX 0.12 keeps the three groups of operands as a tree
        constants, carried, _ = settings["ft_in"].update(equation.invars).unpack()
        return len(list(constants)), len(list(carried))
    return None


def _scan(
    prepare: Prepare, counts: tuple[int, int], *, jaxpr: Any, length: int, reverse: bool, **_: Any
) -> Rule:
    num_consts, num_carry = counts
    bodies, direction = prepare(jaxpr, num_consts), -1 if reverse else 1

    def scan(*operands: np.ndarray) -> Arrays:
        body, rows = bodies(operands[:num_consts]), operands[num_consts + num_carry :]
        state, outputs = list(operands[num_consts : num_consts + num_carry]), list[Arrays]()
        for i in range(length)[::direction]:
            before = allowance().left
            results = body(state + [row[i] for row in rows])
            state = results[:num_carry]
            outputs.append(results[num_carry:])
            allowance().require((before - allowance().left) * (length - len(outputs)))
        return state + [
            np.stack(with_like_batches(parts)) for parts in zip(*outputs[::direction], strict=True)
        ]

    return scan


def _cond(prepare: Prepare, *, branches: Sequence[ClosedJaxpr], **_: Any) -> Rule:
    branch = functools.cache(lambda number: prepare(branches[number], 0)(()))

    def cond(which: np.ndarray, *operands: np.ndarray) -> Arrays:
        taken, place = np.unique(np.clip(which, 0, len(branches) - 1), return_inverse=True)
        cases = [branch(int(number))(operands) for number in taken]
        return [choose(place, *case) for case in zip(*cases, strict=True)]

    return cond


def loop_rule(equation: JaxprEqn, prepare: Prepare) -> Rule | None:
    """The rule of a loop or a branch, which gives a list of results. None for any other equation."""
    name, settings = equation.primitive.name, equation.params
    if not all(is_plain(result.aval) for result in equation.outvars):
        return None
    if name == "while":
        return _while(prepare, **settings)
    if name == "scan" and settings["length"] and (counts := _scan_counts(equation)):
        return _scan(prepare, counts, **settings)
    return _cond(prepare, **settings) if name == "cond" and not settings.get("branches_platforms") else None
