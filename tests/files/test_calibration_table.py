import pytest

from jaxrel.files.calibration import read_field_depths
from jaxrel.files.errors import InputError
from jaxrel.pipelines import calibrate_tool
from tests.files.reading import LISTS

PAIRS = [(20, 24), (30, 37), (40, 45), (50, 53), (60, 66)]


def bias(depths):
    return calibrate_tool(depths.reported, depths.field).bias


def read(tmp_path, header, rows):
    (tmp_path / "digs.csv").write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]))
    return read_field_depths(tmp_path / "digs.csv")


@pytest.mark.parametrize(
    "header",
    [
        "reported [%],field [%]",
        "ILI Depth (%WT),NDE Depth (%WT)",
        "Tool depth,Measured depth",
        "ili_pct,ditch_pct",
        "ILI reported max depth 2022 [%],Depth measured in field [%]",
        "MFL call [% wall],Field NDE pit depth [%]",
    ],
)
def test_headers(tmp_path, header):
    calibration = read(tmp_path, header, [*PAIRS, (35, "")])
    assert (bias(calibration), calibration.unmeasured.tolist()) == (pytest.approx(5), [7])


def test_depths_in_mm_need_the_wall(tmp_path):
    rows = [(reported, field / 10, 10) for reported, field in PAIRS]
    assert bias(read(tmp_path, "ILI depth [%],Field depth [mm],WT [mm]", rows)) == pytest.approx(5)
    with pytest.raises(InputError, match="gives no wall"):
        read(tmp_path, "ILI depth [%],Field depth [mm],Dig", rows)


@pytest.mark.parametrize(
    ("header", "rows", "cause"),
    [
        ("reported [%],dig", PAIRS, "recognised as 'field'"),
        ("ILI depth [%],Field ligament [%]", PAIRS, "recognised as 'field'"),
        ("ILI depth [%],Field dent depth [%]", PAIRS, "recognised as 'field'"),
        ("ILI joint,Field depth [%]", PAIRS, "recognised as 'reported'"),
        ("reported [%],field [%]", PAIRS[:4], "at least 5"),
        ("reported [%],field [%]", [*PAIRS, (50, 150)], "row 7"),
    ],
)
def test_refusals(tmp_path, header, rows, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, header, rows)


def test_a_wall_that_is_not_needed_is_not_asked_about(tmp_path):
    assert len(read_field_depths(LISTS / "digs_pct_bare_wall.csv").field) == 5
    for header, walls in (("wall [mm],Dig", ("#REF!", 1)), ("WT [mm],t [mm]", (8, 9))):
        calibration = read(tmp_path, f"reported [%],field [%],{header}", [(*pair, *walls) for pair in PAIRS])
        assert bias(calibration) == pytest.approx(5)
        assert [entry["field"] for entry in calibration.mapping] == ["reported", "field"]


@pytest.mark.parametrize(
    ("header", "walls", "cause"),
    [
        ("wt,Dig", (8, 1), "--unit field_wall="),
        ("wall [mm],Dig", ("#REF!", 1), "row 2.*'#REF!'"),
        ("WT [mm],t [mm]", (8, 9), "could each be the field_wall"),
    ],
)
def test_a_wall_that_is_needed_is(tmp_path, header, walls, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, f"reported [%],field [mm],{header}", [(a, b / 10, *walls) for a, b in PAIRS])


def test_a_failed_look_up_is_no_dig_and_other_errors_are_refused(tmp_path):
    assert read(tmp_path, "reported [%],field [%]", [*PAIRS, (35, "#N/A")]).unmeasured.tolist() == [7]
    with pytest.raises(InputError, match=r"row 7.*'#DIV/0!'"):
        read(tmp_path, "reported [%],field [%]", [*PAIRS, (35, "#DIV/0!")])
