"""What the reports of the fuzzy kinds of study share."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from markupsafe import Markup

from jaxrel.files.studies.frame import Outcome, Study
from jaxrel.files.studies.fuzzy import NEGLIGIBLE, in_doubt
from jaxrel.fuzzy import FuzzyResult
from jaxrel.fuzzy.boxes import fuzzy_parts
from jaxrel.pipelines.buried import INPUTS
from jaxrel.report.frame import LEAK, count, embed, new_figure, probability, render_part
from jaxrel.report.studies.buried_pipe import assumption_rows
from jaxrel.report.studies.pipe_figures import COLOURS, legend, plain_powers, spoken
from jaxrel.report.studies.summary import Summary

_PANELS = 4  # in a row
_MOST_AGES = 6  # in one figure


class Figure(NamedTuple):
    image: Markup
    caption: str


class Table(NamedTuple):
    headers: Sequence[str]
    rows: Sequence[Sequence[str]]
    numeric: Sequence[int]


def page(
    study: Study,
    outcome: Outcome,
    verdict: tuple[str, str],
    cautions: list[str],
    tiles: list[tuple[str, str]],
    sections: Mapping[str, Sequence[str | Figure | Table]],
) -> Markup:
    level, headline = verdict
    return render_part(
        "study",
        "fuzzy.html",
        study=study,
        level="warn" if cautions and level == "good" else level,
        headline=headline,
        cautions=cautions,
        tiles=tiles,
        sections=sections,
        assumptions=assumption_rows(outcome),
    )


def cautions_of(result: FuzzyResult) -> list[str]:
    doubtful = in_doubt(result)
    return [f"The estimate is not ok for {count(doubtful, 'bound')}. bounds.csv gives each status."] * (
        doubtful > 0
    )


def bound(pf: float, high: float) -> str:
    """A bound of pf in words, given the upper end of its interval."""
    if high <= NEGLIGIBLE:
        return f"below {probability(NEGLIGIBLE)}"
    return probability(pf) if pf > 0 else "unknown" if np.isnan(high) else f"below {probability(high)}"


def some_ages(years: Sequence[float] | np.ndarray) -> Iterator[tuple[int, dict[str, str]]]:
    """The places of a few ages that span them all, each with its line's colour and label."""
    places = np.unique(np.linspace(0, len(years) - 1, _MOST_AGES).round().astype(int))
    for place, colour in zip(places, COLOURS, strict=False):
        yield int(place), {"color": colour, "label": f"{years[place]:g} years"}


def titled(name: str, unit: str = "") -> str:
    return spoken(name.replace(".", " ")) + (f", {unit}" if unit else "")


def membership(ax: Any, alpha: np.ndarray, lower: Any, upper: Any, **style: Any) -> None:
    ax.plot(np.concatenate([lower, upper[::-1]]), np.concatenate([alpha, alpha[::-1]]), **style)
    ax.set_ylim(0, 1.04)


def log_scale(axis: Any, values: Any, floor: float = NEGLIGIBLE) -> None:
    """A logarithmic axis over the values, down to `floor` at most."""
    shown = np.asarray(values)[np.isfinite(values)]
    top = max(shown.max(initial=0.0), 10 * floor)
    name, ends = axis.axis_name, (max(shown.min(initial=top), floor) / 2, 2 * top)
    axis.axes.set(**{f"{name}scale": "log", f"{name}lim": ends})
    axis.get_major_locator().set_params(numticks=6)
    plain_powers(axis)


def panels(count: int, draw: Any, ylabel: str, caption: str, height: float = 3.0) -> list[Figure]:
    """`draw(ax, i)` for each of `count` small plots, in rows. The caption goes under the last."""
    rows = np.array_split(np.arange(count), -(-count // _PANELS))
    figures = []
    for row in rows:
        figure, axes = new_figure(height=height, columns=len(rows[0]), squeeze=False)
        for ax, i in zip(axes[0], row, strict=False):
            ax.tick_params(labelsize=8)
            ax.locator_params(nbins=5)
            draw(ax, int(i))
        for ax in axes[0, len(row) :]:
            ax.set_visible(False)
        if ylabel:
            axes[0, 0].set_ylabel(ylabel)
        legend(figure, 7)
        figures.append(Figure(embed(figure, caption), caption if row is rows[-1] else ""))
    return figures


def input_figures(cases: Sequence[tuple[Mapping[str, Any], dict[str, str]]]) -> list[Figure]:
    """The memberships of the fuzzy inputs, for one or more sets of inputs with their line styles."""
    parts = [(fuzzy_parts(inputs), style) for inputs, style in cases]
    names, ends = list(dict.fromkeys(name for own, _ in parts for name in own)), np.array([0.0, 1.0])

    def draw(ax: Any, i: int) -> None:
        for own, style in parts:
            if names[i] in own:
                membership(ax, ends, *own[names[i]].cut(ends), **{"color": LEAK} | style)
        name, _, parameter = names[i].partition(".")
        ax.set_xlabel(titled(names[i], "" if parameter in ("cov", "shape", "a", "b") else INPUTS[name].unit))

    caption = "How possible each value is. The cut at a level holds the values that are at least so possible."
    return panels(len(names), draw, "membership", caption, height=2.3)


def summary_of_bounds(lines: list[str], result: FuzzyResult) -> Summary:
    """The lines, with a caution if any of the result's bounds are in doubt."""
    not_ok = in_doubt(result)
    caution = f"{not_ok} bounds are not ok. The status columns of bounds.csv say why."
    return Summary.with_caution(lines, not_ok, caution)
