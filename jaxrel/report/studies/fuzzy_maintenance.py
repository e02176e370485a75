"""The report of a study of fuzzy maintenance."""

from typing import Any

import numpy as np
from markupsafe import Markup

from jaxrel.files.studies.frame import Outcome
from jaxrel.files.studies.fuzzy_maintenance import (
    BOUNDS,
    RATIOS,
    FuzzyMaintenanceFindings,
    FuzzyMaintenanceStudy,
)
from jaxrel.pipelines.maintenance import INDICATORS, MaintenancePlan
from jaxrel.report.frame import BURST, LEAK, MUTED, number, plain_label, probability
from jaxrel.report.studies import fuzzy
from jaxrel.report.studies.summary import Summary

_STYLES = {
    "lower": {"color": LEAK, "label": "lower bound of pf"},
    "upper": {"color": BURST, "label": "upper bound of pf"},
}
_FLOORS = {"reliability": 1e-9, "risk": 1e-2}  # where the axes of pf and of risk end


def years_in_words(plan: MaintenancePlan | None) -> str:
    if plan is None:
        return "no plan meets the limit"
    return ", ".join(map(str, plan.renewals)) or "no renewal"


def _figures(findings: FuzzyMaintenanceFindings, currency: str) -> tuple[list[fuzzy.Figure], ...]:
    years, alpha = np.arange(findings.pf.shape[-1]), findings.result.alpha
    money = lambda name: fuzzy.titled(name, plain_label(currency))
    labels = "probability of failure", money("risk")
    curves = findings.pf, findings.costs.risk(findings.pf)

    def bands(ax: Any, k: int) -> None:
        lower, upper = (1 - curves[0], *curves)[k] + 1e-300
        for level in np.unique([0, alpha.size // 2, alpha.size - 1, findings.planned]):
            shade = 0.15 + 0.45 * level / max(alpha.size - 1, 1)
            ax.fill_between(
                years,
                lower[level],
                upper[level],
                color=LEAK,
                alpha=shade,
                lw=0.8,
                label=f"level {alpha[level]:.3g}",
            )
        ax.set(xlabel="year", ylabel=("reliability", *labels)[k])
        if k:
            fuzzy.log_scale(ax.yaxis, curves[k - 1], _FLOORS[INDICATORS[k - 1]])

    def fronts(ax: Any, k: int) -> None:
        floor = _FLOORS[INDICATORS[k]]
        seen: list[float] = []
        peak = lambda plan: max((plan.max_pf, plan.max_risk)[k], floor)
        for bound, style in _STYLES.items():
            front, best = findings.fronts[INDICATORS[k], bound], findings.best[INDICATORS[k], bound]
            seen += map(peak, front)
            ax.plot([plan.present_cost for plan in front], [*map(peak, front)], ".", ms=3, **style)
            if best is not None:
                ax.plot(
                    best.present_cost, peak(best), "o", ms=9, mfc="none", color="black", label="best plan"
                )
        ax.set(title=f"against {INDICATORS[k]}", xlabel=money("present cost"), ylabel=f"highest {labels[k]}")
        ax.xaxis.set_major_formatter("{x:,.0f}")
        fuzzy.log_scale(ax.yaxis, seen, floor)

    def profiles(ax: Any, k: int) -> None:
        floor = _FLOORS[INDICATORS[k]]
        seen: list[float] = []
        for bound, style in _STYLES.items():
            if (plan := findings.best[INDICATORS[k], bound]) is not None:
                seen.append(np.maximum((plan.pf, plan.risk)[k], floor))
                ax.plot(years, seen[-1], **style)
        ax.set(title=f"best plans by {INDICATORS[k]}", xlabel="year", ylabel=labels[k])
        fuzzy.log_scale(ax.yaxis, seen, floor)

    def rule(ax: Any, _: int) -> None:
        for intervals, style in zip(findings.intervals, _STYLES.values(), strict=True):
            ax.plot(RATIOS, intervals, **style)
        if findings.costs.indirect:
            ratio = findings.costs.indirect / findings.costs.renewal
            ax.axvline(ratio, color=MUTED, ls="--", label="indirect / direct")
            ax.axvline(1 / ratio, color=MUTED, ls=":", label="direct / indirect")
        ax.set(xlabel="cost ratio", ylim=(0, 1.05 * years[-1]))
        fuzzy.log_scale(ax.xaxis, RATIOS)

    foot = "Values off the foot of an axis are drawn there."
    return (
        fuzzy.panels(3, bands, "", "The bounds if the pipe is never renewed. Risk is a present value."),
        fuzzy.panels(2, fronts, "", f"No plan is both cheaper and safer than one of these. {foot}", 3.4),
        fuzzy.panels(2, profiles, "", f"Each renewal makes the pipe new. {foot}"),
        fuzzy.panels(1, rule, "best interval, years", "cost_ratio.csv holds these curves.", 2.8),
    )


def _rule_in_words(findings: FuzzyMaintenanceFindings) -> str:
    words = "Ebenuwa's (2018) equation 7.21 takes the interval T that minimises ratio × pf(T) + horizon / T."
    if findings.own_intervals is None:
        return words
    ratio, (lower, upper) = findings.costs.indirect / findings.costs.renewal, findings.own_intervals
    return (
        f"{words} With the indirect cost on failure and the direct cost on each renewal, the ratio is "
        f"{ratio:.4g}, and the interval {upper[0]} years for the upper bound and {lower[0]} for the lower. "
        f"The thesis prints the two costs the other way round, which gives {upper[1]} and {lower[1]} years."
    )


def render(study: FuzzyMaintenanceStudy, outcome: Outcome) -> Markup:
    findings: FuzzyMaintenanceFindings = outcome.data
    wanted, best = study.maintenance, findings.best
    against = "reliability" if wanted.max_pf is not None and wanted.max_risk is None else "risk"
    lower, upper = (best[against, bound] for bound in BOUNDS)
    if upper is None:
        verdict = (
            "bad",
            f"For the upper bound of pf, no plan of up to {wanted.max_renewals} renewals meets the limit.",
        )
    elif upper.renewals:
        first = f"first in year {lower.renewals[0]}" if lower and lower.renewals else "never"
        verdict = (
            "warn",
            f"Renew first in year {upper.renewals[0]} if pf is at its upper bound, and {first} if it is at its lower.",
        )
    else:
        verdict = (
            "good",
            f"The best plan has no renewal in {study.horizon} years, even for the upper bound of pf.",
        )
    rows = [
        [*case, years_in_words(plan)]
        + (
            [
                number(plan.present_cost),
                number(plan.future_cost),
                probability(plan.max_pf),
                number(plan.max_risk),
            ]
            if plan
            else ["–"] * 4
        )
        for case, plan in best.items()
    ]
    headers = [
        "against",
        "bound of pf",
        "years of renewal",
        "present cost",
        "future value",
        "highest pf",
        "highest risk",
    ]
    bands, fronts, profiles, rule = _figures(findings, wanted.currency)
    sections = {
        "The best plans": [
            f"These are for level {wanted.level:g}. By reliability, the best is {wanted.rule('reliability')}. "
            f"By risk, it is {wanted.rule('risk')}. The upper bound of pf, which is the lower bound of "
            "reliability, is the cautious one.",
            fuzzy.Table(headers, rows, range(3, 7)),
            "The present cost discounts each renewal to year 0. The future value grows each to its own year. Risk is "
            "the probability that the pipe has failed since it was last new, times the present cost of a failure.",
            *profiles,
        ],
        "Cost against reliability and risk": fronts,
        "Without renewals": bands,
        "The cost-ratio rule": [_rule_in_words(findings), *rule],
        "Fuzzy inputs": fuzzy.input_figures([(findings.pipe.inputs, {})]),
    }
    return fuzzy.page(study, outcome, verdict, fuzzy.cautions_of(findings.result), [], sections)  # type: ignore[arg-type]


def summarise(study: FuzzyMaintenanceStudy, outcome: Outcome) -> Summary:
    findings: FuzzyMaintenanceFindings = outcome.data
    wanted, best = study.maintenance, findings.best
    lines = [f"Best years of renewal at level {wanted.level:g}:"]
    lines += [f"  by {case[0]}, {case[1]} bound of pf: {years_in_words(plan)}" for case, plan in best.items()]
    return fuzzy.summary_of_bounds(lines, findings.result)
