"""What the files of the fuzzy kinds of study share: fuzzy inputs, levels, [analysis], and the table of bounds."""

from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Literal

import numpy as np
import pydantic

from jaxrel.files.errors import InputError
from jaxrel.files.studies.frame import Section
from jaxrel.files.studies.pipe import Count, PipeStudy
from jaxrel.fuzzy import FuzzyNumber, FuzzyResult, FuzzyTrapezoid, Interval
from jaxrel.fuzzy.boxes import fuzzy_parts
from jaxrel.fuzzy.cuts import read_levels
from jaxrel.model.status import Status
from jaxrel.pipelines.buried import MODES, BuriedPipe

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

    def words(self) -> str:
        settings = self.model_dump(exclude={"method"}, exclude_none=True)
        if self.method == "auto":
            settings = {"target_cov": 0.02} | settings | {"negligible": NEGLIGIBLE}
        return ", ".join([self.method, *(f"{name} {value}" for name, value in settings.items())])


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


def unit_of(response: str) -> str:
    mode, _, quantity = response.partition(".")
    return "" if quantity == "utilisation" else MODES[mode].unit


class FuzzyStudy(PipeStudy):
    def fuzzy_pipe(self) -> BuriedPipe:
        pipe = self.pipe(fuzzy=fuzzy_number)
        require_fuzzy(pipe.inputs)
        return pipe
