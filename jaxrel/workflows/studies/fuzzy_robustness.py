"""Compute how a pipe's responses take up the fuzziness of its inputs, by age and mode."""

import jax
import numpy as np

from jaxrel.files.studies.frame import Outcome
from jaxrel.files.studies.fuzzy_robustness import FuzzyRobustnessFindings, FuzzyRobustnessStudy
from jaxrel.files.studies.values import describe
from jaxrel.fuzzy import propagate, robustness
from jaxrel.fuzzy.entropy_ratio import entropies
from jaxrel.pipelines.buried import INPUTS
from jaxrel.workflows.studies.context import Context
from jaxrel.workflows.studies.fuzzy import Responses, at_means, fuzzy_inputs
from jaxrel.workflows.studies.sizes import check_rows


def run(study: FuzzyRobustnessStudy, context: Context) -> Outcome:
    given = study.pipes()
    pipes, years = [at_means(pipe) for pipe in given], np.array(study.years)
    inputs = [fuzzy_inputs(pipe) for pipe in pipes]
    names = tuple(f"{mode}.{study.quantity(mode)}" for mode in pipes[0].modes)
    check_rows(2 * len(years) * len(names) * study.levels, "years, modes or levels")
    rows = []
    for i, (pipe, year, fuzzy) in enumerate(zip(pipes, years, inputs, strict=True)):
        exact, wide = (
            jax.device_get(
                propagate(Responses(pipe, names), fuzzy | {"year": year}, levels=study.levels, method=method)
            )
            for method in ("search", "dsw")
        )
        own = sum(entropies(part, exact.alpha, study.relative) for part in fuzzy.values())
        ratio = robustness(fuzzy, exact, relative=study.relative)
        rows.append(
            (exact, wide, entropies(exact, exact.alpha, study.relative), ratio, own + 0 * exact.lower)
        )
        context.progress(i + 1, len(years))
    exact, wide, entropy, ratio, input_entropy = jax.tree.map(lambda *x: np.stack(x), *rows)

    assumptions = study.assumptions(given[0]) | {
        "random inputs": "each at its mean",
        "entropy": "relative to the most possible value" if study.relative else "in each quantity's own unit",
    }
    for name in study.by_year:
        words = (
            f"{y:g} years: {describe(p.inputs[name], INPUTS[name].unit)}"
            for y, p in zip(years, given, strict=True)
        )
        assumptions[name] = "; ".join(words)
    findings = FuzzyRobustnessFindings(
        years=years,
        modes=pipes[0].modes,
        names=names,
        inputs=inputs,
        response=exact,
        arithmetic=wide,
        input_entropy=input_entropy,
        entropy=entropy,
        ratio=ratio,
    )
    return Outcome(findings.tables(), assumptions, {"responses_not_ok": int(np.sum(~exact.ok))}, findings)
