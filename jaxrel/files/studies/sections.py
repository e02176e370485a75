"""Read the sections of a network from a table, as tolerantly as an inspection list."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxrel.files.arguments import column_argument
from jaxrel.files.errors import InputError, listing
from jaxrel.files.inspection.findings import row_list
from jaxrel.files.studies.section_cells import WORDS, choices, class_of, currencies, money
from jaxrel.files.studies.section_fields import COSTS, FIELDS
from jaxrel.files.tables import Table, TableOptions, read_table
from jaxrel.files.tables.headers import whole_words, words_of
from jaxrel.files.units import factor
from jaxrel.pipelines.buried import INPUTS, BuriedPipe
from jaxrel.pipelines.buried.pipe import nominal
from jaxrel.pipelines.renewal import Section

_MOST_SECTIONS = 100_000
_OTHER_DATUM = "m?bgl|m?bgs|elevation|elev|m?aod|m?asl|amsl|datum|sea"

PipeMaker = Callable[[str | None, dict[str, float]], BuriedPipe]
"""Makes a pipe from a row's material and its values of inputs."""


@dataclass(frozen=True)
class Network:
    sections: list[Section]
    table: Table
    length_km: np.ndarray | None
    currency: str
    notes: list[str]


def read_sections(
    path: Path, make_pipe: PipeMaker, defaults: Mapping[str, str | None], options: TableOptions | None = None
) -> Network:
    """The sections in a CSV file or workbook. `defaults` gives the words for absent columns and blank cells."""
    table = read_table(path, FIELDS, options)
    if len(table) > _MOST_SECTIONS:
        raise InputError(f"has over {_MOST_SECTIONS:,} sections", path=table.source, cure="Split it")
    for label in ("section", "material"):
        if label in table:
            table[label].refuse_errors()
    names = table["section"].labels()
    table["section"].refuse(names == "", "is no name", "Name every section")
    first = np.unique(names.astype(str), return_index=True)[1]
    table["section"].refuse(
        ~np.isin(np.arange(len(names)), first), "is there twice", "Give each section one row"
    )
    length = table["length"].numbers("km", allow_blank=True) if "length" in table else None
    if length is not None:
        table["length"].refuse(length <= 0, "is not above 0", "Correct the cell")
    costs = {name: money(table[name], length) for name in COSTS}
    signs = set().union(*(currencies(table[name]) for name in COSTS))
    if len(signs - {"$"}) > 1 or ("$" in signs and signs - {"$", "USD", "CAD", "AUD", "NZD"}):
        raise InputError(f"mixes the currencies {listing(sorted(signs))}", path=table.source, cure="Use one")
    installed = np.full(len(table), np.nan)
    if "installed" in table:
        installed = table["installed"].numbers(allow_blank=True)
        table["installed"].refuse(
            (installed < 1700) | (installed > 2300), "is no calendar year", "Write it as 1975"
        )

    values = _input_values(table)
    materials = table["material"].labels() if "material" in table else [None] * len(table)
    words = {name: _words(table, name, defaults.get(name)) for name in WORDS if name != "groundwater"}
    levels, heights = _groundwater(table)
    sections, flooded = [], 0
    for i, name in enumerate(names):
        row = {key: float(column[i]) for key, column in values.items() if not np.isnan(column[i])}
        try:
            pipe = make_pipe(
                materials[i], row | ({} if np.isnan(heights[i]) else {"groundwater": heights[i]})
            )
            level = levels[i] or (defaults.get("groundwater") if np.isnan(heights[i]) else None)
            height = float(nominal(pipe.inputs.get("groundwater", 0.0)))
            if level == "above" and height <= 0:
                flooded += 1
                pipe = make_pipe(materials[i], row | {"groundwater": float(nominal(pipe.inputs["cover"]))})
            elif levels[i] in ("below", "level") and height > 0:
                pipe = make_pipe(materials[i], row | {"groundwater": 0.0})
            classes: dict[str, Any] = {key: column[i] for key, column in words.items()}
            classes |= {key: float(column[i]) for key, column in costs.items()}
            sections.append(
                Section(
                    name=name, pipe=pipe, groundwater=level or _level(pipe), installed=installed[i], **classes
                )
            )
        except ValueError as error:
            raise InputError(str(error), path=table.source, row=int(table.rows[i])) from None
    notes = [
        f"{flooded} sections have water above the pipe and no height: it is taken to the surface."
    ] * bool(flooded)
    notes += table.doubts()
    if len(table.totals):
        notes.append(f"Left out as totals: {row_list(table.totals)}.")
    return Network(sections, table, length, max(signs, key=len, default=""), notes)


def _input_values(table: Table) -> dict[str, np.ndarray]:
    """The columns that give inputs of the pipe, in its units. Blank cells are NaN."""
    values = {}
    for name, spec in INPUTS.items():
        if name in table and name != "groundwater":
            column = table[name]
            if name in ("live_pressure", "wheel_load") and _taken_twice(table, name):
                continue
            values[name] = column.numbers(spec.unit or None, allow_blank=True)
            wrong = [not (np.isnan(value) or spec.allows(value)) for value in values[name]]
            column.refuse(np.array(wrong), f"is not {spec.range()}", "Correct the cell, or the column's unit")
    return values


def _taken_twice(table: Table, name: str) -> bool:
    """A live load is a pressure or a force, as its unit says. Whether this is the reading to drop."""
    if (
        "live_pressure" not in table
        or "wheel_load" not in table
        or table["live_pressure"].header != table["wheel_load"].header
    ):
        return False

    return (factor(table["wheel_load"].unit or "", "kN") is None) == (name == "wheel_load")


def _words(table: Table, name: str, default: str | None) -> list[str | None]:
    field = f"{name}_impact" if name in ("size", "depth") else name
    optional = default is not None or field != name
    cure = f"or set renewal.{name} in the study file"
    if field not in table:
        if not optional:
            problem = f"has no column for the {name}, among {listing(table.headers)}"
            raise InputError(
                problem, path=table.source, cure=f"Add one, name it with {column_argument(name, ...)}, {cure}"
            )
        return [default] * len(table)
    column = table[field]
    found, blank = column.map(lambda text: class_of(name, text)), column.blank()
    column.refuse(~blank & (found == None), f"is not known as a {field.replace('_', ' ')}", choices(name))  # noqa: E711
    column.refuse(blank & (not optional), f"leaves the {name} open", f"Fill it in, {cure}")
    return [default if empty else word for word, empty in zip(found, blank, strict=True)]


def _groundwater(table: Table) -> tuple[Any, np.ndarray]:
    """Each cell as a word, or as a height above the pipe."""
    levels, heights = np.full(len(table), None), np.full(len(table), np.nan)
    if "groundwater" in table:
        column = table["groundwater"]
        numeric = column.map(lambda text: any(c.isdigit() for c in text), bool)
        levels = column.map(lambda text: class_of("groundwater", text))
        levels[numeric | column.blank()] = None
        unknown = ~numeric & ~column.blank() & (levels == None)  # noqa: E711
        column.refuse(
            unknown, "is not known as a water level", f"{choices('groundwater')}, or a height above the pipe"
        )
        if numeric.any():
            if whole_words(_OTHER_DATUM).search(words_of(column.header)):
                raise column.error(
                    "is not measured from the pipe", "Give the height of the water above the pipe"
                )
            only = [text if any(c.isdigit() for c in text) else "" for text in column.distinct]
            heights = replace(column, distinct=only).numbers("mm", allow_blank=True)
    return levels, heights


def _level(pipe: BuriedPipe) -> str:
    """Where the water stands by the pipe's own input; below it, if that was not given."""
    if "groundwater" not in pipe.given:
        return "below"
    height = nominal(pipe.inputs["groundwater"])
    return "above" if height > 0 else "level" if height >= -nominal(pipe.inputs["diameter"]) else "below"
