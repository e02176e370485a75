import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrel as rel
from tests.cases import SAMPLERS, Phi, assert_agrees, key, parabola, quietly

pytestmark = pytest.mark.usefixtures("quick_to_compile")

# One input of tiny scale about zero and one of huge scale, which no single step size would serve.
INPUTS = {"a": rel.Normal(mean=0.0, std=1e-9), "b": rel.Normal(mean=3e7, std=3e6), "beta": 3.0}


class Solver:
    calls = 0

    def __call__(self, x):
        assert not np.isnan(x["a"] + x["b"])
        self.calls += 1
        return x["beta"] + 0.1 * math.pow(x["a"] * 1e9, 2) - float(x["b"] - 3e7) / 3e6


SOLVER = Solver()
PROBLEM = rel.Problem(rel.black_box(SOLVER), INPUTS)


def test_one_point_can_be_evaluated_in_compiled_code():
    assert jax.jit(rel.black_box(SOLVER))({"a": 2e-9, "b": 3.3e7, "beta": 3.0}) == pytest.approx(2.4)


def test_finite_differences_serve_form_sorm_and_grad():
    assert rel.form(PROBLEM).beta == pytest.approx(3.0, abs=1e-7)
    assert rel.sorm(PROBLEM).pf == pytest.approx(Phi(-3) / np.sqrt(1.6), rel=1e-5)
    assert jax.jit(jax.grad(lambda b: rel.form(PROBLEM.with_inputs({"beta": b})).beta))(3.0) == pytest.approx(
        1.0
    )


METHODS = {name: run for name, run in SAMPLERS.items() if "monte_carlo" not in name} | {
    "monte_carlo": lambda p, key: rel.monte_carlo(p, key=key, n=10_000),
    "sensitivities": lambda p, key: rel.importance_sampling(p, key=key, n=500, sensitivities=True),
    "form": lambda p, key: rel.form(p),
    "sorm": lambda p, key: rel.sorm(p),
    "design_points": lambda p, key: rel.design_points(p),
}


@pytest.mark.parametrize("name", METHODS)
def test_n_evals_is_the_true_count_of_plain_python_calls(name):
    before = SOLVER.calls
    result = METHODS[name](PROBLEM, key())
    assert result.ok and result.n_evals == SOLVER.calls - before
    if isinstance(result, rel.SamplingResult):
        assert_agrees(result, parabola(3, 0.2))


def test_the_count_holds_inside_a_jax_function_and_after_many_calls():
    problem = PROBLEM.with_limit_state(lambda x: jnp.minimum(PROBLEM.g(x), 9.0))
    for _ in range(150):
        before = SOLVER.calls
        assert rel.form(problem).n_evals == SOLVER.calls - before


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyError, KeyboardInterrupt])
@pytest.mark.parametrize("name", ["form", "monte_carlo", "subset_simulation", "estimate"])
def test_an_exception_arrives_as_itself(name, error):
    def broken(x):
        raise error("from the solver")

    with pytest.raises(error, match="from the solver"):
        METHODS[name](rel.Problem(rel.black_box(broken), INPUTS), key())
    assert isinstance(INPUTS["a"].cdf(0.0), jax.Array)


def test_a_vectorised_function_gets_whole_batches():
    sizes = []

    def g(x):
        sizes.append(len(x["x"]))
        return np.sqrt(x["x"].sum(axis=1) + x["c"])[:, None] - np.array([1.0, 2.0])

    inputs = {"x": rel.Normal(mean=np.zeros(4), std=0.5), "c": 6.0}
    problem = rel.Problem(rel.black_box(g, vectorized=True, output_shape=(2,)), inputs)
    result = quietly(rel.monte_carlo, problem, key=key(), n=100_000)
    assert sum(sizes) == 100_000 and len(sizes) < 30
    assert abs(result.pf[1] / Phi(-2) - 1) < 4 * result.cov[1]
    broken = quietly(rel.monte_carlo, problem.with_inputs({"c": 2.0}), key=key(), n=1000)
    assert np.all(broken.status == rel.Status.NAN_IN_LIMIT_STATE)


def test_the_step_shrinks_near_a_bound():
    inputs = {"R": rel.LogNormal(mu=0.0, sigma=1.0), "S": rel.LogNormal(mu=-5.0, sigma=0.3)}
    result = rel.form(rel.Problem(rel.black_box(lambda x: np.log(x["R"] / x["S"])), inputs))
    assert result.beta == pytest.approx(5 / np.sqrt(1.09), abs=1e-5)


def as_tasks(solver):
    """What is built on the estimators, with the solver in it."""
    g = rel.black_box(solver)
    modes = {"solver": lambda x: g(x) - 0.2 * x["t"], "other": lambda x: 4 - 1e9 * x["a"] - 0.1 * x["t"]}
    system = rel.Problem(rel.series(modes), INPUTS | {"t": 0.0})
    sized = lambda size: rel.Problem(g, INPUTS | {"beta": size})
    return {
        "series": lambda: rel.form(system),
        "competing modes": lambda: rel.competing_modes(system, times=range(3)),
        "sampled modes": lambda: rel.competing_modes(system, range(3), method="importance", key=key(), n=500),
        "inverse": lambda: rel.inverse_form(sized, 1.0, 5.0, target_beta=3.5),
        "design": lambda: rel.reliability_design(
            jnp.sum, lambda x: sized(x[0]), [1.0], [5.0], target_beta=3.5
        ),
    }


@pytest.mark.parametrize("name", as_tasks(SOLVER))
def test_systems_and_designs_count_the_calls_and_pass_on_exceptions(name):
    before = SOLVER.calls
    result = as_tasks(SOLVER)[name]()
    assert np.all(result.ok) and result.n_evals == SOLVER.calls - before

    def broken(x):
        raise ZeroDivisionError("from the solver")

    with pytest.raises(ZeroDivisionError, match="from the solver"):
        as_tasks(broken)[name]()
