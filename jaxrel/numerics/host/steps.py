"""Turning a jaxpr into a flat list of NumPy operations, for a batch of samples on the last axis of every array.

An operation without a NumPy rule is compiled by XLA on its own. A black box is never compiled in, so that it stays
an ordinary Python call.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from jaxrel.numerics.host.context import host_call
from jaxrel.numerics.host.loops import loop_rule
from jaxrel.numerics.host.rules import Rule, choose, rule_for
from jaxrel.numerics.programs import (
    called_program,
    calls_black_box,
    default_branch,
    inner_programs,
    is_black_box,
    primitives,
)
from jaxrel.numerics.tracing import lean_jit, quick_jit

CACHED_ELEMENTS = 2**16  # in one array of a batch, so that the work stays in the CPU's cache
_FEW, MANY = 4, 128  # the two batch sizes that XLA compiles for; other batches are split or padded


class Step(NamedTuple):
    """One operation. Its operands and results are places in a list of values."""

    rule: Rule
    operands: list[int]
    results: list[int]
    returns_list: bool
    has_effect: bool
    elements: int
    """In its results, for one sample."""


class Compiled:
    """A JAX function of one sample, as a rule."""

    def __init__(
        self, function: Callable[..., Any], varying: Sequence[bool], width: int, hides_black_box: bool
    ) -> None:
        self._hides_black_box = hides_black_box
        self._varying, self._most = varying, int(np.clip(16 * CACHED_ELEMENTS // width, 1, MANY))
        axes = [-1 if flag else None for flag in varying]
        self._call = lean_jit(jax.vmap(function, axes, -1)) if any(varying) else quick_jit(function)

    def __call__(self, *operands: Any) -> list[Any]:
        if self._hides_black_box and (call := host_call()) is not None:
            call.all_calls_counted = False
        pairs = list(zip(operands, self._varying, strict=True))
        if not any(self._varying):
            return [with_batch_axis(x) for x in self._call(*(x[..., 0] for x in operands))]
        count = max(x.shape[-1] for x, varies in pairs if varies)
        size, parts = min(_FEW if count <= _FEW**2 else MANY, self._most), []
        for start in range(0, count, size):
            samples = np.arange(start, start + size)  # past the end, the last sample is repeated
            parts.append(
                self._call(*(x.take(samples, -1, mode="clip") if v else x[..., 0] for x, v in pairs))
            )
        return [np.concatenate(pieces, axis=-1)[..., :count] for pieces in zip(*parts, strict=True)]


def with_batch_axis(value: Any) -> Any:
    is_key = isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
    return (value if is_key else np.asarray(value))[..., None]


def call_black_box(callback: Callable[..., Any], rows: np.ndarray) -> list[np.ndarray]:
    """A black box takes its samples on the first axis."""
    return [np.moveaxis(margins, 0, -1) for margins in callback(np.moveaxis(rows, -1, 0))]


def _apply(equation: JaxprEqn, *operands: Any) -> list[Any]:
    result = equation.primitive.bind(*operands, **equation.params)
    return list(result) if equation.primitive.multiple_results else [result]


def _is_brief(equation: JaxprEqn) -> bool:
    """Whether its inner programs have no loop and no callback."""
    names = {name for inner in inner_programs(equation) for name in primitives(inner)}
    return names.isdisjoint({"while", "scan", "pure_callback"}) and not equation.effects


class Flattener:
    """Lists the operations of a jaxpr, with those of its inner calls in their places.

    If it `follows_loops`, a loop or a branch becomes one operation that runs in Python. Otherwise XLA compiles a loop.
    `listing` makes the `Listing` of such an inner program.
    """

    def __init__(self, width: int, listing: Callable[..., Any], *, follows_loops: bool) -> None:
        self.values: list[Any] = []
        """The constants, and None for whatever is computed."""
        self.varying: list[bool] = []
        """Whether each may differ from sample to sample."""
        self.steps: list[Step] = []
        self._width, self._listing, self._follows_loops = width, listing, follows_loops

    def place(self, value: Any = None, *, varying: bool = False) -> int:
        self.values.append(value if value is None else with_batch_axis(value))
        self.varying.append(varying)
        return len(self.values) - 1

    def add(
        self, rule: Rule, operands: list[int], results: Sequence[Any], *, listed: bool, effect: bool = False
    ) -> list[int]:
        """An operation with the jaxpr's variables `results`. Returns their places."""
        varying = any(self.varying[i] for i in operands)
        places = [self.place(varying=varying) for _ in results]
        elements = sum(getattr(result.aval, "size", 1) for result in results)
        self.steps.append(Step(rule, operands, places, listed, effect, elements))
        return places

    def compile(
        self,
        function: Callable[..., Any],
        operands: list[int],
        results: Sequence[Any],
        *,
        effect: bool,
        hides_black_box: bool,
    ) -> list[int]:
        rule = Compiled(function, [self.varying[i] for i in operands], self._width, hides_black_box)
        return self.add(rule, operands, results, listed=True, effect=effect)

    def inline(self, program: ClosedJaxpr | Jaxpr, operands: list[int]) -> list[int]:
        jaxpr, constants = getattr(program, "jaxpr", program), getattr(program, "consts", ())
        places = dict(zip(jaxpr.constvars, map(self.place, constants), strict=True))
        places.update(zip(jaxpr.invars, operands, strict=True))

        def find(atom: Any) -> int:
            kind: Any = atom.aval
            return self.place(np.asarray(atom.val, kind.dtype)) if isinstance(atom, Literal) else places[atom]

        for equation in jaxpr.eqns:
            results = self._translate(equation, list(map(find, equation.invars)))
            places.update(zip(equation.outvars, results, strict=True))
        return list(map(find, jaxpr.outvars))

    def _translate(self, equation: JaxprEqn, operands: list[int]) -> list[int]:
        name, outputs, effect = equation.primitive.name, equation.outvars, bool(equation.effects)
        if (inside := called_program(equation)) is not None:
            return self.inline(inside, operands)
        if (inside := default_branch(equation)) is not None:
            return self.inline(inside, operands[1:])
        platforms = equation.params.get("branches_platforms")
        in_python = self._follows_loops or (
            name == "cond" and not self.varying[operands[0]] and _is_brief(equation)
        )
        if in_python and (loop := loop_rule(equation, functools.partial(self._inner, operands))):
            return self.add(loop, operands, outputs, listed=True, effect=effect)
        if name == "cond" and not platforms and (results := self._choose(equation, operands)):
            return results
        if is_black_box(equation):
            rule = functools.partial(call_black_box, equation.params["callback"])
            return self.add(rule, operands, outputs, listed=True)
        if known := rule_for(equation):
            return self.add(known, operands, outputs, listed=equation.primitive.multiple_results)
        hides = any(map(calls_black_box, inner_programs(equation)))
        return self.compile(
            functools.partial(_apply, equation), operands, outputs, effect=effect, hides_black_box=hides
        )

    def _inner(self, operands: list[int], closed: ClosedJaxpr, n_constants: int) -> Callable[..., Any]:
        varying = any(self.varying[i] for i in operands)
        return self._listing(closed, n_constants, [varying] * len(closed.in_avals), self._width).given

    def _choose(self, equation: JaxprEqn, operands: list[int]) -> list[int] | None:
        """Compute every branch and select one, as `vmap` does, unless a branch may be costly or have effects."""
        branches, first = equation.params["branches"], len(self.steps)
        if any(calls_black_box(branch.jaxpr) for branch in branches):
            return None
        cases = [self.inline(branch, operands[1:]) for branch in branches]
        if any(isinstance(step.rule, Compiled) for step in self.steps[first:]):
            del self.steps[first:]
            return None
        return [
            self.add(choose, [operands[0], *case], [result], listed=False)[0]
            for result, *case in zip(equation.outvars, *cases, strict=True)
        ]


def needed(steps: list[Step], results: list[int]) -> list[Step]:
    wanted, kept = set(results), []
    for step in reversed(steps):
        if step.has_effect or not wanted.isdisjoint(step.results):
            wanted.update(step.operands)
            kept.append(step)
    return kept[::-1]
