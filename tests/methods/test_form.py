import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import jaxrel as rel
from benchmarks import burst
from jaxrel import Status
from tests.cases import Phi, plane, quietly, reference_problem, smooth

pytestmark = pytest.mark.usefixtures("quick_to_compile")
NORMAL = rel.Normal(mean=0.0, std=1.0)


@pytest.mark.parametrize(
    ("name", "beta"),
    [
        ("origin fails", -1.0),
        ("origin on surface", 0.0),
        ("everything fails", -5000.0),
        ("nan", 1.75),
        ("exponential", np.log(20)),
        ("RP75", np.sqrt(6)),
        ("plateau", 3.0),
        ("huge units", 3.0),
        ("tiny units", 3.0),
        ("saddle", np.sqrt(5)),
        ("hidden nearer", 3.0),
        ("RP110", 4.0),
        ("RP111", 5.0),
    ],
)
def test_traps_with_an_answer(name, beta):
    result = rel.form(plane(name))
    assert result.ok and result.beta == pytest.approx(beta, abs=1e-8)
    assert result.pf == pytest.approx(Phi(-beta), rel=1e-7)
    assert np.linalg.norm(np.asarray(result.alpha)) == pytest.approx(1.0)


@pytest.mark.parametrize(
    ("name", "settings", "status"),
    [
        ("exponential", {"max_steps": 2}, Status.STEP_LIMIT),
        ("nothing fails", {}, Status.NO_DESIGN_POINT),
        ("indicator", {}, Status.NO_DESIGN_POINT),
        ("touches zero", {}, Status.WRONG_DESIGN_POINT),
        ("all nan", {}, Status.NAN_IN_LIMIT_STATE),
    ],
)
def test_traps_without_one_warn_and_give_nan(name, settings, status):
    with pytest.warns(rel.ReliabilityWarning, match="FORM is not ok") as caught:
        result = rel.form(plane(name), **settings)
    assert caught[0].filename == __file__
    assert result.status == status and not result.ok
    assert np.isnan([result.pf, result.beta, result.design_point["x1"]]).all()
    assert status.message in str(result)


def test_bounded_inputs_that_cannot_fail():
    inputs = {"R": rel.Uniform(low=2.0, high=3.0), "S": rel.Uniform(low=0.0, high=1.0)}
    assert quietly(rel.form, rel.Problem(lambda x: x["R"] - x["S"], inputs)).status == Status.NO_DESIGN_POINT


def test_a_failing_origin_among_safe_samples_is_not_taken_for_certain_failure():
    assert quietly(rel.form, reference_problem("RP63")).status == Status.CURVATURE


def badly_scaled(x):
    return 3 + 0.1 * x["x1"] ** 2 - (x["E"] - 10 * x["unit"]) / x["unit"]


@pytest.mark.parametrize("unit", [3e6, 3e-9, 3e15])
def test_units_do_not_matter(unit):
    problem = rel.Problem(
        badly_scaled, {"x1": NORMAL, "E": rel.Normal(mean=10 * unit, std=unit), "unit": unit}
    )
    result = rel.sorm(problem)
    assert result.form.beta == pytest.approx(3.0, abs=1e-9)
    assert result.pf == result.breitung == pytest.approx(1.067188e-3, rel=1e-6)


@pytest.mark.parametrize("constant", [3, rel.Normal(mean=3.0, std=0.0)])
def test_a_constant_has_no_importance(constant):
    result = rel.form(rel.Problem(lambda x: x["c"] - x["x1"], {"c": constant, "x1": NORMAL}))
    assert result.beta == pytest.approx(3.0) and result.importance.get("c", 0) == 0
    assert result.design_point == pytest.approx({"c": 3.0, "x1": 3.0})


def test_the_far_tail():
    result = rel.form(rel.Problem(lambda x: 40 - x["X"], {"X": rel.Exponential(mean=1.0)}))
    assert result.pf == pytest.approx(np.exp(-40), rel=1e-8) and result.beta == pytest.approx(
        8.592676, abs=1e-6
    )


def test_burst_benchmark_against_a_general_optimiser():
    from benchmarks.peers import natives

    families = {
        "Normal": stats.norm,
        "Gumbel": stats.gumbel_r,
        "Weibull": lambda s, k: stats.weibull_min(k, scale=s),
    }
    marginals = {
        name: families[row[0]](*p) for (name, row), p in zip(burst.INPUTS.items(), natives(), strict=True)
    }

    def physical(u):
        return {name: m.ppf(Phi(z)) for (name, m), z in zip(marginals.items(), u, strict=True)} | {
            "year": 5.0
        }

    surface = {"type": "eq", "fun": lambda u: burst.margin(physical(u), np)}
    best = optimize.minimize(lambda u: u @ u, np.zeros(8), constraints=surface, method="SLSQP", tol=1e-11).x
    result = rel.form(burst.problem())
    assert result.beta == pytest.approx(np.linalg.norm(best), abs=1e-6) == pytest.approx(3.4951, abs=5e-5)
    np.testing.assert_allclose(np.asarray(result.alpha) * result.beta, best, atol=1e-4)
    assert result.design_point == pytest.approx(physical(best), rel=1e-4)
    assert "error" in str(result).splitlines()[3]


def linear(x):
    return x["c"] - x["a"] @ x["x"]


@given(st.lists(st.floats(0.1, 10), min_size=6, max_size=6), st.floats(-0.45, 0.9), st.floats(-20, 20))
def test_linear_limit_states_are_exact_and_importance_ignores_order(numbers, rho, beta):
    a, std = np.reshape(numbers, (2, 3))
    spread = np.sqrt((a * std) @ (rho + (1 - rho) * np.eye(3)) @ (a * std))
    inputs = {"x": rel.Normal(mean=np.zeros(3), std=std), "a": a, "c": beta * spread}
    result = rel.form(rel.Problem(linear, inputs, {("x", "x"): rho}))
    assert result.beta == pytest.approx(beta, abs=1e-7)
    np.testing.assert_allclose(result.importance["x"], (a * std) ** 2 / np.sum((a * std) ** 2), atol=1e-9)


def test_start_picks_a_design_point():
    for side in (-1, 1):
        result = rel.form(plane("RP75"), start={"x1": 2.0 * side, "x2": side})
        assert result.design_point["x1"] == pytest.approx(side * np.sqrt(3), abs=1e-5)
    with pytest.raises(ValueError, match="start names 'y'"):
        rel.form(plane("RP75"), start={"y": 1.0})


def lognormal_ratio(k, sigma):
    inputs = {"R": rel.LogNormal(mu=1.0, sigma=sigma), "S": rel.LogNormal(mu=0.0, sigma=0.3)}
    result = rel.form(rel.Problem(lambda x: x["R"] - k * x["S"], inputs))  # k is closed over
    return jnp.stack([result.beta, result.design_point["R"], result.importance["R"]])


def lognormal_ratio_exact(k, sigma):
    variance = sigma**2 + 0.09
    gap = 1 - jnp.log(k)
    return jnp.stack([gap / jnp.sqrt(variance), jnp.exp(1 - gap * sigma**2 / variance), sigma**2 / variance])


def test_implicit_first_and_second_derivatives():
    def derivatives(f):
        return jax.jit(lambda k, s: (jax.jacrev(f, (0, 1))(k, s), jax.hessian(lambda k: f(k, s)[0])(k)))(
            1.2, 0.2
        )

    for found, exact in zip(
        *(jax.tree.leaves(derivatives(f)) for f in (lognormal_ratio, lognormal_ratio_exact)), strict=True
    ):
        np.testing.assert_allclose(found, exact, atol=1e-5)


def test_a_large_batch_with_bad_members():
    def solve(std):
        problem = rel.Problem(
            lambda x: 6 - x["x"] * x["y"], {"x": rel.Normal(mean=0.0, std=std), "y": NORMAL}
        )
        return rel.form(problem)

    std = np.linspace(0.5, 2, 1101)
    std[[3, 700]] = -1.0, np.nan
    batch = jax.jit(jax.vmap(solve))(std)
    good = std > 0
    np.testing.assert_array_equal(batch.ok, good)
    np.testing.assert_allclose(batch.beta[good], np.sqrt(12 / std[good]), atol=1e-8)
    assert batch.status[3] == Status.INVALID_INPUT and np.isnan(batch.pf[~good]).all()
    assert "1099 of 1101: ok" in str(batch)


def test_a_failed_search_has_no_gradient():
    assert np.isnan(jax.jit(jax.grad(lambda b: rel.form(smooth(b), max_steps=1, tolerance=1e-12).beta))(3.0))


def test_each_component_of_a_vector_is_solved():
    result = rel.form(rel.Problem(lambda x: x["t"] - x["x"], {"x": NORMAL, "t": np.arange(6).reshape(2, 3)}))
    np.testing.assert_allclose(result.beta, np.arange(6).reshape(2, 3), atol=1e-9)


def test_a_limit_state_with_a_while_loop():
    def g(x):
        root = jax.lax.while_loop(
            lambda r: jnp.abs(r * r - x["a"]) > 1e-13, lambda r: (r + x["a"] / r) / 2, 5.0
        )
        return 2 - root

    assert rel.form(rel.Problem(g, {"a": rel.LogNormal(mu=0.0, sigma=0.5)})).beta == pytest.approx(
        np.log(4) / 0.5
    )


@pytest.mark.parametrize(
    ("name", "beta", "kappa"), [("smooth", 3.6, 0.2), ("concave", 4.0, -0.16), ("RP22", 2.5, 0.4)]
)
def test_sorm_formulas_on_parabolas(name, beta, kappa):
    result = rel.sorm(plane(name))
    np.testing.assert_allclose(result.curvatures, [kappa], rtol=1e-5)
    first, psi = (1 + beta * kappa) ** -0.5, beta * Phi(-beta) - stats.norm.pdf(beta)
    tvedt = Phi(-beta) * first + psi * (first - (1 + (beta + 1) * kappa) ** -0.5)
    tvedt += (beta + 1) * psi * (first - ((1 + (beta + 1j) * kappa) ** -0.5).real)
    hohenbichler = Phi(-beta) / np.sqrt(1 + kappa * stats.norm.pdf(beta) / Phi(-beta))
    found = [result.breitung, result.hohenbichler, result.tvedt]
    np.testing.assert_allclose(found, [Phi(-beta) * first, hohenbichler, tvedt], rtol=1e-5)
    for formula, pf in [("hohenbichler", hohenbichler), ("tvedt", tvedt)]:
        chosen = rel.sorm(plane(name), formula=formula)
        np.testing.assert_allclose([chosen.pf, Phi(-chosen.beta)], pf, rtol=1e-5)


def test_sorm_traps():
    assert rel.sorm(plane("origin fails")).pf == pytest.approx(Phi(1))
    assert rel.sorm(plane("everything fails")).pf == 1
    assert quietly(rel.sorm, plane("exponential"), max_steps=2).status == Status.STEP_LIMIT
    for name in ("RP75", "four-branch-7", "two sides"):
        assert quietly(rel.sorm, plane(name)).status == Status.SEVERAL_REGIONS
    sphere = rel.Problem(lambda x: 16 - x["x"] @ x["x"], {"x": rel.Normal(mean=np.zeros(3), std=1.0)})
    assert quietly(rel.sorm, sphere).status == Status.CURVATURE


def test_sorm_under_vmap_and_grad():
    def exact(beta):
        return jax.scipy.special.ndtr(-beta) / jnp.sqrt(1 + 0.2 * beta)

    betas = jnp.array([2.0, 4.0])
    found = jax.jit(jax.vmap(jax.value_and_grad(lambda beta: rel.sorm(smooth(beta)).pf)))(betas)
    np.testing.assert_allclose(found, jax.vmap(jax.value_and_grad(exact))(betas), rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "betas"),
    [
        ("RP75", [np.sqrt(6)] * 2),
        ("RP110", [4, 5]),
        ("RP111", [5] * 4),
        ("four-branch-7", [3, 3, 3.5, 3.5]),
        ("origin fails", [-1]),
    ],
)
def test_all_design_points_are_found(name, betas):
    result = rel.design_points(plane(name))
    assert result.count == len(betas)
    np.testing.assert_allclose(result.points.beta, betas, atol=1e-7)


@pytest.mark.parametrize("name", ["nothing fails", "touches zero", "RP25"])
def test_no_design_point_is_invented(name):
    result = quietly(rel.design_points, plane(name))
    assert not result.ok and np.isnan(result.pf)
