"""The columns of a table of sections, by the meaning of their headers."""

from jaxrel.files.tables.headers import Field
from jaxrel.pipelines.buried import INPUTS

COSTS = {
    "capital_cost": "(capital|installation|initial|construction|renewal|replacement) costs?|capex",
    "maintenance_cost": "(maintenance|operating|o m) costs?|maintenance|opex",
    "failure_cost": "(failure|consequence|failure consequence) costs?|costs? of failure",
}
_SCATTER = "cov|std|sd|deviation|tol|tolerance|min|max"
_LENGTH = ("mm",)
_OTHER_THINGS = "manhole|chamber|lateral|coating|lining|liner|bedding|backfill|soil|pavement|road|slab|joint"
_NOT_COSTS = "interval|frequency|date|last|next|count|type|crew|contractor"


def _diameter(kind: str) -> str:
    return f"({kind}) (diameter|dia)|(diameter|dia) ({kind})"


_NAMED = [
    Field(
        "section",
        ("section|segment", "asset|pipe|id|name"),
        "pipe|id|no|nr|name|number|label",
        "cross|length",
        required=True,
        strict=True,
    ),
    Field("material", ("material",), "pipe|type", _OTHER_THINGS),
    Field("location", ("location|land use|area type",), "type|factor|impact", strict=True),
    Field("soil", ("soil|backfill",), "embedment|type|class", strict=True),
    Field("function", ("function|functionality",), "pipe|factor|impact"),
    Field("seismic", ("seismic|seismicity",), "zone|factor|impact"),
    Field("size_impact", ("size (impact|factor)",)),
    Field("depth_impact", ("depth (impact|factor)",), "burial"),
    Field(
        "installed",
        ("(installed|installation|install|built|laid|construction|constructed)",),
        "year|of|in",
        "cost",
        numeric=True,
        strict=True,
    ),
    Field(
        "length", ("length",), "section|segment|pipe|total", f"effective|load|{_OTHER_THINGS}", units=("km",)
    ),
    Field(
        "groundwater", ("ground water|water table",), "level|height|above|pipe", "depth|below", units=_LENGTH
    ),
    Field(
        "diameter",
        ("mean diameter", "diameter|dia|dn"),
        "nominal|pipe",
        f"out\\w*|in\\w+|external|od|o d|id|i d|{_OTHER_THINGS}|{_SCATTER}",
        units=_LENGTH,
    ),
    Field(
        "outside_diameter",
        (_diameter("outside|outer|external|od|o d") + "|od|o d",),
        "pipe|nominal",
        _OTHER_THINGS,
        _LENGTH,
    ),
    Field(
        "inside_diameter",
        (_diameter("inside|inner|internal|id|i d") + "|bore",),
        "pipe|nominal",
        _OTHER_THINGS,
        _LENGTH,
    ),
    Field(
        "wall",
        ("wall thickness|thickness|wall|wt|t",),
        "nominal|pipe",
        f"remaining|residual|loss|{_OTHER_THINGS}|{_SCATTER}",
        units=_LENGTH,
    ),
    Field(
        "cover",
        ("cover|(soil|backfill) height|height of (soil|backfill)", "burial depth|depth"),
        "soil|depth|of|above|pipe|invert|crown",
        "water|groundwater|pit|corrosion|impact|factor|trench|frost|invert depth|depth (to|of) invert"
        f"|bedding|manhole|pavement|{_SCATTER}",
        units=_LENGTH,
    ),
    Field(
        "live_pressure",
        ("(traffic|live|wheel) (load|pressure)",),
        avoid=f"factor|distribution|{_SCATTER}",
        units=("MPa",),
    ),
    Field(
        "wheel_load", ("(traffic|live|wheel) load",), "k?n|kips?|lbf", _SCATTER, units=("kN",), strict=True
    ),
    *(
        Field(name, (words,), "annual|yearly|total", _NOT_COSTS, numeric=True, required=True)
        for name, words in COSTS.items()
    ),
]
# Any other input of the pipe may be a column under its own name.
FIELDS = _NAMED + [
    Field(name, units=(spec.unit,) if spec.unit else (), numeric=True)
    for name, spec in INPUTS.items()
    if name not in {field.name for field in _NAMED} and spec.unit not in ("K", "1/K")
]
