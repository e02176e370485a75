"""From a study file to its tables and report: what `jaxrel run` does."""

from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from jaxrel.files.errors import InputError
from jaxrel.files.record import checksum, new_record
from jaxrel.files.result_names import RECORD, REPORT
from jaxrel.files.studies.frame import Outcome, Study, module_of, read_study
from jaxrel.files.tables import TableOptions
from jaxrel.model.status import without_warnings
from jaxrel.numerics.memory import ran_out_of_memory
from jaxrel.workflows.monitor import Monitor, Progress, monitor_of
from jaxrel.workflows.result_folder import Contents, ResultFolder
from jaxrel.workflows.results import WorkflowResults, warn_of_cautions
from jaxrel.workflows.studies.context import Context
from jaxrel.workflows.whole_numbers import check_seed


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StudyResults(WorkflowResults):
    """What `run_study` returns.

    Attributes:
        kind: The kind of study, such as "buried-pipe".
        assumptions: Every input and option in words, the defaults too.
        summary: The main results as lines of text.
        cautions: A count of the results that are not ok, if there are any.
        tables: The study's CSV files as pandas frames, by file name.
        files, superseded: The files that were written, and the tables of an earlier study that were moved aside.
    """

    kind: str
    assumptions: Mapping[str, str]


def run_study(
    path: str | PathLike[str],
    out: str | PathLike[str] | None = None,
    *,
    seed: int | None = None,
    sheet: str | None = None,
    columns: Mapping[str, str] | None = None,
    units: Mapping[str, str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    progress: bool | Progress | Monitor = False,
) -> StudyResults:
    """Run the buried-pipe, renewal or fuzzy study that a TOML file describes.

    Args:
        path: The study file.
        out: The folder for the tables, run.json and report.html. Without it nothing is written.
        seed: Replaces the file's seed.
        sheet: For a study that reads a table, such as a network's sections: the sheet that holds it.
        columns, units: The header and the unit to take for a field of that table, as in {"soil": "Boden"}.
        encoding, decimal: That table's encoding, and its decimal mark: "." or ",".
        progress: True for a bar on a terminal, or a function of the steps done and the steps planned.

    Returns:
        A `StudyResults`. If it has cautions, a `ReliabilityWarning` repeats them.

    Raises:
        ValueError: The study is wrong, or cannot fit in memory. The message names the file and the key.

    Example:
        >>> results = run_study("study.toml", "results")
        >>> print(results.summary)
        >>> system = results.tables["curves.csv"].query("mode == 'system'")
    """
    path, monitor = Path(path), monitor_of(progress)
    study, sha256 = read_study(path), checksum(path)
    chosen_seed = study.seed if seed is None else check_seed(seed)
    table_options = TableOptions(sheet, columns or {}, units or {}, encoding, decimal)
    if any(vars(table_options).values()) and not study.sources(path):
        raise InputError("reads no table", path=path, cure="Leave out the options for one")
    folder = ResultFolder(out, study.outputs, [path, *study.sources(path)])
    earlier = folder.earlier_record() or {"command": "run"}
    if earlier.get("command") != "run":
        raise folder.holds_other_results("another command")

    with monitor.stage("Running the study") as update:
        outcome = _compute(study, Context(path, chosen_seed, update, table_options))
    report = module_of(study.kind, "jaxrel.report.studies")

    def contents() -> Contents:
        record = new_record(
            "run",
            path,
            seed=chosen_seed,
            assumptions=outcome.assumptions,
            sha256=sha256,
            kind=study.kind,
            title=study.title,
            files=[*outcome.tables, RECORD, REPORT],
            **outcome.results,
        )
        part = report.render(study, outcome)
        return Contents(tables=outcome.tables, record=record, title=study.title or path.stem, parts=[part])

    written = folder.write(contents, monitor, outdated=_files_of(earlier))
    summary = report.summarise(study, outcome)
    results = StudyResults(
        kind=study.kind,
        assumptions=outcome.assumptions,
        summary="\n".join(summary.lines),
        cautions=summary.cautions,
        files=written.files,
        superseded=written.superseded,
        _columns=outcome.tables,
    )
    warn_of_cautions(results)
    return results


def _compute(study: Study, context: Context) -> Outcome:
    """Run a study by its kind. An error that names no file is given the study file's name."""
    try:
        with without_warnings():  # the tables give each status, and the cautions count them
            return module_of(study.kind, __package__).run(study, context)
    except ValueError as error:
        if getattr(error, "path", None) is not None or ran_out_of_memory(error):
            raise
        raise InputError(str(error), path=context.path) from error


def _files_of(record: Mapping[str, Any]) -> list[str]:
    """The files that an earlier study wrote. Only their names count, so a record cannot point outside its folder."""
    listed = record.get("files")
    return [Path(str(name)).name for name in listed] if isinstance(listed, list) else []
