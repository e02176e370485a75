"""A jaxpr as a flat list of NumPy operations, for a batch of samples on the last axis of every array.

An operation without a NumPy rule is compiled by XLA on its own. A black box is never compiled in, so that it stays
an ordinary Python call.
"""

import functools
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxprs_in_params

from jaxrel.numerics.chunks import Footprint, sample_footprint
from jaxrel.numerics.host.context import host_call
from jaxrel.numerics.host.loops import Arrays, allowance, loop_rule
from jaxrel.numerics.host.rules import Rule, choose, is_plain, rule_for
from jaxrel.numerics.programs import calls_black_box, is_black_box, primitives
from jaxrel.numerics.tracing import lean_jit, quick_jit

# Compiling takes a few tenths of a second. Beyond these sizes a single run of an estimator wins that back.
_MOST_COMPILED_STEPS = 3
_MOST_STEPS = 3_000
_MOST_ELEMENTS = 30_000  # computed for one sample

SECONDS_PER_ELEMENT = 1e-9
_SECONDS_PER_STEP = 1.5e-6
_SECONDS_TO_COMPILE_A_STEP = 0.03
_LARGEST_ARRAY = 2**22  # elements; XLA would fuse a larger one away

CACHED_ELEMENTS = 2**16  # in one array of a batch, so that the work stays in the CPU's cache
_FEW, _MANY = 4, 128  # the two batch sizes that XLA compiles for; other batches are split or padded
_CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_vmap_call": "call",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}


class _Step(NamedTuple):
    """One operation. Its operands and results are places in a list of values."""

    rule: Rule
    operands: list[int]
    results: list[int]
    returns_list: bool
    has_effect: bool
    elements: int
    """In its results, for one sample."""


class _Compiled:
    """A JAX function of one sample, as a rule."""

    def __init__(
        self, function: Callable[..., Any], varying: Sequence[bool], width: int, hides_black_box: bool
    ) -> None:
        self._hides_black_box = hides_black_box
        self._varying, self._most = varying, int(np.clip(16 * CACHED_ELEMENTS // width, 1, _MANY))
        axes = [-1 if flag else None for flag in varying]
        self._call = lean_jit(jax.vmap(function, axes, -1)) if any(varying) else quick_jit(function)

    def __call__(self, *operands: Any) -> list[Any]:
        if self._hides_black_box and (call := host_call()) is not None:
            call.all_calls_counted = False
        pairs = list(zip(operands, self._varying, strict=True))
        if not any(self._varying):
            return [with_batch_axis(x) for x in self._call(*(x[..., 0] for x in operands))]
        count = max(x.shape[-1] for x, varies in pairs if varies)
        size, parts = min(_FEW if count <= _FEW**2 else _MANY, self._most), []
        for start in range(0, count, size):
            samples = np.arange(start, start + size)  # past the end, the last sample is repeated
            parts.append(
                self._call(*(x.take(samples, -1, mode="clip") if v else x[..., 0] for x, v in pairs))
            )
        return [np.concatenate(pieces, axis=-1)[..., :count] for pieces in zip(*parts, strict=True)]


def with_batch_axis(value: Any) -> Any:
    is_key = isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
    return (value if is_key else np.asarray(value))[..., None]


def _call_black_box(callback: Callable[..., Any], rows: np.ndarray) -> list[np.ndarray]:
    """A black box takes its samples on the first axis."""
    return [np.moveaxis(margins, 0, -1) for margins in callback(np.moveaxis(rows, -1, 0))]


def _apply(equation: JaxprEqn, *operands: Any) -> list[Any]:
    result = equation.primitive.bind(*operands, **equation.params)
    return list(result) if equation.primitive.multiple_results else [result]


def _is_brief(equation: JaxprEqn) -> bool:
    """Whether its inner programs have no loop and no callback."""
    names = {name for inner in jaxprs_in_params(equation.params) for name in primitives(inner)}
    return names.isdisjoint({"while", "scan", "pure_callback"}) and not equation.effects


class _Flattener:
    """Lists the operations of a jaxpr, with those of its inner calls in their places.

    If it `follows_loops`, a loop or a branch becomes one operation that runs in Python. Otherwise XLA compiles a loop.
    """

    def __init__(self, width: int, follows_loops: bool) -> None:
        self.values: list[Any] = []
        """The constants, and None for whatever is computed."""
        self.varying: list[bool] = []
        """Whether each may differ from sample to sample."""
        self.steps: list[_Step] = []
        self._width, self._follows_loops = width, follows_loops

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
        self.steps.append(_Step(rule, operands, places, listed, effect, elements))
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
        rule = _Compiled(function, [self.varying[i] for i in operands], self._width, hides_black_box)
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
        if name in _CALLS:
            return self.inline(equation.params[_CALLS[name]], operands)
        if name == "cond" and None in (platforms := equation.params.get("branches_platforms") or ()):
            return self.inline(equation.params["branches"][platforms.index(None)], operands[1:])
        in_python = self._follows_loops or (
            name == "cond" and not self.varying[operands[0]] and _is_brief(equation)
        )
        if in_python and (loop := loop_rule(equation, functools.partial(self._inner, operands))):
            return self.add(loop, operands, outputs, listed=True, effect=effect)
        if name == "cond" and not platforms and (results := self._choose(equation, operands)):
            return results
        if is_black_box(equation):
            rule = functools.partial(_call_black_box, equation.params["callback"])
            return self.add(rule, operands, outputs, listed=True)
        if known := rule_for(equation):
            return self.add(known, operands, outputs, listed=equation.primitive.multiple_results)
        hides = any(map(calls_black_box, jaxprs_in_params(equation.params)))
        return self.compile(
            functools.partial(_apply, equation), operands, outputs, effect=effect, hides_black_box=hides
        )

    def _inner(self, operands: list[int], closed: ClosedJaxpr, n_constants: int) -> Callable[..., Any]:
        varying = any(self.varying[i] for i in operands)
        return Listing(closed, n_constants, [varying] * len(closed.in_avals), self._width).given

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
            self.add(choose, [operands[0], *case], [result], listed=False)[0]
            for result, *case in zip(equation.outvars, *cases, strict=True)
        ]


def _needed(steps: list[_Step], results: list[int]) -> list[_Step]:
    wanted, kept = set(results), []
    for step in reversed(steps):
        if step.has_effect or not wanted.isdisjoint(step.results):
            wanted.update(step.operands)
            kept.append(step)
    return kept[::-1]


class _Part:
    """Steps that run together. The values that no later step needs are freed, unless they are `kept`."""

    def __init__(self, steps: list[_Step], kept: Collection[int]) -> None:
        self.steps, self._elements = steps, sum(step.elements for step in steps)
        self._largest = max((step.elements for step in steps), default=0)
        self._uncompiled = sum(isinstance(step.rule, _Compiled) for step in steps)
        last_use = {i: number for number, step in enumerate(steps) for i in step.operands}
        spent: list[list[int]] = [[] for _ in steps]
        for i in last_use.keys() - kept:
            spent[last_use[i]].append(i)
        self._plan = [(*step[:4], own) for step, own in zip(steps, spent, strict=True)]

    def charge(self, count: int) -> None:
        """Take the work for so many samples from the allowance."""
        seconds = len(self.steps) * _SECONDS_PER_STEP + count * self._elements * SECONDS_PER_ELEMENT
        seconds += self._uncompiled * _SECONDS_TO_COMPILE_A_STEP
        allowance().require(np.inf if count * self._largest > _LARGEST_ARRAY else 0.0)
        allowance().spend(seconds)
        self._uncompiled = 0

    def run(self, values: list[Any]) -> None:
        for rule, operands, results, returns_list, spent in self._plan:
            found = rule(*[values[i] for i in operands])
            if returns_list:
                for i, value in zip(results, found, strict=True):
                    values[i] = value
            else:
                values[results[0]] = found
            for i in spent:
                values[i] = None


def _count(arrays: Arrays) -> int:
    return max((x.shape[-1] for x in arrays), default=1)


class Listing:
    """A jaxpr whose loops run in Python. Its work is charged to the `allowance`, which may raise `TooLong`.

    Whatever depends only on its first `n_fixed` inputs is computed once for many values of the others.
    """

    def __init__(self, closed: ClosedJaxpr, n_fixed: int, varying: Sequence[bool], width: int) -> None:
        flat = _Flattener(width, follows_loops=True)
        results = flat.inline(closed, [flat.place(varying=flag) for flag in varying])
        self._arrange(flat, _needed(flat.steps, results), results, n_fixed, len(varying))

    def _arrange(
        self, flat: _Flattener, steps: list[_Step], results: list[int], n_fixed: int, n_inputs: int
    ) -> None:
        self._constants, self._results, self._n_fixed, self._n_inputs = (
            flat.values,
            results,
            n_fixed,
            n_inputs,
        )
        changing, early, late = set(range(n_fixed, n_inputs)), [], []
        for step in steps:
            if changing.isdisjoint(step.operands):
                early.append(step)
            else:
                late.append(step)
                changing.update(step.results)
        self._fixed_part = _Part(early, {*results, *(i for step in late for i in step.operands)})
        self._sample_part = _Part(late, set(results))

    def _fix(self, fixed: Arrays) -> list[Any]:
        values = [*fixed, *self._constants[self._n_fixed :]]
        self._fixed_part.run(values)
        return values

    def _finish(self, known: list[Any], samples: Arrays) -> list[np.ndarray]:
        values = known.copy()
        values[self._n_fixed : self._n_inputs] = samples
        self._sample_part.run(values)
        return [values[i] for i in self._results]

    def given(self, fixed: Arrays) -> Callable[[Arrays], list[np.ndarray]]:
        """The function of the other inputs. Every array has the samples' axis, which may have length 1."""
        count = _count(fixed)
        self._fixed_part.charge(count)
        known = self._fix(fixed)

        def call(samples: Arrays) -> list[np.ndarray]:
            self._sample_part.charge(max(count, _count(samples)))
            return self._finish(known, samples)

        return call

    def results(self, inputs: Sequence[Any]) -> list[Any]:
        """For inputs without the samples' axis, all fixed. An input that is handed back stays what it was."""
        found = self.given(list(map(with_batch_axis, inputs)))(())
        pairs = zip(self._results, found, strict=True)
        return [inputs[i] if i < self._n_inputs else value[..., 0] for i, value in pairs]


class Program(Listing):
    """A function of some fixed arrays and then of one sample's arrays, such as g, for many batches of samples.

    XLA compiles its loops, which may be long. If there are several, or the program is large, it compiles the whole.
    """

    def __init__(self, closed: ClosedJaxpr, n_fixed: int) -> None:
        self.footprint: Footprint = sample_footprint(closed.jaxpr, closed.jaxpr.invars[n_fixed:])
        flat = _Flattener(self.footprint.width, follows_loops=False)
        inputs = [flat.place(varying=i >= n_fixed) for i in range(len(closed.jaxpr.invars))]
        results = flat.inline(closed, inputs)
        steps = _needed(flat.steps, results)
        self.calls_black_box = any(getattr(step.rule, "func", None) is _call_black_box for step in steps)
        compiled = [step for step in steps if isinstance(step.rule, _Compiled)]
        large = len(steps) > _MOST_STEPS or self.footprint.cost > _MOST_ELEMENTS
        odd = any(step.has_effect for step in compiled) or not all(map(is_plain, closed.in_avals))
        if (large or odd or len(compiled) > _MOST_COMPILED_STEPS) and not self.calls_black_box:
            whole = functools.partial(jax.core.eval_jaxpr, closed.jaxpr, closed.consts)
            hides = calls_black_box(closed.jaxpr)
            computed = flat.compile(whole, inputs, closed.jaxpr.outvars, effect=False, hides_black_box=hides)
            results = [old if old in inputs else new for old, new in zip(results, computed, strict=True)]
            steps = flat.steps[-1:]
        self._arrange(flat, steps, results, n_fixed, len(inputs))

    def seconds(self, count: int) -> float:
        """About how long a batch takes."""
        steps = len(self._sample_part.steps)
        return steps * _SECONDS_PER_STEP + count * self.footprint.cost * SECONDS_PER_ELEMENT

    def fix(self, fixed: Sequence[Any]) -> list[Any]:
        """All the values that do not depend on the sample."""
        return self._fix(list(map(with_batch_axis, fixed)))

    def run(self, known: list[Any], samples: Arrays) -> list[np.ndarray]:
        """The results for a batch, given what `fix` returned."""
        count, most = samples[0].shape[-1], max(CACHED_ELEMENTS // self.footprint.width, _MANY)
        if count > most and not self.calls_black_box:
            parts = [self.run(known, [x[..., i : i + most] for x in samples]) for i in range(0, count, most)]
            return [np.concatenate(pieces, axis=-1) for pieces in zip(*parts, strict=True)]
        return [x if x.shape[-1] == count else x.repeat(count, axis=-1) for x in self._finish(known, samples)]
