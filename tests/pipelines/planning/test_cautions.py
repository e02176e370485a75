import numpy as np
import pytest

from jaxrel import ReliabilityWarning
from jaxrel.files.joint_table import read_joints
from jaxrel.files.outputs import write_csv
from jaxrel.pipelines import Features, assess_joints
from jaxrel.pipelines.planning import DigCosts, DigProblem, JointRisks, cheapest_plan

BURST = np.array(
    [
        [0, 1e-5, 9e-5],  # close to the limit, and not dug
        [0, 1e-5, 5e-5],  # flagged
        [0, 1e-3, 1e-3],  # flagged, but dug at once
        [0, 1e-5, np.nan],
        [1e-3, 1e-5, 1e-5],
        [0, 1e-5, 1.1e-4],  # close, but dug in time either way
    ]
)
RISKS = JointRisks(
    np.zeros_like(BURST),
    BURST,
    joints="ABCDEF",
    status=["ok", "imprecise", "imprecise", "not a number", "ok", "ok"],
    errors=[np.zeros_like(BURST), 0.1 * np.nan_to_num(BURST)],
)


def plan(risks):
    return cheapest_plan(
        DigProblem(risks, DigCosts(1, 0, 0.05), max_leak=1, max_burst=1e-4, dig_unknown=True)
    )


def test_each_doubt_names_its_joints():
    found = plan(RISKS)
    kinds = {caution.kind: caution.joints for caution in found.cautions}
    assert kinds == {"close": ("A",), "flagged": ("B",), "unknown": ("D",), "year 0": ("E",)}
    assert "marks them (imprecise): joint B." in repr(found)


def test_cautious_risks_dig_the_close_call():
    assert plan(RISKS).years.tolist() == [2, 2, 0, 1, 2, 1]
    assert plan(RISKS.cautious()).years.tolist() == [1, 2, 0, 1, 2, 1]


def test_an_assessment_gives_the_same_risks_directly_and_through_its_file(tmp_path):
    pipe = {"wall_mm": 5.56, "diameter_mm": 508.0, "smys_mpa": 414.0, "pressure_mpa": 5.7}
    features = Features(joint=["=A", "4160.01"], depth_pct=[85, 45], length_mm=60.0, **pipe)
    with pytest.warns(ReliabilityWarning, match="imprecise"):
        result = assess_joints(features, years=5, method="monte-carlo", samples=2000)
    write_csv(tmp_path / "joints.csv", result.columns())
    direct, read = JointRisks.from_assessment(result), read_joints(tmp_path / "joints.csv").risks
    assert direct.joints == read.joints == ("=A", "4160.01") and direct.status == read.status
    assert direct.immediate.tolist() == read.immediate.tolist() == [True, False]
    assert direct.errors.any()
    for name in ("annual_leak", "annual_burst", "errors"):
        np.testing.assert_allclose(getattr(read, name), getattr(direct, name), rtol=1e-8)
