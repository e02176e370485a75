import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxrel as rel
from jaxrel.systems.multinormal.equivalent import combine
from tests.systems import cases

pytestmark = pytest.mark.usefixtures("quick_to_compile")


def planes(seed, m=8):
    rng = np.random.default_rng(seed)
    alpha = rng.normal(size=(m, 4)) + rng.uniform(0, 2)
    return rng.uniform(-0.5, 6, m), alpha / np.linalg.norm(alpha, axis=1, keepdims=True)


@pytest.mark.parametrize(
    ("m", "beta", "rho", "expected"),
    [(30, 3, 0.1, 3.69326e-2), (250, 3, 0.4, 9.97248e-2), (250, 6, 0.85, 6.56956e-8)],
)
def test_chapter_3_equal_correlation(m, beta, rho, expected):
    result = rel.series_probability(np.full(m, beta), rho, method="ieca")
    assert result.pf == pytest.approx(expected, rel=1e-5, abs=0)
    assert result.ok and np.isnan(result.cov) and result.interval[0] < result.pf < result.interval[1]


@pytest.mark.parametrize(("m", "expected"), [(30, 1.765e-8), (250, 3.350e-8)])
def test_chapter_3_unequal_correlation(m, expected):
    pf = rel.series_probability(np.full(m, 6), cases.banded(m), method="ieca").pf
    assert pf == pytest.approx(expected, rel=5e-4)


@pytest.mark.parametrize(("m", "true", "excess"), [(30, 1.604e-8, 0.48), (250, 2.839e-8, 2.64)])
def test_chapter_3_in_plain_order(m, true, excess):
    pf = rel.series_probability(np.full(m, 6), cases.banded(m), method="ieca", order="plain").pf
    assert pf / true - 1 == pytest.approx(excess, abs=0.005)


@given(st.integers(0, 10**6))
def test_the_lazy_search_merges_the_same_pairs_as_a_full_one(seed):
    beta, alpha = planes(seed)
    found, expected = rel.equivalent_component(beta, alpha), cases.by_the_book(beta, alpha)
    assert found[0] == pytest.approx(expected[0], abs=1e-7)
    np.testing.assert_allclose(found[1], expected[1], atol=1e-6)


def test_padding_changes_nothing():
    beta, alpha = planes(1)
    beta[[0, 3, 4]], alpha[0], alpha[3] = [np.inf, 38, np.inf], 7, 0
    expected = cases.by_the_book(beta[beta < 37], alpha[beta < 37])
    np.testing.assert_allclose(
        np.hstack(rel.equivalent_component(beta, alpha)), np.hstack(expected), atol=1e-7
    )
    step = jax.jit(combine)
    np.testing.assert_array_equal(
        np.hstack(step(beta[0], np.nan * alpha[0], beta[1], alpha[1])), np.r_[beta[1], alpha[1]]
    )
    pair = step(beta[1], alpha[1], beta[2], alpha[2])
    np.testing.assert_allclose(
        np.hstack(pair), np.hstack(cases.by_the_book(beta[1:3], alpha[1:3])), atol=1e-7
    )


def test_under_jit_vmap_and_grad():
    def index(beta, rho):
        return rel.series_probability(beta, rho, method="ieca").beta

    def reference(beta, rho):
        return cases.by_the_book(beta, np.linalg.cholesky(cases.equal(3, rho)))[0]

    beta, rho = np.array([3.0, 3.2, 3.5]), np.array([0.6, 1.0, -0.5, -0.9])
    run = jax.jit(jax.vmap(jax.value_and_grad(index, (0, 1)), (None, 0)))
    values, (by_beta, by_rho) = run(beta, rho)
    steps = 1e-5 * np.eye(3)
    differences = [(reference(beta + step, 0.6) - reference(beta - step, 0.6)) / 2e-5 for step in steps]
    np.testing.assert_allclose(by_beta[0], differences, atol=1e-5)
    assert by_rho[0] == pytest.approx((reference(beta, 0.60001) - reference(beta, 0.59999)) / 2e-5, abs=1e-5)
    assert values[1] == pytest.approx(3.0) and np.allclose(by_beta[1], [1, 0, 0])
    assert np.isfinite(by_beta[2]).all() and np.isfinite(by_rho[:3]).all()
    assert np.isnan(values[3])  # three components cannot all be correlated at -0.9


def test_the_methods_that_the_thesis_compares():
    """It finds sequential compounding the most accurate with equal correlation, and the least without.

    It puts the error of the equivalent component at slightly over 20 % at most.
    """

    def errors(matrix, true):
        methods = "sequential-compounding", "ieca", "equivalent-planes"
        return [
            float(rel.series_probability(np.full(250, 6), matrix, method=m).pf) / true - 1 for m in methods
        ]

    compounding, ieca, planes = errors(0.85, cases.one_factor(np.full(250, 6), 0.85**0.5)[0])
    assert abs(compounding) < abs(ieca) < 0.21 and planes == pytest.approx(ieca, abs=0.002)
    compounding, ieca, planes = errors(cases.banded(250), 2.839e-8)
    assert 0 < ieca < 0.2 and ieca < abs(compounding) and planes == pytest.approx(ieca, abs=0.002)


def test_bad_normals_are_refused():
    with pytest.raises(ValueError, match="row 1"):
        rel.equivalent_component([3, 3], [[1, 0], [1, 1]])
    with pytest.raises(ValueError, match="m rows"):
        rel.equivalent_component([3, 3], [1, 0])
