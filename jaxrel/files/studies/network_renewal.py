"""The study of a network's renewals: its file, the pipe of each section, and its tables."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pydantic

from jaxrel.files.errors import InputError, listing, quote
from jaxrel.files.studies.buried_pipe import stacked
from jaxrel.files.studies.frame import Section
from jaxrel.files.studies.pipe import Method, PipeStudy, read_inputs
from jaxrel.files.studies.section_cells import choices, class_of
from jaxrel.files.studies.sections import Network
from jaxrel.files.studies.values import describe
from jaxrel.files.tables.headers import words_of
from jaxrel.model.distributions.family import Family
from jaxrel.pipelines.buried import INPUTS, BuriedPipe
from jaxrel.pipelines.buried.pipe import nominal
from jaxrel.pipelines.renewal import Renewals

_FALLBACKS = ("location", "soil", "groundwater", "function", "seismic")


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
class NetworkFindings:
    network: Network
    renewals: Renewals
    columns: dict[str, list[Any]]
    """Of renewals.csv."""

    def tables(self) -> dict[str, Any]:
        """The CSV files by name."""
        renewals, labels = self.renewals, [{"section": section.name} for section in self.network.sections]
        costs = (
            {
                "year": np.arange(1, len(pf) + 1),
                "pf": pf,
                "life_cycle_cost": life,
                "equivalent_annual_cost": annual,
            }
            for pf, life, annual in zip(
                renewals.pf, renewals.life_cycle_cost, renewals.annual_cost, strict=True
            )
        )
        return {
            "renewals.csv": self.columns,
            "costs.csv": stacked(zip(labels, costs, strict=True)),
            "curves.csv": stacked(zip(labels, (curves.columns() for curves in renewals.curves), strict=True)),
        }


class NetworkStudy(PipeStudy):
    sections: str = pydantic.Field(min_length=1)
    renewal: Renewal
    materials: dict[str, dict[str, Any]] = {}  # noqa: RUF012  (pydantic copies defaults)
    analysis: Method = Method()

    outputs = ("renewals.csv", "costs.csv", "curves.csv")

    def sources(self, path: Path) -> list[Path]:
        return [path.parent / self.sections.replace("\\", "/")]


STUDY = NetworkStudy


class SectionPipes:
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
