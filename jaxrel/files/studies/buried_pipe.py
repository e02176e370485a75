"""The study of one buried pipe over time: its curves, service life, sensitivities and sweeps."""

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pydantic

from jaxrel.files.errors import InputError
from jaxrel.files.studies.frame import Context, Outcome, Section, unknown_key
from jaxrel.files.studies.pipe import Method, Model, PipeStudy, Years, read_inputs
from jaxrel.files.studies.sizes import check_rows, check_samples
from jaxrel.files.studies.values import read_fraction, read_value
from jaxrel.pipelines.buried import INPUTS, BuriedPipe, Curves, Sensitivities, sensitivities_over_time
from jaxrel.pipelines.buried.over_time import curves_of, read_curves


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
            try:
                options = Model.model_validate(case.get("model", {})).options()
            except pydantic.ValidationError as error:
                first = error.errors()[0]
                raise InputError(
                    f"{'.'.join([where, 'model', *map(str, first['loc'])])}: {first['msg']}"
                ) from None
            removed = dict.fromkeys(name for name, raw in inputs.items() if raw is False and name in INPUTS)
            kept = {name: raw for name, raw in inputs.items() if name not in removed}
            pipes[label] = base.replace(read_inputs(kept, where) | removed, **options)
        return pipes


@dataclass(frozen=True)
class Findings:
    pipe: BuriedPipe
    threshold: float
    curves: Curves
    comparisons: dict[str, Curves]
    sensitivities: list[Sensitivities]
    sweeps: list[tuple[str, dict[str, Curves]]]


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

    def run(self, context: Context) -> Outcome:
        pipe, key = self.pipe(), jax.random.key(context.seed)
        threshold = read_fraction(self.analysis.threshold, "analysis.threshold")
        if not 0 < threshold < 1:
            raise InputError("analysis.threshold must be a probability above 0 and below 1")
        main = self.analysis.estimator(key, "analysis")
        read_curves(pipe, None)
        others = [
            item.estimator(key, f"comparisons[{i}]", item.sensitivities)
            for i, item in enumerate(self.comparisons, 1)
        ]
        for item in self.comparisons:
            read_curves(pipe, item.modes)
        variations = [sweep.pipes(pipe, f"sweeps[{i}]") for i, sweep in enumerate(self.sweeps, 1)]
        self._check_size(pipe, variations)

        steps, total = itertools.count(1), 1 + len(others) + sum(map(len, variations))
        step = lambda *_: context.progress(next(steps), total)
        (curves,) = curves_of([pipe], self.years, main, key, progress=step)
        slopes = [sensitivities_over_time(pipe, self.years)] if self.analysis.sensitivities else []
        comparisons = {}
        for item, estimator in zip(self.comparisons, others, strict=True):
            years = item.years or self.years
            (comparisons[item.label()],) = curves_of([pipe], years, estimator, key, item.modes, step)
            if item.sensitivities:
                settings = {"method": item.method, "key": key, "modes": item.modes, **item.settings()}
                slopes.append(sensitivities_over_time(pipe, years, **settings))
        sweeps = []
        for i, (sweep, pipes) in enumerate(zip(self.sweeps, variations, strict=True), 1):
            found = curves_of(list(pipes.values()), sweep.years or self.years, main, key, sweep.modes, step)
            sweeps.append((sweep.title or sweep.input or f"sweep {i}", dict(zip(pipes, found, strict=True))))

        findings = Findings(pipe, threshold, curves, comparisons, slopes, sweeps)
        lives = {mode: curves.service_life(threshold, mode) for mode in curves.pf}
        assumptions = self.assumptions(pipe) | {
            "method": self.analysis.label(main),
            "threshold": f"{threshold:g}",
        }
        results = {"service_life_years": lives, "points_not_ok": doubtful(curves)}
        return Outcome(_tables(findings), assumptions, _summary(findings), results, findings)

    def _check_size(self, pipe: BuriedPipe, variations: list[dict[str, BuriedPipe]]) -> None:
        rows = len(self.years) * len(read_curves(pipe, None))
        check_samples(self.analysis.method, self.analysis.n, pipe, rows, "analysis")
        for i, item in enumerate(self.comparisons, 1):
            runs = len(item.years or self.years) * len(read_curves(pipe, item.modes))
            check_samples(item.method, item.n, pipe, runs, f"comparisons[{i}]")
            rows += runs
        for sweep, pipes in zip(self.sweeps, variations, strict=True):
            runs = len(sweep.years or self.years) * len(sweep.modes)
            for case in pipes.values():  # a case may have more random inputs
                check_samples(self.analysis.method, self.analysis.n, case, runs, "analysis")
            rows += runs * len(pipes)
        check_rows(rows, "years, modes or cases")


STUDY = BuriedPipeStudy


def doubtful(curves: Curves) -> int:
    return sum(int(np.sum(~ok)) for ok in curves.ok.values())


def life_in_words(curves: Curves, threshold: float, mode: str) -> str:
    life = curves.service_life(threshold, mode)
    if np.isnan(life):
        return f"under {curves.years[0]:g} years" if curves.pf[mode][0] >= threshold else "unknown"
    if np.isinf(life):
        return f"over {curves.years[-1]:g} years"
    low, high = curves.life_bracket(threshold, mode)
    # Across a long step, interpolation can be years out.
    return f"{low:g} to {high:g} years" if high - low > 1 else f"{life:.1f} years"


def _summary(findings: Findings) -> list[str]:
    curves, width = findings.curves, max(map(len, findings.curves.pf))
    lines = [f"  {'mode':<{width}}  {f'pf at {curves.years[-1]:g}':<10}  age at pf {findings.threshold:g}"]
    for mode, pf in curves.pf.items():
        last = "unknown" if np.isnan(pf[-1]) else f"{pf[-1]:.3g}"
        lines.append(f"  {mode:<{width}}  {last:<10}  {life_in_words(curves, findings.threshold, mode)}")
    if count := doubtful(curves):
        lines.append(f"Caution: {count} points are not ok. The column status of curves.csv says why.")
    return lines


def stacked(parts: Iterable[tuple[Mapping[str, Any], Mapping[str, Any]]]) -> dict[str, np.ndarray]:
    """Tables end to end, each with its labels as first columns. A column that one lacks is blank there."""
    tables = [
        {name: np.full(len(table["year"]), label, object) for name, label in labels.items()} | dict(table)
        for labels, table in parts
    ]
    names = dict.fromkeys(name for table in tables for name in table)
    return {n: np.concatenate([t.get(n, np.full(len(t["year"]), np.nan)) for t in tables]) for n in names}


def _tables(findings: Findings) -> dict[str, Any]:
    cases = [(title, case, curves) for title, sweep in findings.sweeps for case, curves in sweep.items()]
    lives = [
        (
            title,
            case,
            mode,
            findings.threshold,
            curves.service_life(findings.threshold, mode),
            *curves.life_bracket(findings.threshold, mode),
        )
        for title, case, curves in [("", "", findings.curves), *cases]
        for mode in curves.pf
    ]
    headers = ("sweep", "case", "mode", "threshold", "service_life", "at_least", "at_most")
    tables = {
        "curves.csv": findings.curves.columns(),
        "service_life.csv": dict(zip(headers, map(list, zip(*lives, strict=True)), strict=True)),
        "importance.csv": stacked(
            ({"mode": mode, "input": name}, {"year": s.years, "importance": share})
            for s in findings.sensitivities[:1]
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
            for s in findings.sensitivities
            for mode, slopes in s.derivative.items()
            for name, slope in slopes.items()
            if np.any(s.elasticity[mode][name] != 0)
        ),
        "comparisons.csv": stacked(
            ({"method": label}, curves.columns() | {"n_evals": np.concatenate(list(curves.n_evals.values()))})
            for label, curves in findings.comparisons.items()
        ),
        "sweeps.csv": stacked(
            ({"sweep": title, "case": case}, curves.columns()) for title, case, curves in cases
        ),
    }
    return {name: table for name, table in tables.items() if table}
