"""Gathering many scalar inputs into arrays, so that compilation does not grow with their number."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.model.distributions.family import Family
from jaxrel.model.interfaces import CountsCalls
from jaxrel.model.limit_state import LimitState
from jaxrel.model.problem import Problem
from jaxrel.model.values import holds_imprecise
from jaxrel.numerics.tracing import has_tracers

_MANY = 24  # scalars of one family; fewer run quicker one by one


class _Unpacked(eqx.Module):
    """The user's g, given its inputs by their own names again."""

    g: LimitState
    names: tuple[str, ...] = eqx.field(static=True)
    groups: tuple[tuple[str, ...], ...] = eqx.field(static=True)

    def __call__(self, x: Mapping[str, Array]) -> Array:
        values = dict(x)
        for group in self.groups:
            values.update(zip(group, jnp.unstack(x[group[0]]), strict=True))
        return self.g({name: values[name] for name in self.names})


def packed(problem: Problem) -> Problem:
    """An equivalent problem for estimators whose results do not name the inputs.

    Each large set of independent scalars with one family and one choice of parameters becomes an array,
    under the name of its first member.
    """
    if len(problem.inputs) < _MANY or isinstance(problem.g, CountsCalls) or holds_imprecise(problem.inputs):
        return problem
    correlated = () if problem._correlation is None else problem._correlation.names
    kinds: dict[Any, list[str]] = defaultdict(list)
    for name, value in problem.inputs.items():
        if (
            isinstance(value, Family)
            and name not in correlated
            and not any(p.ndim for p in value.parameters.values())
        ):
            kinds[type(value), frozenset(value.parameters)].append(name)
    groups = tuple(tuple(names) for names in kinds.values() if len(names) >= _MANY)
    if not groups:
        return problem
    inputs = dict(problem.inputs)
    for group in groups:
        members = [inputs[group[0]], *map(inputs.pop, group[1:])]
        inputs[group[0]] = jax.tree.map(
            lambda *values: (jnp if has_tracers(values) else np).array(values), *members
        )
    return Problem(
        _Unpacked(problem._limit_state, tuple(problem.inputs), groups), inputs, problem._correlation
    )
