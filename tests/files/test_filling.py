"""Where a feature's joint, wall, diameter, grade and pressure come from when its own row leaves them out."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxrel.files.errors import InputError
from jaxrel.files.inspection import ListOptions, read_inspection
from tests.files.reading import HEAD, PIPE, notes, read_sample

# header: the option and the features' attribute, a favourable cell, a worse one, and that one's value
PROPERTIES = {
    "wall [mm]": ("wall_mm", 12.7, 6.4, 6.4),
    "diameter [mm]": ("diameter_mm", 508, 610, 610),
    "grade": ("smys_mpa", "X65", "X52", 359),
    "SMYS [MPa]": ("smys_mpa", 448, 359, 359),
    "MAOP [MPa]": ("pressure_mpa", 5, 7, 7),
}
LOSS = ",27,50,200,Metal loss,"


def verdicts(inspection):
    return " ".join(note.verdict for note in inspection.notes).strip()


@pytest.fixture(params=PROPERTIES)
def fill(request, read):
    """Reads rows with {good} and {bad} in a property's column. Gives which features have the bad value."""
    name, good, bad, value = PROPERTIES[request.param]

    def fill(*rows):
        lines = (row.format(good=good, bad=bad) for row in rows)
        inspection = read(f"{HEAD},event,{request.param}", *lines, **{name: None})
        return (getattr(inspection.features, name) == value).tolist(), inspection

    return fill


def test_the_samples():
    features = read_sample("wall_on_other_row.csv").features
    assert (features.joint.tolist(), features.wall_mm.tolist()) == (["30", "40"], [6.4, 6.4])
    assert features.burst_pressure()[0] < 1.1 * 7  # so it is immediate
    assert read_sample("wall_on_first_row.csv").features.wall_mm.tolist() == [12.7, 12.7]


@pytest.mark.parametrize("event", ["End of station piping", "Flange", "Valve", "Bend", "Rohranfang", ""])
def test_a_joint_may_open_on_any_row(fill, event):
    bad, inspection = fill("20,12,,,Weld,{good}", f"30,24,,,{event},{{bad}}", LOSS, "40,36,,,Weld,{good}")
    assert (bad, notes(inspection, warning=True)) == ([True], "")


def test_a_worse_value_within_a_joint_holds_from_its_row_on(fill):
    bad, inspection = fill("30,20,,,Weld,{good}", ",21,20,20,Metal loss,", ",24,,,Pipe change,{bad}", LOSS)
    assert bad == [False, True]
    assert "than their weld's, from a row between the two: 1 (row 5)" in notes(inspection, warning=True)
    assert "of 1 feature is not given" in verdicts(inspection)


def test_a_value_from_another_joint_is_in_the_verdict_if_it_may_be_too_favourable(fill):
    bad, inspection = fill("20,12,,,Weld,{good}", "30,24,,,Weld,", LOSS, "40,36,,,Weld,{bad}")
    assert bad == [False]
    assert "of 1 feature is taken from another joint" in verdicts(inspection)
    bad, inspection = fill("20,12,,,Weld,{bad}", "30,24,,,Weld,", LOSS, "40,36,,,Weld,{good}")
    assert (bad, verdicts(inspection)) == ([True], "")


def test_a_value_given_once_holds_for_the_line(fill):
    for event in ("Weld", "Launcher valve"):
        bad, inspection = fill(f"20,12,,,{event},{{bad}}", "30,24,,,Weld,", LOSS)
        assert (bad, notes(inspection, warning=True)) == ([True], "")


def test_the_last_joint_above_counts_whichever_row_gave_its_value(fill):
    bad, _ = fill("10,0,,,Weld,{good}", "20,12,20,20,Metal loss,{bad}", "30,24,,,Weld,", LOSS)
    assert bad == [True, True]


@pytest.mark.parametrize(("event", "wall"), [("Valve", 25), ("Tap", 3.9), ("Start sleeve", 6.35)])
@pytest.mark.parametrize("opener", ["Weld", "Pipe"])
def test_an_accessory_does_not_lend_its_wall(read, opener, event, wall):
    inspection = read(
        f"{HEAD},event,wall [mm]", f"30,24,,,{opener},9.5", f",25,,,{event},{wall}", LOSS, wall_mm=None
    )
    assert (inspection.features.wall_mm.tolist(), notes(inspection, warning=True)) == ([9.5], "")


def test_a_thick_valve_that_opens_a_joint_does_not_either(read):
    inspection = read(f"{HEAD},event,wall [mm]", "20,12,,,Weld,9.5", "30,24,,,Valve,25", LOSS, wall_mm=None)
    assert inspection.features.wall_mm.tolist() == [9.5]


def test_a_joints_own_grade_beats_the_strengths_of_another_joint(read):
    rows = ("1,1,20,10,X65,450,535", "2,15,20,10,X42,,", "3,27,20,10,X52,450,535")
    inspection = read(f"{HEAD},grade,SMYS [MPa],SMTS [MPa]", *rows, smys_mpa=None)
    features = inspection.features
    assert (features.smys_mpa.tolist(), features.smts_mpa.tolist()) == ([450, 290, 450], [535, 414, 535])
    assert verdicts(inspection) == "the SMYS of 1 feature is above that of the listed grade"


def test_a_column_that_an_option_replaces_need_not_be_chosen(read):
    lines = (f"{HEAD},WT [mm],t [mm]", "1,1,20,10,8,9")
    assert read(*lines).features.wall_mm.tolist() == [8]
    with pytest.raises(InputError, match="could each be the wall"):
        read(*lines, wall_mm=None)


def test_an_operating_pressure_is_said_to_stand_for_the_maximum(read):
    said = lambda header: notes(
        read(f"{HEAD},{header} [bar]", "1,1,20,10,70", pressure_mpa=None), warning=False
    )
    assert "taken as the maximum allowable" in said("Operating pressure")
    assert said("Max operating pressure") == said("MAOP") == ""


JOINTS = st.tuples(
    st.sampled_from([6.4, 9.5, 12.7]),
    st.sampled_from(["Girth weld", "Start of casing pipe", "Bend", "Marker"]),
    st.sampled_from(["opener", "feature", "nowhere"]),
)


@given(st.lists(JOINTS, min_size=1, max_size=6))
def test_no_wall_is_too_thick_without_a_word_in_the_verdict(tmp_path_factory, joints):
    lines = [f"{HEAD},event,wall [mm]", "0,0,,,Girth weld,12.7", "1,6,,,Girth weld,6.4"]
    for j, (wall, opener, place) in enumerate(joints, 2):
        lines.append(f"{j},{12 * j},,,{opener},{wall if place == 'opener' else ''}")
        lines.append(f",{12 * j + 1},20,20,Metal loss,")
        lines.append(f",{12 * j + 2},20,20,Metal loss,{wall if place == 'feature' else ''}")
    (path := tmp_path_factory.getbasetemp() / "walls.csv").write_text("\n".join(lines))
    inspection = read_inspection(path, ListOptions(**PIPE))
    too_thick = inspection.features.wall_mm > np.repeat([wall for wall, _, _ in joints], 2)
    assert not too_thick[np.repeat([place != "nowhere" for _, _, place in joints], 2)].any()
    assert not too_thick.any() or "another joint" in verdicts(inspection)


def test_joints_are_numbered_from_the_welds():
    inspection = read_sample("no_joint_numbers.csv")
    assert inspection.features.joint.tolist() == ["1", "1", "2"]
    assert "numbered from 1 at the first weld" in notes(inspection, warning=False)


@pytest.mark.parametrize("joint", ["", "joint,"])
def test_numbered_joints_go_by_distance_not_by_row(read, joint):
    rows = ("5,,,GW,8", "17,,,GW,6", "20,40,10,ML,", "9,30,10,ML,", "2,20,10,ML,9")
    header = f"{joint}odometer [m],depth [%],length [mm],type,t [mm]"
    features = read(header, *("," * bool(joint) + row for row in rows), wall_mm=None).features
    assert (features.joint.tolist(), features.wall_mm.tolist()) == (["2", "1", "0"], [6, 8, 9])


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (["0,,,Rundnaht", "3,30,10,Metal loss"], "recognised as 'joint'.*--column.*--event 'WORDS=weld'"),
        (["0,,,Weld", "12,,,Weld", "0.1,,,Weld", "3,30,10,Metal loss"], "row 4.*before the weld above"),
        (["0,,,Weld", ",,,Weld", "13,30,10,Metal loss"], "row 3.*no distance for a weld"),
    ],
)
def test_joints_are_not_numbered_from_doubtful_welds(read, rows, cause):
    with pytest.raises(InputError, match=cause):
        read("distance [m],depth [%],length [mm],event", *rows)


def test_a_flange_with_a_worse_value_than_its_joints_weld_is_in_the_verdict(fill):
    bad, inspection = fill("30,20,,,Weld,{good}", ",24,,,Flange,{bad}", LOSS)
    assert bad == [False]
    assert "may be worse than was assumed" in verdicts(inspection)


def test_a_value_from_a_later_change_in_the_joint_is_in_the_verdict(fill):
    _, inspection = fill("20,12,,,Weld,{bad}", "30,24,,,Weld,", LOSS, "30,30,,,Wall change,{good}")
    assert "may be worse than was assumed" in verdicts(inspection)


def test_a_row_without_a_distance_does_not_stop_a_value_from_carrying_on(fill):
    assert fill("20,12,,,Weld,{bad}", ",,,,Marker,", "30,24,,,Weld,", LOSS)[0] == [True]


def test_a_change_of_wall_does_not_end_its_joint(read):
    rows = ("10,0,,,Weld,9.5", ",1,30,40,ML,", ",4,,,Wall change,6.4", ",5,30,40,ML,")
    features = read(f"{HEAD},event,wall [mm]", *rows, wall_mm=None).features
    assert (features.joint.tolist(), features.wall_mm.tolist()) == (["10", "10"], [9.5, 6.4])


def test_a_list_sorted_backwards_says_that_its_walls_may_be_wrong(read):
    head = f"{HEAD},event,wall [mm]"
    rows = ("30,24,,,Weld,9.5", ",15,60,40,ML,", "20,12,,,Weld,6.4", "10,0,,,Weld,6.4")
    inspection = read(head, *rows, wall_mm=None)
    assert "sorted backwards" in notes(inspection, warning=False)
    assert any("wall of 1 feature may be that of the wrong joint" in n.verdict for n in inspection.notes)
    forwards = read(head, *reversed(rows), wall_mm=None)
    assert (forwards.features.wall_mm.tolist(), notes(forwards, warning=True)) == ([6.4], "")
    with pytest.raises(InputError, match=r"row 2.*Sort the list by rising distance"):
        read(head, *rows[1:], wall_mm=None)
