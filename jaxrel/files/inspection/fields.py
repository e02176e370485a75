"""The columns of an inspection list, by what their headers say."""

from collections.abc import Collection
from dataclasses import replace

from jaxrel.files.tables.headers import Field

_FEATURE = "metal loss|ml|feature|anomaly|anom|defect|corrosion|flaw|indication|reported|ili|tool|of|the"
_NUMBER = "number|num|nbr|no|nr|n|id|ref|label|name"
_NOMINAL = "nominal|nom|pipe|pipeline|line|specified|reference|ref|joint"
# Words that make a size something other than what the tool reported in this run.
_DERIVED = (
    "tol|tolerance|plus|error|accuracy|uncertainty|std|previous|prev|prior|old|predicted|future|growth|rate"
    "|change|delta|diff|difference|allowable|allowed|critical|limit|threshold|field|nde|effective|eff"
    "|adjusted|corrected|dent|crack|ovality|deformation|coating|sleeve|repair|casing|class|ratio"
)
_TOLERANCE = "(?:tol|tolerance|accuracy|uncertainty)"
_LENGTH, _PRESSURE = ("mm",), ("MPa",)

WALL = Field(
    "wall",
    (
        "(?:nominal|nom) (?:wall thickness|wall|wt|t)|(?:wall thickness|wall|wt|t) (?:nominal|nom)|nwt",
        "wall thickness|wall thk|wall|thickness|thk|wt|w t|t",
        "(?:local|measured|actual) (?:wall thickness|wall|wt|t)",
    ),
    filler=_NOMINAL,
    units=_LENGTH,
    strict=True,
)

_ALWAYS = (
    Field(
        "joint",
        ("joint|jnt|jt|j|pipe joint", "girth weld|weld|gw|gwd", f"(?:pipe|spool|tube) (?:{_NUMBER})"),
        filler=f"{_NUMBER}|upstream|up|us|u s|ili",
        avoid="length|len|lngth|lgth|distance|dist|to|from|per|type|downstream|ds|d s|next|seam|long|position"
        "|clock|wall|thickness|wt|anomaly|anomalies|features|count|previous|prev|old|odometer|chainage"
        "|factor|comments?|near|on|at|orientation|coating|grade|depth|pressure|is|offset",
        expected=True,
    ),
    Field(
        "distance",
        (
            "(?:log|absolute|abs) (?:distance|dist)|odometer|odo|wheel count|(?:distance|dist) od",
            "distance|dist|chainage",
            "station|stationing|kp|kilometre post|kilometer post|mile post",
        ),
        filler=f"{_FEATURE}|start|point|from|launcher|launch|along|line|pipeline|axial|reading|odometer",
        avoid="relative|rel|to|us|ds|u s|d s|upstream|downstream|up|weld|gw|joint|seam|marker|agm|reference"
        "|ref|valve|end|previous|prev|old|between|next|nearest|offset|circumferential|circ",
        units=("m",),
        last_resort="(?:(?:absolute|abs|log|linear|longitudinal) )?(?:position|pos|location|loc)|measure|footage",
        required=True,
    ),
    Field(
        "depth",
        (
            "(?:peak|max|maximum) (?:depth|dep)|depth (?:peak|max|maximum)",
            "depth|dpth|d|wall loss|metal loss",
        ),
        filler=f"{_FEATURE}|pit|wall|thickness|wt|t|percent|pct|relative|rel",
        avoid=f"{_DERIVED}|cover|burial|buried|water|soil|doc|avg|average|mean|min|remaining|length|len|width"
        "|type|position|orientation|location|distance|surface|id|no|number|volume|area|comments?"
        "|residual|ligament|sound|gouge|grind|grinding|lamination|od|diameter|to top|last",
        units=("%", "mm"),
        required=True,
    ),
    Field(
        "length",
        ("length|len|lgth|lngth|lng|leng|l|axial extent",),
        filler=f"{_FEATURE}|axial|ax|longitudinal|total|overall|max",
        avoid=f"{_DERIVED}|joint|jnt|jt|j|pipe|spool|section|segment|line|pipeline|weld|bend|run|tube"
        "|circumferential|circ|component|tally|stick|gw|from",
        units=_LENGTH,
        required=True,
    ),
    WALL,
    Field(
        "diameter",
        ("(?:outside|outer|external|od|o d) (?:diameter|diam|dia)|od|o d", "(?:pipe )?(?:diameter|diam|dia)"),
        filler=f"{_NOMINAL}|od|o d",
        units=_LENGTH,
        strict=True,
    ),
    Field(
        "smys", ("smys|yield strength|yield stress",), f"{_NOMINAL}|minimum|min", units=_PRESSURE, strict=True
    ),
    Field(
        "smts",
        ("smts|tensile strength|uts",),
        f"{_NOMINAL}|minimum|min|ultimate",
        units=_PRESSURE,
        strict=True,
    ),
    Field("grade", ("grade",), f"{_NOMINAL}|steel|material|api|5l", strict=True),
    Field(
        "pressure",
        (
            "(?:evaluation|assessment|analysis) pressure",
            "maop|(?:maximum|max) allowable operating pressure",
            "mop|(?:maximum|max) (?:operating|op) pressure",
            "(?:operating |op |working )?pressure",
        ),
        filler="pipe|pipeline|line|local|internal|pressure",
        units=_PRESSURE,
        strict=True,
    ),
    Field(
        "event",
        (
            "event|feature|anomaly|indication|defect|type|identification|ident|description|classification|component",
        ),
        filler="event|feature|anomaly|anom|indication|defect|type|name|description|desc|code|sub|class|category|and|component|item|object",
        strict=True,
        several=True,
    ),
    Field(
        "run",
        ("run|inspection|survey|ili|year|yr|date|campaign",),
        filler=f"{_NUMBER}|run|inspection|insp|survey|ili|of",
        strict=True,
    ),
    # Under this name only: a vendor's rate from two runs is often 0, and is used only if the user names it.
    Field("growth", units=("mm/year",)),
    Field("comment", ("comments?|remarks?|notes?",), f"{_FEATURE}|vendor|analyst", strict=True, several=True),
    Field(
        "repair_remark",
        ("repaired|repair",),
        f"{_FEATURE}|status|is|y n|previously",
        strict=True,
        several=True,
    ),
    Field(
        "width",
        ("width|wid|w|circumferential (?:extent|length)",),
        filler=f"{_FEATURE}|circumferential|circ|total|max",
        units=_LENGTH,
        strict=True,
        several=True,
    ),
    Field(
        "clock",
        ("o clock|clock|orientation|orient|circumferential position|angle", "start (?:point )?orientation"),
        filler=f"{_FEATURE}|position|pos|clock|o clock|significant|deepest|peak|centre|center|point",
        units=("deg",),
        strict=True,
        several=True,
    ),
    Field(
        "surface",
        ("id od|od id|int ext|ext int|internal external|external internal|surface|wall side",),
        filler=f"{_FEATURE}|location|loc",
        strict=True,
        several=True,
    ),
    Field(
        "depth_tolerance",
        (f"depth (?:sizing )?{_TOLERANCE}|{_TOLERANCE} (?:of |on )?depth",),
        filler=_FEATURE,
        avoid="dent|crack",
        units=("%", "mm"),
    ),
    Field(
        "length_tolerance",
        (f"length (?:sizing )?{_TOLERANCE}|{_TOLERANCE} (?:of |on )?length",),
        filler=_FEATURE,
        avoid="dent|crack|joint",
        units=_LENGTH,
    ),
)

# This takes features out on the list's word alone, so it is read only from a column that the user names.
_ON_REQUEST = (Field("repaired"),)


def inspection_fields(named: Collection[str], replaced: Collection[str] = ()) -> list[Field]:
    """The fields to look for, given those that the user has `named` a column for or `replaced` by a value."""
    always = [replace(field, on_demand=True) if field.name in replaced else field for field in _ALWAYS]
    return [*always, *(field for field in _ON_REQUEST if field.name in named)]
