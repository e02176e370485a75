"""The options of `jaxrel assess` that are text, turned into the arguments of `assess_list`."""

import re

from jaxrel.cli.flags import EXAMPLES, TypedNumber, flag
from jaxrel.files.errors import InputError, quote
from jaxrel.files.units import quantity


def in_unit(text: str | None, unit: str, name: str) -> float | None:
    """The value of the argument `name` in `unit`, if its option was given."""
    return None if text is None else quantity(text, unit, name=flag(name), example=EXAMPLES[name])


def growth_rate(text: str | None) -> float | None:
    """In mm a year, from a length with or without "a year", or a rate such as 8mpy."""
    if text is None:
        return None
    a_year = re.sub(r"\s*((/|per)\s*(years?|yr|y|a))\s*$", "", text, flags=re.IGNORECASE)
    unit = "mm/year" if a_year.rstrip().lower().endswith("py") else "mm"  # as in mpy, mmpy and ipy
    name = "growth_mm_per_year"
    return TypedNumber(quantity(a_year, unit, name=flag(name), example=EXAMPLES[name]), text)


def cluster_rule(text: str | None) -> tuple[float, float] | None:
    """The walls along and around."""
    if text is None:
        return None
    match = re.fullmatch(
        r"(\d{1,3}(?:\.\d+)?)t?(?:[,x](\d{1,3}(?:\.\d+)?)t?)?", text.replace(" ", "").lower()
    )
    if not match:
        cure = "Give the walls along and around, as 6 for both or 3,6"
        raise InputError(f"--cluster {quote(text)} is not a multiple of the wall", cure=cure)
    return float(match[1]), float(match[2] or match[1])


def event_kinds(items: list[str] | None) -> dict[str, str]:
    """Repeated WORDS=KIND options as a dict. The words may hold an equals sign themselves."""
    return {words: kind.strip().lower() for words, _, kind in (item.rpartition("=") for item in items or [])}
