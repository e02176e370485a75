"""Write Python's arguments as the flags of the commands, for the messages that name them."""

from collections.abc import Mapping
from typing import Any, Self

from jaxrel.files.arguments import NAME_ONLY
from jaxrel.files.errors import quote

# Every other flag is its argument's name, with hyphens for underscores.
_FLAGS = {
    "columns": "--column",
    "units": "--unit",
    "events": "--event",
    "model": "--config",
    "allow_unknown": "--dig-unknown",
    "diameter_mm": "--diameter",
    "wall_mm": "--wall",
    "smys_mpa": "--smys",
    "smts_mpa": "--smts",
    "pressure_mpa": "--pressure",
    "growth_mm_per_year": "--growth",
}
EXAMPLES = {
    "diameter_mm": "24in",
    "wall_mm": "0.344in",
    "grade": "X65",
    "smys_mpa": "448MPa",
    "smts_mpa": "531MPa",
    "pressure_mpa": "1025psi",
    "growth_mm_per_year": "0.2mm",
    "calibration": "FILE",
    "columns": "HEADER",
    "units": "UNIT",
}
"""What stands for a value that the user is to fill in."""
DECIMAL_MARKS = {".": "point", ",": "comma"}
_LONGEST_PAIR = 200  # characters of FIELD=HEADER, which must be shown whole to be of use


class TypedNumber(float):
    """A number that messages show as the user typed it, with its unit."""

    text: str

    def __new__(cls, value: float, text: str) -> Self:
        number = super().__new__(cls, value)
        number.text = text
        return number


def flag(name: str) -> str:
    """The flag that gives the Python argument `name`."""
    return _FLAGS.get(name, f"--{name.replace('_', '-')}")


def as_flags(values: Mapping[str, Any]) -> str:
    """The `Spelling` of the command line, as in `--sheet '2022' --column 'depth=Tiefe'`."""
    return " ".join(
        flag(name) if value is NAME_ONLY or value is True else f"{flag(name)} {_text(name, value)}"
        for name, value in values.items()
    )


def _text(name: str, value: Any) -> str:
    if value is ...:
        return EXAMPLES[name]
    if isinstance(value, Mapping):
        return f" {flag(name)} ".join(_pair(name, key, item) for key, item in value.items())
    if isinstance(value, TypedNumber):
        return quote(value.text)
    if name == "decimal":
        return DECIMAL_MARKS[value]
    if isinstance(value, str) and name != "encoding":
        return quote(value)
    return f"{value:g}" if isinstance(value, float) else str(value)


def _pair(name: str, key: str, value: Any) -> str:
    """KEY=VALUE, in quotation marks where it may hold spaces."""
    if value is ...:
        return f"{key}={EXAMPLES[name]}"
    return f"{key}={value}" if name == "units" or not value else quote(f"{key}={value}", _LONGEST_PAIR)
