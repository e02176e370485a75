"""The crisp problems that a fuzzy one stands for, and JAX functions over many of them at once.

A variant is a case (a row of `over`, and one element of a vector-valued g) with a point of the fuzzy box.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.fuzzy import boxes
from jaxrel.model.distributions import Distribution
from jaxrel.model.limit_state import LimitState
from jaxrel.model.problem import Problem
from jaxrel.model.space import Space
from jaxrel.model.values import as_numbers, holds_imprecise
from jaxrel.numerics.batching import RowKernel, map_rows
from jaxrel.numerics.devices import map_local

PATIENCE = 3.0
"""For the kernels of the default estimator, which run only two or three times as fast once they are compiled."""


class _Element(eqx.Module):
    """One element of a vector-valued g."""

    g: LimitState
    index: Any

    def __call__(self, x: Any) -> Array:
        margins = self.g(x, getattr(x, "spreads", dict)).ravel()
        if margins.size > 8:
            return margins[self.index]
        pick = lambda chosen, i: jnp.where(
            self.index == i, margins[i], chosen
        )  # this fuses; a gather does not
        return functools.reduce(pick, range(1, margins.size), margins[0])


def _variant(problem: Problem, point: Any, fixed: Mapping[str, Any], index: Any) -> Problem:
    one = problem.with_inputs({**boxes.crisp(problem.inputs, point), **fixed})
    return one if index is None else one.with_limit_state(_Element(problem._limit_state, index))


@dataclasses.dataclass(frozen=True)
class _AtVariant:
    """`function(problem, *row, *shared)` at the variant that a row starts with. Equal ones share compiled code."""

    function: Callable[..., Any]
    structure: Any
    """Of the fuzzy problem."""

    def __call__(self, fixed: tuple[Any, Any], row: tuple[Any, ...]) -> Any:
        problem = jax.tree.unflatten(self.structure, fixed[0])
        return self.function(_variant(problem, *row[:3]), *row[3:], *fixed[1])


def _read_over(problem: Problem, over: Any) -> dict[str, np.ndarray]:
    if over is None:
        return {}
    if not isinstance(over, Mapping) or not over:
        raise ValueError(
            f'over must be a dict of values by input name, such as {{"year": [25, 50]}}, not {over!r}.'
        )
    columns = {}
    for name, values in over.items():
        own = problem.inputs.get(name)
        if own is None or isinstance(own, Distribution) or holds_imprecise((own, values)):
            raise ValueError(
                f"over names {name!r}: it must be a fixed input of the problem, with crisp values."
            )
        columns[name] = as_numbers(values, f"over[{name!r}]")
        if columns[name].ndim == 0 or columns[name].shape[1:] != np.shape(own) or not len(columns[name]):
            raise ValueError(f"over[{name!r}] must list values of that input's shape, {np.shape(own)}.")
    if len({len(column) for column in columns.values()}) > 1:
        raise ValueError(f"The lists in over must have one length; got {[len(c) for c in columns.values()]}.")
    return columns


def _shapes(problem: Problem, point: Array) -> tuple[Array, Array]:
    space = Space.of(_variant(problem, point, {}, None))
    return jnp.zeros(space.size), jnp.zeros(space.output_shape)


_probe_shapes = jax.jit(_shapes)  # keeps its trace from one call to the next


class Variants:
    """`shape` is that of the cases, `size` the number of random elements, and `n_evals` the calls by case."""

    def __init__(self, problem: Problem, over: Any, centre: np.ndarray) -> None:
        self.problem, self._over = problem, _read_over(problem, over)
        u, g = _probe_shapes.eval_shape(problem, centre)
        self.size, self._outputs = u.size, g.size
        self._is_vector = g.ndim > 0
        self.shape = (*[len(column) for column in self._over.values()][:1], *g.shape)
        self.n_evals = np.zeros(math.prod(self.shape), np.int64)
        self.gradient_cost = problem._limit_state.gradient_cost(self.size)
        self._leaves, self._structure = jax.tree.flatten(problem)
        self._leaves = jax.device_put(self._leaves)

    def _row(self, case: Any, point: np.ndarray) -> tuple[Any, ...]:
        row, index = np.divmod(case, self._outputs)
        return point, {name: x[row] for name, x in self._over.items()}, index if self._is_vector else None

    def one(self, case: int, point: np.ndarray) -> Problem:
        point, fixed, index = self._row(case, point)
        return _variant(self.problem, point, fixed, None if index is None else np.asarray(index))

    def spend(self, case: np.ndarray, calls: Any) -> None:
        np.add.at(self.n_evals, case, np.asarray(calls, np.int64))

    def groups(self, total: int, room: int) -> list[np.ndarray]:
        """The rows of so many variants, in groups of at most `room` random elements, to keep memory in bounds."""
        return np.array_split(np.arange(total), -(-total // max(room // max(self.size, 8), 1)))

    def run(
        self,
        kernel: RowKernel,
        width: int,
        case: np.ndarray,
        point: np.ndarray,
        *columns: Any,
        shared: Any = (),
    ) -> Any:
        """`kernel.function(problem, *row, *shared)` at each variant, with its row of `columns`.

        Once it is compiled, it runs in batches of `width` on every core.
        """
        kernel = kernel._replace(function=_AtVariant(kernel.function, self._structure))
        return map_rows(kernel, (self._leaves, shared), (*self._row(case, point), *columns), width, map_local)
