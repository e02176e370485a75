"""What every study file shares: its version, its kind, strict keys, and what running it gives."""

import difflib
import importlib
import typing
from collections.abc import Mapping
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any, ClassVar

import pydantic

from jaxrel.files.errors import InputError, listing, quote
from jaxrel.files.outputs import Columns
from jaxrel.files.settings import read_toml

FORMAT_VERSION = 1

# Each kind has a module of its name, with underscores, in three packages:
# - here, with a subclass of `Study` called `STUDY`, and the tables that it writes;
# - in `jaxrel.workflows.studies`, with `run(study, context)`, which computes an `Outcome`;
# - in `jaxrel.report.studies`, with `render(study, outcome)` and `summarise(study, outcome)`.
KINDS = [
    "buried-pipe",
    "network-renewal",
    "fuzzy-reliability",
    "fuzzy-robustness",
    "fuzzy-design",
    "fuzzy-maintenance",
]


class Section(pydantic.BaseModel):
    """A table of a study file. It refuses unknown keys, and values of another type."""

    model_config = pydantic.ConfigDict(extra="forbid", strict=True, frozen=True, allow_inf_nan=False)


@dataclass(frozen=True)
class Outcome:
    """What a study found."""

    tables: Mapping[str, Columns]
    """CSV files by name."""
    assumptions: Mapping[str, str]
    results: Mapping[str, Any] = field(default_factory=dict)
    """Further entries of `run.json`."""
    data: Any = None
    """The kind's findings, which its report draws."""


class Study(Section):
    """A study file. A kind adds its own tables as fields, and names its `outputs`."""

    format_version: int
    kind: str
    title: str = ""
    description: str = ""
    seed: int = pydantic.Field(0, ge=0, lt=2**63)

    outputs: ClassVar[tuple[str, ...]] = ()
    """Every table that it may write."""

    def sources(self, path: Path) -> list[Path]:
        """The other files that it reads, which no result may replace."""
        return []


def module_of(kind: str, package: str) -> Any:
    """The module of a known kind. A study file never names code: `KINDS` does."""
    return importlib.import_module(f"{package}.{KINDS[KINDS.index(kind)].replace('-', '_')}")


def read_study(path: str | PathLike[str]) -> Study:
    """A study file, with its version, its keys and their types checked."""
    content = read_toml(path)
    version, kind = content.get("format_version"), content.get("kind")
    if type(version) is not int or version < 1:
        problem = "has no format_version" if version is None else f"has the format_version {quote(version)}"
        raise InputError(
            problem, path=path, cure=f"Start the file with format_version = {FORMAT_VERSION}, unquoted"
        )
    if version > FORMAT_VERSION:
        problem = f"has format_version {version}, but this jaxrel reads up to {FORMAT_VERSION}"
        raise InputError(problem, path=path, cure="Upgrade jaxrel")
    if kind not in KINDS:
        problem = "has no kind" if kind is None else f"has the unknown kind {quote(kind)}"
        raise InputError(
            problem, path=path, cure=f"Above the first table, set kind to one of {listing(KINDS)}"
        )
    study: type[Study] = module_of(str(kind), __package__).STUDY
    try:
        return study.model_validate(content)
    except pydantic.ValidationError as error:
        # A misspelt key is also a missing one, and is the better thing to report.
        first = min(error.errors(), key=lambda found: found["type"] != "extra_forbidden")
        raise _explain(first, study, path) from None


def unknown_key(key: str, known: typing.Iterable[str], path: Any = None) -> InputError:
    """The error for a key that does not belong, given in full as `inputs.wal`."""
    choices = list(known)
    near = difflib.get_close_matches(key.rpartition(".")[2].lower(), choices, 2)
    cure = f"Did you mean {' or '.join(near)}?" if near else f"The keys there are {listing(choices, 70)}"
    return InputError(f"the key {quote(key)} is unknown", path=path, cure=cure)


def _sections_in(annotation: Any) -> list[type[Section]]:
    if isinstance(annotation, type) and not typing.get_args(annotation) and issubclass(annotation, Section):
        return [annotation]
    return [section for part in typing.get_args(annotation) for section in _sections_in(part)]


def _explain(error: Mapping[str, Any], section: type[Section], path: Any) -> InputError:
    key = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in error["loc"]).lstrip(
        "."
    )
    if error["type"] == "extra_forbidden":
        for part in error["loc"][:-1]:
            if part in section.model_fields:
                section = next(iter(_sections_in(section.model_fields[part].annotation)), section)
        return unknown_key(key, section.model_fields, path)
    if error["type"] == "missing":
        return InputError(f"the key {quote(key)} is missing", path=path, cure="Add it")
    if error["type"] == "value_error":
        return InputError(f"{key}: {error['ctx']['error']}".lstrip(": "), path=path)
    wish = "should be a table" if error["type"] in ("model_type", "dict_type") else error["msg"]
    return InputError(f"{key} {wish.removeprefix('Input ')}, not {quote(error['input'])}", path=path)
