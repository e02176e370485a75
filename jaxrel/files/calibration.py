"""Read field measurements of depth against those that the tool reported."""

from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path

import numpy as np

from jaxrel.files.arguments import argument
from jaxrel.files.errors import InputError
from jaxrel.files.inspection.fields import WALL
from jaxrel.files.inspection.sizes import is_relative, settle_depth_unit
from jaxrel.files.tables import Table, TableOptions, read_table
from jaxrel.files.tables.cells import is_not_available
from jaxrel.files.tables.headers import Field
from jaxrel.pipelines.calibration import MIN_PAIRS

_FILLER = (
    "depth|dep|d|peak|max|maximum|metal loss|wall loss|ml|feature|anomaly|defect|corrosion|pit|in|at|of|the|by|as"
    r"|wt|nwt|percent|pct|value|call|reading|measurement|\d+"
)
_TOOL = "reported|ili|mfl|called|predicted"
_DITCH = "field|nde|ndt|ditch|actual|true|found|excavated"
# Strict, since a table of digs has many other columns from the tool and from the field.
FIELDS = (
    Field(
        "reported",
        (f"{_TOOL}|(?:tool|vendor) (?:\\w+ )?depth|depth tool",),
        f"{_FILLER}|{_TOOL}|tool|vendor|ut|measured",
        "dent|crack|cover",
        ("%", "mm"),
        required=True,
        strict=True,
    ),
    Field(
        "field",
        (f"{_DITCH}|(?:dig|excavation) depth", "measured"),
        f"{_FILLER}|{_DITCH}|measured|verified|ut|laser|gauge",
        units=("%", "mm"),
        required=True,
        strict=True,
    ),
    replace(WALL, name="field_wall", filler=f"{WALL.filler}|field", on_demand=True),
)


@dataclass(frozen=True)
class FieldDepths:
    """Pairs of depths in per cent of the wall, and the table that they came from."""

    reported: np.ndarray
    field: np.ndarray
    path: Path
    sha256: str
    mapping: list[dict[str, str | None]]
    unmeasured: np.ndarray
    """Rows with a reported depth but none from the field, which are left out."""


def read_field_depths(path: str | PathLike[str], options: TableOptions | None = None) -> FieldDepths:
    """Read a table with a reported and a field depth in each row, and enough rows to fit a tool to."""
    options = options or TableOptions()
    table = read_table(path, FIELDS, options)
    # Looking up the digs from the list of features gives #N/A for those that were not dug.
    measured = ~table["field"].blanked(is_not_available).blank()
    unmeasured = table.rows[~measured & ~table["reported"].blank()]
    table = table.select(measured)
    if len(table) < MIN_PAIRS:
        problem = f"has {len(table)} measured features, and a fit needs at least {MIN_PAIRS}"
        cure = f"Add more, or set the [depth] table in {argument('model')}"
        raise InputError(problem, path=table.source, cure=cure)
    reported, field = (_depths(table, name, name in options.units) for name in ("reported", "field"))
    needs_wall = not (is_relative(table["reported"]) and is_relative(table["field"]))
    mapping = [entry for entry in table.mapping() if needs_wall or entry["field"] != "field_wall"]
    return FieldDepths(reported, field, Path(path), table.sha256, mapping, unmeasured)


def _depths(table: Table, name: str, stated: bool) -> np.ndarray:
    wall = table.readable("field_wall", "mm")  # only a hint at the unit, so its faults do not matter yet
    column = table.columns[name][0] = settle_depth_unit(table[name], np.ones(len(table), bool), wall, stated)
    if is_relative(column):
        depths = column.numbers("%")
    else:
        if "field_wall" in table:
            wall = table["field_wall"].numbers("mm", allow_blank=True)
        column.refuse(~(wall > 0), "is a length, but the row gives no wall", "Add a column such as wall [mm]")
        depths = 100 * column.numbers("mm") / wall
    column.refuse(
        (depths < 0) | (depths > 100 + 1e-9),
        "is not from 0 to 100 % of the wall",
        "Correct the cell or its unit",
    )
    return np.minimum(depths, 100)
