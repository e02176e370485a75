"""The study that sizes a pipe for the expected values of its fuzzy responses."""

import dataclasses
from typing import Annotated, Any, Literal

import numpy as np
import pydantic

from jaxrel.files.errors import InputError, quote
from jaxrel.files.studies.frame import Section, unknown_key
from jaxrel.files.studies.fuzzy import QUANTITIES, FuzzyStudy, LevelCount, grid, unit_of
from jaxrel.files.studies.pipe import Years
from jaxrel.files.studies.values import read_number
from jaxrel.fuzzy import AlphaCuts
from jaxrel.optimize.pareto import ParetoSet
from jaxrel.pipelines.buried import INPUTS, BuriedPipe

ENDS = ("first", "last")


class Design(Section):
    variables: Annotated[dict[str, list[Any]], pydantic.Field(min_length=1)]
    minimise: list[str] = []  # noqa: RUF012  (pydantic copies defaults)
    maximise: list[str] = []  # noqa: RUF012
    credibility: Annotated[float, pydantic.Field(gt=0, le=1)] = 0.95
    methods: list[Literal["hybrid", "nsga2"]] = pydantic.Field(["hybrid"], min_length=1, max_length=2)
    population: Annotated[int, pydantic.Field(ge=4, le=2000)] = 50
    max_generations: Annotated[int, pydantic.Field(ge=1)] = 500

    def bounds(self, pipe: BuriedPipe, fuzzy: Any) -> tuple[dict[str, float], dict[str, float]]:
        lower, upper = {}, {}
        for name, ends in self.variables.items():
            key = f"design.variables.{name}"
            if name not in pipe.inputs:
                raise unknown_key(key, pipe.inputs)
            if name in fuzzy:
                raise InputError(f"{key} is a fuzzy input, so it cannot be chosen", cure="Make it a number")
            values = [read_number(end, INPUTS[name].unit, key) for end in ends]
            if len(values) != 2 or values[0] >= values[1]:
                raise InputError(f"{key} must list its lowest and its highest value, in that order")
            for value in values:
                try:
                    pipe.vary(name, value)
                except ValueError as error:
                    raise InputError(f"{key}: {error}") from None
            lower[name], upper[name] = values
        return lower, upper

    def objectives(self, pipe: BuriedPipe) -> tuple[tuple[str, ...], np.ndarray]:
        """Their names, and the signs that make each one a minimum."""
        known = [*self.variables, *(f"{mode}.{quantity}" for mode in pipe.modes for quantity in QUANTITIES)]
        names = (*self.minimise, *self.maximise)
        for name in names:
            if name not in known:
                raise InputError(
                    f"design names the unknown objective {quote(name)}", cure=f"Use {', '.join(known)}"
                )
        if len(set(names)) < max(len(names), 2):
            raise InputError("design needs two or more different objectives in minimise and maximise")
        return names, np.repeat([1.0, -1.0], [len(self.minimise), len(self.maximise)])


@dataclasses.dataclass(frozen=True)
class FuzzyDesignFindings:
    inputs: dict[str, Any]
    years: list[float]
    objectives: tuple[str, ...]
    fronts: dict[tuple[float, str], ParetoSet]
    """By age and method, with maximised objectives at their own sign."""
    shown: tuple[str, ...]
    """The objectives that are responses, and each mode's utilisation."""
    ends: AlphaCuts
    """By age, end of the first method's front, and shown response."""

    def tables(self) -> dict[str, Any]:
        """The CSV files by name."""
        word = lambda front: front.status.name.lower().replace("_", " ")
        designs = [
            {"year": year, "method": method}
            | {name: x[row] for name, x in front.x.items()}
            | {
                f"expected_{name}": x
                for name, x in zip(self.objectives, values, strict=True)
                if name not in front.x
            }
            | {"status": word(front)}
            for (year, method), front in self.fronts.items()
            for row, values in enumerate(front.values)
        ]
        searches = [
            {"year": year, "method": method, "designs": len(front.values), "calls": front.n_evals}
            | {"gradients": front.n_gradients, "status": word(front)}
            for (year, method), front in self.fronts.items()
        ]
        columns = lambda rows: {name: [row[name] for row in rows] for name in rows[0]}
        cuts, axes = self.ends, {"year": self.years, "end": ENDS, "response": self.shown}
        is_share = [name.endswith(".utilisation") for name in self.shown]
        return {
            "front.csv": columns(designs),
            "searches.csv": columns(searches),
            "ends.csv": grid(**axes)
            | {
                "expected_value": cuts.expected_value().ravel(),
                "liu_entropy": cuts.liu_entropy().ravel(),
                "credibility": np.where(is_share, cuts.credibility(at_most=1.0), np.nan).ravel(),
            },
            "responses.csv": grid(**axes, alpha=cuts.alpha)
            | {"lower": cuts.lower.ravel(), "upper": cuts.upper.ravel()},
        }


def unit_of_objective(name: str) -> str:
    return INPUTS[name].unit if name in INPUTS else unit_of(name)


class FuzzyDesignStudy(FuzzyStudy):
    years: Years
    levels: LevelCount = 11
    design: Design

    outputs = ("front.csv", "searches.csv", "ends.csv", "responses.csv")


STUDY = FuzzyDesignStudy
