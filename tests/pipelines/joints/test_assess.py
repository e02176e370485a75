import json
import pickle

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from jaxrel import ReliabilityWarning, Status
from jaxrel.pipelines import METHODS, JointModel, assess_joints
from jaxrel.pipelines.joints import form
from jaxrel.pipelines.joints.result import annual_probabilities
from tests.pipelines.joints.cases import IGNORE_NOT_OK, curves, joint, synthetic_line


def test_columns_and_order():
    features = joint(
        [20, 85, 45, 30, 90],
        [50, 20, 300, 30, 20],
        ["b", "A-17", "b", "4160.01", "b"],
        repaired=[0, 0, 0, 1, 1],
    )
    result = assess_joints(features, years=2)
    columns = result.columns()
    names = "joint year p_leak p_burst cov_leak cov_burst annual_leak annual_burst immediate status"
    assert list(columns) == names.split()
    assert list(columns["joint"]) == ["b"] * 3 + ["A-17"] * 3 + ["4160.01"] * 3
    assert list(columns["year"]) == [0, 1, 2] * 3
    assert list(result.immediate) == [False, True, False]
    assert list(result.burst_driver) == list(result.leak_driver) == [2, 1, -1]
    assert not np.any(curves(result, 2))
    assert result.ok.all()
    assert "3 joints to year 2 by auto: 1 immediate" in repr(result)


def test_each_mode_has_its_own_driver():
    result = assess_joints(joint([40, 60, 10], [500, 15, 30]))
    assert (result.burst_driver[0], result.leak_driver[0]) == (0, 1)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.filterwarnings(IGNORE_NOT_OK)
def test_a_joint_does_not_depend_on_the_list(method):
    line = synthetic_line(400 if method == "auto" else 50)
    settings = {"method": method, "samples": None if method == "auto" else 1024}
    whole = assess_joints(line, **settings)
    sizes = np.array([np.sum(line.joint == label) for label in whole.joint])
    for j in (sizes.argmin(), sizes.argmax(), len(sizes) - 1):
        alone = assess_joints(line.take(np.flatnonzero(line.joint == whole.joint[j])[::-1]), **settings)
        np.testing.assert_array_equal(curves(alone), curves(whole, j))


def test_a_neighbour_large_enough_to_change_the_shapes_changes_nothing():
    small = joint([30, 45], [60, 90])
    both = joint([30, 45] + [15] * 260, [60, 90] + [20] * 260, ["1"] * 2 + ["2"] * 260)
    np.testing.assert_array_equal(curves(assess_joints(both, years=3)), curves(assess_joints(small, years=3)))


def test_key_and_n_are_seed_and_samples():
    common = assess_joints(joint(40, 80), key=jax.random.key(2**40 + 5), n=1e5)
    np.testing.assert_array_equal(
        curves(common), curves(assess_joints(joint(40, 80), seed=2**40 + 5, samples=10**5))
    )
    first, second = (assess_joints(joint(40, 80), key=key) for key in jax.random.split(jax.random.key(0)))
    assert (first.p_burst != second.p_burst).any()


def test_progress_may_be_printed(capsys):
    assess_joints(joint([40, 30], 80), progress=True)
    assert "100%  2 of 2" in capsys.readouterr().err
    assert assess_joints(joint(40, 80, repaired=True), progress=True).ok.all()


def test_seeds_differ_and_repeat():
    runs = [assess_joints(joint(40, 80), seed=seed).p_burst for seed in (1, 1, 2)]
    assert (runs[0] == runs[1]).all()
    assert (runs[0] != runs[2]).all()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.filterwarnings(IGNORE_NOT_OK)
def test_a_mill_anomaly_stays_as_it_is(method):
    p, _ = curves(assess_joints(joint(65, 100, grows=False), method=method, samples=4096))
    assert (p[:, 0] > 1e-3).all()
    # FORM searches each year anew, and stops within 0.01 of the design point.
    np.testing.assert_allclose(p, p[:, :1] * np.ones(11), rtol=1e-3 if method == "form" else 1e-9)


def test_each_feature_keeps_its_own_wall():
    thin, thick = (assess_joints(joint(50, 100, wall_mm=wall)).p_burst[0] for wall in (5.56, 12.0))
    mixed = assess_joints(joint([50, 50], 100, wall_mm=[12.0, 5.56])).p_burst[0]
    assert (thick < 1e-3 * thin).all()
    np.testing.assert_allclose(mixed, thin, rtol=0.12)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.filterwarnings(IGNORE_NOT_OK)
def test_certain_failure_and_absent_features(method):
    features = joint([100, 0], [3000, 0], ["gone", "none"], pressure_mpa=[30.0, 1.0])
    result = assess_joints(features, method=method, samples=4096)
    np.testing.assert_allclose(result.p_burst[0], 1, atol=1e-9)
    np.testing.assert_allclose(result.annual_burst[0], 1, atol=1e-9)
    assert result.p_burst[1, 0] < 1e-12
    assert np.isfinite(result.annual_leak).all()


def test_a_long_horizon_ends_in_failure():
    result = assess_joints(joint([30, 40], [60, 90]), years=60)
    total = result.p_leak[0] + result.p_burst[0]
    assert result.ok.all()
    assert 0.99 < total[-1] <= 1
    # The hazard stays meaningful when little is left standing.
    hazard = (result.annual_leak + result.annual_burst)[0, 15:]
    assert ((hazard > 0.03) & (hazard < 0.4)).all()


def test_year_zero_alone_and_an_empty_list():
    assert assess_joints(joint(45, 120), years=0).p_burst[0] == pytest.approx([1.667e-4], rel=0.1)
    assert assess_joints(joint(45, 120).take([])).p_leak.shape == (0, 11)


def test_a_spent_budget_says_so():
    features = joint([68, 30, 28], [20, 40, 90])
    with pytest.warns(ReliabilityWarning, match="'imprecise' for joint 1 .*more samples") as caught:
        assert assess_joints(features, samples=512).status[0] == "imprecise"
    assert [warning.filename for warning in caught] == [__file__]
    _, cov = curves(assess_joints(features, target_cov=0.005))
    assert cov.max() < 0.006


def test_an_unfinished_form_search_says_so(monkeypatch):
    monkeypatch.setattr(form, "_STEPS", 1)
    with pytest.warns(ReliabilityWarning, match="no design point"):
        assert assess_joints(joint(40, 80), method="form").status[0] == "no design point"


@pytest.mark.filterwarnings(IGNORE_NOT_OK)
def test_a_status_is_a_string_that_also_compares_with_the_engines():
    features = joint([68, 30, 28, 50], [20, 40, 90, 20], ["a", "a", "a", "b"], repaired=[0, 0, 0, 1])
    status = assess_joints(features, samples=512).status
    assert json.dumps(status.tolist()) == '["imprecise", "ok"]'
    assert set(pickle.loads(pickle.dumps(status))) == {"imprecise", "ok"}
    for ok in ("ok", Status.OK):
        assert list(status == ok) == list(ok == status) == [False, True]
        assert list(status != ok) == [True, False]
    assert status[0] == Status.BUDGET_SPENT


@pytest.mark.filterwarnings(IGNORE_NOT_OK)
def test_progress_counts_features():
    calls = []
    assess_joints(synthetic_line(60), method="form", progress=lambda *counts: calls.append(counts))
    assert (calls[0], calls[-1]) == ((0, 60), (60, 60))


def test_annual_probabilities_are_equation_6_1():
    leak, burst = annual_probabilities(np.array([0.1, 0.3, 0.4, 0.4]), np.array([0.0, 0.2, 0.6, 0.6]))
    np.testing.assert_allclose(leak, [0.1, 0.2 / 0.9, 0.1 / 0.5, 0])
    np.testing.assert_allclose(burst, [0, 0.2 / 0.9, 0.4 / 0.5, 1])


@given(arrays(float, (2, 6), elements=st.floats(0, 1 / 13)))
def test_annual_probabilities_multiply_up_to_survival(steps):
    p = np.cumsum(steps, axis=1)
    np.testing.assert_allclose(np.cumprod(1 - sum(annual_probabilities(*p))), 1 - p.sum(axis=0), atol=1e-12)


@pytest.mark.parametrize(
    "change",
    [
        {"years": -1},
        {"years": 2.5},
        {"years": 201},
        {"seed": -1},
        {"samples": 0},
        {"n": 0},
        {"n": 10**9},
        {"key": 3},
        {"key": jax.random.key(1), "seed": 1},
        {"n": 512, "samples": 512},
        {"target_cov": 2},
        {"method": "sorm"},
        {"model": {}},
    ],
)
def test_refusals(change):
    with pytest.raises(ValueError, match=next(iter(change))):
        assess_joints(joint(40, 80), **{"model": JointModel()} | change)


def test_too_many_features_in_a_joint():
    with pytest.raises(ValueError, match="joint 1 has 8,001 features"):
        assess_joints(joint([20] * 8001, 30))
