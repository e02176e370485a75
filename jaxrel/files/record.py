"""`run.json`: what was run, on which input and under which assumptions."""

import hashlib
import json
import math
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from jaxrel._version import __version__
from jaxrel.files.errors import InputError
from jaxrel.files.nesting import is_too_deep
from jaxrel.files.result_names import RECORD

FORMAT_VERSION = 1


def checksum(path: str | PathLike[str]) -> str:
    """A file's SHA-256."""
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def new_record(
    command: str,
    source: str | PathLike[str],
    *,
    seed: int | None,
    assumptions: Mapping[str, Any],
    sha256: str | None = None,
    **more: Any,
) -> dict[str, Any]:
    """The entries that every command records, then `more`. Pass the `sha256` of what was read, if known."""
    import jax

    device = jax.local_devices()[0]
    return {
        "format_version": FORMAT_VERSION,
        "jaxrel_version": __version__,
        "jax_version": jax.__version__,
        "command": command,
        "input": {"file": Path(source).name, "sha256": sha256 or checksum(source)},
        "seed": seed,
        "device": {"platform": device.platform, "kind": device.device_kind, "count": jax.device_count()},
        "assumptions": assumptions,
        **more,
    }


def write_record(folder: Path, record: Mapping[str, Any]) -> None:
    """Write `run.json` as strict JSON: arrays become lists, and numbers that are not finite null."""
    text = json.dumps(_plain(record), indent=2, allow_nan=False)
    (folder / RECORD).write_text(text + "\n", encoding="utf-8")


def read_record(folder: Path, *, damaged_ok: bool = False) -> dict[str, Any] | None:
    """The folder's `run.json`, or None if it has none. A newer one is refused, as is a damaged one.

    With `damaged_ok`, for a command that is about to replace it, a damaged one counts as none.
    """
    path = folder / RECORD
    if not path.is_file():
        return None
    try:
        record = json.loads(path.read_bytes())
        version = int(record["format_version"])
        damaged = is_too_deep(record)
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError):
        damaged = True
    if damaged:
        if damaged_ok:
            return None
        cure = "Move it away, or use another folder"
        raise InputError("is damaged, or was not written by jaxrel", path=path, cure=cure)
    if version > FORMAT_VERSION:
        problem = f"has format version {version}, but this jaxrel reads up to {FORMAT_VERSION}"
        raise InputError(problem, path=path, cure="Upgrade jaxrel, or use another folder")
    return dict(record)


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, PathLike) else value
