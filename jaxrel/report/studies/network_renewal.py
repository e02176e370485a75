"""The report of a network's renewals."""

from collections import Counter
from pathlib import Path

import numpy as np
from markupsafe import Markup

from jaxrel.files.errors import listing, quote
from jaxrel.files.studies.frame import Outcome
from jaxrel.files.studies.network_renewal import NetworkFindings, NetworkStudy
from jaxrel.files.studies.sections import Network
from jaxrel.report.frame import count, embed, new_figure, number, plain_label, probability, render_part
from jaxrel.report.studies.buried_pipe import assumption_rows
from jaxrel.report.studies.pipe_figures import COLOURS, legend, line, log_axis, plain_powers
from jaxrel.report.studies.summary import Summary

_ROWS = 200
_TROUBLES = {
    "horizon": "the cost is still falling at the horizon, so the best age is later than shown; raise renewal.horizon",
    "in doubt": "some probabilities are not ok; the column status of curves.csv says why",
    "unknown": "some probabilities could not be estimated, so there is no best age; see curves.csv",
}

_SECTIONS_SHOWN = 20  # in a summary, which should fit on a screen


def _probability_figure(findings: NetworkFindings, shown: np.ndarray) -> Markup:
    figure, axes = new_figure(height=3.5, columns=2)
    for i, colour in zip(shown, COLOURS, strict=False):
        curves = findings.renewals.curves[i]
        for ax in axes:
            line(
                ax,
                curves.years,
                curves.pf["system"],
                color=colour,
                label=plain_label(findings.columns["section"][i]),
            )
            if curves.bounds is not None:
                ax.fill_between(curves.years, *curves.bounds, color=colour, alpha=0.2, lw=0)
    axes[0].set(xlabel="age, years", ylabel="probability of failure")
    log_axis(axes[1], "")
    legend(figure, 5 if len(shown) > 6 else 6)
    return embed(figure, "The probability of failure of each section, by age")


def _cost_figure(findings: NetworkFindings, shown: np.ndarray) -> Markup:
    figure, axes = new_figure(height=3.5, columns=2)
    renewals, currency = findings.renewals, findings.network.currency.replace("$", r"\$")
    ages = np.arange(1, renewals.pf.shape[1] + 1)
    kinds = {"equivalent annual cost": renewals.annual_cost, "life-cycle cost": renewals.life_cycle_cost}
    for ax, (label, costs) in zip(axes, kinds.items(), strict=True):
        for i, colour in zip(shown, COLOURS, strict=False):
            line(ax, ages, costs[i], color=colour, label=plain_label(findings.columns["section"][i]))
            if not np.isnan(year := renewals.year[i]):
                ax.plot(year, costs[i, int(year) - 1], "o", color=colour, mec="black")
        scale = "log" if np.any(costs[shown] > 0) else "linear"
        ax.set(xlabel="age at renewal, years", ylabel=f"{label}, {currency}".strip(", "), yscale=scale)
        if scale == "log":
            plain_powers(ax.yaxis)
    legend(figure, 5 if len(shown) > 6 else 6)
    return embed(figure, "The cost of each section against its age at renewal")


def _troubles(statuses: list[str]) -> list[str]:
    """A sentence for each status that is not ok."""
    troubles = Counter(status for status in statuses if status != "ok")
    return [f"For {count(n, 'section')}, {_TROUBLES[status]}." for status, n in troubles.items()]


def render(study: NetworkStudy, outcome: Outcome) -> Markup:
    findings: NetworkFindings = outcome.data
    network, columns = findings.network, findings.columns
    order, years = np.argsort(columns["rank"]), findings.renewals.year
    rows = [{name: column[i] for name, column in columns.items()} for i in order[:_ROWS]]
    headline = "No section has a best age of renewal, since its probabilities are unknown."
    if not np.isnan(years).all():
        low, high = np.nanmin(years), np.nanmax(years)
        span = f"{low:g}" if low == high else f"{low:g} to {high:g}"
        headline = f"Renewal costs least at an age of {span} years. Section {rows[0]['section']} ranks first."
    overdue = int(np.sum(np.array(columns["years_overdue"]) > 0))
    if overdue:
        headline = f"{count(overdue, 'section')} {'is' if overdue == 1 else 'are'} overdue. {headline}"
    cautions = _troubles(columns["status"])
    if young := columns["condition_grade"].count(1):
        cautions.append(
            f"The condition index, which knows only the age, finds no need to renew {count(young, 'section')} "
            "at the age that the risk calls for. Trust the risk."
        )
    tiles = [(f"{len(years):,}", "sections")]
    if network.length_km is not None:
        tiles.append((f"{np.nansum(network.length_km):,.4g} km", "of pipe"))
    tiles.append(
        (
            f"{number(np.sum(columns['equivalent_annual_cost']))} {network.currency}",
            "equivalent cost a year, in all",
        )
    )
    tiles.append(
        (f"{sum(p in ('immediate', 'high') for p in columns['priority']):,}", "of immediate or high priority")
    )
    return render_part(
        "study",
        "network_renewal.html",
        study=study,
        level="bad" if overdue else "warn" if cautions else "good",
        headline=headline,
        cautions=cautions + network.notes,
        tiles=tiles,
        total=len(years),
        cost_rows=[
            [
                row["rank"],
                row["section"],
                number(row["renewal_year"]),
                number(row["calendar_year"]).replace(",", ""),
                probability(row["pf"]),
                probability(row["pf_now"]),
                number(row["equivalent_annual_cost"]),
                number(row["life_cycle_cost"]),
                row["status"],
            ]
            for row in rows
        ],
        rating_rows=[
            [
                row["section"],
                f"{number(row['condition_index'], 2)} ({row['condition_grade'] or '–'})",
                f"{row['weighted_impact']:.2f} ({row['impact_rating']})",
                *(row[name] or "–" for name in ("soil_loss", "renewal_method", "priority")),
            ]
            for row in rows
        ],
        shown=min(len(years), len(COLOURS)),
        probability_figure=_probability_figure(findings, order[: len(COLOURS)]),
        cost_figure=_cost_figure(findings, order[: len(COLOURS)]),
        mapping=[(entry["field"], entry["column"], entry["unit"] or "") for entry in network.table.mapping()],
        unused=unused_columns(network),
        source=outcome.results["sections"],
        assumptions=assumption_rows(outcome),
    )


def summarise(study: NetworkStudy, outcome: Outcome) -> Summary:
    findings: NetworkFindings = outcome.data
    network, columns = findings.network, findings.columns
    table = network.table
    taken = (
        f"{e['field']} = {quote(e['column'])}" + f" in {e['unit']}" * bool(e["unit"]) for e in table.mapping()
    )
    lines = [
        f"Read {len(table):,} sections from {Path(table.source).name}: {', '.join(taken)}.",
        *network.notes,
    ]
    if unused := unused_columns(network):
        lines.append(f"Not used: {listing(unused)}.")
    lines.append(f"  {'section':<12}  {'best age':>8}  {'cost a year':>12}  {'priority':<12}  status")
    for i in np.argsort(columns["rank"])[:_SECTIONS_SHOWN]:
        name, year, cost = (columns[key][i] for key in ("section", "renewal_year", "equivalent_annual_cost"))
        late = f", {columns['years_overdue'][i]:g} years overdue" * bool(columns["years_overdue"][i] > 0)
        priority = columns["priority"][i] or ""
        lines.append(
            f"  {name:<12}  {year:>8g}  {cost:>12,.0f}  {priority:<12}  {columns['status'][i]}{late}"
        )
    lines += [f"  and {len(table) - _SECTIONS_SHOWN:,} more in renewals.csv"] * (len(table) > _SECTIONS_SHOWN)
    return Summary(lines, _troubles(columns["status"]))


def unused_columns(network: Network) -> list[str]:
    taken = {entry["column"] for entry in network.table.mapping()}
    return [header for header in network.table.headers if header and header not in taken]
