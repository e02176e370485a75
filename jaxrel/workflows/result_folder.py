"""The one writer of result folders: tables, run.json and report.html, which appear together or not at all."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import jax
from markupsafe import Markup

from jaxrel.files.arguments import argument
from jaxrel.files.errors import InputError
from jaxrel.files.outputs import Columns, check_folder, output_folder, write_csv, write_workbook
from jaxrel.files.record import read_record, write_record
from jaxrel.files.result_names import RECORD, REPORT, SUPERSEDED
from jaxrel.report.frame import find_part, render_page
from jaxrel.workflows.monitor import Monitor


@dataclass(frozen=True, kw_only=True)
class Contents:
    """Everything that goes into a result folder."""

    tables: Mapping[str, Columns]
    """CSV files by name."""
    record: Mapping[str, Any]
    title: str
    parts: Sequence[Markup | None]
    """Of the report, in order."""
    workbooks: Mapping[str, Mapping[str, Columns]] = field(default_factory=dict)
    """The sheets of each workbook."""


class Written(NamedTuple):
    """The new files of a folder, and the earlier ones that made way for them, at their new place."""

    files: list[Path]
    superseded: list[Path]


class ResultFolder:
    """Where results will go. Make it before any long work, so that a folder which cannot take them is refused.

    Args:
        path: The folder. With None nothing is written.
        names: Every table and workbook that may be written.
        inputs: The files that are read, which no result may replace or move. None stands for one not given.
        damaged_ok: Count a damaged run.json as none, and replace it. One in a newer format is always refused.
    """

    def __init__(
        self,
        path: str | PathLike[str] | None,
        names: Iterable[str],
        inputs: Iterable[str | PathLike[str] | None],
        *,
        damaged_ok: bool = False,
    ) -> None:
        self.path = None if path is None else Path(path)
        self._names = [*names, RECORD, REPORT]
        self._inputs = [Path(item) for item in inputs if item is not None]
        self._damaged_ok = damaged_ok
        if self.path is not None:
            check_folder(self.path, self._names, self._inputs)
        self.earlier_record()

    def earlier_record(self) -> dict[str, Any] | None:
        """The run.json of the results that the folder holds, if any."""
        return None if self.path is None else read_record(self.path, damaged_ok=self._damaged_ok)

    def will_write(self, file: str | PathLike[str]) -> bool:
        """Whether a result goes to this path, which need not exist yet."""
        folder = self.path
        return folder is not None and Path(file).resolve() in [
            (folder / name).resolve() for name in self._names
        ]

    def holds_other_results(self, whose: str) -> InputError:
        """The error for a folder with the results of another kind of work."""
        problem = f"holds the results of {whose}, whose report would be lost"
        return InputError(problem, path=self.path, cure=f"Give {argument('out')} another folder")

    def write(
        self, contents: Callable[[], Contents], monitor: Monitor, *, outdated: Iterable[str]
    ) -> Written:
        """Write every file or none. In a job of several processes only the first writes.

        `contents` is called only if there is something to write, since a report takes seconds to draw. Earlier
        files named in `outdated` would pass for results of this run, so they move to a subfolder unless they are
        replaced.
        """
        if self.path is None or jax.process_index() != 0:
            return Written([], [])
        with monitor.stage("Writing results"):
            new = contents()
            names = [*new.tables, *new.workbooks, RECORD, REPORT]
            stale = [name for name in outdated if name not in names and self._is_result(self.path / name)]
            with output_folder(self.path, supersede=stale) as stage:
                for name, columns in new.tables.items():
                    write_csv(stage / name, columns)
                for name, sheets in new.workbooks.items():
                    write_workbook(stage / name, sheets)
                write_record(stage, new.record)
                write_report(stage, new.title, new.parts)
        return Written(
            [self.path / name for name in names], [self.path / SUPERSEDED / name for name in stale]
        )

    def _is_result(self, file: Path) -> bool:
        return file.is_file() and not any(item.exists() and file.samefile(item) for item in self._inputs)


def write_report(folder: Path, title: str, parts: Sequence[Markup | None]) -> None:
    """Write report.html from its parts."""
    (folder / REPORT).write_text(render_page(title, parts), encoding="utf-8", errors="replace")


def read_part(folder: Path, name: str) -> Markup | None:
    """A part of the report in `folder`; None if there is no such part, or no report."""
    if not (folder / REPORT).is_file():
        return None
    return find_part((folder / REPORT).read_text(encoding="utf-8", errors="replace"), name)
