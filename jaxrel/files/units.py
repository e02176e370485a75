"""Units as people write them in headers, cells and options."""

import functools
import math
import re
import unicodedata
from typing import Any

from jaxrel.files.errors import InputError, quote

_PSI = 4.4482216152605 / 25.4**2

# name: (kind, size, other spellings). These are matched in any letter case, which pint cannot do ("MPA" is
# no millipascal), and spare most runs the half second that pint takes to start. Pint converts the rest.
_UNITS: dict[str, tuple[str, float, str]] = {
    "mm": ("length", 1.0, "mill?[ií]m[eè]t(er|re|ro|ri)s?|мм|毫米"),
    "cm": ("length", 10.0, "cent[ií]m[eè]t(er|re|ro|ri)s?|см|厘米"),
    "m": ("length", 1e3, "m[eè]t(er|re|ro|ri)s?|м|метр(ы|ов)?|米"),
    "km": ("length", 1e6, "kil[oó]m[eè]t(er|re|ro|ri)s?|км|千米|公里"),
    "µm": ("length", 1e-3, "um|μm|microns?|мкм"),
    "mil": ("length", 0.0254, "mils|thou"),
    "in": ("length", 25.4, "inch(es)?|ins|\"|''|″|”|zoll|pouces?|pulg(adas?)?|polegadas?|дюйм(ы|ов)?|英寸"),
    "ft": ("length", 304.8, "feet|foot|'|′|fuß|pieds?|pies|фут(ы|ов)?|英尺"),
    "mi": ("length", 1_609_344.0, "miles?"),
    "mm/year": (
        "rate",
        1.0,
        "mm(/|per)(y|yr|year|a|an|año|ano|anno|jahr|jaar|rok|år)|mmpy|мм/г(од)?|毫米/年",
    ),
    "in/year": ("rate", 25.4, "in(/|per)(y|yr|year|a)|ipy"),
    "mil/year": ("rate", 0.0254, "mils?(/|per)(y|yr|year|a)|mpy"),
    "Pa": ("pressure", 1e-6, "па"),
    "kPa": ("pressure", 1e-3, r"kpa\(?g\)?|кпа|千帕"),
    "MPa": ("pressure", 1.0, r"mpa\(?g\)?|n/mm\^?[2²]|мпа|н/мм\^?[2²]|兆帕"),
    "GPa": ("pressure", 1e3, "гпа"),
    "bar": ("pressure", 0.1, r"bar\(?g\)?|bars|barü|бар"),
    "psi": ("pressure", _PSI, r"psi\(?g\)?"),
    "ksi": ("pressure", 1e3 * _PSI, "kpsi"),
    "kgf/cm2": ("pressure", 0.0980665, r"kgf?/cm\^?[2²]|кгс?/см\^?[2²]"),
    "%": ("ratio", 0.01, "(%|pct|perc|percent(age)?)(of)?(n?wt((/|or)%?od)?|t|nom|wall(thickness)?)?"),
    "fraction": ("ratio", 1.0, "frac|ratio|d/w?t"),
    "deg": ("angle", 1.0, "°|º|degrees?|град(усы?|усов)?|度"),
    "h": ("angle", 30.0, "h+:m+(:s+)?|hrs?:mins?|h:min|hrs?|hours?|o'?clock|uhr|ч|час(ы|ов)?|ч+:м+(ин)?"),
}
_SPELLINGS = {
    name: re.compile(f"{re.escape(name)}|{others}" if others else name, re.IGNORECASE)
    for name, (_, _, others) in _UNITS.items()
}
_QUANTITY = re.compile(r"\s*([-+]?(?:\d[\d,]*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*?)\s*")


@functools.lru_cache(maxsize=4096)
def known_unit(text: str) -> str | None:
    """The standard name of a common unit; None for other text."""
    bare = re.sub(r"[\s._]", "", text)
    forms = {bare, unicodedata.normalize("NFKC", bare)}  # East Asian text has its own ｍｍ, ㎜ and ％
    return next((name for name, spelling in _SPELLINGS.items() if any(map(spelling.fullmatch, forms))), None)


@functools.cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


@functools.lru_cache(maxsize=4096)
def factor(unit: str, to: str) -> float | None:
    """What turns a number in `unit` into one in `to`; None if the unit is unknown or of another kind."""
    source, target = known_unit(unit), known_unit(to)
    if source and target:
        (kind, size, _), (other_kind, other_size, _) = _UNITS[source], _UNITS[target]
        return size / other_size if kind == other_kind else None
    if unit == to:
        return 1.0
    # Pint evaluates arithmetic, so it is given nothing but names and small powers.
    term = r"(1|[^\W\d]+((\^|\*\*)?-?\d)?)"
    if not re.fullmatch(rf"/?{term}( ?[*/· ] ?{term}){{0,5}}", unit):
        return None
    spelled = re.sub(r"(?<=[A-Za-z])(-?\d)\b", r"^\1", source or re.sub("^/", "1/", unit))
    try:
        return float(_registry().Quantity(1.0, spelled).to(target or to).magnitude)
    except Exception:  # pint raises errors of many unrelated types for text that is not a unit
        return None


def quantity(text: str, to: str, *, name: str, example: str) -> float:
    """A number with a unit, such as `24in`, in the unit `to`. `name` and `example` are for the messages."""
    match = _QUANTITY.fullmatch(text)
    cure = f"Write a number and a unit, such as {example}"
    if not match:
        raise InputError(f"{name} {quote(text)} does not start with a number", cure=cure)
    digits, unit = match.groups()
    if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", digits) or not re.fullmatch(r"[^,]*|[^,.]*,\d+", digits):
        raise InputError(f"the comma in {name} {quote(text)} can be read in two ways", cure=cure)
    if not unit:
        raise InputError(f"{name} {quote(text)} has no unit", cure=cure)
    scale = factor(unit, to)
    if scale is None:
        raise InputError(f"{name} {quote(text)} is not in a unit that converts to {to}", cure=cure)
    value = float(digits.replace(",", ".")) * scale
    if not math.isfinite(value):
        raise InputError(f"{name} {quote(text)} is not finite", cure=cure)
    return value
