"""Read a TOML file of settings, however an editor has saved it."""

import sys
import tomllib
from os import PathLike
from pathlib import Path
from typing import Any

from jaxrel.files import limits
from jaxrel.files.errors import InputError
from jaxrel.files.nesting import by_depth, has_long_key, is_too_deep
from jaxrel.files.tables.sheets import STRAY_BYTES, find_encoding, is_western, read_bytes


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
