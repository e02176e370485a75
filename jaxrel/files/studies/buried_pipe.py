"""The study of one buried pipe over time: its file, and its tables of curves, service life and sensitivities."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pydantic

from jaxrel.files.errors import InputError
from jaxrel.files.studies.frame import Section, read_section, unknown_key
from jaxrel.files.studies.pipe import Method, Model, PipeStudy, Years, read_inputs
from jaxrel.files.studies.values import read_value
from jaxrel.pipelines.buried import INPUTS, BuriedPipe, Curves, Sensitivities
from jaxrel.pipelines.buried.over_time import read_curves


class Analysis(Method):
    threshold: Any = 0.1
    sensitivities: bool = True


class Comparison(Method):
    """A further method, drawn over the main curves."""

    method: str
    modes: list[str] | None = None
    years: Years | None = None
    sensitivities: bool = False


class Sweep(Section):
    """Either an `input` with its `values`, or named `cases` that each change any inputs and options."""

    title: str = ""
    input: str | None = None
    values: list[Any] | None = pydantic.Field(None, min_length=1, max_length=50)
    cases: dict[str, dict[str, Any]] | None = pydantic.Field(None, min_length=1, max_length=50)
    modes: list[str] = ["system"]  # noqa: RUF012  (pydantic copies defaults)
    years: Years | None = None

    def pipes(self, base: BuriedPipe, key: str) -> dict[str, BuriedPipe]:
        if (self.cases is None) == (self.input is None) or (self.input is None) != (self.values is None):
            raise InputError(f"{key} needs either input and values, or cases")
        try:
            pipes = self._cases(base, key) if self.cases else self._values(base, key)
            for pipe in pipes.values():
                read_curves(pipe, self.modes)
        except InputError:
            raise
        except ValueError as error:
            raise InputError(f"{key}: {error}") from None
        return pipes

    def _values(self, base: BuriedPipe, key: str) -> dict[str, BuriedPipe]:
        name, _, part = str(self.input).partition(".")
        if name not in INPUTS:
            raise unknown_key(f"{key}.input.{name}", INPUTS)
        unit = "" if part in ("cov", "shape", "a", "b") else INPUTS[name].unit
        numbers = {str(raw): read_value(raw, unit, f"{key}.{self.input}") for raw in self.values or ()}
        return {label: base.vary(str(self.input), number) for label, number in numbers.items()}

    def _cases(self, base: BuriedPipe, key: str) -> dict[str, BuriedPipe]:
        pipes = {}
        for label, case in (self.cases or {}).items():
            where = f"{key}.cases.{label}"
            inputs = {name: raw for name, raw in case.items() if name != "model"}
            options = read_section(Model, case.get("model", {}), key=f"{where}.model").options()
            removed = dict.fromkeys(name for name, raw in inputs.items() if raw is False and name in INPUTS)
            kept = {name: raw for name, raw in inputs.items() if name not in removed}
            pipes[label] = base.replace(read_inputs(kept, where) | removed, **options)
        return pipes


@dataclass(frozen=True)
class BuriedPipeFindings:
    pipe: BuriedPipe
    threshold: float
    curves: Curves
    comparisons: dict[str, Curves]
    sensitivities: list[Sensitivities]
    sweeps: list[tuple[str, dict[str, Curves]]]

    def tables(self) -> dict[str, Any]:
        """The CSV files by name."""
        cases = [(title, case, curves) for title, sweep in self.sweeps for case, curves in sweep.items()]
        lives = [
            (
                title,
                case,
                mode,
                self.threshold,
                curves.service_life(self.threshold, mode),
                *curves.life_bracket(self.threshold, mode),
            )
            for title, case, curves in [("", "", self.curves), *cases]
            for mode in curves.pf
        ]
        headers = ("sweep", "case", "mode", "threshold", "service_life", "at_least", "at_most")
        tables = {
            "curves.csv": self.curves.columns(),
            "service_life.csv": dict(zip(headers, map(list, zip(*lives, strict=True)), strict=True)),
            "importance.csv": stacked(
                ({"mode": mode, "input": name}, {"year": s.years, "importance": share})
                for s in self.sensitivities[:1]
                for mode, shares in s.importance.items()
                for name, share in shares.items()
            ),
            "sensitivities.csv": stacked(
                (
                    {"method": s.method, "mode": mode, "parameter": name},
                    {
                        "year": s.years,
                        "derivative": slope,
                        "error": s.error[mode][name],
                        "elasticity": s.elasticity[mode][name],
                    },
                )
                for s in self.sensitivities
                for mode, slopes in s.derivative.items()
                for name, slope in slopes.items()
                if np.any(s.elasticity[mode][name] != 0)
            ),
            "comparisons.csv": stacked(
                (
                    {"method": label},
                    curves.columns() | {"n_evals": np.concatenate(list(curves.n_evals.values()))},
                )
                for label, curves in self.comparisons.items()
            ),
            "sweeps.csv": stacked(
                ({"sweep": title, "case": case}, curves.columns()) for title, case, curves in cases
            ),
        }
        return {name: table for name, table in tables.items() if table}


class BuriedPipeStudy(PipeStudy):
    years: Years
    analysis: Analysis = Analysis()
    comparisons: list[Comparison] = pydantic.Field([], max_length=10)
    sweeps: list[Sweep] = pydantic.Field([], max_length=20)

    outputs = (
        "curves.csv",
        "service_life.csv",
        "importance.csv",
        "sensitivities.csv",
        "comparisons.csv",
        "sweeps.csv",
    )


STUDY = BuriedPipeStudy


def doubtful(curves: Curves) -> int:
    return sum(int(np.sum(~ok)) for ok in curves.ok.values())


def stacked(parts: Iterable[tuple[Mapping[str, Any], Mapping[str, Any]]]) -> dict[str, np.ndarray]:
    """Tables end to end, each with its labels as first columns. A column that one lacks is blank there."""
    tables = [
        {name: np.full(len(table["year"]), label, object) for name, label in labels.items()} | dict(table)
        for labels, table in parts
    ]
    names = dict.fromkeys(name for table in tables for name in table)
    return {n: np.concatenate([t.get(n, np.full(len(t["year"]), np.nan)) for t in tables]) for n in names}
