"""Read a list from its lines, for the tests of inspection lists."""

from pathlib import Path

import pytest

from jaxrel.files.inspection import ListOptions, read_inspection

LISTS = Path(__file__).parent / "lists"
PIPE = {"diameter_mm": 610.0, "smys_mpa": 448.0, "pressure_mpa": 7.0}
HEAD = "joint,distance [m],depth [%],length [mm]"


@pytest.fixture
def read(tmp_path):
    """Reads lines as a list whose wall is 8 mm, unless the options say otherwise."""

    def read(*lines, **options):
        (tmp_path / "list.csv").write_text("\n".join(lines), encoding="utf-8")
        return read_inspection(tmp_path / "list.csv", ListOptions(**PIPE | {"wall_mm": 8.0} | options))

    return read


def read_sample(name, **options):
    return read_inspection(LISTS / name, ListOptions(**PIPE | options))


def notes(inspection, warning):
    return " ".join(note.text for note in inspection.notes if note.warning == warning)
