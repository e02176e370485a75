"""The study of how a pipe's responses take up the fuzziness of its inputs, by age and mode."""

from dataclasses import dataclass
from typing import Any, Literal

import jax
import numpy as np

from jaxrel.files.errors import InputError
from jaxrel.files.studies.frame import Context, Outcome
from jaxrel.files.studies.fuzzy import (
    FuzzyStudy,
    LevelCount,
    Responses,
    at_means,
    fuzzy_inputs,
    fuzzy_number,
    grid,
    unit_of,
)
from jaxrel.files.studies.pipe import Years, read_inputs
from jaxrel.files.studies.sizes import check_rows
from jaxrel.files.studies.values import describe
from jaxrel.fuzzy import FuzzyResponse, propagate, robustness
from jaxrel.fuzzy.entropy_ratio import entropies
from jaxrel.model.status import without_warnings
from jaxrel.pipelines.buried import INPUTS, MODES, BuriedPipe


@dataclass(frozen=True)
class Findings:
    """Arrays run by age, response and level."""

    years: np.ndarray
    names: tuple[str, ...]
    inputs: list[dict[str, Any]]
    """The fuzzy ones, at each age."""
    response: FuzzyResponse
    arithmetic: FuzzyResponse
    entropy: np.ndarray
    ratio: np.ndarray


class FuzzyRobustnessStudy(FuzzyStudy):
    years: Years
    levels: LevelCount = 11
    response: Literal["utilisation", "demand", "capacity", "corroding"] = "utilisation"
    relative: bool = True
    by_year: dict[str, list[Any]] = {}  # noqa: RUF012  (pydantic copies defaults)

    outputs = ("responses.csv", "robustness.csv")

    def _pipes(self) -> list[BuriedPipe]:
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

    def _quantity(self, mode: str) -> str:
        if self.response != "corroding":
            return self.response
        return "capacity" if MODES[mode].weakens else "demand"

    def run(self, context: Context) -> Outcome:
        given = self._pipes()
        pipes, years = [at_means(pipe) for pipe in given], np.array(self.years)
        inputs = [fuzzy_inputs(pipe) for pipe in pipes]
        names = tuple(f"{mode}.{self._quantity(mode)}" for mode in pipes[0].modes)
        check_rows(2 * len(years) * len(names) * self.levels, "years, modes or levels")
        rows = []
        for i, (pipe, year, fuzzy) in enumerate(zip(pipes, years, inputs, strict=True)):
            with without_warnings():  # the tables give each status
                exact, wide = (
                    jax.device_get(
                        propagate(
                            Responses(pipe, names), fuzzy | {"year": year}, levels=self.levels, method=method
                        )
                    )
                    for method in ("search", "dsw")
                )
            own = sum(entropies(part, exact.alpha, self.relative) for part in fuzzy.values())
            ratio = robustness(fuzzy, exact, relative=self.relative)
            rows.append(
                (exact, wide, entropies(exact, exact.alpha, self.relative), ratio, own + 0 * exact.lower)
            )
            context.progress(i + 1, len(years))
        exact, wide, entropy, ratio, input_entropy = jax.tree.map(lambda *x: np.stack(x), *rows)

        labels = grid(year=years, mode=pipes[0].modes, alpha=exact.alpha)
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
        measures = {"input_entropy": input_entropy, "response_entropy": entropy, "robustness": ratio}
        tables = {
            "responses.csv": responses,
            "robustness.csv": labels | {name: values.ravel() for name, values in measures.items()},
        }
        assumptions = self.assumptions(given[0]) | {
            "random inputs": "each at its mean",
            "entropy": "relative to the most possible value"
            if self.relative
            else "in each quantity's own unit",
        }
        for name in self.by_year:
            words = (
                f"{y:g} years: {describe(p.inputs[name], INPUTS[name].unit)}"
                for y, p in zip(years, given, strict=True)
            )
            assumptions[name] = "; ".join(words)
        summary = [f"Robustness at level 0, at {years[0]:g} and at {years[-1]:g} years:"]
        summary += [
            f"  {name:<{max(map(len, names))}}  {ratio[0, i, 0]:<8.3g}  {ratio[-1, i, 0]:.3g}"
            for i, name in enumerate(names)
        ]
        if doubtful := int(np.sum(~exact.ok)):
            summary.append(
                f"Caution: {doubtful} responses are not ok. The column status of responses.csv says why."
            )
        findings = Findings(years, names, inputs, exact, wide, entropy, ratio)
        return Outcome(tables, assumptions, summary, {"responses_not_ok": doubtful}, findings)


STUDY = FuzzyRobustnessStudy
