"""Translate pydantic's errors into the mistakes that a person made in a table of settings.

The model of a joint and the study files both use it, so no other module knows pydantic's kinds of error.
"""

import difflib
import typing
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import pydantic


class Mistake(NamedTuple):
    """One thing that is wrong in a table of settings."""

    key: str
    """In full, as `sweeps[1].input`. Lists count from 1. It is empty where the table as a whole is wrong."""
    kind: Literal["unknown key", "missing key", "not a table", "wrong value", "failed check"]
    reason: str
    """What the value should be, as "should be a valid number"; or the message of the check that failed."""
    given: Any
    known_keys: list[str]
    """The keys that are allowed beside this one."""


_KINDS: dict[str, Any] = {
    "extra_forbidden": "unknown key",
    "missing": "missing key",
    "model_type": "not a table",
    "dict_type": "not a table",
    "value_error": "failed check",
}


def mistakes_in(error: pydantic.ValidationError, table: type[pydantic.BaseModel]) -> list[Mistake]:
    """What pydantic found wrong with the settings for `table`, in its order."""
    return [_mistake(entry, table) for entry in error.errors()]


def similar_keys(key: str, known: Iterable[str], most: int) -> list[str]:
    """The known keys that the last part of `key` may be a misspelling of, the likeliest first."""
    return difflib.get_close_matches(key.rpartition(".")[2].lower(), list(known), most)


def _mistake(entry: Mapping[str, Any], table: type[pydantic.BaseModel]) -> Mistake:
    key = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in entry["loc"])
    kind = _KINDS.get(entry["type"], "wrong value")
    if kind == "failed check":
        reason = str(entry["ctx"]["error"])
    else:
        reason = "should be a table" if kind == "not a table" else entry["msg"].removeprefix("Input ")
    known_keys = list(_table_at(entry["loc"][:-1], table).model_fields)
    return Mistake(key.removeprefix("."), kind, reason, entry["input"], known_keys)


def _table_at(place: Sequence[str | int], table: type[pydantic.BaseModel]) -> type[pydantic.BaseModel]:
    """The inner table that a path of keys and list positions leads to."""
    for part in place:
        if isinstance(part, str) and part in table.model_fields:
            table = next(iter(_tables_in(table.model_fields[part].annotation)), table)
    return table


def _tables_in(annotation: Any) -> list[type[pydantic.BaseModel]]:
    parts = typing.get_args(annotation)
    if isinstance(annotation, type) and not parts and issubclass(annotation, pydantic.BaseModel):
        return [annotation]
    return [table for part in parts for table in _tables_in(part)]
