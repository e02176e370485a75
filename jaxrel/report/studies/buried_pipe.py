"""The report of a buried pipe over time."""

from collections import Counter
from typing import Any

import numpy as np
from markupsafe import Markup

from jaxrel.files.studies.buried_pipe import BuriedPipeFindings, BuriedPipeStudy, doubtful
from jaxrel.files.studies.frame import Outcome
from jaxrel.pipelines.buried import INPUTS, Curves
from jaxrel.report.frame import count, probability, render_part
from jaxrel.report.studies import pipe_figures as figures
from jaxrel.report.studies.pipe_figures import spoken
from jaxrel.report.studies.summary import Summary


def assumption_rows(outcome: Outcome) -> list[tuple[str, str, str]]:
    return [
        (name, text, INPUTS[name].meaning if name in INPUTS else "")
        for name, text in outcome.assumptions.items()
    ]


def life_in_words(curves: Curves, threshold: float, mode: str) -> str:
    life = curves.service_life(threshold, mode)
    if np.isnan(life):
        return f"under {curves.years[0]:g} years" if curves.pf[mode][0] >= threshold else "unknown"
    if np.isinf(life):
        return f"over {curves.years[-1]:g} years"
    low, high = curves.life_bracket(threshold, mode)
    # Across a long step, interpolation can be years out.
    return f"{low:g} to {high:g} years" if high - low > 1 else f"{life:.1f} years"


def _verdict(findings: BuriedPipeFindings) -> tuple[str, str]:
    curves, threshold = findings.curves, findings.threshold
    life, words = curves.service_life(threshold), life_in_words(curves, threshold, "system")
    if words == "unknown":
        return "warn", "The service life is unknown, since some probabilities could not be estimated."
    if np.isinf(life):
        level = "good" if curves.ok["system"].all() else "warn"
        return (
            level,
            f"The probability of failure stays below {threshold:g} to the age of {curves.years[-1]:g} years.",
        )
    then = np.argmax(curves.pf["system"] >= threshold)
    first = max(findings.pipe.modes, key=lambda mode: np.nan_to_num(curves.pf[mode][then]))
    when = "from the start" if life == 0 else f"after {words}"
    return (
        "warn" if life > 0 else "bad",
        f"The probability of failure reaches {threshold:g} {when}, led by {spoken(first)}.",
    )


def _cautions(findings: BuriedPipeFindings) -> list[str]:
    groups = {"the curves": [findings.curves]} | {label: [c] for label, c in findings.comparisons.items()}
    groups |= {title: list(cases.values()) for title, cases in findings.sweeps}
    cautions = []
    for label, group in groups.items():
        troubles = Counter(text for c in group for m, s in c.status.items() for text in s.message[~c.ok[m]])
        cautions += [f"At {count(n, 'point')} of {label}, {text}." for text, n in troubles.items()]
    if findings.pipe.options["as_printed"]:
        cautions.append(
            "as_printed keeps the papers' slips, which understate the loads. Do not use it for a real pipe."
        )
    return cautions


def _mode_rows(curves: Curves, threshold: float, places: np.ndarray) -> list[list[str]]:
    def row(label: str, pf: np.ndarray, ok: np.ndarray, life: str) -> list[str]:
        return [label, life, *(probability(pf[i]) if ok[i] else f"{probability(pf[i])} (?)" for i in places)]

    rows = [
        row(spoken(m), pf, curves.ok[m], life_in_words(curves, threshold, m)) for m, pf in curves.pf.items()
    ]
    for label, bound in zip(("lower bound", "upper bound"), curves.bounds or (), strict=False):
        rows.append(row(label, bound, curves.ok["system"], ""))
    return rows


def _sweep(title: str, cases: dict[str, Curves], threshold: float) -> dict[str, Any]:
    rows = [
        (case, spoken(mode), life_in_words(curves, threshold, mode), probability(pf[-1]))
        for case, curves in cases.items()
        for mode, pf in curves.pf.items()
    ]
    return {
        "title": title,
        "figure": figures.sweep_figure(title, cases),
        "rows": rows,
        "last": f"{next(iter(cases.values())).years[-1]:g}",
    }


def render(study: BuriedPipeStudy, outcome: Outcome) -> Markup:
    findings: BuriedPipeFindings = outcome.data
    curves, threshold, pipe = findings.curves, findings.threshold, findings.pipe
    level, headline = _verdict(findings)
    wall, last = np.asarray(pipe.remaining_wall(curves.years)), f"{curves.years[-1]:g}"
    places = np.unique(np.linspace(0, len(curves.years) - 1, 6).round().astype(int))
    means = {name: float(mean) for name, mean in pipe.means().items()}
    return render_part(
        "study",
        "buried_pipe.html",
        study=study,
        level=level,
        headline=headline,
        cautions=_cautions(findings),
        tiles=[
            (life_in_words(curves, threshold, "system"), f"service life at a probability of {threshold:g}"),
            (probability(curves.pf["system"][-1]), f"probability of failure by {last} years"),
            (f"{wall[-1]:.1f} mm", f"of wall left at {last} years, at the means"),
        ],
        mode_headers=["mode", "service life", *(f"by {year:g}" for year in curves.years[places])],
        mode_rows=_mode_rows(curves, threshold, places),
        method=curves.method,
        curves_figure=figures.curves_figure(curves, threshold),
        wall_figure=figures.wall_figure(curves, wall),
        comparisons=list(findings.comparisons),
        comparison_figure=findings.comparisons and figures.comparison_figure(curves, findings.comparisons),
        importance=[
            image for found in findings.sensitivities[:1] for image in figures.importance_figures(found)
        ],
        sensitivities=[
            (s.method, image)
            for s in findings.sensitivities
            for image in figures.sensitivity_figures(s, means)
        ],
        sweeps=[_sweep(title, cases, threshold) for title, cases in findings.sweeps],
        assumptions=assumption_rows(outcome),
    )


def summarise(study: BuriedPipeStudy, outcome: Outcome) -> Summary:
    findings: BuriedPipeFindings = outcome.data
    curves, width = findings.curves, max(map(len, findings.curves.pf))
    lines = [f"  {'mode':<{width}}  {f'pf at {curves.years[-1]:g}':<10}  age at pf {findings.threshold:g}"]
    for mode, pf in curves.pf.items():
        last = "unknown" if np.isnan(pf[-1]) else f"{pf[-1]:.3g}"
        lines.append(f"  {mode:<{width}}  {last:<10}  {life_in_words(curves, findings.threshold, mode)}")
    not_ok = doubtful(curves)
    caution = f"{not_ok} points are not ok. The column status of curves.csv says why."
    return Summary.with_caution(lines, not_ok, caution)
