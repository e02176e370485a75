"""Name an argument in a message as its reader would write it.

A cure such as "choose a sheet" must say how. The code that finds the fault calls `argument("sheet", "2022")`, with
Python's name and value. A Python caller reads `sheet='2022'`. The command line sets its own `Spelling` for the
length of a command, and its user reads `--sheet '2022'`.

The spelling is that of the moment, so call `argument` where the message is made and never at import.
"""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from contextvars import ContextVar
from typing import Any

from jaxrel.files.errors import printable

Spelling = Callable[[Mapping[str, Any]], str]
"""Writes arguments, given by Python's names, with their values."""

NAME_ONLY: Any = object()
"""In place of a value, where a message only names the argument."""

_LONGEST_VALUE = 200  # characters: any real header fits, and a whole line taken for one is cut short


def as_python(values: Mapping[str, Any]) -> str:
    """Keyword arguments, as in `sheet='2022', columns={'depth': 'Tiefe'}`."""
    return ", ".join(
        f"`{name}`" if value is NAME_ONLY else f"{name}={_literal(value)}" for name, value in values.items()
    )


def _literal(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_literal(key)}: {_literal(item)}" for key, item in value.items()) + "}"
    if isinstance(value, str):
        return repr(printable(value if len(value) <= _LONGEST_VALUE else f"{value[:_LONGEST_VALUE]}..."))
    return "..." if value is ... else str(value)


_spelling: ContextVar[Spelling] = ContextVar("spelling", default=as_python)


def argument(name: str, value: Any = NAME_ONLY) -> str:
    """An argument for a message, alone or with a value. A value of `...` is one for the reader to fill in."""
    return arguments({name: value})


def arguments(values: Mapping[str, Any]) -> str:
    """Several arguments that are to be given together."""
    return _spelling.get()(values)


def column_argument(field: str, header: Any = "HEADER") -> str:
    """The argument that takes the column `header` for a field. An empty header takes none."""
    return argument("columns", {field: header})


def unit_argument(field: str, unit: Any = ...) -> str:
    """The argument that states the unit of a field's column."""
    return argument("units", {field: unit})


@contextlib.contextmanager
def spelled(spelling: Spelling) -> Iterator[None]:
    """Within the block, messages write arguments in this way."""
    token = _spelling.set(spelling)
    try:
        yield
    finally:
        _spelling.reset(token)


def renamed(**outer_names: str) -> contextlib.AbstractContextManager[None]:
    """For a function that passes its own arguments on under other names: messages give the outer name."""
    spelling = _spelling.get()
    return spelled(lambda values: spelling({outer_names.get(name, name): x for name, x in values.items()}))
