"""The report of a study of fuzzy design."""

import itertools
from collections.abc import Sequence
from typing import Any

from markupsafe import Markup

from jaxrel.files.studies.frame import Outcome
from jaxrel.files.studies.fuzzy_design import ENDS, FuzzyDesignFindings, FuzzyDesignStudy, unit_of_objective
from jaxrel.model.status import Status
from jaxrel.pipelines.buried import INPUTS
from jaxrel.report.frame import count, number
from jaxrel.report.studies import fuzzy
from jaxrel.report.studies.summary import Summary

_METHODS = {"hybrid": "hybrid", "nsga2": "NSGA-II"}
_MARKS: dict[str, dict[str, Any]] = {
    "hybrid": {"marker": "."},
    "nsga2": {"marker": "o", "mfc": "none", "mew": 0.7, "ms": 5},
}


def _label(name: str) -> str:
    return "expected " * (name not in INPUTS) + fuzzy.titled(name, unit_of_objective(name))


def _front_figures(findings: FuzzyDesignFindings, methods: Sequence[str]) -> list[fuzzy.Figure]:
    variables = list(next(iter(findings.fronts.values())).x)
    pairs = [*itertools.combinations(findings.objectives, 2)]
    pairs += [(findings.objectives[0], name) for name in variables if name not in findings.objectives]

    def draw(ax: Any, p: int) -> None:
        for (i, style), method in itertools.product(fuzzy.some_ages(findings.years), methods):
            front = findings.fronts[findings.years[i], method]
            columns = dict(zip(findings.objectives, front.values.T, strict=True)) | front.x
            own = style if method == methods[0] else {"color": style["color"]}
            ax.plot(*(columns[name] for name in pairs[p]), ls="", **own, **_MARKS[method])
        ax.set_xlabel(_label(pairs[p][0]), fontsize=9)
        ax.set_ylabel(_label(pairs[p][1]), fontsize=9)

    caption = "The fronts, and the designs along them. Dots are the hybrid's, and rings are NSGA-II's."
    return fuzzy.panels(len(pairs), draw, "", caption, 3.5)


def _end_blocks(findings: FuzzyDesignFindings, method: str) -> list[Any]:
    cuts, shown = findings.ends, findings.shown

    def draw(ax: Any, r: int) -> None:
        for i, style in fuzzy.some_ages(findings.years):
            fuzzy.membership(ax, cuts.alpha, cuts.lower[i, 0, r], cuts.upper[i, 0, r], **style)
            fuzzy.membership(
                ax, cuts.alpha, cuts.lower[i, 1, r], cuts.upper[i, 1, r], ls="--", color=style["color"]
            )
        ax.set_xlabel(fuzzy.titled(shown[r], unit_of_objective(shown[r])), fontsize=9)
        ax.locator_params(axis="x", nbins=4)

    expected, entropy, holds = cuts.expected_value(), cuts.liu_entropy(), cuts.credibility(at_most=1.0)
    responses = [r for r, name in enumerate(shown) if name in findings.objectives]
    modes = [r for r, name in enumerate(shown) if name.endswith(".utilisation")]
    variables = list(findings.fronts[findings.years[0], method].x)
    headers = ["age", "end", *(_label(name) for name in variables)]
    headers += [text for r in responses for text in (_label(shown[r]), "its entropy")]
    rows = [
        [f"{year:g}", end, *(f"{x[-e]:.4g}" for x in findings.fronts[year, method].x.values())]
        + [f"{x[i, e, r]:.3g}" for r in responses for x in (expected, entropy)]
        + [f"{holds[i, e, modes].min():.3f}"]
        for i, year in enumerate(findings.years)
        for e, end in enumerate(ENDS)
    ]
    caption = "The responses of the first design (solid) and the last (dashed). Utilisation is demand over capacity."
    return [
        "Liu's entropy measures how vague a response is, in its own unit. The last column is the least credibility "
        "with which any mode holds.",
        fuzzy.Table([*headers, "credibility"], rows, range(2, len(headers) + 1)),
        *fuzzy.panels(len(shown), draw, "membership", caption),
    ]


def render(study: FuzzyDesignStudy, outcome: Outcome) -> Markup:
    findings: FuzzyDesignFindings = outcome.data
    methods, fronts = list(dict.fromkeys(study.design.methods)), findings.fronts
    last, credibility = fronts[findings.years[-1], methods[0]], study.design.credibility
    if last.status == Status.NOT_FEASIBLE:
        verdict = (
            "bad",
            f"No design was found that holds for {findings.years[-1]:g} years with a credibility of {credibility:g}.",
        )
    else:
        spans = (
            f"{fuzzy.titled(n)} from {x.min():.3g} to {x.max():.3g} {INPUTS[n].unit}".strip()
            for n, x in last.x.items()
        )
        designs = count(len(last.values), "design")
        verdict = (
            "good",
            f"For {findings.years[-1]:g} years the front holds {designs}, with {' and '.join(spans)}.",
        )
    cautions = [
        f"{year:g} years, {_METHODS[m]}: {front.status}."
        for (year, m), front in fronts.items()
        if not front.ok
    ]
    tiles = [
        (
            number(sum(front.n_evals for (_, m), front in fronts.items() if m == method)),
            f"calls, {_METHODS[method]}",
        )
        for method in methods
    ]
    rows = [
        [f"{year:g}", _METHODS[method], *map(number, (len(front.values), front.n_evals, front.n_gradients))]
        for (year, method), front in fronts.items()
    ]
    aims = [
        f"{word} {_label(name)}" for word in ("minimise", "maximise") for name in getattr(study.design, word)
    ]
    sections = {
        "The Pareto front": [
            f"The aims: {'; '.join(aims)}. No design on the front can do better in one without doing worse in another. "
            f"Each must hold in every mode with a credibility of at least {credibility:g}.",
            *_front_figures(findings, methods),
            fuzzy.Table(["age", "search", "designs", "calls", "of which with gradients"], rows, (2, 3, 4)),
        ],
        "The two ends of the front": _end_blocks(findings, methods[0]),
        "Fuzzy inputs": fuzzy.input_figures([(findings.inputs, {})]),
    }
    return fuzzy.page(study, outcome, verdict, cautions, tiles, sections)  # type: ignore[arg-type]


def summarise(study: FuzzyDesignStudy, outcome: Outcome) -> Summary:
    fronts = outcome.data.fronts
    lines = [
        f"  {year:g} years, {method}: {len(front.values)} designs from {front.n_evals:,} calls "
        f"({front.n_gradients:,} with gradients); {front.status}"
        for (year, method), front in fronts.items()
    ]
    not_ok = sum(not front.ok for front in fronts.values())
    caution = f"{not_ok} of {len(fronts)} searches are not ok. The column status of searches.csv says why."
    return Summary(lines, [caution] if not_ok else [])
