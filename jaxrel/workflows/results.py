"""What every workflow returns."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from jaxrel.files.outputs import Columns
from jaxrel.model.status import warn


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class WorkflowResults:
    """The results of a workflow, which print as their summary and cautions.

    Attributes:
        summary: The verdict in words.
        cautions: Each reason to doubt the results. It is empty if there is none.
        tables: The CSV files of the result folder as pandas frames, by file name, whether or not they were written.
        files: The files that were written.
        superseded: Earlier results that would not match these, at the place that they were moved to.
    """

    summary: str
    cautions: list[str]
    files: list[Path]
    superseded: list[Path]
    _columns: Mapping[str, Columns]

    @functools.cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        return {name: pd.DataFrame(table).reset_index(drop=True) for name, table in self._columns.items()}

    def __repr__(self) -> str:
        unsaid = [f"Caution: {caution}" for caution in self.cautions if caution not in self.summary]
        return "\n".join([self.summary, *unsaid])


def warn_of_cautions(results: WorkflowResults) -> None:
    """Issue one warning, at the line that called the workflow, if its results are in doubt."""
    if results.cautions:
        warn("\n".join(results.cautions))
