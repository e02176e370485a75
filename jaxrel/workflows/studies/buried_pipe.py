"""Compute a buried pipe's curves, service life, sensitivities, comparisons and sweeps."""

import itertools

import jax

from jaxrel.files.errors import InputError
from jaxrel.files.studies.buried_pipe import BuriedPipeFindings, BuriedPipeStudy, doubtful
from jaxrel.files.studies.frame import Outcome
from jaxrel.files.studies.values import read_fraction
from jaxrel.pipelines.buried import BuriedPipe, sensitivities_over_time
from jaxrel.pipelines.buried.over_time import curves_of, read_curves
from jaxrel.workflows.studies.context import Context
from jaxrel.workflows.studies.sizes import check_rows, check_samples


def run(study: BuriedPipeStudy, context: Context) -> Outcome:
    pipe, key = study.pipe(), jax.random.key(context.seed)
    threshold = read_fraction(study.analysis.threshold, "analysis.threshold")
    if not 0 < threshold < 1:
        raise InputError("analysis.threshold must be a probability above 0 and below 1")
    main = study.analysis.estimator(key, "analysis")
    read_curves(pipe, None)
    others = [
        item.estimator(key, f"comparisons[{i}]", item.sensitivities)
        for i, item in enumerate(study.comparisons, 1)
    ]
    for item in study.comparisons:
        read_curves(pipe, item.modes)
    variations = [sweep.pipes(pipe, f"sweeps[{i}]") for i, sweep in enumerate(study.sweeps, 1)]
    _check_size(study, pipe, variations)

    steps, total = itertools.count(1), 1 + len(others) + sum(map(len, variations))
    step = lambda *_: context.progress(next(steps), total)
    (curves,) = curves_of([pipe], study.years, main, key, progress=step)
    slopes = [sensitivities_over_time(pipe, study.years)] if study.analysis.sensitivities else []
    comparisons = {}
    for item, estimator in zip(study.comparisons, others, strict=True):
        years = item.years or study.years
        (comparisons[item.label()],) = curves_of([pipe], years, estimator, key, item.modes, step)
        if item.sensitivities:
            settings = {"method": item.method, "key": key, "modes": item.modes, **item.settings()}
            slopes.append(sensitivities_over_time(pipe, years, **settings))
    sweeps = []
    for i, (sweep, pipes) in enumerate(zip(study.sweeps, variations, strict=True), 1):
        found = curves_of(list(pipes.values()), sweep.years or study.years, main, key, sweep.modes, step)
        sweeps.append((sweep.title or sweep.input or f"sweep {i}", dict(zip(pipes, found, strict=True))))

    findings = BuriedPipeFindings(pipe, threshold, curves, comparisons, slopes, sweeps)
    lives = {mode: curves.service_life(threshold, mode) for mode in curves.pf}
    assumptions = study.assumptions(pipe) | {
        "method": study.analysis.label(main),
        "threshold": f"{threshold:g}",
    }
    results = {"service_life_years": lives, "points_not_ok": doubtful(curves)}
    return Outcome(findings.tables(), assumptions, results, findings)


def _check_size(study: BuriedPipeStudy, pipe: BuriedPipe, variations: list[dict[str, BuriedPipe]]) -> None:
    rows = len(study.years) * len(read_curves(pipe, None))
    check_samples(study.analysis.method, study.analysis.n, pipe, rows, "analysis")
    for i, item in enumerate(study.comparisons, 1):
        runs = len(item.years or study.years) * len(read_curves(pipe, item.modes))
        check_samples(item.method, item.n, pipe, runs, f"comparisons[{i}]")
        rows += runs
    for sweep, pipes in zip(study.sweeps, variations, strict=True):
        runs = len(sweep.years or study.years) * len(sweep.modes)
        for case in pipes.values():  # a case may have more random inputs
            check_samples(study.analysis.method, study.analysis.n, case, runs, "analysis")
        rows += runs * len(pipes)
    check_rows(rows, "years, modes or cases")
