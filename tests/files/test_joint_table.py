import numpy as np
import pytest

from jaxrel.files.errors import InputError
from jaxrel.files.joint_table import read_joints

HEADER = "joint,year,annual_leak,annual_burst"


@pytest.fixture
def read(tmp_path):
    def read(*lines, encoding="utf-8", **options):
        (tmp_path / "joints.csv").write_text("\n".join(lines) + "\n", encoding=encoding)
        return read_joints(tmp_path / "joints.csv", **options).risks

    return read


def test_four_columns_in_any_order_without_year_zero(read):
    risks = read(HEADER, "4160.10,2,0.2,2e-5", "007,1,0.3,3e-5", "4160.10,1,0.1,1e-5", "007,2,0.4,4e-5")
    assert risks.joints == ("4160.10", "007")
    assert risks.annual_leak.tolist() == [[0, 0.1, 0.2], [0, 0.3, 0.4]]
    assert risks.annual_burst.tolist() == [[0, 1e-5, 2e-5], [0, 3e-5, 4e-5]]
    assert not risks.immediate.any()


def test_as_a_spreadsheet_saves_it(read):
    lines = ["Line 7", "", "Joint No.;YEAR;Annual Leak [%];Annual Burst;Immediate", "A;1;1,5;2,5E-05;WAHR"]
    risks = read(*lines, "", "B;1;0,25;0;", encoding="utf-16")
    np.testing.assert_allclose(
        [risks.annual_leak[:, 1], risks.annual_burst[:, 1]], [[0.015, 0.0025], [2.5e-5, 0]]
    )
    assert risks.immediate.tolist() == [True, False]


def test_cumulative_probabilities_go_through_equation_6_1(read):
    risks = read("joint,year,p_leak,p_burst", "A,0,0.1,0.1", "A,1,0.3,0.2", "A,2,0.7,0.3", "A,3,0.7,0.3")
    np.testing.assert_allclose(risks.annual_leak[0, 1:], [0.2 / 0.8, 0.4 / 0.5, 1])
    np.testing.assert_allclose(risks.annual_burst[0, 1:], [0.1 / 0.8, 0.1 / 0.5, 0])


def test_status_and_sampling_errors_are_kept(read):
    header = HEADER + ",p_leak,p_burst,cov_leak,cov_burst,status"
    rows = ["A,1,0,0.5,0,0.5,inf,0.1,OK", "A,2,0,0.2,0,0.6,inf,0.05,imprecise"]
    risks = read(header, *rows, "B,1,0,0,0,0,,,ok", "B,2,0,0,0,0,,,")
    assert risks.status == ("imprecise", "ok")
    np.testing.assert_allclose(risks.errors[1, 0], [0, 0.05, 0.03 / 0.5])
    assert not risks.errors[0].any()


def test_an_unknown_probability_passes_only_where_it_cannot_matter_or_is_allowed(read):
    assert read(HEADER + ",immediate", "A,1,,nan,true", "B,0,,,false", "B,1,0,0,false").joints == ("A", "B")
    assert np.isnan(read(HEADER, "A,1,NaN,0", allow_unknown=True).annual_leak[0, 1])


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ([HEADER, "A,1,0,0", "B,1,0,nan"], "row 3, column 'annual_burst'.*joint 'B'.*--dig-unknown"),
        ([HEADER, "A,1,,0"], "'annual_leak': is empty in every row.*--dig-unknown"),
        ([HEADER, "A,1,0,0", "A,1,0,0"], "row 3.*has year 1 already, in row 2"),
        ([HEADER, "A,1,0,0", "A,2,0,0", "B,1,0,0"], "joint 'B' has no row for year 2"),
        ([HEADER, "A,1,0,0", "A,3,0,0"], "no row for year 2"),
        ([HEADER, "A,2027,0,0"], "Count the years from the inspection"),
        ([HEADER, "A,1.5,0,0"], "whole number"),
        ([HEADER, "A,0,0,0"], "only year 0"),
        ([HEADER, "A,1,1.5,0"], "'1.5' is not a probability"),
        ([HEADER, "A,1,0,-1e-9"], "not a probability"),
        ([HEADER, "A,1,0,inf"], "not a number"),
        ([HEADER + ",cov_leak", "A,1,0.1,0,high"], "row 2, column 'cov_leak': 'high' is not a number"),
        ([HEADER + ",cov_burst", "A,1,0,0.1,#N/A"], "'#N/A' is not a number"),
        ([HEADER + ",cov_leak", "A,1,0.1,0,-0.2"], "is negative"),
        ([HEADER + ",p_leak,p_burst,cov_leak", "A,1,0.1,0,#REF!,0,0.2"], "column 'p_leak'"),
        ([HEADER + ",immediate", "A,1,0,0,#N/A"], "neither yes nor no"),
        ([HEADER, "#REF!,1,0,0"], "spreadsheet's error"),
        ([HEADER, ",1,0,0"], "names no joint"),
        ([HEADER + ",immediate", "A,1,0,0,maybe"], "neither yes nor no"),
        (["joint,year,annual_leak", "A,1,0"], "no column for annual_burst"),
        (["joint,year,p_leak,p_burst", "A,1,0,0"], "no row for year 0"),
        (["joint,year,p_leak,p_burst", "A,0,0.2,0", "A,1,0.1,0"], "row 3.*below the year before"),
    ],
)
def test_a_bad_file_is_refused_with_its_place(read, lines, message):
    with pytest.raises(InputError, match=message):
        read(*lines)


def test_a_cov_counts_where_the_cumulative_probability_is_blank(read):
    risks = read(HEADER + ",p_leak,p_burst,cov_leak", "A,1,0.1,0,,0,0.2", "B,1,0.1,0,0.1,0,20%")
    np.testing.assert_allclose(risks.errors[0, :, 1], [0.02, 0.02])


def test_a_distance_without_a_unit_is_noted_and_not_used(tmp_path):
    (tmp_path / "joints.csv").write_text(f"{HEADER},distance\nA,1,0,0,12")
    table = read_joints(tmp_path / "joints.csv")
    assert np.isnan(table.distance_m).all() and "--unit distance=m" in table.notes[0]
