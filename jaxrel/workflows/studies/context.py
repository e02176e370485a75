"""What a study is run with, besides its own file."""

from dataclasses import dataclass
from pathlib import Path

from jaxrel.files.tables import TableOptions
from jaxrel.workflows.monitor import Progress


@dataclass(frozen=True)
class Context:
    """The caller's part of a study."""

    path: Path
    """The study file. Other files are named relative to its folder."""
    seed: int
    progress: Progress
    table_options: TableOptions
    """For a study that reads a table."""
