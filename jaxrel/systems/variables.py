"""Finding the few random variables that a component reads, and writing its margin in those alone."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.model.distributions import Distribution
from jaxrel.model.result import ByName
from jaxrel.model.space import Space
from jaxrel.systems.structure_function import Components


class Own(NamedTuple):
    """The components of one function in their own variables."""

    places: np.ndarray
    """For each component, where its variables lie among the problem's random elements."""
    margin: Callable[[Any, Array], Array]
    """Of a component's number and its correlated normals. Any beyond its own are ignored."""


def _elements_read(g: Callable[[Any], Array], x: ByName) -> dict[str, np.ndarray]:
    """Flags for the elements of each input that g's program uses. Anything but a fixed slice uses them all."""
    program = jax.make_jaxpr(g)(x).jaxpr
    read = {variable: np.zeros(x[name].shape, bool) for name, variable in zip(x, program.invars, strict=True)}
    uses = [(v, equation) for equation in program.eqns for v in equation.invars]
    for variable, equation in [*uses, *((v, None) for v in program.outvars)]:
        if hasattr(variable, "val") or variable not in read:  # a literal, or an intermediate value
            continue
        where: Any = ...
        if equation is not None and equation.primitive.name == "slice":
            where = tuple(map(slice, equation.params["start_indices"], equation.params["limit_indices"]))
        read[variable][where] = True
    return dict(zip(x, read.values(), strict=True))


def _row_from_normal(marginal: Distribution, row: Any, z: Array) -> Array:
    shape = marginal.batch_shape
    if marginal._is_built_in:
        # Its parameters are elementwise, so one row of them is a distribution too.
        return jax.tree.map(
            lambda p: jnp.broadcast_to(p, shape)[row] if np.ndim(p) else p, marginal
        )._value_at(z)
    return marginal.from_normal(jnp.broadcast_to(z, shape))[row]


def own_variables(space: Space, leaf: Components, medians: ByName) -> Own:
    """`medians` holds every input, and stands in for those that the function does not read."""
    rows = leaf.rows(medians) if leaf.over else 1

    def one_row(row: Any) -> ByName:
        return ByName({name: x[row] if name in leaf.over else x for name, x in medians.items()})

    read = _elements_read(leaf.g, one_row(0))
    outputs = leaf.count(medians) // rows
    chosen, columns, start = {}, [np.zeros((rows, 0), int)], 0
    for name, shape in zip(space.marginals, space.shapes, strict=True):
        size = math.prod(shape)
        if read[name].any():
            chosen[name] = np.flatnonzero(read[name])
            stride = size // rows if name in leaf.over else 0
            columns.append(start + stride * np.arange(rows)[:, None] + chosen[name])
        start += size

    def margin(number: Any, z: Array) -> Array:
        row = number // outputs
        x, used = one_row(row), 0
        for name, elements in chosen.items():
            part, used = z[used : used + elements.size], used + elements.size
            if elements.size < x[name].size:
                part = jnp.append(part, 0.0)[np.where(read[name].ravel(), np.cumsum(read[name]) - 1, -1)]
            part, marginal = part.reshape(x[name].shape), space.marginals[name]
            x[name] = _row_from_normal(marginal, row, part) if name in leaf.over else marginal._value_at(part)
        values = leaf.g(x).ravel()
        return values[0] if outputs == 1 else values[number % outputs]

    return Own(np.repeat(np.concatenate(columns, axis=1), outputs, axis=0), margin)
