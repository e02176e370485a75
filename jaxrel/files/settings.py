"""Read a TOML file of settings, however an editor has saved it."""

import sys
import tomllib
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxrel.files import limits
from jaxrel.files.errors import InputError
from jaxrel.files.nesting import by_depth, has_long_key, is_too_deep
from jaxrel.files.tables.sheets import STRAY_BYTES, find_encoding, is_western, read_bytes

if TYPE_CHECKING:
    from jaxrel.pipelines import JointModel

_FACTOR = "It is a factor on the {}. Give the value itself with {}"
_COV = "It is a fraction: write 3 % as 0.03"
_PER_CENT = "It is in per cent of the wall: write 10 % as 10"
# The keys, the range in which a value other than 0 must lie, and the cure.
_USUAL = (
    ("wall.mean", 0.5, 1.5, _FACTOR.format("nominal wall", "--wall")),
    (
        "yield_strength.mean tensile_strength.mean",
        0.5,
        2,
        _FACTOR.format("grade's strength", "--smys or --smts"),
    ),
    ("pressure.mean", 0.1, 2, _FACTOR.format("stated pressure", "--pressure")),
    ("model_error.mean", 0.3, 3, "It is the true burst pressure over the predicted one"),
    ("wall.cov yield_strength.cov tensile_strength.cov pressure.cov", 0, 0.5, _COV),
    ("model_error.cov depth.cov length.cov", 0, 1, _COV),
    ("depth.tolerance", 1, 100, _PER_CENT),
    ("depth.std", 0.5, 100, _PER_CENT),
    ("immediate_depth_pct", 5, 100, _PER_CENT),
    ("depth_growth.mean", 0, limits.MAX_GROWTH_MM, "It is in mm a year"),
)


def read_toml(path: str | PathLike[str]) -> dict[str, Any]:
    """The content of a TOML file in UTF-8, UTF-16 or a legacy code page."""
    path = Path(path)
    data = read_bytes(path, limits.MAX_SETTINGS_BYTES)
    encoding = find_encoding(path, data)
    text = data.decode(encoding, STRAY_BYTES)
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ")
    try:
        content = _parse(text, path)
    except tomllib.TOMLDecodeError as error:
        cure = 'Correct that line: text needs quotation marks, as in "24in", and numbers a decimal point'
        cure += "" if encoding.startswith("utf") else ". Save the file as UTF-8"
        raise InputError(f"is not valid TOML: {error}", path=path, cure=cure) from None
    # Comments may be in any code page. Names and titles are kept, so they must not rest on a guess.
    kept = str(content)
    if not (encoding.startswith("utf") or kept.isascii() or (encoding == "cp1252" and is_western(kept))):
        raise InputError("holds text in an unknown code page", path=path, cure="Save it as UTF-8")
    return content


def _parse(text: str, path: Path) -> dict[str, Any]:
    """`tomllib.loads`, less the files that it or the code after it could not cope with."""
    too_deep = InputError(
        f"has tables, lists or dotted keys nested more than {limits.MAX_NESTING} deep",
        path=path,
        cure="No setting needs that: check that it is the right file",
    )
    too_large = InputError("holds a whole number with hundreds of digits", path=path, cure="Correct it")
    if has_long_key(text):
        raise too_deep
    try:
        content = tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    except tomllib.TOMLDecodeError:
        raise
    except ValueError:  # Python's own limit on digits
        raise too_large from None
    if is_too_deep(content):
        raise too_deep
    if any(isinstance(x, int) and abs(x) > sys.float_info.max for xs in by_depth(content) for x in xs):
        raise too_large
    return content


def check_joint_model(model: "JointModel", path: Path) -> None:
    """Refuse what a config file can only hold by a slip of units. From Python any model is allowed."""
    settings = model.to_config()
    for keys, low, high, cure in _USUAL:
        for key in keys.split():
            table, _, name = key.rpartition(".")
            value = settings.get(table, settings).get(name)
            if value and not low <= value <= high:
                raise InputError(f"{key} = {value:g} is not from {low:g} to {high:g}", path=path, cure=cure)
