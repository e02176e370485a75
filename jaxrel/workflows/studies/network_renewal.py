"""Compute when and how to renew each section of a network."""

from pathlib import Path

import jax

from jaxrel.files.errors import InputError
from jaxrel.files.studies.frame import Outcome
from jaxrel.files.studies.network_renewal import NetworkFindings, NetworkStudy, SectionPipes
from jaxrel.files.studies.sections import read_sections
from jaxrel.files.studies.values import read_fraction
from jaxrel.pipelines.buried import BuriedPipe
from jaxrel.pipelines.renewal import plan_renewals
from jaxrel.workflows.studies.context import Context
from jaxrel.workflows.studies.sizes import check_rows, check_samples, count_random

_RULES = {
    "objective": "the least equivalent annual cost of a renewal cycle",
    "impact of the location": "commercial high, residential medium, industrial or rural low",
    "impact of the soil": "sand or silt high, gravel or low-plasticity clay medium, clay low; a mix is its worst part",
    "impact of the size": "low to a diameter of 900 mm, high above 1,800 mm, unless a column gives it",
    "impact of the depth": "low to 3 m of cover, high above 10 m, unless a column gives it",
    "impact rating": "a weighted impact above 2.80 is 5",
}


def run(study: NetworkStudy, context: Context) -> Outcome:
    key, discount = jax.random.key(context.seed), read_fraction(study.renewal.discount, "renewal.discount")
    if not 0 <= discount < 1:
        raise InputError("renewal.discount must be a yearly rate from 0 to below 100 %")
    estimator, maker = study.analysis.estimator(key, "analysis"), SectionPipes(study)
    network = read_sections(
        study.sources(context.path)[0], maker, study.renewal.fallbacks(), context.table_options
    )
    _check_size(study, [section.pipe for section in network.sections])
    options = study.renewal.model_dump(
        include={"horizon", "this_year", "probability", "risk", "search", "rounding"}
    )
    renewals = plan_renewals(
        network.sections,
        key=key,
        discount=discount,
        method=study.analysis.method,
        progress=context.progress,
        **options,
        **study.analysis.settings(),
    )
    assumptions = (
        {"discount": f"{100 * discount:g} % a year"} | {k: str(v) for k, v in options.items()} | _RULES
    )
    assumptions |= {
        f"{name}, where the table has none": str(v) for name, v in study.renewal.fallbacks().items()
    }
    assumptions |= {"method": study.analysis.label(estimator)} | study.assumptions(network.sections[0].pipe)
    assumptions |= maker.differences()
    table = network.table
    source = {
        "file": Path(study.sections).name,
        "sha256": table.sha256,
        "rows": len(table),
        "columns": table.mapping(),
    }
    findings = NetworkFindings(network, renewals, renewals.columns())
    return Outcome(findings.tables(), assumptions, {"sections": source}, findings)


def _check_size(study: NetworkStudy, pipes: list[BuriedPipe]) -> None:
    ages = study.renewal.horizon + 1
    curves = 1 if study.renewal.probability == "system" else len(pipes[0].modes) + 1
    widest = max(pipes, key=count_random)
    check_samples(study.analysis.method, study.analysis.n, widest, ages * curves, "analysis")
    check_rows(len(pipes) * ages * (curves + 1), "sections at a time, or years in renewal.horizon")
