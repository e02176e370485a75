"""The tables that describe a buried pipe in a study file: [model], [inputs] and [[correlations]]."""

from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
import pydantic

from jaxrel.files.errors import InputError
from jaxrel.files.studies.frame import Section, Study, unknown_key
from jaxrel.files.studies.values import Fuzzy, describe, read_input, read_number
from jaxrel.pipelines.buried import INPUTS, BuriedPipe
from jaxrel.pipelines.buried.estimators import Estimator
from jaxrel.pipelines.buried.pipe import CHOICES

MAX_YEARS = 2_000  # the ages of one study


class Model(Section):
    """The options of `BuriedPipe`. One that is left out keeps its default there."""

    modes: list[str] | None = None
    corrosion: str | None = None
    live_load: str | None = None
    soil_reaction: str | None = None
    installation: str | None = None
    safety_factors: bool | None = None
    as_printed: bool | None = None
    cumulative: bool | None = None

    def options(self) -> dict[str, Any]:
        return self.model_dump(exclude_none=True)


def _whole(raw: Any) -> Any:
    return int(raw) if isinstance(raw, float) and raw.is_integer() else raw


Count = Annotated[int, pydantic.BeforeValidator(_whole), pydantic.Field(ge=1, le=10**12)]
"""A whole number, which may be written as 1e6."""


class Method(Section):
    """An estimator with those of its settings that a file can give."""

    method: str = "auto"
    n: Count | None = None
    target_cov: Annotated[float, pydantic.Field(gt=0, lt=1)] | None = None
    max_evals: Count | None = None
    level_probability: Annotated[float, pydantic.Field(gt=0, lt=1)] | None = None
    max_levels: Annotated[Count, pydantic.Field(le=400)] | None = None
    max_steps: Count | None = None
    kernel: str | None = None
    points: str | None = None
    direction: str | None = None
    importance: bool | None = None
    formula: str | None = None

    def settings(self) -> dict[str, Any]:
        return self.model_dump(include=Method.model_fields.keys() - {"method"}, exclude_none=True)

    def estimator(self, key: Any, where: str, sensitivities: bool = False) -> Estimator:
        try:
            if sensitivities and self.method != "form":
                Estimator.of(self.method, key, {"sensitivities": True})
            return Estimator.of(self.method, key, self.settings())
        except ValueError as error:
            raise InputError(f"{where}: {error}") from None

    def label(self, estimator: Estimator | None = None) -> str:
        """The method in words, with the settings given, or with all that `estimator` runs with."""
        settings = self.settings() if estimator is None else dict(estimator.settings)
        return ", ".join([self.method, *(f"{name} {value}".lower() for name, value in settings.items())])


class Correlation(Section):
    between: Annotated[list[str], pydantic.Field(min_length=2, max_length=2)]
    value: Annotated[float, pydantic.Field(ge=-1, le=1)]


def _ages(raw: Any) -> list[float]:
    if isinstance(raw, list):
        years = [_age(item) for item in raw]
    else:
        span = raw if isinstance(raw, Mapping) else {"to": raw}
        if unknown := span.keys() - {"from", "to", "step"}:
            raise unknown_key(f"years.{min(unknown)}", ("from", "to", "step"))
        first, last, step = _age(span.get("from", 0)), _age(span.get("to")), _age(span.get("step", 1))
        if step == 0 or (last - first) / step >= MAX_YEARS:
            raise ValueError(f"there are more than {MAX_YEARS:,}; take a longer step")
        years = np.round(first + step * np.arange(int((last - first) / step + 1e-9) + 1), 9).tolist()
        years = years if last >= first else []
    if not 0 < len(years) <= MAX_YEARS or np.any(np.diff(years) <= 0):
        raise ValueError(f"there must be 1 to {MAX_YEARS:,} of them, in rising order")
    return years


def _age(raw: Any) -> float:
    if raw is None:
        raise ValueError("the last year is missing, as in { from = 0, to = 100 }")
    year = read_number(raw, "year" if isinstance(raw, str) else "", "the age")
    if not 0 <= year <= 1000:
        raise ValueError(f"an age must be from 0 to 1,000 years, not {year:g}; count from installation")
    return year


Years = Annotated[list[float], pydantic.BeforeValidator(_ages)]
"""Ages: `100` for every year from 0 to 100, a list, or `{ from = 0, to = 100, step = 5 }`."""


def read_inputs(raw: Mapping[str, Any], key: str = "inputs", fuzzy: Fuzzy | None = None) -> dict[str, Any]:
    """A table of a pipe's inputs, in the units of `BuriedPipe`."""
    for name in raw:
        if name not in INPUTS:
            raise unknown_key(f"{key}.{name}", INPUTS)
    return {name: read_input(item, INPUTS[name].unit, f"{key}.{name}", fuzzy) for name, item in raw.items()}


class PipeStudy(Study):
    """A study of a buried pipe."""

    model: Model = Model()
    inputs: dict[str, Any]
    correlations: list[Correlation] = []  # noqa: RUF012  (pydantic copies defaults)

    def correlation(self) -> dict[tuple[str, ...], float] | None:
        if len({frozenset(item.between) for item in self.correlations}) < len(self.correlations):
            raise InputError("correlations gives one pair twice", cure="Keep one of them")
        return {tuple(item.between): item.value for item in self.correlations} or None

    def pipe(self, fuzzy: Fuzzy | None = None) -> BuriedPipe:
        """The pipe. Fuzzy inputs are refused unless `fuzzy` is there to make them."""
        inputs = read_inputs(self.inputs, fuzzy=fuzzy)
        return BuriedPipe(inputs, correlation=self.correlation(), **self.model.options())

    def assumptions(self, pipe: BuriedPipe) -> dict[str, str]:
        """Every option and input of the pipe in words, the defaults too."""
        words = {"modes": ", ".join(pipe.modes)}
        words |= {name: str(value).lower() for name, value in pipe.options.items() if name not in CHOICES}
        words |= {f"{name} option": pipe.options[name] for name in CHOICES}
        for name, value in pipe.inputs.items():
            words[name] = describe(value, INPUTS[name].unit) + " (default)" * (name not in pipe.given)
        words |= {name: f"{INPUTS[name].derived} (default)" for name in pipe.derived}
        for item in self.correlations:
            words[f"correlation of {' and '.join(item.between)}"] = f"{item.value:g}"
        return words
