"""The study that sizes a pipe for the expected values of its fuzzy responses."""

import dataclasses
import functools
from typing import Annotated, Any, Literal

import jax
import numpy as np
import pydantic

from jaxrel.files.errors import InputError, quote
from jaxrel.files.studies.frame import Context, Outcome, Section, unknown_key
from jaxrel.files.studies.fuzzy import (
    QUANTITIES,
    FuzzyStudy,
    LevelCount,
    Responses,
    at_means,
    fuzzy_inputs,
    grid,
    unit_of,
)
from jaxrel.files.studies.pipe import Years
from jaxrel.files.studies.sizes import check_population, check_rows
from jaxrel.files.studies.values import read_number
from jaxrel.fuzzy import AlphaCuts, fuzzy_design, propagate
from jaxrel.model.status import without_warnings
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
class Findings:
    inputs: dict[str, Any]
    years: list[float]
    objectives: tuple[str, ...]
    fronts: dict[tuple[float, str], ParetoSet]
    """By age and method, with maximised objectives at their own sign."""
    shown: tuple[str, ...]
    """The objectives that are responses, and each mode's utilisation."""
    ends: AlphaCuts
    """By age, end of the first method's front, and shown response."""


def unit_of_objective(name: str) -> str:
    return INPUTS[name].unit if name in INPUTS else unit_of(name)


def _at_design(responses: Responses, variables: tuple[str, ...], x: dict[str, Any]) -> Any:
    return responses({name: x[name] for name in variables}, {n: x[n] for n in x if n not in variables})


class FuzzyDesignStudy(FuzzyStudy):
    years: Years
    levels: LevelCount = 11
    design: Design

    outputs = ("front.csv", "searches.csv", "ends.csv", "responses.csv")

    def run(self, context: Context) -> Outcome:
        given, design = self.fuzzy_pipe(), self.design
        pipe = at_means(given)
        fuzzy = fuzzy_inputs(pipe)
        (lower, upper), (names, signs) = design.bounds(pipe, fuzzy), design.objectives(pipe)
        used = tuple(f"{mode}.utilisation" for mode in pipe.modes)
        shown = tuple(dict.fromkeys([*(name for name in names if name not in lower), *used]))
        check_population(design.population, self.levels, len(fuzzy), len(names) + len(used))
        rows = len(design.methods) * design.population + len(ENDS) * len(shown) * self.levels
        check_rows(len(self.years) * rows, "years, levels or designs in design.population")
        search = functools.partial(
            fuzzy_design,
            Responses(pipe, names, signs),
            lower,
            upper,
            key=jax.random.key(context.seed),
            constraints=Responses(pipe, used, offset=-1.0),
            credibility=design.credibility,
            levels=self.levels,
            n=design.population,
            max_steps=design.max_generations,
        )
        at_design = jax.tree_util.Partial(_at_design, Responses(pipe, shown), tuple(lower))
        methods, ends = list(dict.fromkeys(design.methods)), []
        fronts: dict[tuple[float, str], ParetoSet] = {}
        with without_warnings():  # the tables and the report give each status
            for year in self.years:
                inputs = fuzzy | {"year": year}
                for method in methods:
                    front = search(inputs, method=method)
                    fronts[year, method] = dataclasses.replace(front, values=front.values * signs)
                    context.progress(len(fronts), len(self.years) * len(methods))
                for row in (0, -1):
                    chosen = {name: x[row] for name, x in fronts[year, methods[0]].x.items()}
                    ends.append(
                        jax.device_get(propagate(at_design, inputs | chosen, levels=self.levels, points=64))
                    )
        shape = (len(self.years), 2, len(shown), -1)
        cuts = AlphaCuts(
            self.levels, *(np.reshape([getattr(e, s) for e in ends], shape) for s in ("lower", "upper"))
        )
        findings = Findings(fuzzy, self.years, names, fronts, shown, cuts)

        assumptions = self.assumptions(given) | {
            "random inputs": "each at its mean",
            "constraint": f"every mode holds with a credibility of at least {design.credibility:g}",
            "search": f"{' and '.join(methods)}, population {design.population}",
        }
        for name in lower:
            assumptions[name] = f"chosen from {lower[name]:g} to {upper[name]:g} {INPUTS[name].unit}".strip()
        summary = [
            f"  {year:g} years, {method}: {len(front.values)} designs from {front.n_evals:,} calls "
            f"({front.n_gradients:,} with gradients); {front.status}"
            for (year, method), front in fronts.items()
        ]
        results = {"searches_not_ok": sum(not front.ok for front in fronts.values())}
        return Outcome(_tables(findings), assumptions, summary, results, findings)


STUDY = FuzzyDesignStudy


def _tables(findings: Findings) -> dict[str, Any]:
    word = lambda front: front.status.name.lower().replace("_", " ")
    designs = [
        {"year": year, "method": method}
        | {name: x[row] for name, x in front.x.items()}
        | {
            f"expected_{name}": x
            for name, x in zip(findings.objectives, values, strict=True)
            if name not in front.x
        }
        | {"status": word(front)}
        for (year, method), front in findings.fronts.items()
        for row, values in enumerate(front.values)
    ]
    searches = [
        {"year": year, "method": method, "designs": len(front.values), "calls": front.n_evals}
        | {"gradients": front.n_gradients, "status": word(front)}
        for (year, method), front in findings.fronts.items()
    ]
    columns = lambda rows: {name: [row[name] for row in rows] for name in rows[0]}
    cuts, axes = findings.ends, {"year": findings.years, "end": ENDS, "response": findings.shown}
    is_share = [name.endswith(".utilisation") for name in findings.shown]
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
