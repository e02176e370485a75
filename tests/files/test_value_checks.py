"""Columns whose headers fit, and whose values show them to be something else."""

import numpy as np
import pytest

from jaxrel.files.errors import InputError
from tests.files.reading import HEAD, notes, read_sample

ODOMETER = 1000 + 12.1 * np.arange(30) + np.tile([3, 9, 1], 10)
FROM_MARKER, FROM_WELD = ODOMETER % 150, np.tile([3.0, 9.0, 1.0], 10)
ORDERS = {"along": np.arange(30), "backwards": np.arange(30)[::-1], "shuffled": np.arange(30) * 7 % 30}


def rows(order, *columns):
    return [
        f"{10 * j},{columns[0][j]:.2f},30,40" + "".join(f",{c[j]:.2f}" for c in columns[1:]) for j in order
    ]


def test_the_samples():
    assert read_sample("marker_distance.csv").details["distance_m"].tolist() == [1203.1, 1217.4, 2409]
    assert read_sample("axial_position.csv").details["distance_m"].tolist() == [3.1, 17.4]
    with pytest.raises(InputError, match="--column 'length=anom_lngth'"):
        read_sample("bare_length_is_joint.csv", units={"length": "in"})
    columns = {
        "joint": "труба",
        "distance": "дистанция",
        "wall": "стенка",
        "depth": "глубина",
        "length": "длина",
    }
    inspection = read_sample("cyrillic_units.csv", columns=columns)
    assert inspection.details["distance_m"].tolist() == [3.1, 17.4]
    assert (inspection.features.wall_mm.tolist(), inspection.features.length_mm.tolist()) == (
        [9.5] * 2,
        [40, 70],
    )


@pytest.mark.parametrize(
    ("header", "mm"),
    [
        ("длина, мм", 2),
        ("长度（毫米）", 2),
        ("長さ【㎜】", 2),
        ("Länge [Zoll]", 50.8),
        ("longitud (pulg.)", 50.8),
    ],
)
def test_units_in_other_languages(read, header, mm):
    inspection = read(f"joint;distance [m];depth [%];{header}", "1;1;30;2", columns={"length": "#4"})
    assert inspection.features.length_mm.tolist() == [mm]


def test_an_unknown_unit_is_quoted(read):
    with pytest.raises(InputError, match=r"'вершок' is not known as a unit.*--unit length="):
        read("joint,distance [m],depth [%],length [вершок]", "1,1,30,2")


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("wrong", [FROM_MARKER, FROM_WELD], ids=["marker", "weld"])
@pytest.mark.parametrize("header", ["AbsDst [m]", "Vendor odometer [m]", "Wegstrecke [m]", "Position [m]"])
def test_a_distance_that_restarts_is_asked_about(read, order, wrong, header):
    lines = (f"{HEAD},{header}", *rows(ORDERS[order], wrong, ODOMETER))
    with pytest.raises(InputError, match="does not rise") as caught:
        read(*lines)
    assert f"--column 'distance={header}'" in str(caught.value)
    assert read(*lines, columns={"distance": header}).notes == []
    assert "does not rise" in notes(read(*lines, columns={"distance": "distance"}), warning=True)


@pytest.mark.parametrize("order", ORDERS)
def test_an_odometer_passes_in_any_order(read, order):
    assert (
        read(f"{HEAD},Easting [m],To marker [m]", *rows(ORDERS[order], ODOMETER, ODOMETER, FROM_MARKER)).notes
        == []
    )


def test_a_long_list_is_judged_too(read):
    odometer = 12.01 * np.arange(6000)
    with pytest.raises(InputError, match="--column 'distance=Weg"):
        read(f"{HEAD},Weg [m]", *rows(range(6000), odometer % 1000, odometer))


def test_without_an_odometer_a_sleeve_repairs_only_its_own_joint(read):
    pits = (f"{j},{distance},60,40,Metal loss" for j, distance in enumerate((5, 9, 2, 5.2), 1))
    inspection = read(f"{HEAD},event", "1,4.5,,,Start sleeve", "1,5.5,,,End sleeve", *pits)
    assert inspection.features.repaired.tolist() == [True, False, False, False]
    assert "distance to a weld or a marker" in notes(inspection, warning=True)


@pytest.mark.parametrize(
    ("header", "lengths", "units"),
    [
        ("length", (40.1, 39.8, 40.0), {"length": "in"}),
        ("length", (12.1, 11.8, 12.2), {"length": "mm"}),
        ("Length [m]", (12.1, 11.8, 6.2), {}),
        ("L [mm]", (12100, 11800, 18000), {}),
    ],
)
@pytest.mark.parametrize("other", ["ax_ln", "Länge [mm]", "Size A [in]"])
def test_a_joints_length_is_asked_about(read, header, lengths, units, other):
    lines = [f"{j},{12 * j},30,{length}" for j, length in enumerate(lengths)]
    head = f"joint,distance [m],depth [%],{header}"
    assert "length of the joint" in notes(read(head, *lines, units=units), warning=True)
    with pytest.raises(InputError, match="may be the length of the joint") as caught:
        read(f"{head},{other}", *(f"{line},2.5" for line in lines), units=units)
    assert f"--column 'length={other}'" in str(caught.value)


def test_features_of_about_40_mm_are_no_alarm(read):
    assert read(f"{HEAD},Size A [mm]", "1,1,30,40,5", "2,14,30,39,5", "3,27,30,41,5").notes == []


def test_a_feature_is_shorter_than_its_joint(read):
    lines = ("1,0,,,Weld", "1,1,30,40,ML", "1,2,30,12000,ML", "2,6,,,Weld", "2,7,30,40,ML")
    assert "longer than their joint: 1 (row 4)" in notes(read(f"{HEAD},event", *lines), warning=True)


def test_a_sleeve_does_not_repair_the_same_distance_in_another_joint(read):
    lines = ("1,4.5,,,Start sleeve", "1,5,60,40,ML", "1,5.5,,,End sleeve", "90,5.2,60,40,ML")
    inspection = read(f"{HEAD},event", *lines)
    assert inspection.features.repaired.tolist() == [True, False]
    assert "in another joint, still assessed: 1 (row 5)" in notes(inspection, warning=True)


@pytest.mark.parametrize(
    ("distances", "odometer"),
    [
        ((3, 9), (1203, 2409)),
        ((3, 5, 9), (1203, 1217, 2409)),
        ((90, 78, 66), (1203, 1215, 1227)),
    ],
    ids=["two joints", "in order by chance", "to the next marker"],
)
def test_a_short_list_is_judged_by_how_far_each_column_advances(read, distances, odometer):
    lines = rows(range(len(distances)), distances, odometer)
    with pytest.raises(InputError, match=r"does not rise along the line.*--column 'distance=Wegstrecke"):
        read(f"{HEAD},Wegstrecke [m]", *lines)
    assert read(f"{HEAD},Wegstrecke [m]", *lines, columns={"distance": "distance"}).notes == []


def test_the_same_odometer_in_feet_is_no_alarm(read):
    assert read(f"{HEAD},Wegstrecke [ft]", *rows(range(3), ODOMETER, ODOMETER / 0.3048)).notes == []


@pytest.mark.parametrize("per_metre", [1, 1 / 0.3048], ids=["m", "ft"])
def test_a_length_that_is_the_spacing_of_the_welds_gives_a_warning(read, per_metre):
    lines = []
    for joint, (start, length) in enumerate([(0, 6), (6, 18), (24, 9)]):
        lines += [f"{joint},{start},,,Weld", f"{joint},{start + 1},30,{length * per_metre:.1f},ML"]
    head = "joint,distance [m],depth [%],length,event"
    inspection = read(head, *lines, "3,33,,,Weld", units={"length": "mm"})
    assert "length of the joint" in notes(inspection, warning=True)


def test_joints_of_unusual_lengths_are_asked_about_beside_a_shorter_length(read):
    lines = ("1,1,30,18,2.5", "1,2,30,18,1.5", "2,20,30,24,3")
    with pytest.raises(InputError, match="--column 'length=ax'"):
        read("joint,distance [m],depth [%],length,ax", *lines, units={"length": "in"})


def test_whole_millimetres_near_40_are_no_alarm(read):
    lines = ("1,1,30,40", "2,14,30,39", "3,27,30,41")
    assert read("joint,distance [m],depth [%],length", *lines, units={"length": "mm"}).notes == []


def test_two_columns_that_match_equally_are_both_offered(read):
    with pytest.raises(InputError, match=r"--column 'depth=#3' or --column 'depth=#5'"):
        read(f"{HEAD},depth [%]", "1,1,30,40,55")
