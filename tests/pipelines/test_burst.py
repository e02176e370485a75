import re

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.burst_tests import measured_over_predicted
from jaxrel.pipelines import BURST_MODELS, GRADES, burst_pressure, grade, smts_from_smys

PIPE = {"diameter": 812.8, "wall": 19.1, "smys": 448.0, "smts": 530.9}
PSI = 0.00689475729


@pytest.mark.parametrize(("model", "expected"), [("dnv", 15.8663), ("shell92", 11.0926), ("pcorrc", 16.4680)])
def test_published_values(model, expected):
    assert burst_pressure(model, depth=13.4, length=203.2, **PIPE) == pytest.approx(expected, abs=6e-5)


@pytest.mark.parametrize(
    ("model", "z", "factor"),
    [
        ("b31g", 10, 1.1 * 448 * (1 - 1 / 3) / (1 - 1 / 9)),
        ("b31g", 20.01, 1.1 * 448 * 0.5),
        ("mod-b31g", 10, 516.95 * 0.575 / (1 - 0.425 / 6.9375**0.5)),
        ("mod-b31g", 400, 516.95 * 0.575 / (1 - 0.425 / 16.1)),
    ],
)
def test_both_branches_of_the_b31g_models(model, z, factor):
    pressure = burst_pressure(model, depth=19.1 / 2, length=(z * 812.8 * 19.1) ** 0.5, **PIPE)
    assert pressure == pytest.approx(2 * 19.1 / 812.8 * factor, rel=1e-12)


def test_modified_b31g_matches_a_vendor(shared_data):
    table = pd.read_csv(shared_data / "line24in_2022.csv")
    table = table[table["Event Description"].str.contains("Metal Loss", na=False)]
    wall = table["WT [in]"] * 25.4
    pressure = burst_pressure(
        "mod-b31g",
        diameter=609.6,
        wall=wall,
        depth=table["Metal Loss Depth \n[%]"] / 100 * wall,
        length=table["Length [in]"] * 25.4,
        smys=table["SMYS [PSI]"] * PSI,
    )
    assert len(pressure) == 2636
    np.testing.assert_allclose(pressure / PSI, table["Mod B31G Pburst [PSI]"], rtol=0.008)


def test_the_b31g_models_against_burst_tests(shared_data):
    tests = pd.read_csv(shared_data / "burst_tests.csv")
    modified = measured_over_predicted(tests, "mod-b31g")
    # The figures that came with the data, to their three decimals.
    assert (len(modified), modified.mean()) == (75, pytest.approx(1.285, abs=5e-4))
    assert modified.std(ddof=1) / modified.mean() == pytest.approx(0.223, abs=5e-4)
    # The default model error is from other tests. Its mean is within two standard errors of these.
    assert abs(modified.mean() - BURST_MODELS["mod-b31g"].error[1]) < 2 * modified.std(ddof=1) / 75**0.5

    # B31G in the standard's own terms, with A = 0.893 L / sqrt(D t) and a parabolic area up to A = 4.
    a, r = 0.8**0.5 * tests.L_mm / np.sqrt(tests.OD_mm * tests.t_mm), tests.d_mm / tests.t_mm
    left = np.where(a <= 4, (1 - 2 / 3 * r) / (1 - 2 / 3 * r / np.hypot(a, 1)), 1 - r)
    predicted = 1.1 * 2 * tests.yield_MPa * tests.t_mm / tests.OD_mm * left
    np.testing.assert_allclose(measured_over_predicted(tests, "b31g"), tests.burst_MPa / predicted)


@pytest.mark.parametrize(("model", "uncapped"), [("b31g", 1.1 * 520), ("mod-b31g", 520 + 68.95)])
def test_the_flow_stress_does_not_pass_the_tensile_strength(model, uncapped):
    def flow_stress(smys, smts):
        return burst_pressure(model, diameter=600, wall=10, depth=0, length=0, smys=smys, smts=smts) * 30

    tensile = np.array([550, 700, np.nan])
    for function in (flow_stress, jax.jit(flow_stress)):
        np.testing.assert_allclose(function(520.0, tensile), [550, uncapped, uncapped], rtol=1e-12)
    assert flow_stress(520.0, None) == pytest.approx(uncapped)
    assert jax.grad(flow_stress, (0, 1))(520.0, 550.0) == pytest.approx((0, 1))


@pytest.mark.parametrize(
    ("model", "words"),
    [
        ("b31g", "SMTS"),
        ("mod-b31g", "SMTS.*483 MPa"),
        ("pcorrc", "61 J"),
        ("dnv", "85 %"),
        ("shell92", "85 %"),
    ],
)
def test_each_model_states_its_limits(model, words):
    assert re.search(words, BURST_MODELS[model].limits)


@pytest.mark.parametrize("model", BURST_MODELS)
@given(depth=st.floats(0, 25), length=st.floats(0, 5000), more=st.floats(1, 2))
def test_capacity_falls_as_a_feature_grows(model, depth, length, more):
    # The estimators look at the ends of a year only, which is right only if capacity never recovers.
    here = burst_pressure(model, depth=depth, length=length, **PIPE)
    assert 0 <= burst_pressure(model, depth=depth * more, length=length * more, **PIPE) <= here + 1e-9


@pytest.mark.parametrize("model", BURST_MODELS)
def test_gradients_are_right_for_short_and_long_features(model):
    def capacity(length):
        return burst_pressure(model, depth=9.0, length=length, **PIPE)

    lengths = np.array([0.0, 200.0, 4000.0])
    slopes = jax.jit(jax.vmap(jax.grad(capacity)))(lengths)
    np.testing.assert_allclose(
        slopes, (capacity(lengths + 1e-3) - capacity(lengths - 1e-3)) / 2e-3, atol=1e-9
    )


def test_grades():
    assert grade(" x-65") == grade("API 5L X65") == (448, 531)
    assert grade("Grade B") == (241, 414)
    yields, tensiles = np.array(list(GRADES.values())).T
    np.testing.assert_array_equal(smts_from_smys(yields), tensiles)
    assert list(smts_from_smys([65_000 * PSI, 60_000 * PSI, 450, 430])) == [531, 517, 531, 517]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: grade("X66"), "X66.*X65"),
        (lambda: smts_from_smys([448, 690]), "690.*smts"),
        (lambda: burst_pressure("rstreng", depth=1, length=1, **PIPE), "rstreng.*pcorrc"),
        (lambda: burst_pressure("dnv", diameter=600, wall=9, depth=1, length=1, smys=448), "needs smts"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(ValueError, match=words):
        call()
