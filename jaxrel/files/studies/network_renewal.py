"""The study of a network: when and how to renew each section of a table."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import jax
import numpy as np
import pydantic

from jaxrel.files.errors import InputError, listing, quote
from jaxrel.files.studies.buried_pipe import stacked
from jaxrel.files.studies.frame import Context, Outcome, Section
from jaxrel.files.studies.pipe import Method, PipeStudy, read_inputs
from jaxrel.files.studies.section_cells import choices, class_of
from jaxrel.files.studies.sections import Network, read_sections
from jaxrel.files.studies.sizes import check_rows, check_samples, count_random
from jaxrel.files.studies.values import describe, read_fraction
from jaxrel.files.tables.headers import words_of
from jaxrel.model.distributions.family import Family
from jaxrel.pipelines.buried import INPUTS, BuriedPipe
from jaxrel.pipelines.buried.pipe import nominal
from jaxrel.pipelines.renewal import Renewals, plan_renewals

_FALLBACKS = ("location", "soil", "groundwater", "function", "seismic")
_RULES = {
    "objective": "the least equivalent annual cost of a renewal cycle",
    "impact of the location": "commercial high, residential medium, industrial or rural low",
    "impact of the soil": "sand or silt high, gravel or low-plasticity clay medium, clay low; a mix is its worst part",
    "impact of the size": "low to a diameter of 900 mm, high above 1,800 mm, unless a column gives it",
    "impact of the depth": "low to 3 m of cover, high above 10 m, unless a column gives it",
    "impact rating": "a weighted impact above 2.80 is 5",
}


class Renewal(Section):
    discount: Any
    horizon: int = pydantic.Field(100, ge=1, le=1000)
    this_year: int = pydantic.Field(default_factory=lambda: datetime.date.today().year, ge=1700, le=2300)
    probability: Literal["system", "upper-bound"] = "system"
    risk: Literal["cumulative", "annual"] = "cumulative"
    search: Literal["exhaustive", "subset", "genetic"] = "exhaustive"
    rounding: Literal["nearest", "up"] = "nearest"
    location: str | None = None
    soil: str | None = None
    groundwater: str | None = None
    function: str | None = None
    seismic: str | None = None

    def fallbacks(self) -> dict[str, str | None]:
        """The classes for sections whose table does not give them."""
        given = {name: text for name in _FALLBACKS if (text := getattr(self, name)) is not None}
        for name, text in given.items():
            if class_of(name, text) is None:
                raise InputError(f"renewal.{name} {quote(text)} is unknown", cure=choices(name))
        return {name: class_of(name, text) for name, text in given.items()}


@dataclass(frozen=True)
class Findings:
    network: Network
    renewals: Renewals
    columns: dict[str, list[Any]]


class NetworkStudy(PipeStudy):
    sections: str = pydantic.Field(min_length=1)
    renewal: Renewal
    materials: dict[str, dict[str, Any]] = {}  # noqa: RUF012  (pydantic copies defaults)
    analysis: Method = Method()

    outputs = ("renewals.csv", "costs.csv", "curves.csv")

    def sources(self, path: Path) -> list[Path]:
        return [path.parent / self.sections.replace("\\", "/")]

    def run(self, context: Context) -> Outcome:
        key, discount = jax.random.key(context.seed), read_fraction(self.renewal.discount, "renewal.discount")
        if not 0 <= discount < 1:
            raise InputError("renewal.discount must be a yearly rate from 0 to below 100 %")
        estimator, maker = self.analysis.estimator(key, "analysis"), _PipeMaker(self)
        network = read_sections(
            self.sources(context.path)[0], maker, self.renewal.fallbacks(), context.table_options
        )
        self._check_size([section.pipe for section in network.sections])
        options = self.renewal.model_dump(
            include={"horizon", "this_year", "probability", "risk", "search", "rounding"}
        )
        renewals = plan_renewals(
            network.sections,
            key=key,
            discount=discount,
            method=self.analysis.method,
            progress=context.progress,
            **options,
            **self.analysis.settings(),
        )
        columns, ages = renewals.columns(), np.arange(1, self.renewal.horizon + 1)
        labels = [{"section": section.name} for section in network.sections]
        costs = (
            {"year": ages, "pf": pf, "life_cycle_cost": life, "equivalent_annual_cost": annual}
            for pf, life, annual in zip(
                renewals.pf, renewals.life_cycle_cost, renewals.annual_cost, strict=True
            )
        )
        tables: dict[str, Any] = {
            "renewals.csv": columns,
            "costs.csv": stacked(zip(labels, costs, strict=True)),
            "curves.csv": stacked(zip(labels, (curves.columns() for curves in renewals.curves), strict=True)),
        }
        assumptions = (
            {"discount": f"{100 * discount:g} % a year"} | {k: str(v) for k, v in options.items()} | _RULES
        )
        assumptions |= {
            f"{name}, where the table has none": str(v) for name, v in self.renewal.fallbacks().items()
        }
        assumptions |= {"method": self.analysis.label(estimator)} | self.assumptions(network.sections[0].pipe)
        assumptions |= maker.differences()
        table = network.table
        source = {
            "file": Path(self.sections).name,
            "sha256": table.sha256,
            "rows": len(table),
            "columns": table.mapping(),
        }
        return Outcome(
            tables,
            assumptions,
            _summary(network, columns),
            {"sections": source},
            Findings(network, renewals, columns),
        )

    def _check_size(self, pipes: list[BuriedPipe]) -> None:
        ages = self.renewal.horizon + 1
        curves = 1 if self.renewal.probability == "system" else len(pipes[0].modes) + 1
        widest = max(pipes, key=count_random)
        check_samples(self.analysis.method, self.analysis.n, widest, ages * curves, "analysis")
        check_rows(len(pipes) * ages * (curves + 1), "sections at a time, or years in renewal.horizon")


STUDY = NetworkStudy


class _PipeMaker:
    """A section's pipe: [inputs], then its material's table, then its row, whose values are means."""

    def __init__(self, study: NetworkStudy) -> None:
        self.study, self.seen, self.from_table = study, set[str](), set[str]()
        self.shared = self._read(study.inputs, "inputs")
        self.materials = {
            words_of(name): self._read(raw, f"materials.{name}") for name, raw in study.materials.items()
        }

    @staticmethod
    def _read(raw: Mapping[str, Any], key: str) -> dict[str, tuple[Any, bool]]:
        """Each input, and whether its mean is left to the table."""
        found = {}
        for name, item in raw.items():
            waits = isinstance(item, Mapping) and "mean" not in item and bool(item.keys() & {"std", "cov"})
            if waits and name in INPUTS:
                item = {**item, "mean": item.get("std", f"1 {INPUTS[name].unit}")}  # to be replaced
            found[name] = read_inputs({name: item}, key)[name], waits
        return found

    def __call__(self, material: str | None, row: dict[str, float]) -> BuriedPipe:
        known = self.shared | self._material(material, row)
        inputs = {name: value for name, (value, _) in known.items()}
        has_wall = "wall" in row or ("wall" in known and not known["wall"][1])
        for name, sign in (("outside_diameter", -1), ("inside_diameter", 1)):
            if name in row and "diameter" not in row and has_wall:
                row = dict(row)
                wall = row["wall"] if "wall" in row else float(nominal(inputs["wall"]))
                row["diameter"] = (row[name] if name in known else row.pop(name)) + sign * wall
        self.from_table |= row.keys()
        for name, (_, waits) in known.items():
            if waits and name not in row:
                raise ValueError(f"{name} has no value here, and no mean in the study file. Give one of them")
        for name, value in row.items():
            old = inputs.get(name)
            if isinstance(old, Family) and "mean" not in old.parameters:
                raise ValueError(f"{name} is a column, so its distribution must be given by a std or cov")
            scatters = isinstance(old, Family) and (value != 0 or "cov" not in old.parameters)
            inputs[name] = old.replace(mean=value) if scatters else value  # type: ignore[union-attr]
        return BuriedPipe(inputs, correlation=self.study.correlation(), **self.study.model.options())

    def _material(self, material: str | None, row: dict[str, float]) -> dict[str, tuple[Any, bool]]:
        name = words_of(material or "")
        self.seen.add(name)
        if not self.materials:
            if len(self.seen - {""}) > 1 and "pipe_modulus" not in row:
                raise ValueError(
                    "the materials differ, but the study file has no [materials.NAME] tables. Add them"
                )
            return {}
        if name not in self.materials:
            problem = (
                f"the material {quote(material)} is unknown" if material else "the material is not given"
            )
            raise ValueError(f"{problem}. The study file has {listing(self.study.materials)}")
        return self.materials[name]

    def differences(self) -> dict[str, str]:
        """In words, the inputs that are not the same for every section."""
        words = {}
        for name in dict.fromkeys(
            [*sorted(self.from_table), *(n for m in self.materials.values() for n in m)]
        ):
            tables: dict[str, Any] = {"": self.shared} | {
                f"{label}: ": inputs for label, inputs in self.materials.items()
            }
            parts = ["from the table"] * (name in self.from_table)
            for label, inputs in tables.items():
                if name in inputs:
                    value, waits = inputs[name]
                    items = describe(value, INPUTS[name].unit).split(", ")
                    parts.append(label + ", ".join(i for i in items if not (waits and i.startswith("mean"))))
            words[name] = "; ".join(parts)
        return words


def _summary(network: Network, columns: dict[str, list[Any]]) -> list[str]:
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
    for i in np.argsort(columns["rank"])[:20]:
        name, year, cost = (columns[key][i] for key in ("section", "renewal_year", "equivalent_annual_cost"))
        late = f", {columns['years_overdue'][i]:g} years overdue" * bool(columns["years_overdue"][i] > 0)
        priority = columns["priority"][i] or ""
        lines.append(
            f"  {name:<12}  {year:>8g}  {cost:>12,.0f}  {priority:<12}  {columns['status'][i]}{late}"
        )
    return lines + [f"  and {len(table) - 20:,} more in renewals.csv"] * (len(table) > 20)


def unused_columns(network: Network) -> list[str]:
    taken = {entry["column"] for entry in network.table.mapping()}
    return [header for header in network.table.headers if header and header not in taken]
