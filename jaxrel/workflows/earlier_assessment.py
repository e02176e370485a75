"""What a plan takes over from an assessment: its warnings, its report and, in the same folder, its record."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jaxrel.files import result_names
from jaxrel.files.errors import printable
from jaxrel.files.record import checksum, read_record
from jaxrel.workflows.result_folder import ResultFolder


@dataclass(frozen=True)
class EarlierAssessment:
    """The assessment in a plan's result folder, or else the one beside its table of joints."""

    folder: Path
    record: Mapping[str, Any]
    is_source: bool
    """Whether the plan is made from this assessment's own table of joints."""
    shares_folder: bool
    """Whether the plan goes into its folder, where its record must be kept."""

    def notes(self, source: Path) -> list[str]:
        """Its warnings, which hold for any plan that is made from it; or that this plan is not."""
        if not self.is_source:
            return [
                f"This plan is made from {source.name}, which differs from the assessment kept in its folder."
            ]
        notes = self.record.get("notes")
        return [
            f"From the assessment: {printable(str(note.get('text')))}"
            for note in (notes if isinstance(notes, list) else [])
            if isinstance(note, dict) and note.get("warning")
        ]


def check_earlier_results(out: ResultFolder, source: Path) -> None:
    """Refuse, before the work, to replace a study's results or to plan from a folder in a newer format."""
    _assessment_in(out)
    _assessment_beside(source)


def find_assessment(out: ResultFolder, source: Path, sha256: str) -> EarlierAssessment | None:
    """The assessment that goes with a plan from the table `source`, whose checksum is given."""

    def is_source(folder: Path) -> bool:
        own = folder / result_names.JOINTS
        return own.is_file() and checksum(own) == sha256

    if out.path is not None and (record := _assessment_in(out)):
        return EarlierAssessment(out.path, record, is_source(out.path), shares_folder=True)
    if is_source(source.parent) and (record := _assessment_beside(source)):
        return EarlierAssessment(source.parent, record, is_source=True, shares_folder=False)
    return None


def _assessment_in(out: ResultFolder) -> dict[str, Any] | None:
    record = out.earlier_record()
    if record is None or record.get("command") == "plan":
        return None
    if record.get("command") != "assess":
        raise out.holds_other_results(f"jaxrel {record.get('command')}")
    return record


def _assessment_beside(source: Path) -> dict[str, Any] | None:
    record = read_record(source.parent, damaged_ok=True)  # it may be some other program's run.json
    return record if record is not None and record.get("command") == "assess" else None
