"""Compute the bounds of a fuzzy pipe's pf by age, mode and membership level."""

import numpy as np

from jaxrel.files.studies.frame import Outcome
from jaxrel.files.studies.fuzzy import in_doubt
from jaxrel.files.studies.fuzzy_reliability import FuzzyReliabilityFindings, FuzzyReliabilityStudy
from jaxrel.workflows.studies.context import Context
from jaxrel.workflows.studies.fuzzy import check_bounds_fit, find_bounds, modes_and_system


def run(study: FuzzyReliabilityStudy, context: Context) -> Outcome:
    pipe, years = study.fuzzy_pipe(), np.array(study.years)
    modes, problem = modes_and_system(pipe)
    check_bounds_fit(study.analysis, pipe, len(years) * len(modes), len(study.levels))
    result = find_bounds(study.analysis, problem, years, study.levels, context)
    findings = FuzzyReliabilityFindings(pipe, years, modes, result)
    assumptions = study.assumptions(pipe) | {"method": study.analysis.words()}
    results = {"bounds_not_ok": in_doubt(result), "calls": int(result.n_evals.sum())}
    return Outcome(findings.tables(), assumptions, results, findings)
