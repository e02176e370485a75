"""Headers and events of an inspection list that resemble what is wanted."""

import pytest

from jaxrel.files.calibration import read_field_depths
from jaxrel.files.errors import InputError
from jaxrel.files.inspection import ListOptions, read_inspection
from jaxrel.pipelines import JointModel
from jaxrel.workflows.preparation import prepare

OPTIONS = ListOptions(diameter_mm=610, wall_mm=10, smys_mpa=448, pressure_mpa=7)
HEAD = "joint,distance [m],depth [%],length [mm],event"


@pytest.fixture
def read(tmp_path):
    def read(*lines, encoding="utf-8"):
        (tmp_path / "list.csv").write_text("\n".join(lines), encoding=encoding)
        return read_inspection(tmp_path / "list.csv", OPTIONS)

    return read


@pytest.mark.parametrize(
    ("depth", "length", "cause"),
    [
        ("Depth [% OD]", "length [mm]", "recognised as 'depth'"),
        ("Residual depth [mm]", "length [mm]", "recognised as 'depth'"),
        ("Depth (1/1000 in)", "length [mm]", "unit that is not known"),
        ("Depth ‰", "length [mm]", "unit that is not known"),
        ("depth [%]", "Length from GW [m]", "recognised as 'length'"),
    ],
)
def test_another_size_is_not_taken(read, depth, length, cause):
    with pytest.raises(InputError, match=cause):
        read(f"joint,distance [m],{depth},{length}", "1,2,25,4")


def test_lengths_like_a_joints_give_a_warning(read):
    (note,) = read("joint,distance [m],depth [%],Length [m]", "1,2,25,12.2").notes
    assert note.warning and "length of the joint" in note.text


@pytest.mark.parametrize(
    "event", ["Cluster near bend", "Cluster at girth weld", "Metal loss (MFG?)", "Pitting under mill scale"]
)
def test_metal_loss_that_must_grow(read, event):
    features = read(HEAD, f"1,2,60,30,{event}").features
    assert (features.depth_pct.tolist(), features.grows.tolist()) == ([60], [True])


@pytest.mark.parametrize(
    ("words", "repaired"),
    [
        ("steel sleeve", True),
        ("sleeve (proposed)", False),
        ("sleeve removed", False),
        ("concrete sleeve", False),
        ("road crossing sleeve", False),
        ("Denso wrap", False),
    ],
)
def test_only_a_sleeve_that_holds_pressure_repairs(read, words, repaired):
    inspection = read(HEAD, f"1,1,,,Start {words}", "1,2,60,30,Metal loss", f"1,3,,,End {words}")
    assert inspection.features.repaired.tolist() == [repaired]


def test_a_guessed_code_page_is_noted(read):
    (note,) = read(HEAD, "Süd 1,2,60,30,Metal loss", encoding="cp1252").notes
    assert "cp1252, reads 'Süd 1'" in note.text


def test_field_depths_that_copy_the_tools_give_a_warning(read, tmp_path):
    (tmp_path / "digs.csv").write_text("reported [%],field [%]\n20,20\n30,30\n40,40\n50,50\n70,70")
    inspection = read(HEAD, "1,2,60,30,Metal loss")
    case = prepare(inspection, JointModel(), field_depths=read_field_depths(tmp_path / "digs.csv"))
    assert case.notes[0].warning and "scatter is under 1 %" in case.notes[0].text
