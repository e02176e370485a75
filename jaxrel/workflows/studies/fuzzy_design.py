"""Search for the sizes of a pipe that are best in the expected values of its fuzzy responses."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from jaxrel.files.studies.frame import Outcome
from jaxrel.files.studies.fuzzy_design import ENDS, FuzzyDesignFindings, FuzzyDesignStudy
from jaxrel.fuzzy import AlphaCuts, fuzzy_design, propagate
from jaxrel.optimize.pareto import ParetoSet
from jaxrel.pipelines.buried import INPUTS
from jaxrel.workflows.studies.context import Context
from jaxrel.workflows.studies.fuzzy import (
    Responses,
    at_means,
    fuzzy_inputs,
)
from jaxrel.workflows.studies.sizes import check_population, check_rows


def run(study: FuzzyDesignStudy, context: Context) -> Outcome:
    given, design = study.fuzzy_pipe(), study.design
    pipe = at_means(given)
    fuzzy = fuzzy_inputs(pipe)
    (lower, upper), (names, signs) = design.bounds(pipe, fuzzy), design.objectives(pipe)
    used = tuple(f"{mode}.utilisation" for mode in pipe.modes)
    shown = tuple(dict.fromkeys([*(name for name in names if name not in lower), *used]))
    check_population(design.population, study.levels, len(fuzzy), len(names) + len(used))
    rows = len(design.methods) * design.population + len(ENDS) * len(shown) * study.levels
    check_rows(len(study.years) * rows, "years, levels or designs in design.population")
    search = functools.partial(
        fuzzy_design,
        Responses(pipe, names, signs),
        lower,
        upper,
        key=jax.random.key(context.seed),
        constraints=Responses(pipe, used, offset=-1.0),
        credibility=design.credibility,
        levels=study.levels,
        n=design.population,
        max_steps=design.max_generations,
    )
    at_design = jax.tree_util.Partial(_at_design, Responses(pipe, shown), tuple(lower))
    methods, ends = list(dict.fromkeys(design.methods)), []
    fronts: dict[tuple[float, str], ParetoSet] = {}
    for year in study.years:
        inputs = fuzzy | {"year": year}
        for method in methods:
            front = search(inputs, method=method)
            fronts[year, method] = dataclasses.replace(front, values=front.values * signs)
            context.progress(len(fronts), len(study.years) * len(methods))
        for row in (0, -1):
            chosen = {name: x[row] for name, x in fronts[year, methods[0]].x.items()}
            ends.append(jax.device_get(propagate(at_design, inputs | chosen, levels=study.levels, points=64)))
    shape = (len(study.years), 2, len(shown), -1)
    cuts = AlphaCuts(
        study.levels, *(np.reshape([getattr(e, s) for e in ends], shape) for s in ("lower", "upper"))
    )
    findings = FuzzyDesignFindings(fuzzy, study.years, names, fronts, shown, cuts)

    assumptions = study.assumptions(given) | {
        "random inputs": "each at its mean",
        "constraint": f"every mode holds with a credibility of at least {design.credibility:g}",
        "search": f"{' and '.join(methods)}, population {design.population}",
    }
    for name in lower:
        assumptions[name] = f"chosen from {lower[name]:g} to {upper[name]:g} {INPUTS[name].unit}".strip()
    results = {"searches_not_ok": sum(not front.ok for front in fronts.values())}
    return Outcome(findings.tables(), assumptions, results, findings)


def _at_design(responses: Responses, variables: tuple[str, ...], x: dict[str, Any]) -> Any:
    return responses({name: x[name] for name in variables}, {n: x[n] for n in x if n not in variables})
