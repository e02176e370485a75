import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from benchmarks import burst
from jaxrel import Status
from jaxrel.numerics import driver
from tests.cases import Phi, assert_agrees, key, over_keys, plane, quietly, smooth


def test_burst_benchmark():
    assert_agrees(rel.monte_carlo(burst.problem(), key=key(), n=10**7), 3.0e-4, pf_cov=0.01)


def test_the_interval_is_the_exact_binomial_one():
    result = rel.monte_carlo(plane("linear"), key=key(), n=20_000)
    exact = stats.binomtest(int(result.n_failures), 20_000).proportion_ci()
    np.testing.assert_allclose(result.interval, exact, rtol=1e-7)
    assert result.n_evals == 20_000 and result.pf == result.n_failures / 20_000


def test_no_failure_seen():
    with pytest.warns(rel.ReliabilityWarning, match="no sample failed"):
        result = rel.monte_carlo(plane("six sigma"), key=key(), n=10_000)
    assert result.status == Status.NO_FAILURES and result.beta == np.inf
    assert result.interval == pytest.approx((0, 3e-4), rel=0.01)


def test_nan_samples_are_counted_and_never_safe():
    result = quietly(rel.monte_carlo, plane("nan"), key=key(), n=100_000)
    assert result.status == Status.NAN_IN_LIMIT_STATE and np.isnan(result.pf)
    assert abs(result.n_nan - 1e5 * Phi(-2)) < 4 * np.sqrt(1e5 * Phi(-2))
    assert result.interval[0] < Phi(-1.75) - Phi(-2) + 2e-3 and result.interval[1] > Phi(-1.75) - 2e-3
    assert f"{result.n_nan:,}" in str(result)


def test_target_cov_and_a_spent_budget():
    result = rel.monte_carlo(plane("linear"), key=key(), target_cov=0.02)
    assert_agrees(result, Phi(-3))
    assert result.cov <= 0.02 and result.n_evals < 2 / (Phi(-3) * 0.02**2)
    short = quietly(rel.monte_carlo, plane("linear"), key=key(), n=100_000, target_cov=0.02)
    assert short.status == Status.BUDGET_SPENT and short.n_evals == 100_000


@pytest.mark.parametrize("settings", [{"n": 100_003}, {"target_cov": 0.03}])
def test_chunks_threads_and_tracing_do_not_change_the_samples(settings):
    def run(k, **more):
        result = rel.monte_carlo(smooth(2.0), key=k, **settings, **more)
        return result.n_failures, result.n_evals

    plain = [run(key(seed)) for seed in (0, 1)]
    assert plain[0] != plain[1]
    assert run(key(0), chunk=1000) == plain[0]
    np.testing.assert_array_equal(jax.jit(jax.vmap(run))(jax.vmap(key)(jnp.arange(2))), np.transpose(plain))


def test_vector_valued_g_shares_its_samples():
    levels = np.array([[-1.0, 1.0, 1.001], [2.0, 3.0, 9.0]])
    problem = rel.Problem(
        lambda x: x["c"] - x["x"].sum(), {"x": rel.Normal(mean=np.zeros(5), std=0.2**0.5), "c": levels}
    )
    result = quietly(rel.monte_carlo, problem, key=key(), n=200_000)
    np.testing.assert_array_equal(result.ok, levels < 9)
    assert np.all(np.abs(result.pf - Phi(-levels)) <= 4 * np.sqrt(Phi(-levels) / 2e5))
    assert 0 <= result.n_failures[0, 1] - result.n_failures[0, 2] < 100


def test_many_separate_inputs_keep_their_own_parameters():
    inputs = {f"x{i}": rel.Normal(mean=float(i), std=1.0 + i % 3) for i in range(40)} | {"c": 4.0}
    problem = rel.Problem(lambda x: x["c"] + x["x38"] - x["x39"] - x["x0"], inputs)
    assert_agrees(rel.monte_carlo(problem, key=key(), n=100_000), Phi(-3 / np.sqrt(11)))


class _Indices(driver.Sampler):
    checkpoint_name = "Indices"

    def host_chunk(self, n):
        return None

    def sums(self, index, live):
        return live.sum(), jnp.sum(live & (index >= 2**32))

    def cov(self, sums, n):
        return jnp.float64(0)

    def signature(self):
        return jnp.zeros(1)


def test_the_driver_counts_exactly_past_two_to_the_32():
    n = 2**32 + 12_345
    assert driver.run(_Indices(), driver.Budget(n)) == ((n, 12_345), n)


def test_samples_past_two_to_the_32_are_new_ones():
    from jaxrel.model.space import Space
    from jaxrel.numerics.random import Stream

    draw = jax.jit(lambda p, i: Space.of(p).draw(Stream.from_key(key()), i)["x1"])
    early, late = (draw(smooth(), start + np.arange(10_000)) for start in (0, 2**32))
    assert abs(np.corrcoef(early, late)[0, 1]) < 0.04


def test_progress(capsys):
    seen = []
    rel.monte_carlo(
        plane("linear"), key=key(), n=10**6, progress=lambda done, total: seen.append((done, total))
    )
    assert len(seen) > 2 and seen == sorted(seen) and seen[-1] == (10**6, 10**6)
    rel.monte_carlo(plane("linear"), key=key(), n=10**5, progress=True)
    assert "100,000 of 100,000" in capsys.readouterr().err


@pytest.mark.parametrize("points", ["sobol", "latin"])
def test_stratified_points_are_unbiased_tighter_and_honest(points):
    truth, n = Phi(1), 8192
    found = over_keys(
        lambda p, key: rel.monte_carlo(p, key=key, n=n, points=points), plane("origin fails"), 100
    )
    assert abs(found.pf.mean() - truth) < 4 * found.pf.std() / 10
    assert found.pf.std() < 0.25 * np.sqrt(truth * (1 - truth) / n)
    assert np.mean((found.interval[0] <= truth) & (truth <= found.interval[1])) >= 0.88


def test_a_gradient_through_a_count_is_refused():
    with pytest.raises(ValueError, match="has no gradient"):
        jax.grad(lambda beta: rel.monte_carlo(smooth(beta), key=key(), n=100).pf)(1.0)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"n": 0}, "n must be at least 1"),
        ({"n": 10.5}, "n must be a whole number"),
        ({}, "Give n, or target_cov"),
        ({"target_cov": -1}, "target_cov must be"),
        ({"n": 10, "key": 0}, "key must be one JAX key"),
        ({"n": 100, "points": "halton"}, "points must be one of"),
        ({"target_cov": 0.1, "points": "latin"}, "need a fixed n"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        rel.monte_carlo(plane("linear"), **({"key": key()} | settings))
