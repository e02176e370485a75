"""A jaxpr as a flat list of NumPy operations, for a batch of samples on the last axis of every array.

An operation without a NumPy rule is compiled by XLA on its own. If there are several, or the program is long,
XLA compiles the whole of it. A black box is never compiled in, so that it stays an ordinary Python call.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxprs_in_params

from jaxrel.numerics.chunks import Footprint, sample_footprint
from jaxrel.numerics.host.rules import Rule, choose, is_plain, rule_for
from jaxrel.numerics.programs import calls_black_box, is_black_box
from jaxrel.numerics.tracing import lean_jit, quick_jit

# Compiling takes a few tenths of a second. Beyond these sizes a single run of an estimator wins that back.
_MOST_COMPILED_STEPS = 3
_MOST_STEPS = 3_000
_MOST_ELEMENTS = 30_000  # computed for one sample

SECONDS_PER_ELEMENT = 1e-9
_SECONDS_PER_STEP = 1.5e-6

_CACHED_ELEMENTS = 2**16  # in one array of a batch, so that the work stays in the CPU's cache
_FEW, _MANY = 4, 128  # the two batch sizes that XLA compiles for; other batches are split or padded
_CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}


class _Step(NamedTuple):
    """One operation. Its operands and results are places in a list of values."""

    rule: Rule
    operands: list[int]
    results: list[int]
    returns_list: bool
    has_effect: bool = False


class _Compiled:
    """A JAX function of one sample, as a rule."""

    def __init__(self, function: Callable[..., Any], varying: Sequence[bool], width: int) -> None:
        self._varying, self._most = varying, int(np.clip(16 * _CACHED_ELEMENTS // width, 1, _MANY))
        axes = [-1 if flag else None for flag in varying]
        self._call = lean_jit(jax.vmap(function, axes, -1)) if any(varying) else quick_jit(function)

    def __call__(self, *operands: Any) -> list[Any]:
        pairs = list(zip(operands, self._varying, strict=True))
        if not any(self._varying):
            return [_with_batch_axis(x) for x in self._call(*(x[..., 0] for x in operands))]
        count = max(x.shape[-1] for x, varies in pairs if varies)
        size, parts = min(_FEW if count <= _FEW**2 else _MANY, self._most), []
        for start in range(0, count, size):
            samples = np.arange(start, start + size)  # past the end, the last sample is repeated
            parts.append(
                self._call(*(x.take(samples, -1, mode="clip") if v else x[..., 0] for x, v in pairs))
            )
        return [np.concatenate(pieces, axis=-1)[..., :count] for pieces in zip(*parts, strict=True)]


def _with_batch_axis(value: Any) -> Any:
    is_key = isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
    return (value if is_key else np.asarray(value))[..., None]


def _call_black_box(callback: Callable[..., Any], rows: np.ndarray) -> list[np.ndarray]:
    """A black box takes its samples on the first axis."""
    return [np.moveaxis(margins, 0, -1) for margins in callback(np.moveaxis(rows, -1, 0))]


def _apply(equation: JaxprEqn, *operands: Any) -> list[Any]:
    result = equation.primitive.bind(*operands, **equation.params)
    return list(result) if equation.primitive.multiple_results else [result]


class _Flattener:
    """Lists the operations of a jaxpr, with those of its inner calls and branches in their places."""

    def __init__(self, width: int) -> None:
        self.values: list[Any] = []
        """The constants, and None for whatever is computed."""
        self.varying: list[bool] = []
        self.steps: list[_Step] = []
        self.hides_black_box = False
        """Whether one is inside a loop or a branch, which has to be compiled."""
        self._width = width

    def place(self, value: Any = None, *, varying: bool = False) -> int:
        self.values.append(value if value is None else _with_batch_axis(value))
        self.varying.append(varying)
        return len(self.values) - 1

    def add(
        self, rule: Rule, operands: list[int], count: int, *, listed: bool, effect: bool = False
    ) -> list[int]:
        varying = any(self.varying[i] for i in operands)
        results = [self.place(varying=varying) for _ in range(count)]
        self.steps.append(_Step(rule, operands, results, listed, effect))
        return results

    def compile(
        self, function: Callable[..., Any], operands: list[int], count: int, effect: bool
    ) -> list[int]:
        rule = _Compiled(function, [self.varying[i] for i in operands], self._width)
        return self.add(rule, operands, count, listed=True, effect=effect)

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
        name, count = equation.primitive.name, len(equation.outvars)
        if name in _CALLS:
            return self.inline(equation.params[_CALLS[name]], operands)
        if name == "cond" and None in (platforms := equation.params.get("branches_platforms") or ()):
            return self.inline(equation.params["branches"][platforms.index(None)], operands[1:])
        if name == "cond" and not platforms and (results := self._choose(equation, operands)):
            return results
        if is_black_box(equation):
            rule = functools.partial(_call_black_box, equation.params["callback"])
            return self.add(rule, operands, count, listed=True)
        if known := rule_for(equation):
            return self.add(known, operands, count, listed=equation.primitive.multiple_results)
        self.hides_black_box |= any(map(calls_black_box, jaxprs_in_params(equation.params)))
        return self.compile(functools.partial(_apply, equation), operands, count, bool(equation.effects))

    def _choose(self, equation: JaxprEqn, operands: list[int]) -> list[int] | None:
        """Compute every branch and select one, as `vmap` does, unless a branch may be costly or have effects."""
        branches, first = equation.params["branches"], len(self.steps)
        if any(calls_black_box(branch.jaxpr) for branch in branches):
            return None
        cases = [self.inline(branch, operands[1:]) for branch in branches]
        if any(isinstance(step.rule, _Compiled) for step in self.steps[first:]):
            del self.steps[first:]
            return None
        return [
            self.add(choose, [operands[0], *case], 1, listed=False)[0] for case in zip(*cases, strict=True)
        ]


def _needed(steps: list[_Step], results: list[int]) -> list[_Step]:
    wanted, kept = set(results), []
    for step in reversed(steps):
        if step.has_effect or not wanted.isdisjoint(step.results):
            wanted.update(step.operands)
            kept.append(step)
    return kept[::-1]


def _run(steps: list[_Step], values: list[Any], last_uses: Sequence[Sequence[int]]) -> None:
    for (rule, operands, results, returns_list, _), spent in zip(steps, last_uses, strict=True):
        found = rule(*[values[i] for i in operands])
        if returns_list:
            for i, value in zip(results, found, strict=True):
                values[i] = value
        else:
            values[results[0]] = found
        for i in spent:
            values[i] = None


class Program:
    """A function of some fixed arrays and then of one sample's arrays, ready to be given a batch of samples."""

    def __init__(self, closed: ClosedJaxpr, n_fixed: int) -> None:
        self.footprint: Footprint = sample_footprint(closed.jaxpr, closed.jaxpr.invars[n_fixed:])
        flat = _Flattener(self.footprint.width)
        inputs = [flat.place(varying=i >= n_fixed) for i in range(len(closed.jaxpr.invars))]
        self._results = flat.inline(closed, inputs)
        steps = _needed(flat.steps, self._results)
        self.calls_black_box = any(getattr(step.rule, "func", None) is _call_black_box for step in steps)
        self.hides_black_box = flat.hides_black_box
        compiled = [step for step in steps if isinstance(step.rule, _Compiled)]
        large = len(steps) > _MOST_STEPS or self.footprint.cost > _MOST_ELEMENTS
        odd = any(step.has_effect for step in compiled) or not all(map(is_plain, closed.in_avals))
        if (large or odd or len(compiled) > _MOST_COMPILED_STEPS) and not self.calls_black_box:
            whole = functools.partial(jax.core.eval_jaxpr, closed.jaxpr, closed.consts)
            computed = iter(flat.compile(whole, inputs, len(self._results), effect=False))
            self._results = [
                old if old in inputs else new for old, new in zip(self._results, computed, strict=True)
            ]
            steps = flat.steps[-1:]

        self._constants, self._n_fixed, self._n_inputs = flat.values, n_fixed, len(inputs)
        varies = lambda step: any(flat.varying[i] for i in step.operands)
        self._fixed_steps = [step for step in steps if not varies(step)]
        self._sample_steps = [step for step in steps if varies(step)]
        last_use = {i: number for number, step in enumerate(self._sample_steps) for i in step.operands}
        self._last_uses: list[list[int]] = [[] for _ in self._sample_steps]
        for i in last_use.keys() - self._results:
            self._last_uses[last_use[i]].append(i)

    def seconds(self, count: int) -> float:
        """About how long a batch takes."""
        return len(self._sample_steps) * _SECONDS_PER_STEP + count * self.footprint.cost * SECONDS_PER_ELEMENT

    def fix(self, fixed: Sequence[Any]) -> list[Any]:
        """All the values that do not depend on the sample."""
        values = [*map(_with_batch_axis, fixed), *self._constants[self._n_fixed :]]
        _run(self._fixed_steps, values, [()] * len(self._fixed_steps))
        return values

    def results(self, fixed: Sequence[Any]) -> list[Any]:
        """The results of a program that takes no sample. An argument that it hands back stays what it was."""
        values = self.fix(fixed)
        return [fixed[i] if i < self._n_fixed else values[i][..., 0] for i in self._results]

    def run(self, known: list[Any], samples: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The results for a batch, given what `fix` returned."""
        count, most = samples[0].shape[-1], max(_CACHED_ELEMENTS // self.footprint.width, _MANY)
        if count > most and not self.calls_black_box:
            parts = [self.run(known, [x[..., i : i + most] for x in samples]) for i in range(0, count, most)]
            return [np.concatenate(pieces, axis=-1) for pieces in zip(*parts, strict=True)]
        values = known.copy()
        values[self._n_fixed : self._n_inputs] = samples
        _run(self._sample_steps, values, self._last_uses)
        results = (values[i] for i in self._results)
        return [x if x.shape[-1] == count else x.repeat(count, axis=-1) for x in results]
