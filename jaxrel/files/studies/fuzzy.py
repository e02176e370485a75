"""What the fuzzy kinds of study share: fuzzy inputs, levels, the estimator, and a pipe's responses."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pydantic
from jax import Array

import jaxrel
from jaxrel.files.errors import InputError
from jaxrel.files.studies.frame import Context, Section
from jaxrel.files.studies.pipe import Count, PipeStudy
from jaxrel.files.studies.sizes import check_fuzzy_search, check_rows, check_samples
from jaxrel.fuzzy import FuzzyNumber, FuzzyResult, FuzzyTrapezoid, Interval, fuzzy_reliability
from jaxrel.fuzzy.boxes import fuzzy_parts
from jaxrel.fuzzy.cuts import read_levels
from jaxrel.model.distributions import Distribution
from jaxrel.model.problem import Problem
from jaxrel.model.status import Status, without_warnings
from jaxrel.model.values import is_imprecise
from jaxrel.pipelines.buried import MODES, BuriedPipe
from jaxrel.pipelines.buried.pipe import nominal

NEGLIGIBLE = 1e-15  # a probability below this changes no decision about a pipe
QUANTITIES = ("demand", "capacity", "utilisation")


def _levels(raw: Any) -> list[float]:
    if isinstance(raw, bool) or (isinstance(raw, list) and any(isinstance(item, bool) for item in raw)):
        raise ValueError("give a count, or a list of numbers from 0 to 1")
    return read_levels(raw).tolist()


Levels = Annotated[list[float], pydantic.BeforeValidator(_levels)]
"""Membership levels: `11` for so many from 0 to 1, or a list."""
LevelCount = Annotated[int, pydantic.Field(ge=2, le=101)]


def fuzzy_number(points: list[float]) -> Any:
    return {2: Interval, 3: FuzzyNumber, 4: FuzzyTrapezoid}[len(points)](*points)


def require_fuzzy(inputs: Mapping[str, Any]) -> None:
    if not fuzzy_parts(inputs):
        cure = 'Make one so, as in corrosion_b = { fuzzy = ["2.5 mm", "6.27 mm", "7.5 mm"] }'
        raise InputError("none of the inputs is fuzzy", cure=cure)


class Analysis(Section):
    """The settings of `fuzzy_reliability`."""

    method: Literal[
        "auto",
        "form",
        "sorm",
        "monte-carlo",
        "subset-simulation",
        "importance-sampling",
        "line-sampling",
        "directional-sampling",
        "cross-entropy",
    ] = "auto"
    search: Literal["pattern", "genetic", "corners"] = "pattern"
    points: Annotated[int, pydantic.Field(ge=4, le=8192)] | None = None
    n: Annotated[Count, pydantic.Field(ge=2)] | None = None
    max_evals: Count | None = None
    target_cov: Annotated[float, pydantic.Field(gt=0, lt=1)] | None = None

    def check_size(self, pipe: BuriedPipe, cases: int, levels: int) -> None:
        """Refuse bounds for so many cases of age and mode, if they cannot fit in memory."""
        check_samples(self.method, self.n, pipe, 2 * cases * levels, "analysis")
        check_fuzzy_search(pipe, self.search, self.points, cases, levels)
        check_rows(cases * levels, "years, modes or levels")

    def bounds(self, problem: Problem, years: Any, levels: list[float], context: Context) -> FuzzyResult:
        settings = self.model_dump(exclude={"method"}, exclude_none=True)
        if self.method == "auto":
            for name in ("n", "max_evals"):
                if name in settings:
                    raise InputError(
                        f"analysis.{name} has no effect on the method auto", cure="Give target_cov"
                    )
            settings["negligible"] = NEGLIGIBLE
        else:
            settings["estimator"] = getattr(jaxrel, self.method.replace("-", "_"))
        with without_warnings():  # the tables and the report give each status
            return fuzzy_reliability(
                problem,
                key=jax.random.key(context.seed),
                levels=levels,
                over={"year": years},
                progress=context.progress,
                **settings,
            )

    def words(self) -> str:
        settings = self.model_dump(exclude={"method"}, exclude_none=True)
        if self.method == "auto":
            settings = {"target_cov": 0.02} | settings | {"negligible": NEGLIGIBLE}
        return ", ".join([self.method, *(f"{name} {value}" for name, value in settings.items())])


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


def in_doubt(result: FuzzyResult) -> int:
    """How many bounds are not ok, leaving out those that are known to be negligible."""
    sides = (result.status_lower, result.interval_lower), (result.status_upper, result.interval_upper)
    return sum(
        int(np.sum((status != Status.OK) & ~((status == Status.NO_FAILURES) & (high <= NEGLIGIBLE))))
        for status, (_, high) in sides
    )


def grid(**axes: Iterable[Any]) -> dict[str, np.ndarray]:
    """Columns that label the elements of an array with these axes."""
    columns = np.meshgrid(*(np.array(list(labels)) for labels in axes.values()), indexing="ij")
    return {name: column.ravel() for name, column in zip(axes, columns, strict=True)}


def bounds_table(result: FuzzyResult, years: Any, modes: Iterable[str]) -> dict[str, Any]:
    table: dict[str, Any] = grid(year=years, mode=modes, alpha=result.alpha)
    for field in ("pf", "cov"):
        table |= {
            f"{field}_{side}": getattr(result, f"{field}_{side}").ravel() for side in ("lower", "upper")
        }
    table["pf_upper_95"] = result.interval_upper[1].ravel()
    for side in ("lower", "upper"):
        names = getattr(result, f"status_{side}").name.ravel()
        table[f"status_{side}"] = [name.lower().replace("_", " ") for name in names]
    for side in ("lower", "upper"):
        table |= {f"{name}_at_{side}": x.ravel() for name, x in getattr(result, f"at_{side}").items()}
    return table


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


def unit_of(response: str) -> str:
    mode, _, quantity = response.partition(".")
    return "" if quantity == "utilisation" else MODES[mode].unit


class FuzzyStudy(PipeStudy):
    def fuzzy_pipe(self) -> BuriedPipe:
        pipe = self.pipe(fuzzy=fuzzy_number)
        require_fuzzy(pipe.inputs)
        return pipe
