"""The cap on the flow stress reaches every estimator, and features outside a model's limits are noted."""

import numpy as np
import pytest
from scipy import stats

from jaxrel import ReliabilityWarning
from jaxrel.pipelines import METHODS, JointModel, assess_joints
from tests.pipelines.joints.cases import IGNORE_NOT_OK, joint

FIXED = {"mean": 1.0, "cov": 0.0}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.filterwarnings(IGNORE_NOT_OK)
def test_the_burst_probability_uses_the_capped_flow_stress(method):
    # Only the model error is random. Without the cap the flow stress would be 539 MPa, and pf a quarter as much.
    features = joint(40, 1000, smys_mpa=470.0, smts_mpa=490.0, grows=False)
    model = JointModel(
        burst_model="mod-b31g",
        wall=FIXED,
        yield_strength=FIXED,
        pressure=FIXED,
        model_error={"distribution": "lognormal", "mean": 1.0, "cov": 0.15},
        depth={"std": 0.0},
        length={"std": 0.0},
    )
    folias = 3.3 + 0.032 * 1000**2 / (508 * 5.56)
    capacity = 2 * 5.56 / 508 * 490 * (1 - 0.34) / (1 - 0.34 / folias)
    expected = stats.lognorm(np.log(1.0225) ** 0.5, scale=1.0225**-0.5).cdf(5.7 / capacity)
    result = assess_joints(features, model, method=method)
    # FORM is exact for one input, to the tolerance of its search.
    error = 0.02 if method == "form" else 4 * result.cov_burst[0, 0]
    assert result.p_burst[0, 0] == pytest.approx(expected, rel=error)
    assert ["capped at the SMTS" in note for note in result.notes] == [True]


def test_erf_and_immediate_conditions_use_the_capped_flow_stress():
    features = joint(0, 0, smys_mpa=470.0, smts_mpa=[490.0, 560.0], pressure_mpa=10.0)
    intact = 2 * 5.56 / 508 * np.array([490, 470 + 68.95])
    np.testing.assert_allclose(features.erf(), 10 / (0.72 * intact))
    assert list(JointModel().immediate(features)) == list(features.flow_stress_capped()) == [True, False]


def test_features_outside_the_limits():
    # 485 MPa is X70 in metric, and so within the limit.
    features = joint([85, 86, 30, 30], 50, smys_mpa=[414, 414, 485, 552], smts_mpa=621)
    found = lambda model: {limit: list(where) for limit, where in features.outside_limits(model).items()}
    assert found("dnv") == found("shell92") == {"depth above 85 % of the wall": [False, True, False, False]}
    assert found("mod-b31g") == {"SMYS above 483 MPa": [False, False, False, True]}
    assert found("pcorrc") == found("b31g") == {}


def test_an_assessment_warns_if_its_probabilities_rest_on_an_extrapolation():
    strong = joint([30, 40, 50], 100, smys_mpa=552.0, smts_mpa=621.0, repaired=[1, 0, 0])
    with pytest.warns(ReliabilityWarning, match=r"Modified B31G .*483 MPa.*: 2 \(the first at index 1\)"):
        assert "483 MPa" in repr(assess_joints(strong, JointModel(burst_model="mod-b31g")))
    (note,) = assess_joints(strong).notes
    assert "ERF" in note and "probabilities" not in note
    assert assess_joints(strong.take([0])).notes == assess_joints(joint(30, 100)).notes == ()
