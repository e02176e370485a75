"""Distributions that jump or hold a table, and correlations next to 1."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtr, ndtri
from scipy import integrate, optimize, stats

import jaxrel as rel
from tests.cases import Phi, assert_agrees, key, quietly
from tests.model.test_correlation import normal_matrix

pytestmark = pytest.mark.usefixtures("quick_to_compile")
NORMAL = rel.Normal(mean=0.0, std=1.0)


class RareLoad(rel.Distribution):
    """Normal (5, std) with this chance, and else 0."""

    chance: float
    std_if_present: float

    def from_normal(self, u):
        share = ndtr(-u) / self.chance
        return jnp.where(share < 1, 5 - self.std_if_present * ndtri(jnp.clip(share, 1e-300, 1 - 1e-16)), 0.0)


def over_the_load(f):
    """The mean of f(load, its normal) over the loads that are present, times their chance of 0.02."""
    return integrate.quad(lambda q: f(5 + stats.norm.isf(q), stats.norm.isf(0.02 * q)), 0, 1)[0] * 0.02


def test_correlation_with_a_rare_load():
    def problem(pearson):
        inputs = {"A": RareLoad(0.02, 1.0), "S": NORMAL}
        return rel.Problem(margin, inputs, {("A", "S"): pearson})

    def margin(x):
        return 7.5 - x["A"] - x["S"]

    std = np.sqrt(0.02 * 26 - 0.1**2)
    limit = over_the_load(lambda a, z: a * z) / std
    rho = 0.3 / limit
    assert (RareLoad(0.02, 1.0).mean, RareLoad(0.02, 1.0).std) == pytest.approx((0.1, std), rel=1e-5)
    assert normal_matrix(problem(0.3))[0, 1] == pytest.approx(rho, rel=1e-5)
    pf = over_the_load(lambda a, z: Phi((a + rho * z - 7.5) / np.sqrt(1 - rho**2)))
    assert_agrees(rel.monte_carlo(problem(0.3), key=key(), n=10**6), pf)
    with pytest.raises(ValueError, match=r"out of reach.* 0\.3476"):
        problem(0.6)


@pytest.mark.parametrize("pearson", [0.1, 0.4, 0.55])
def test_two_events_have_the_tetrachoric_correlation(pearson):
    p, q = 0.02, 0.05

    def both(rho):
        given = lambda z: stats.norm.pdf(z) * Phi((rho * z - stats.norm.isf(q)) / np.sqrt(1 - rho**2))
        return integrate.quad(given, stats.norm.isf(p), 12)[0]

    exact = optimize.brentq(
        lambda r: (both(r) - p * q) / np.sqrt(p * (1 - p) * q * (1 - q)) - pearson, 0, 0.999
    )
    problem = rel.Problem(abs, {"a": RareLoad(p, 0.0), "b": RareLoad(q, 0.0)}, {("a", "b"): pearson})
    assert normal_matrix(problem)[0, 1] == pytest.approx(exact, abs=1e-4)


class Observed(rel.Distribution):
    values: np.ndarray
    scale: np.ndarray

    def quantile(self, p):
        return self.scale * jnp.interp(p, np.linspace(0, 1, len(self.values)), self.values)


def test_a_table_is_one_load_and_not_many():
    table = np.linspace(0.0, 1.0, 200)
    assert Observed(table, 1.0).batch_shape == () and Observed(table, np.ones(3)).batch_shape == (3,)
    assert Observed(table, 1.0).sample(key(), 4).shape == (4,)
    one = rel.Problem(rel.series(lambda x: 0.99 - x["S"]), {"S": Observed(table, 1.0)})
    result = rel.monte_carlo(one, key=key(), n=10**5, sensitivities=True)
    assert_agrees(result, 0.01)
    assert list(result.sensitivities["S"]) == ["scale"]
    several = rel.Problem(
        rel.series(lambda x: 0.9 - x["S"], over="S"), {"S": Observed(table, np.array([1, 1.2]))}
    )
    np.testing.assert_allclose(rel.form(several).components.pf, [0.1, 0.25], rtol=1e-5)


def test_fields_that_jax_cannot_trace_still_have_a_shape():
    class Named(rel.Distribution):
        logs: np.ndarray
        name: str

        def quantile(self, p):
            return np.exp(self.logs) * p

    assert Named(np.zeros(2), "wind").batch_shape == (2,)


def safe_before(x):
    return x["S0"] - x["R"]


def failed_after(x):
    return x["R"] - x["S1"]


def outcrossing(dt, *more):
    loads = {"S0": rel.Normal(mean=3.0, std=0.5), "S1": rel.Normal(mean=3 + 0.01 * dt, std=0.5)}
    system, rho = rel.parallel(safe_before, failed_after, *more), np.exp(-((dt / 10) ** 2))
    return rel.Problem(system, {"R": rel.Normal(mean=5.0, std=0.3)} | loads, {("S0", "S1"): rho})


def test_an_outcrossing_rate_is_rices_or_flagged():
    speed, drift = 0.5 * np.sqrt(2) / 10, 0.01
    rising = speed * stats.norm.pdf(drift / speed) + drift * Phi(drift / speed)
    rice = stats.norm.pdf(2, scale=np.hypot(0.3, 0.5)) * rising  # 6.39e-5
    for dt in (1e-2, 1e-4, 1e-5):
        assert rel.form(outcrossing(dt)).pf / dt == pytest.approx(rice, rel=2e-3)
    for dt in (1e-6, 1e-7):
        assert quietly(rel.form, outcrossing(dt)).status == rel.Status.ILL_CONDITIONED
    with_a_third = quietly(rel.form, outcrossing(1e-5, lambda x: x["R"] - 10))
    assert with_a_third.status == rel.Status.ILL_CONDITIONED


def test_samples_see_a_difference_next_to_a_correlation_of_one():
    problem = rel.Problem(
        lambda x: 2e-6 + x["a"] - x["b"], {"a": NORMAL, "b": NORMAL}, {("a", "b"): 1 - 5e-13}
    )
    assert_agrees(rel.monte_carlo(problem, key=jax.random.key(0), n=10**5), Phi(-2))
