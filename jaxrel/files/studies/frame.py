"""What every study file shares: its version, its kind, strict keys, and what running it gives."""

import importlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any, ClassVar, TypeVar

import pydantic

from jaxrel.files.errors import InputError, listing, quote
from jaxrel.files.outputs import Columns
from jaxrel.files.settings import read_toml
from jaxrel.pipelines.validation import Mistake, mistakes_in, similar_keys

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


AnySection = TypeVar("AnySection", bound=Section)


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
    return read_section(study, content, path=path)


def read_section(section: type[AnySection], content: Any, *, key: str = "", path: Any = None) -> AnySection:
    """A table of a study file, checked. `key` is where it stands, unless it is the whole file."""
    try:
        return section.model_validate(content)
    except pydantic.ValidationError as error:
        # A misspelt key is also a missing one, and is the better thing to report.
        first = min(mistakes_in(error, section), key=lambda mistake: mistake.kind != "unknown key")
    raise _as_error(first._replace(key=".".join(filter(None, (key, first.key)))), path)


def unknown_key(key: str, known: Iterable[str], path: Any = None) -> InputError:
    """The error for a key that does not belong, given in full as `inputs.wal`."""
    choices = list(known)
    near = similar_keys(key, choices, most=2)
    cure = f"Did you mean {' or '.join(near)}?" if near else f"The keys there are {listing(choices, 70)}"
    return InputError(f"the key {quote(key)} is unknown", path=path, cure=cure)


def _as_error(mistake: Mistake, path: Any) -> InputError:
    key, kind, reason, given, known_keys = mistake
    if kind == "unknown key":
        return unknown_key(key, known_keys, path)
    if kind == "missing key":
        return InputError(f"the key {quote(key)} is missing", path=path, cure="Add it")
    if kind == "failed check":
        return InputError(f"{key}: {reason}" if key else reason, path=path)
    return InputError(f"{key} {reason}, not {quote(given)}", path=path)
