"""The options of importance sampling and of line sampling."""

import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel import Status
from tests.cases import PLANE, Phi, assert_agrees, key, over_keys, plane, quietly

pytestmark = pytest.mark.usefixtures("every_call_is_a_first")


def test_effective_samples_of_a_plane():
    result = rel.importance_sampling(plane("linear"), key=key(), n=100_000)
    assert result.effective_samples == pytest.approx(1e5 * Phi(-3) ** 2 / (np.exp(9) * Phi(-6)), rel=0.03)


def test_target_cov():
    result = rel.importance_sampling(plane("six sigma"), key=key(), target_cov=0.01)
    assert_agrees(result, Phi(-6))
    assert result.cov <= 0.01


def test_centres_from_results_and_points():
    problem, truth = plane("two sides"), PLANE["two sides"].pf
    assert_agrees(rel.importance_sampling(problem, key=key(), n=4000, at=rel.design_points(problem)), truth)
    points = [{"x1": 3.0}, {"x1": -3.2}]
    assert_agrees(rel.importance_sampling(problem, key=key(), n=4000, at=points, weights=[1, 3]), truth)
    assert_agrees(
        rel.importance_sampling(plane("linear"), key=key(), n=4000, at=rel.form(plane("linear"))), Phi(-3)
    )


def test_a_region_that_the_centres_miss_is_flagged():
    result = quietly(rel.importance_sampling, plane("RP75"), key=key(), n=4000, at=rel.form(plane("RP75")))
    assert not result.ok


def test_a_failed_form_result_is_not_built_on():
    failed = quietly(rel.form, plane("exponential"), max_steps=2)
    assert (
        quietly(rel.importance_sampling, plane("exponential"), key=key(), n=4000, at=failed).status
        == Status.STEP_LIMIT
    )


def test_degenerate_weights_are_flagged():
    result = quietly(
        rel.importance_sampling,
        plane("linear"),
        key=key(),
        n=4000,
        at=[{"x1": 7.0}, {"x2": -9.0}],
        weights=[1, 1],
    )
    assert result.status == Status.DEGENERATE_WEIGHTS and result.effective_samples < 10


@pytest.mark.parametrize("rho", [None, 0.5])
def test_a_users_density(rho):
    inputs = {"R": rel.LogNormal(mu=1.5, sigma=0.2), "S": rel.LogNormal(mu=0.0, sigma=0.4)}
    problem = rel.Problem(lambda x: x["R"] - x["S"], inputs, normal_correlation=rho and {("R", "S"): rho})
    result = rel.importance_sampling(
        problem, key=key(), n=50_000, density={"S": rel.Gumbel(mean=4.5, std=1.5)}
    )
    assert_agrees(result, Phi(-1.5 / np.sqrt(0.2 - 0.16 * (rho or 0))))
    if rho is None:  # the second moment of the weighted failures, by quadrature
        s, scale = np.linspace(1, 30, 3000), 1.5 * np.sqrt(6) / np.pi
        ratio = stats.lognorm(0.4).pdf(s) ** 2 / stats.gumbel_r(4.5 - np.euler_gamma * scale, scale).pdf(s)
        second = np.trapezoid(ratio * Phi((np.log(s) - 1.5) / 0.2), s)
        assert result.cov == pytest.approx(
            np.sqrt((second / Phi(-1.5 / 0.2**0.5) ** 2 - 1) / 50_000), rel=0.2
        )


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"at": {"y": 1.0}}, "at names 'y'"),
        ({"at": [{"x1": 1.0}], "weights": [1, 2]}, "one weight for each"),
        ({"at": [{"x1": 1.0}], "weights": [-1]}, "must not be negative"),
        ({"density": {"case": rel.Normal(mean=0.0, std=1.0)}}, "not a random input"),
        ({"density": {"x1": 3.0}}, "must be a distribution"),
    ],
)
def test_bad_proposals_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        rel.importance_sampling(plane("linear"), key=key(), n=10, **settings)


@pytest.mark.parametrize("name", ["linear", "far tail", "origin fails", "two sides", "thin band"])
def test_lines_are_exact_on_planes_whatever_the_number_of_roots(name):
    assert rel.line_sampling(plane(name), key=key(), n=200).pf == pytest.approx(PLANE[name].pf, rel=1e-6)


@pytest.mark.parametrize("direction", ["gradient", "chain", {"x1": 1.0, "x2": 0.3}])
def test_other_directions(direction):
    result = rel.line_sampling(plane("smooth"), key=key(), n=1000, direction=direction)
    assert_agrees(result, PLANE["smooth"].pf)
    assert result.direction["x1"] > 0.95
    if direction == "gradient":
        assert (
            quietly(rel.line_sampling, plane("RP75"), key=key(), n=1000, direction=direction).status
            == Status.NO_DIRECTION
        )
    if direction == "chain":  # most lines miss this corner, and FORM cannot find it
        assert_agrees(
            rel.line_sampling(plane("RP25"), key=key(), n=1000, direction=direction), PLANE["RP25"].pf
        )


def test_a_band_between_the_scanned_points_still_counts():
    result = rel.line_sampling(plane("thin band"), key=key(), n=50_000, direction={"x1": 1.0, "x2": 0.3})
    assert_agrees(result, PLANE["thin band"].pf)


def test_lines_from_an_importance_density_are_unbiased_and_tighter():
    truth, problem = PLANE["RP31"].pf, plane("RP31")
    plain, fitted = (
        over_keys(
            lambda p, key, i=importance: rel.line_sampling(p, key=key, n=200, importance=i), problem, 200
        )
        for importance in (False, True)
    )
    assert abs(fitted.pf.mean() - truth) < 4 * fitted.pf.std() / np.sqrt(200)
    assert fitted.pf.std() < 0.5 * plain.pf.std()


@pytest.mark.parametrize("method", [rel.importance_sampling, rel.line_sampling])
def test_intervals_hold_on_a_concave_surface(method):
    truth, n = PLANE["concave"].pf, 2000 if method is rel.importance_sampling else 200
    found = over_keys(lambda p, key: method(p, key=key, n=n), plane("concave"), 300)
    assert np.mean((found.interval[0] <= truth) & (truth <= found.interval[1])) >= 0.9
