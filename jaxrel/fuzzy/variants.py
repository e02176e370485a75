"""The crisp problems that a fuzzy one stands for, and compiled functions over many of them at once.

A variant is a case (a row of `over`, and one element of a vector-valued g) with a point of the fuzzy box.
"""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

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
from jaxrel.numerics.batching import map_batches
from jaxrel.numerics.devices import map_local
from jaxrel.numerics.tracing import tuned_jit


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


class Kernel(NamedTuple):
    """`function(problem, *row, *shared)`, to be compiled for a batch of variants. It must be hashable."""

    function: Callable[..., Any]
    jit: Any = tuned_jit
    in_turn: bool = False
    """Loop over the batch where otherwise it is vectorised, which suits a function with long loops."""
    finish: Callable[[Any], Any] = lambda results: results
    """Reduces the results of a batch in NumPy."""


def _batch(
    function: Any, in_turn: bool, structure: Any, leaves: Any, rows: Any, count: Array, shared: Any
) -> Any:
    problem = jax.tree.unflatten(structure, leaves)
    one = lambda row: function(_variant(problem, *row[:3]), *row[3:], *shared)
    if not in_turn:
        return jax.vmap(one)(rows)
    traced = jax.jit(one)  # traced once, for its shapes and for the loop
    row = lambda i: jax.tree.map(lambda column: column[i], rows)
    empty = jax.tree.map(
        lambda x: jnp.zeros((len(rows[0]), *x.shape), x.dtype), jax.eval_shape(traced, row(0))
    )
    fill = lambda i, out: jax.tree.map(lambda all_, new: all_.at[i].set(new), out, traced(row(i)))
    return jax.lax.fori_loop(0, count, fill, empty)


@functools.cache
def _compiled(jit: Any) -> Callable[..., Any]:
    return jit(_batch, static_argnums=(0, 1, 2))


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
        self._warm: set[Any] = set()

    def _row(self, case: Any, point: np.ndarray) -> tuple[Any, ...]:
        row, index = np.divmod(case, self._outputs)
        return point, {name: x[row] for name, x in self._over.items()}, index if self._is_vector else None

    def one(self, case: int, point: np.ndarray) -> Problem:
        point, fixed, index = self._row(case, point)
        return _variant(self.problem, point, fixed, None if index is None else np.asarray(index))

    def spend(self, case: np.ndarray, calls: Any) -> None:
        np.add.at(self.n_evals, case, np.asarray(calls, np.int64))

    def run(
        self, kernel: Kernel, width: int, case: np.ndarray, point: np.ndarray, *columns: Any, shared: Any = ()
    ) -> Any:
        """The kernel at each variant with its row of `columns`, in batches of `width`, on every core."""
        shared = jax.device_put(shared) if len(case) > 2 * width else shared

        def run_batch(rows: Any, count: int) -> Any:
            results = _compiled(kernel.jit)(
                kernel.function, kernel.in_turn, self._structure, self._leaves, rows, np.int64(count), shared
            )
            return kernel.finish(jax.tree.map(lambda x: np.asarray(x)[:count], results))

        def spread(work: Callable[[int], Any], starts: range) -> list[Any]:
            """The first batch runs alone, since two threads would both compile."""
            alone = int(len(starts) == 1 or kernel.function not in self._warm)
            parts = list(map(work, starts[:alone]))
            self._warm.add(kernel.function)
            return [*parts, *map_local(work, starts[alone:])] if starts[alone:] else parts

        return map_batches(run_batch, (*self._row(case, point), *columns), width, spread)
