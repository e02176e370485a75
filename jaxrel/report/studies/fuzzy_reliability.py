"""The report of a study of fuzzy reliability."""

from typing import Any

import numpy as np
from markupsafe import Markup

from jaxrel.files.studies.frame import Outcome
from jaxrel.files.studies.fuzzy import NEGLIGIBLE
from jaxrel.files.studies.fuzzy_reliability import FuzzyReliabilityFindings, FuzzyReliabilityStudy
from jaxrel.report.frame import LEAK, number
from jaxrel.report.studies import fuzzy
from jaxrel.report.studies.pipe_figures import spoken
from jaxrel.report.studies.summary import Summary


def _figures(findings: FuzzyReliabilityFindings) -> tuple[list[fuzzy.Figure], list[fuzzy.Figure]]:
    result, modes, years = findings.result, findings.modes, findings.years
    lower, upper = (np.maximum(pf, NEGLIGIBLE) for pf in (result.pf_lower, result.pf_upper))

    def memberships(ax: Any, m: int) -> None:
        for i, style in fuzzy.some_ages(years):
            fuzzy.membership(ax, result.alpha, lower[i, m], upper[i, m], **style)
        fuzzy.log_scale(ax.xaxis, [lower[:, m], upper[:, m]])
        ax.set(title=spoken(modes[m]), xlabel="probability of failure")

    def bands(ax: Any, m: int) -> None:
        for k, level in enumerate(np.unique(np.linspace(0, result.alpha.size - 1, 3).round().astype(int))):
            style = {
                "color": LEAK,
                "alpha": (0.15, 0.35, 0.9)[k],
                "label": f"level {result.alpha[level]:.3g}",
            }
            ax.fill_between(years, lower[:, m, level], upper[:, m, level], lw=1.5, **style)
        fuzzy.log_scale(ax.yaxis, [lower, upper])
        ax.set(title=spoken(modes[m]), xlabel="age, years")

    floor = f"Values below {NEGLIGIBLE:g} are drawn there."
    over_time = f"The range of pf at each age, from the widest cut to the narrowest. {floor}"
    return (
        fuzzy.panels(len(modes), memberships, "membership", f"How possible each probability is. {floor}"),
        fuzzy.panels(len(modes), bands, "probability of failure", over_time) if years.size > 1 else [],
    )


def render(study: FuzzyReliabilityStudy, outcome: Outcome) -> Markup:
    findings: FuzzyReliabilityFindings = outcome.data
    result, years, alpha = findings.result, findings.years, findings.result.alpha

    def span(i: int, m: int, level: int) -> str:
        sides = (result.pf_lower, result.interval_lower), (result.pf_upper, result.interval_upper)
        return " to ".join(
            dict.fromkeys(fuzzy.bound(pf[i, m, level], ends[1][i, m, level]) for pf, ends in sides)
        )

    shown = np.unique(np.linspace(0, alpha.size - 1, 3).round().astype(int))
    rows = [
        [spoken(mode), f"{year:g}", *(span(i, m, level) for level in shown)]
        for m, mode in enumerate(findings.modes)
        for i, year in enumerate(years)
    ]
    covs = np.array([result.cov_lower, result.cov_upper])[
        np.array([result.pf_lower, result.pf_upper]) > NEGLIGIBLE
    ]
    tiles = [
        (span(-1, -1, -1), f"pf at {years[-1]:g} years, level {alpha[-1]:g}"),
        (f"{100 * covs.max(initial=0):.1f} %", "largest sampling COV"),
        (number(result.n_evals.sum()), "calls of the limit state"),
    ]
    headline = (
        f"At {years[-1]:g} years, the probability of failure at level {alpha[0]:g} is {span(-1, -1, 0)}."
    )
    memberships, bands = _figures(findings)
    sections = {
        "Bounds of the probability of failure": [
            "At each level the fuzzy inputs may lie anywhere in their cuts, and the bounds are the least and the "
            "greatest probability found there. Level 0 takes in everything held possible, and level 1 only the most "
            "possible values. Reliability is 1 less the probability."
            + " The system fails when any mode does."
            * (len(findings.modes) > 1),
            *memberships,
            *bands,
            fuzzy.Table(
                ["mode", "age", *(f"level {alpha[level]:.3g}" for level in shown)], rows, range(1, 5)
            ),
            "bounds.csv holds every level, with its COV, its status and the inputs that give it.",
        ],
        "Fuzzy inputs": fuzzy.input_figures([(findings.pipe.inputs, {})]),
    }
    return fuzzy.page(study, outcome, ("warn", headline), fuzzy.cautions_of(result), tiles, sections)  # type: ignore[arg-type]


def summarise(study: FuzzyReliabilityStudy, outcome: Outcome) -> Summary:
    findings: FuzzyReliabilityFindings = outcome.data
    result, years, modes = findings.result, findings.years, findings.modes
    lines = [f"pf at {years[-1]:g} years, level {result.alpha[0]:g}:"]
    lines += [
        f"  {mode:<{max(map(len, modes))}}  {low:.2e} to {high:.2e}"
        for mode, low, high in zip(modes, result.pf_lower[-1, :, 0], result.pf_upper[-1, :, 0], strict=True)
    ]
    return fuzzy.summary_of_bounds(lines, result)
