"""Running the steps of a jaxpr in NumPy, with the work that is the same for every sample done once."""

import functools
from collections.abc import Callable, Collection, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from jaxrel.numerics.chunks import Footprint, sample_footprint
from jaxrel.numerics.host.loops import Arrays, allowance
from jaxrel.numerics.host.rules import is_plain
from jaxrel.numerics.host.steps import (
    CACHED_ELEMENTS,
    MANY,
    Compiled,
    Flattener,
    Step,
    call_black_box,
    needed,
    with_batch_axis,
)
from jaxrel.numerics.programs import calls_black_box

# Compiling takes a few tenths of a second. Beyond these sizes a single run of an estimator wins that back.
_MOST_COMPILED_STEPS = 3
_MOST_STEPS = 3_000
_MOST_ELEMENTS = 30_000  # computed for one sample

SECONDS_PER_ELEMENT = 1e-9
_SECONDS_PER_STEP = 1.5e-6
_SECONDS_TO_COMPILE_A_STEP = 0.03
_LARGEST_ARRAY = 2**22  # elements; XLA would fuse a larger one away


class _Part:
    """Steps that run together. The values that no later step needs are freed, unless they are `kept`."""

    def __init__(self, steps: list[Step], kept: Collection[int]) -> None:
        self.steps, self._elements = steps, sum(step.elements for step in steps)
        self._largest = max((step.elements for step in steps), default=0)
        self._uncompiled = sum(isinstance(step.rule, Compiled) for step in steps)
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
        flat = Flattener(width, Listing, follows_loops=True)
        results = flat.inline(closed, [flat.place(varying=flag) for flag in varying])
        self._arrange(flat, needed(flat.steps, results), results, n_fixed, len(varying))

    def _arrange(
        self, flat: Flattener, steps: list[Step], results: list[int], n_fixed: int, n_inputs: int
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
        flat = Flattener(self.footprint.width, Listing, follows_loops=False)
        inputs = [flat.place(varying=i >= n_fixed) for i in range(len(closed.jaxpr.invars))]
        results = flat.inline(closed, inputs)
        steps = needed(flat.steps, results)
        self.calls_black_box = any(getattr(step.rule, "func", None) is call_black_box for step in steps)
        compiled = [step for step in steps if isinstance(step.rule, Compiled)]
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
        count, most = samples[0].shape[-1], max(CACHED_ELEMENTS // self.footprint.width, MANY)
        if count > most and not self.calls_black_box:
            parts = [self.run(known, [x[..., i : i + most] for x in samples]) for i in range(0, count, most)]
            return [np.concatenate(pieces, axis=-1) for pieces in zip(*parts, strict=True)]
        return [x if x.shape[-1] == count else x.repeat(count, axis=-1) for x in self._finish(known, samples)]
