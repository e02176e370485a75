"""What the fuzzy kinds of study compute alike: bounds of pf, and a pipe's responses to its fuzzy inputs."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxrel.files.errors import InputError
from jaxrel.files.studies.fuzzy import NEGLIGIBLE, QUANTITIES, Analysis, require_fuzzy
from jaxrel.fuzzy import FuzzyResult, fuzzy_reliability
from jaxrel.model.distributions import Distribution
from jaxrel.model.problem import Problem
from jaxrel.model.values import is_imprecise
from jaxrel.pipelines.buried import BuriedPipe
from jaxrel.pipelines.buried.pipe import nominal
from jaxrel.workflows.studies.context import Context
from jaxrel.workflows.studies.sizes import check_fuzzy_search, check_rows, check_samples


def check_bounds_fit(analysis: Analysis, pipe: BuriedPipe, cases: int, levels: int) -> None:
    """Refuse bounds for so many cases of age and mode, if they cannot fit in memory."""
    check_samples(analysis.method, analysis.n, pipe, 2 * cases * levels, "analysis")
    check_fuzzy_search(pipe, analysis.search, analysis.points, cases, levels)
    check_rows(cases * levels, "years, modes or levels")


def find_bounds(
    analysis: Analysis, problem: Problem, years: Any, levels: list[float], context: Context
) -> FuzzyResult:
    """The least and the greatest pf at each age and level."""
    settings = analysis.model_dump(exclude={"method"}, exclude_none=True)
    if analysis.method == "auto":
        for name in ("n", "max_evals"):
            if name in settings:
                raise InputError(f"analysis.{name} has no effect on the method auto", cure="Give target_cov")
        # The pipe's modes hold no event that needs several unlikely inputs at once.
        settings |= {"negligible": NEGLIGIBLE, "check_regions": False}
    else:
        settings["estimator"] = analysis.method
    return fuzzy_reliability(
        problem,
        key=jax.random.key(context.seed),
        levels=levels,
        over={"year": years},
        progress=context.progress,
        **settings,
    )


@dataclass(frozen=True)
class _WithSystem:
    g: Any

    def __call__(self, x: Mapping[str, Any]) -> Array:
        margins = self.g(x)
        return jnp.append(margins, margins.min())


def modes_and_system(pipe: BuriedPipe) -> tuple[tuple[str, ...], Problem]:
    """One vector-valued problem, so that the modes and their series system share their compiled code."""
    problem = pipe.problem(list(pipe.modes), year=0.0)
    if len(pipe.modes) == 1:
        return pipe.modes, problem
    return (*pipe.modes, "system"), problem.with_limit_state(_WithSystem(problem.g))


def at_means(pipe: BuriedPipe) -> BuriedPipe:
    """The pipe with each random input at its mean, which may be fuzzy."""
    means = {}
    for name, value in pipe.inputs.items():
        if isinstance(value, Distribution):
            try:
                means[name] = nominal(value)
            except ValueError:
                cure = "Give the distribution by its mean, or make the input itself fuzzy"
                raise InputError(f"inputs.{name} has no one mean to stand for it", cure=cure) from None
    return pipe.replace(means, correlation=None)


def fuzzy_inputs(pipe: BuriedPipe) -> dict[str, Any]:
    inputs = {name: value for name, value in pipe.inputs.items() if is_imprecise(value)}
    require_fuzzy(inputs)
    return inputs


class Responses(eqx.Module):
    """Quantities of a pipe without random inputs, such as "ovality.demand" or "wall", as one vector."""

    pipe: BuriedPipe
    names: tuple[str, ...] = eqx.field(static=True)
    scales: Any = 1.0
    offset: Any = 0.0

    def __call__(self, *values: Mapping[str, Any]) -> Array:
        """For the fuzzy inputs and the year; and before those, for a design."""
        *designs, x = values
        pipe = self.pipe
        for name, value in (item for design in designs for item in design.items()):
            pipe = pipe.vary(name, value)
        known = dict(pipe.inputs)
        for mode, (demand, capacity) in pipe.responses(x).items():
            utilisation = demand / jnp.maximum(capacity, 1e-12 * jnp.abs(demand))
            parts = zip(QUANTITIES, (demand, capacity, utilisation), strict=True)
            known |= {f"{mode}.{quantity}": value for quantity, value in parts}
        return jnp.stack([known[name] for name in self.names]) * self.scales + self.offset
