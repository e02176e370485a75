"""Options that every command which reads a table offers, since the reader's messages name them."""

from pathlib import Path
from typing import Annotated, Any

import typer

from jaxrel.cli.flags import DECIMAL_MARKS
from jaxrel.files.errors import InputError, quote

Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")]
Sheet = Annotated[str | None, typer.Option(metavar="NAME", help="The sheet of a workbook.")]
Columns = Annotated[
    list[str] | None,
    typer.Option(
        "--column",
        metavar="FIELD=HEADER",
        help="Take this column (or #3, the third) for a field; FIELD= takes none. Repeatable.",
    ),
]
Units = Annotated[
    list[str] | None, typer.Option("--unit", metavar="FIELD=UNIT", help="A column's unit. Repeatable.")
]
Encoding = Annotated[str | None, typer.Option(metavar="NAME", help="The encoding of a text file, as cp1251.")]
Decimal = Annotated[str | None, typer.Option(metavar="point|comma", help="The file's decimal mark.")]


def pairs(option: str, items: list[str] | None, example: str) -> dict[str, str]:
    """Repeated KEY=VALUE options as a dict."""
    found = {}
    for item in items or []:
        key, equals, value = item.partition("=")
        if not equals or not key.strip():
            raise InputError(f"{option} {quote(item)} is not a pair", cure=f"Write it as {option} {example}")
        found[key.strip()] = value.strip()
    return found


def table_arguments(
    sheet: str | None,
    columns: list[str] | None,
    units: list[str] | None,
    encoding: str | None,
    decimal: str | None,
) -> dict[str, Any]:
    """These options as the arguments that every workflow takes for its table."""
    marks = {text: mark for mark, word in DECIMAL_MARKS.items() for text in (mark, word)}
    if decimal is not None and decimal not in marks:
        raise InputError(f"--decimal {quote(decimal)} is unknown", cure="Give point or comma")
    by_field = lambda found: {key.lower().replace("-", "_"): value for key, value in found.items()}
    return {
        "sheet": sheet,
        "columns": by_field(pairs("--column", columns, "'depth=Peak depth'")),
        "units": by_field(pairs("--unit", units, "depth=mm")),
        "encoding": encoding,
        "decimal": None if decimal is None else marks[decimal],
    }
