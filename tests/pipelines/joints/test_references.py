"""Every method against values computed apart from jaxrel."""

import numpy as np
import pytest

from jaxrel.pipelines import assess_joints
from tests.pipelines.joints.cases import IGNORE_NOT_OK, curves, default_joints, hard_joints, thesis_joints

PUBLISHED = default_joints() + thesis_joints()
HARD = {case.name: case for case in hard_joints()}
named = lambda cases: pytest.mark.parametrize("case", cases, ids=lambda case: case.name)


def assess(case, **settings):
    result = assess_joints(case.features, case.model, **settings)
    p, cov = curves(result)
    assert (np.diff(p) >= 0).all()
    assert p.min() >= 0
    assert p.sum(axis=0).max() <= 1 + 1e-12
    return result, p, cov


def assert_within_errors(case, p, cov, where):
    where = where & np.isfinite(case.p)
    assert where.any()
    # Five standard errors: there are hundreds of comparisons, and a COV from 16 replicates is itself rough.
    assert (np.abs(p / case.p - 1)[where] <= 5 * np.hypot(cov, case.cov)[where]).all()


@named(PUBLISHED + list(HARD.values()))
def test_auto_keeps_its_promise(case):
    result, p, cov = assess(case)
    assert result.ok.all()
    ratio, fine = p / case.p, case.p >= 1e-6
    assert (np.abs(ratio - 1)[fine] <= 0.1).all()
    assert (np.abs(np.log2(ratio[case.p < 1e-6])) <= 1).all()
    assert_within_errors(case, p, cov, True)


@named([HARD[name] for name in ("thin: check 10", "thin: pinhole", "thick: patch", "thin: groove and pit")])
def test_yearly_differences_are_usable(case):
    _, p, _ = assess(case)
    expected, standing = np.diff(case.p), 1 - np.nansum(case.p, axis=0)[:-1] > 0.2
    # Four digits of a cumulative value say little about a step far below it.
    known = (expected >= 1e-6) & (expected > 0.01 * case.p[:, 1:]) & standing
    np.testing.assert_allclose(np.diff(p)[known], expected[known], rtol=0.25)


def test_covs_are_honest():
    scores = []
    for case in (HARD["thin: check 10"], HARD["thin: check 50"], HARD["thick: deep pit and long"]):
        runs = [curves(assess_joints(case.features, case.model, seed=seed)) for seed in range(30)]
        p, cov = (np.array(x)[:, np.isfinite(case.p)] for x in zip(*runs, strict=True))
        scores.append(((p / p.mean(axis=0) - 1) / cov).ravel())
        bias = p.mean(axis=0) / case.p[np.isfinite(case.p)] - 1
        assert (np.abs(bias) <= 0.015 + 4 * cov.mean(axis=0) / 30**0.5).all()
    scores = np.concatenate(scores)
    assert 0.8 < scores.std() < 1.2
    assert np.mean(np.abs(scores) > 3) < 0.02


@named(PUBLISHED)
@pytest.mark.filterwarnings(IGNORE_NOT_OK)
def test_importance_sampling(case):
    _, p, cov = assess(case, method="importance", samples=8192)
    assert (cov[np.isfinite(case.p)] < 0.25).all()
    assert_within_errors(case, p, cov, True)


@named(PUBLISHED)
@pytest.mark.filterwarnings(IGNORE_NOT_OK)
def test_monte_carlo_where_it_can_see(case):
    n = 100_001
    result, p, cov = assess(case, method="monte-carlo", samples=n)
    assert_within_errors(case, p, cov, case.p > 100 / n)
    np.testing.assert_allclose(p * n, np.round(p * n), atol=1e-6)
    seen = p > 0
    np.testing.assert_allclose(cov[seen], np.sqrt((1 - p[seen]) / (n * p[seen])))
    assert np.isinf(cov[~seen]).all()
    assert result.status[0] == "imprecise"


@named(PUBLISHED)
def test_form_is_within_a_factor_of_three(case):
    result, p, cov = assess(case, method="form")
    assert result.ok.all()
    assert np.isnan(cov).all()
    ratio = p / case.p
    assert np.nanmax(np.abs(np.log(ratio))) < np.log(3)
    if case.name.startswith("ch"):  # Gong finds FORM's leaks close to the simulated ones
        assert np.nanmax(np.abs(ratio[0] - 1)) < 0.1


@named(list(HARD.values()))
@pytest.mark.filterwarnings(IGNORE_NOT_OK)
def test_form_is_flagged_where_it_is_out_by_more(case):
    result, p, _ = assess(case, method="form")
    far_out = np.nanmax(np.abs(np.log(p / case.p))) > np.log(3)
    assert result.status[0] == ("sampling disagrees" if far_out else "ok")


def test_the_quadrature_agrees_with_the_published_joints():
    for ours, published in ((HARD["thin: check 10"], PUBLISHED[0]), (HARD["thin: check 50"], PUBLISHED[4])):
        assert np.nanmax(np.abs(ours.p / published.p - 1)) < 0.02
