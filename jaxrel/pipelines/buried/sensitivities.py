"""What a pipe's probability of failure depends on, as it ages."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxrel.model.distributions import Distribution
from jaxrel.model.problem import Problem
from jaxrel.model.space import Space
from jaxrel.model.status import Status, warn
from jaxrel.pipelines.buried.design_points import at_age, find_points, for_each, governing, parts_problem
from jaxrel.pipelines.buried.estimators import Estimator
from jaxrel.pipelines.buried.over_time import read_curves, read_years
from jaxrel.pipelines.buried.pipe import BuriedPipe

ByMode = dict[str, dict[str, np.ndarray]]


@dataclass(frozen=True)
class Sensitivities:
    """Arrays over `years`, by mode and then by name. A parameter is named as "cover.mean", or "diameter" if fixed."""

    years: np.ndarray
    importance: ByMode
    """FORM's share of each random input (Tee, Khan and Chen 2013, equation 24). NaN where FORM failed."""
    derivative: ByMode
    """d pf / d parameter, with the other given parameters held."""
    error: ByMode
    """The standard error of `derivative`; NaN for FORM."""
    elasticity: ByMode
    """The relative change of pf for a relative change of the parameter."""
    status: dict[str, Status]
    """Of the estimate that `derivative` belongs to."""
    method: str


def sensitivities_over_time(
    pipe: BuriedPipe,
    years: Any,
    *,
    method: Any = "form",
    key: Array | None = None,
    modes: Iterable[str] | None = None,
    **settings: Any,
) -> Sensitivities:
    """The importance of each random input, and the derivative of pf in each parameter, for each mode and age.

    Args:
        method: "form" differentiates its own pf exactly, in fixed inputs too. A sampler that offers
            `sensitivities` covers the distributions' parameters: "subset-simulation" is the method of Tee,
            Khan and Li (2014).
        modes: the pipe's own unless given. For the "system", FORM describes the mode that governs.
    """
    ages = read_years(years)
    places = read_curves(pipe, getattr(pipe, "modes", None) if modes is None else modes)
    estimator, columns = Estimator.of(method, key, settings), list(places.values())
    if estimator.name != "form":
        estimator = Estimator.of(method, key, settings | {"sensitivities": True})
    points = find_points(pipe, ages)
    part = governing(points)[:, columns]
    points = jax.tree.map(lambda leaf: leaf[np.arange(len(ages))[:, None], part], points)
    random = [name for name, value in pipe.inputs.items() if isinstance(value, Distribution)]
    importance = dict(zip(random, np.moveaxis(points.importance, -1, 0), strict=True))

    if estimator.name == "form":
        from scipy.special import log_ndtr

        rows = np.repeat(ages, len(columns)), part.ravel(), points.u.reshape(part.size, -1)
        slopes = dict(_named(for_each(_slopes, parts_problem(pipe), *rows)))
        code, beta = points.code, np.where(points.code == 0, points.beta, np.nan)
        log_density = -0.5 * beta**2 - 0.5 * np.log(2 * np.pi)
        derivative, error, elasticity = {}, {}, {}
        for name, value in _named(pipe.inputs):
            with np.errstate(all="ignore"):  # no slope where no design point was found
                fall = 0.0 - slopes[name].reshape(part.shape) / points.slope
            derivative[name], error[name] = np.exp(log_density) * fall, np.nan * beta
            elasticity[name] = np.exp(log_density - log_ndtr(-beta)) * fall * value
    else:
        fields = estimator.run(pipe, ages, columns, key)
        table = {f"{name}.{p}": s for name, row in fields["sensitivities"].items() for p, s in row.items()}
        code = fields["code"]
        derivative, error, elasticity = (
            {name: getattr(s, field) for name, s in table.items()}
            for field in ("value", "error", "elasticity")
        )

    def by_mode(table: dict[str, np.ndarray]) -> ByMode:
        return {mode: {name: array[:, i] for name, array in table.items()} for i, mode in enumerate(places)}

    # Without a design point a mode is out of reach, which is no trouble.
    if (trouble := code[(code != Status.OK.code) & (code != Status.NO_DESIGN_POINT.code)]).size:
        warn(f"Some sensitivities are not ok: {Status(trouble)}.")
    status = {mode: Status(code[:, i]) for i, mode in enumerate(places)}
    tables = by_mode(importance), by_mode(derivative), by_mode(error), by_mode(elasticity)
    return Sensitivities(ages, *tables, status, estimator.name)


def _slopes(problem: Problem, row: tuple[Array, Array, Array]) -> Any:
    """The derivative of g at the design point in every parameter. Over the slope of g, it is that of beta."""
    year, part, u = row

    def margin(inputs: Any) -> Array:
        return Space.of(eqx.tree_at(lambda p: p.inputs, problem, inputs)).margin(u)[part]

    return jax.grad(margin)(jax.tree.map(lambda leaf: 1.0 * leaf, at_age(problem, year).inputs))


def _named(inputs: Any) -> Iterator[tuple[str, Any]]:
    for name, value in inputs.items():
        for path, leaf in jax.tree.leaves_with_path(value):
            yield (f"{name}.{str(getattr(path[-1], 'key', path[-1])).lstrip('.')}" if path else name), leaf
