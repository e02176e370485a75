"""The report of a study of fuzzy robustness."""

from typing import Any

import numpy as np
from markupsafe import Markup

from jaxrel.files.studies.frame import Outcome
from jaxrel.files.studies.fuzzy import unit_of
from jaxrel.files.studies.fuzzy_robustness import FuzzyRobustnessFindings, FuzzyRobustnessStudy
from jaxrel.report.frame import count
from jaxrel.report.studies import fuzzy
from jaxrel.report.studies.summary import Summary


def _ratio(value: float) -> str:
    return "unmoved" if np.isinf(value) else "–" if np.isnan(value) else f"{value:#.3g}".rstrip(".")


def _verdict(study: FuzzyRobustnessStudy, findings: FuzzyRobustnessFindings) -> tuple[str, str]:
    ratios = np.where(np.isnan(findings.ratio[..., 0]), np.inf, findings.ratio[..., 0])
    if np.isinf(ratios).all():
        return "warn", "No response has any fuzzy entropy, so there is no robustness to measure."
    if not study.relative:
        return "warn", "The ratios have units, so they compare ages within a response, and not responses."
    i, m = np.unravel_index(ratios.argmin(), ratios.shape)
    name, ratio = fuzzy.titled(findings.names[m]), _ratio(ratios[i, m])
    least = f"the {name} at {findings.years[i]:g} years, with a ratio of {ratio}"
    if ratios[i, m] >= 1:
        return "good", f"Every response is less fuzzy than the inputs. The least robust is {least}."
    return "warn", f"The pipe amplifies the fuzziness of its inputs, most in {least}."


def render(study: FuzzyRobustnessStudy, outcome: Outcome) -> Markup:
    findings: FuzzyRobustnessFindings = outcome.data
    exact, wide, names, alpha = (
        findings.response,
        findings.arithmetic,
        findings.names,
        findings.response.alpha,
    )
    ages = list(fuzzy.some_ages(findings.years))

    def memberships(ax: Any, m: int) -> None:
        for i, style in ages:
            fuzzy.membership(ax, alpha, exact.lower[i, m], exact.upper[i, m], **style)
        lower, upper = wide.lower[-1, m], wide.upper[-1, m]
        fuzzy.membership(ax, alpha, lower, upper, color="black", ls=":", lw=1, label="interval arithmetic")
        ax.set_xlabel(fuzzy.titled(names[m], unit_of(names[m])), fontsize=9)
        ax.locator_params(axis="x", nbins=3)

    def by_level(values: np.ndarray) -> Any:
        def draw(ax: Any, m: int) -> None:
            for i, style in ages:
                ax.plot(alpha, np.where(np.isfinite(values[i, m]), values[i, m], np.nan), marker=".", **style)
            ax.set(xlabel="level", ylim=(0, 1.08 * ax.get_ylim()[1]))
            ax.set_title(fuzzy.titled(names[m]), fontsize=10)

        return draw

    with np.errstate(all="ignore"):
        excess = (wide.upper - wide.lower)[-1, :, 0] / (exact.upper - exact.lower)[-1, :, 0] - 1
    rows = [
        [
            fuzzy.titled(name),
            *(_ratio(findings.ratio[i, m, 0]) for i, _ in ages),
            f"{abs(excess[m]):.0%}" if np.isfinite(excess[m]) else "–",
        ]
        for m, name in enumerate(names)
    ]
    headers = ["response", *(style["label"] for _, style in ages), "interval arithmetic is wider by"]
    scale = "in units of its most possible value" if study.relative else "in its own unit"
    sections = {
        "Robustness": [
            "Robustness is the fuzzy entropy of the inputs over that of a response, each measured "
            f"{scale}. The higher it is, the less the doubt about the inputs matters. It says nothing of how near "
            "the pipe is to failure. The table is for level 0.",
            fuzzy.Table(headers, rows, range(1, 9)),
            *fuzzy.panels(
                len(names),
                by_level(findings.ratio),
                "robustness",
                "The ratio at each level. At level 1 no entropy is left.",
            ),
            *fuzzy.panels(
                len(names),
                by_level(findings.entropy),
                "entropy",
                "The entropy of the part of each response above a level.",
            ),
        ],
        "Fuzzy responses": fuzzy.panels(
            len(names),
            memberships,
            "membership",
            "How possible each response is. The dotted line is interval arithmetic (DSW) at the last age, "
            "which is too wide where an input enters a formula twice.",
        ),
        "Fuzzy inputs": fuzzy.input_figures(
            [(findings.inputs[i], style) for i, style in ages]
            if study.by_year
            else [(findings.inputs[0], {})]
        ),
    }
    doubtful = int(np.sum(~exact.ok))
    cautions = [f"The search is not ok for {count(doubtful, 'response')}. responses.csv gives each status."]
    return fuzzy.page(study, outcome, _verdict(study, findings), cautions * (doubtful > 0), [], sections)  # type: ignore[arg-type]


def summarise(study: FuzzyRobustnessStudy, outcome: Outcome) -> Summary:
    findings: FuzzyRobustnessFindings = outcome.data
    years, names, ratio = findings.years, findings.names, findings.ratio
    lines = [f"Robustness at level 0, at {years[0]:g} and at {years[-1]:g} years:"]
    lines += [
        f"  {name:<{max(map(len, names))}}  {ratio[0, i, 0]:<8.3g}  {ratio[-1, i, 0]:.3g}"
        for i, name in enumerate(names)
    ]
    not_ok = int(np.sum(~findings.response.ok))
    caution = f"{not_ok} responses are not ok. The column status of responses.csv says why."
    return Summary.with_caution(lines, not_ok, caution)
