"""System FORM: a tangent plane for each component, and the probability of the system of those planes."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.methods._route import counts_calls
from jaxrel.methods._search import hlrf
from jaxrel.methods.form import (
    MAX_STEPS,
    TOLERANCE,
    FormResult,
    describe,
    point_to_normal,
    read_point,
    read_steps,
)
from jaxrel.model.problem import Problem, check_problem
from jaxrel.model.result import ByName, show, warn_unless_ok
from jaxrel.model.space import Space
from jaxrel.model.status import Status, select_status
from jaxrel.model.values import as_fraction
from jaxrel.numerics import special
from jaxrel.numerics.host import lazy_jit
from jaxrel.systems.components import Planes, linearise
from jaxrel.systems.linear import LinearSystem, Solution, solve_linear
from jaxrel.systems.probability import Settings, read_settings
from jaxrel.systems.structure_function import StructureFunction


class SystemFormResult(FormResult):
    """`pf` and `beta` are the system's. `alpha` and `importance` belong to its equivalent plane.

    `design_point` is the most likely point at which the tangent planes fail the system: in a series
    system, the weakest component's.
    """

    components: FormResult
    """A batch, in the order of the system's `margins`. One that is out of reach has an infinite beta."""
    correlation: Array
    """Between the components' linearised margins."""
    cov: Array
    """With `interval`, the error of the integration alone. That of the tangent planes is not known."""
    interval: tuple[Array, Array]

    _title = "System FORM"

    def _lines(self) -> Iterator[tuple[str, str]]:
        yield from super()._lines()
        yield "components", f"{self.correlation.shape[-1]}, with beta {show(self.components.beta, '.4f')}"


def system_form(
    problem: Problem,
    *,
    method: str = "auto",
    key: Array | None = None,
    order: str | None = None,
    target_cov: float | None = None,
    start: Mapping[str, Any] | None = None,
    max_steps: int = MAX_STEPS,
    tolerance: float = TOLERANCE,
) -> SystemFormResult:
    """FORM for each component of a system in its own variables, then the system of planes (Gong 2017, chapter 2).

    `form` on a system calls this with its defaults. A plain limit state is taken as a series system of its
    elements. Each plane touches its component's own design point, so pf misleads on curved surfaces, and
    most of all in parallel systems, which fail far from those points. Check it with a sampler.

    Args:
        method, key, order, target_cov: as for `series_probability`. Use "ieca" under grad.
        start, max_steps, tolerance: as for `form`.
    """
    check_problem(problem)
    settings = read_settings(method, order, key, None, target_cov)
    search = read_point(problem, start, "start"), read_steps(max_steps), as_fraction(tolerance, "tolerance")
    return warn_unless_ok(solve_system(problem, *search, settings))


@counts_calls
def solve_system(
    problem: Problem, start: Any, max_steps: Any, tolerance: Any, settings: Settings | None = None
) -> SystemFormResult:
    """`system_form` without its checks and its warning."""
    space, planes, linear = _linearise(problem, start, max_steps, tolerance)
    solution = solve_linear(linear, settings or read_settings("auto", None, None, None, None))
    return _describe(space, planes, linear, solution)


@lazy_jit
def _linearise(
    problem: Problem, start: Any, max_steps: Any, tolerance: Any
) -> tuple[Space, Planes, LinearSystem]:
    space = Space.of(problem)
    system = StructureFunction.of(problem.g)
    medians = space.from_normal(jnp.zeros(space.size))
    counts = tuple(leaf.count(medians) for leaf in system.leaves())
    planes = linearise(
        space, system.leaves(), point_to_normal(space, start) if start else None, max_steps, tolerance
    )
    return space, planes, LinearSystem.of(system, counts, planes.beta, planes.alpha)


@lazy_jit
def _describe(space: Space, planes: Planes, linear: LinearSystem, solution: Solution) -> SystemFormResult:
    found, finite = solution.probability, jnp.isfinite(planes.beta)
    trouble = jax.tree.map(lambda leaf: leaf[linear.used()], planes).trouble()
    status = select_status(
        (trouble != Status.OK, trouble),
        (jnp.isinf(found.beta) & ~finite.all(), Status.NO_DESIGN_POINT),
        (True, found.status),
    )
    # A spent budget leaves a meaningful, if rough, answer.
    known = (status == Status.OK) | (status == Status.BUDGET_SPENT)

    def by_name(u: Array, alpha: Array, shown: Array) -> tuple[ByName, ...]:
        # Stand-ins where there is no plane keep NaN out of the derivatives of the rest.
        u, alpha, zero = jnp.where(shown, u, 0.0), jnp.where(shown, alpha, 1.0), jnp.int32(0)
        one = describe(space, hlrf.Found(u, jnp.zeros(()), -alpha, jnp.zeros(()), zero, zero, zero, zero))
        return tuple(
            ByName({n: x if n in space.fixed else jnp.where(shown, x, jnp.nan) for n, x in part.items()})
            for part in (one.design_point, one.alpha, one.importance)
        )

    points = jnp.where(finite, planes.beta, 0.0)[:, None] * planes.alpha
    rows = jax.vmap(by_name)(
        jnp.vstack([points, solution.point]),
        jnp.vstack([planes.alpha, solution.alpha]),
        jnp.append(finite, known),
    )
    each, whole = jax.tree.map(lambda x: x[:-1], rows), jax.tree.map(lambda x: x[-1], rows)
    components = FormResult(
        pf=special.ndtr(-planes.beta),
        beta=planes.beta,
        n_evals=planes.n_evals,
        status=Status(planes.code),
        design_point=each[0],
        alpha=each[1],
        importance=each[2],
        n_steps=planes.n_steps,
    )
    factor = jnp.where(known, 1.0, np.nan)
    return SystemFormResult(
        pf=factor * found.pf,
        beta=factor * found.beta,
        n_evals=planes.n_evals.sum(),
        status=status,
        design_point=whole[0],
        alpha=whole[1],
        importance=whole[2],
        n_steps=planes.n_steps.max(),
        components=components,
        correlation=linear.correlation,
        cov=lax.stop_gradient(factor * found.cov),
        interval=(factor * found.interval[0], factor * found.interval[1]),
    )
