"""FORM for every mode and age of a pipe.

A mode has two ways to fail, by its own equation and by perforation. One search on the least of their margins
would follow one way and miss the other, so each has its own, and the nearer counts.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.methods import form
from jaxrel.methods._search import hlrf
from jaxrel.methods._search.region_check import keeps_sign
from jaxrel.model.problem import Problem
from jaxrel.model.space import Space
from jaxrel.model.status import Status
from jaxrel.numerics.batching import RowKernel, map_rows
from jaxrel.numerics.tracing import quick_jit
from jaxrel.pipelines.buried.limit_states import Parts
from jaxrel.pipelines.buried.pipe import BuriedPipe
from jaxrel.systems.multinormal.equivalent import equivalent_plane

_BATCH = 32
_PATIENCE = 3.0  # high, since these kernels are only about twice as quick once compiled
_REACH = 8.0  # standard deviations: a part that keeps its sign so far out has a pf within 1e-15 of 0 or 1


class Points(NamedTuple):
    """The searches of a pipe, by age and then by part: each mode's own equation, and last perforation."""

    u: Any
    beta: Any
    """+inf where the part cannot be made to fail, -inf where it cannot be made safe, NaN if the search failed."""
    alpha: Any
    slope: Any
    """The length of the gradient of g."""
    importance: Any
    code: Any
    safe: Any
    """Whether the medians are safe."""
    n_evals: Any


def parts_problem(pipe: BuriedPipe) -> Problem:
    return pipe._under(Parts(pipe._options, pipe.modes))


def at_age(problem: Problem, year: Any) -> Problem:
    return eqx.tree_at(lambda p: p.inputs["year"], problem, year)


def for_each(function: Callable[[Any, Any], Any], fixed: Any, *columns: np.ndarray) -> Any:
    """`function(fixed, row)` for each row of the columns. It is too little work for an optimised compilation."""
    return map_rows(
        RowKernel(function, quick_jit, patience=_PATIENCE), jax.device_get(fixed), columns, _BATCH
    )


def find_points(
    pipe: BuriedPipe, years: np.ndarray, max_steps: Any = form.MAX_STEPS, tolerance: float = form.TOLERANCE
) -> Points:
    count = len(pipe.modes) + 1
    rows = np.repeat(years, count), np.tile(np.arange(count), len(years))
    found = for_each(_search, (parts_problem(pipe), np.int32(max_steps), np.float64(tolerance)), *rows)
    return jax.tree.map(lambda leaf: leaf.reshape(len(years), count, *leaf.shape[1:]), found)


def _search(fixed: tuple[Problem, Any, Any], row: tuple[Array, Array]) -> Points:
    year, part = row
    problem = at_age(fixed[0], year)
    space = Space.of(problem)
    margin = lambda u: space.margin(u)[part]
    found = hlrf.search(margin, jnp.asarray(hlrf.nudge(space.size)), *fixed[1:], space.whole_cholesky)
    result = form.describe(space, found)
    safe, out_of_reach, probes = keeps_sign(
        margin, space.size, result.status == Status.NO_DESIGN_POINT, _REACH
    )
    beta = jnp.where(out_of_reach, jnp.where(safe, jnp.inf, -jnp.inf), result.beta)
    alpha, slope = hlrf.unit_normal(found.gradient)
    importance = space.join(result.importance)
    return Points(found.u, beta, alpha, slope, importance, result.status.code, safe, result.n_evals + probes)


def governing(points: Points) -> np.ndarray:
    """For each age and each mode, then the system: the part that is nearest to failure, or one that is unknown."""
    beta = np.where(np.isnan(points.beta), -1e300, points.beta)
    last = beta.shape[1] - 1
    own = np.where(beta[:, :-1] <= beta[:, -1:], np.arange(last), last)
    return np.column_stack([own, beta.argmin(axis=1)])


def first_order(points: Points, with_system: bool) -> tuple[np.ndarray, np.ndarray]:
    """beta and the status code by age, for each mode and then the system."""
    chosen = governing(points)
    beta, code = (np.take_along_axis(leaf, chosen, axis=1) for leaf in (points.beta, points.code))
    beta = np.where(code == 0, beta, np.nan)
    if with_system:
        usable = np.isfinite(points.beta)
        parts = np.where(usable, points.beta, np.inf), np.where(usable[..., None], points.alpha, 0.0)
        beta[:, -1] = np.minimum(
            beta[:, -1], np.where(np.abs(beta[:, -1]) < 30, for_each(_series, (), *parts), np.inf)
        )
    return beta, code


def _series(_: Any, planes: tuple[Array, Array]) -> Array:
    return equivalent_plane(*planes)[0]
