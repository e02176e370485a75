"""Compute when to renew a pipe, for the lower and the upper bound of its fuzzy probability of failure."""

import numpy as np

from jaxrel.files.errors import InputError
from jaxrel.files.studies.frame import Outcome
from jaxrel.files.studies.fuzzy import NEGLIGIBLE, in_doubt
from jaxrel.files.studies.fuzzy_maintenance import (
    BOUNDS,
    RATIOS,
    FuzzyMaintenanceFindings,
    FuzzyMaintenanceStudy,
    Maintenance,
)
from jaxrel.pipelines.maintenance import (
    INDICATORS,
    MaintenancePlan,
    best_plan,
    maintenance_front,
    renewal_interval,
)
from jaxrel.workflows.studies.context import Context
from jaxrel.workflows.studies.fuzzy import check_bounds_fit, find_bounds


def run(study: FuzzyMaintenanceStudy, context: Context) -> Outcome:
    pipe, wanted, years = study.fuzzy_pipe(), study.maintenance, np.arange(study.horizon + 1)
    try:
        costs = wanted.costs()
    except ValueError as error:
        raise error if isinstance(error, InputError) else InputError(f"maintenance: {error}") from None
    levels = sorted({*(study.levels or ()), wanted.level})
    check_bounds_fit(study.analysis, pipe, len(years), len(levels))
    result = find_bounds(study.analysis, pipe.problem(year=0.0), years, levels, context)
    # An upper bound that is not known counts as the most that it could be.
    upper = np.where(
        np.isnan(result.pf_upper), np.nan_to_num(result.interval_upper[1], nan=1.0), result.pf_upper
    )
    pf = np.stack([np.nan_to_num(result.pf_lower).T, upper.T])
    pf, planned = np.where(pf > NEGLIGIBLE, pf, 0.0), levels.index(wanted.level)
    fronts = {
        (against, bound): maintenance_front(curve, costs, against=against, max_renewals=wanted.max_renewals)
        for against in INDICATORS
        for bound, curve in zip(BOUNDS, pf[:, planned], strict=True)
    }
    best = {case: _best(wanted, front, case[0]) for case, front in fronts.items()}
    intervals = lambda ratios: np.stack([renewal_interval(curve, ratios) for curve in pf[:, planned]])
    ratio = costs.indirect / costs.renewal
    findings = FuzzyMaintenanceFindings(
        pipe=pipe,
        costs=costs,
        result=result,
        pf=pf,
        planned=planned,
        fronts=fronts,
        best=best,
        intervals=intervals(RATIOS),
        own_intervals=intervals([ratio, 1 / ratio]) if ratio else None,
    )

    assumptions = study.assumptions(pipe) | {
        "method": study.analysis.words(),
        "planning level": f"{wanted.level:g}",
        "renewal": f"{costs.renewal:,.0f} {wanted.currency}".strip()
        + "; it makes the pipe new at the end of its year",
        "failure": f"costs a renewal and {costs.indirect:,.0f} {wanted.currency}".strip(),
        "discount": f"{100 * costs.discount:g} % a year",
        "renewals": f"at most {wanted.max_renewals} in {study.horizon} years",
        **{f"best plan by {against}": wanted.rule(against) for against in INDICATORS},
    }
    renewals = {"_".join(case): plan and list(plan.renewals) for case, plan in best.items()}
    results = {"best_renewals": renewals, "bounds_not_ok": in_doubt(result)}
    return Outcome(findings.tables(), assumptions, results, findings)


def _best(wanted: Maintenance, front: list[MaintenancePlan], against: str) -> MaintenancePlan | None:
    if against == "risk":
        return best_plan(front, max_risk=wanted.max_risk)
    return best_plan(front, max_pf=wanted.max_pf)
