import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtr

import jaxrel as rel
from tests.cases import key, over_keys

pytestmark = pytest.mark.usefixtures("quick_to_compile", "every_call_is_a_first")
RUNS = {
    "monte_carlo": lambda p, key: rel.monte_carlo(p, key=key, n=20_000, sensitivities=True),
    "importance_sampling": lambda p, key: rel.importance_sampling(p, key=key, n=2000, sensitivities=True),
    "subset_simulation": lambda p, key: rel.subset_simulation(p, key=key, n=2000, sensitivities=True),
}
GIVEN = {"R": {"mean": 3.0, "cov": 0.2}, "S": {"mean": 1.0, "std": 0.4}, "U": {"low": 0.8, "high": 1.3}}
RHO = 0.3


def margin(x):
    return x["R"] - x["S"] * x["U"]


def exact_pf(given):
    """Two lognormals with a Pearson correlation, and a uniform factor by quadrature."""
    r, s, u = given.values()
    covs = jnp.array([r["cov"], s["std"] / s["mean"]])
    variances = jnp.log1p(covs**2)
    gap = jnp.log(r["mean"] / s["mean"]) - 0.5 * (variances[0] - variances[1])
    spread = jnp.sqrt(variances.sum() - 2 * jnp.log1p(RHO * covs.prod()))
    nodes, weights = np.polynomial.legendre.leggauss(20)
    return ndtr((jnp.log(u["low"] + (u["high"] - u["low"]) * (nodes + 1) / 2) - gap) / spread) @ weights / 2


@pytest.mark.parametrize("method", RUNS)
def test_values_and_standard_errors_for_correlated_and_bounded_inputs(method):
    inputs = {
        "R": rel.LogNormal(**GIVEN["R"]),
        "S": rel.LogNormal(**GIVEN["S"]),
        "U": rel.Uniform(**GIVEN["U"]),
    }
    found = over_keys(RUNS[method], rel.Problem(margin, inputs, {("R", "S"): RHO}), 100)
    for name, slopes in jax.jit(jax.grad(exact_pf))(GIVEN).items():
        for parameter, slope in slopes.items():
            estimate = found.sensitivities[name][parameter]
            scatter = estimate.value.std(ddof=1)
            assert abs(estimate.value.mean() - slope) < 4 * scatter / 10, (name, parameter)
            assert 0.7 < np.sqrt(np.mean(estimate.error**2)) / scatter < 1.4, (name, parameter)
            np.testing.assert_allclose(
                estimate.elasticity, estimate.value * GIVEN[name][parameter] / found.pf
            )


def test_arrays_shared_parameters_and_those_without_an_estimate():
    a = np.array([1.0, 2.0, 2.0]) / 3
    inputs = {
        "x": rel.Normal(mean=np.zeros(3), std=1.0),
        "w": rel.Weibull(shape=0.8, scale=1.0, loc=0.0),
        "c": rel.Normal(mean=2.0, std=0.0),
    }
    problem = rel.Problem(lambda x: x["c"] - a @ x["x"], inputs)
    result = rel.monte_carlo(problem, key=key(), n=200_000, sensitivities=True)
    assert result.pf == rel.monte_carlo(problem, key=key(), n=200_000).pf and result.n_evals == 200_000
    density = np.exp(-2) / np.sqrt(2 * np.pi)
    table = result.sensitivities
    for found, exact in [
        (table["x"]["mean"], density * a),
        (table["x"]["std"], 2 * density),
        (table["w"]["shape"], 0),
    ]:
        assert np.all(np.abs(found.value - exact) < 4 * found.error)
    assert np.isnan(table["w"]["loc"].value) and np.isnan(table["c"]["mean"].value)


def test_a_moving_jump_of_a_users_density_gives_no_number():
    class Histogram(rel.Distribution):
        middle: float
        shift: float

        def quantile(self, p):
            x = jnp.where(p < 0.5, 2 * p * self.middle, self.middle + (2 * p - 1) * (3 - self.middle))
            return x + self.shift

    class Logistic(rel.Distribution):
        loc: float

        def quantile(self, p):
            return self.loc + jnp.log(p / (1 - p))

    problem = rel.Problem(lambda x: x["smooth"], {"bars": Histogram(2.0, 0.0), "smooth": Logistic(0.0)})
    table = rel.monte_carlo(problem, key=key(), n=10_000, sensitivities=True).sensitivities
    assert np.isnan(table["bars"]["middle"].value) and np.isnan(table["bars"]["shift"].value)
    assert abs(table["smooth"]["loc"].value + 0.25) < 4 * table["smooth"]["loc"].error
