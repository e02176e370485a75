"""The study of how a pipe's responses take up the fuzziness of its inputs, by age and mode."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from jaxrel.files.errors import InputError
from jaxrel.files.studies.fuzzy import FuzzyStudy, LevelCount, fuzzy_number, grid, unit_of
from jaxrel.files.studies.pipe import Years, read_inputs
from jaxrel.fuzzy import FuzzyResponse
from jaxrel.pipelines.buried import MODES, BuriedPipe


@dataclass(frozen=True)
class FuzzyRobustnessFindings:
    """Arrays run by age, response and level."""

    years: np.ndarray
    modes: tuple[str, ...]
    names: tuple[str, ...]
    """Of the responses, one for each mode."""
    inputs: list[dict[str, Any]]
    """The fuzzy ones, at each age."""
    response: FuzzyResponse
    arithmetic: FuzzyResponse
    input_entropy: np.ndarray
    entropy: np.ndarray
    ratio: np.ndarray

    def tables(self) -> dict[str, Any]:
        """The CSV files by name."""
        exact, wide, names, ratio = self.response, self.arithmetic, self.names, self.ratio
        labels = grid(year=self.years, mode=self.modes, alpha=exact.alpha)
        each = lambda values: np.broadcast_to(np.array(values, object)[..., None], ratio.shape).ravel()
        responses = labels | {
            "quantity": each([name.partition(".")[2] for name in names]),
            "unit": each([unit_of(name) for name in names]),
            "lower": exact.lower.ravel(),
            "upper": exact.upper.ravel(),
            "dsw_lower": wide.lower.ravel(),
            "dsw_upper": wide.upper.ravel(),
            "status": [name.lower().replace("_", " ") for name in each(exact.status.name)],
        }
        measures = {
            "input_entropy": self.input_entropy,
            "response_entropy": self.entropy,
            "robustness": ratio,
        }
        return {
            "responses.csv": responses,
            "robustness.csv": labels | {name: values.ravel() for name, values in measures.items()},
        }


class FuzzyRobustnessStudy(FuzzyStudy):
    years: Years
    levels: LevelCount = 11
    response: Literal["utilisation", "demand", "capacity", "corroding"] = "utilisation"
    relative: bool = True
    by_year: dict[str, list[Any]] = {}  # noqa: RUF012  (pydantic copies defaults)

    outputs = ("responses.csv", "robustness.csv")

    def pipes(self) -> list[BuriedPipe]:
        """The pipe at each age."""
        for name, values in self.by_year.items():
            if name in self.inputs:
                raise InputError(f"{name} is in both inputs and by_year", cure="Keep one of them")
            if len(values) != len(self.years):
                problem = f"by_year.{name} lists {len(values)} values for {len(self.years)} years"
                raise InputError(problem, cure="Give one for each")
        shared, options = read_inputs(self.inputs, fuzzy=fuzzy_number), self.model.options()
        rows = [{name: values[i] for name, values in self.by_year.items()} for i in range(len(self.years))]
        return [
            BuriedPipe(
                shared | read_inputs(row, "by_year", fuzzy_number), correlation=self.correlation(), **options
            )
            for row in rows
        ]

    def quantity(self, mode: str) -> str:
        """Which of a mode's responses is studied."""
        if self.response != "corroding":
            return self.response
        return "capacity" if MODES[mode].weakens else "demand"


STUDY = FuzzyRobustnessStudy
