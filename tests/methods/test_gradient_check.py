"""Limit states whose autodiff gradient is false, or exists in one mode only."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.ode import odeint
from scipy import stats

import jaxrel as rel
from jaxrel import Status
from jaxrel.model.space import Space
from jaxrel.numerics.programs import has_stairs
from tests.cases import Phi, assert_agrees, key, quietly
from tests.model.test_distributions import PAIRS

pytestmark = pytest.mark.usefixtures("quick_to_compile")
NORMAL = rel.Normal(mean=0.0, std=1.0)


def by_halving(target):
    def halve(_, ends):
        middle = ends.mean()
        return jnp.where(middle < target, ends.at[0].set(middle), ends.at[1].set(middle))

    return lax.fori_loop(0, 50, halve, jnp.array([-50.0, 50.0])).mean()


TABLE = np.arange(-20.0, 21.0)
# Each is about b, so that 4 - a - f(b) has an index near 2.83, where autodiff would find 4 or 3.8.
FALSE = {
    "bisection": by_halving,
    "stopped": lax.stop_gradient,
    "partly stopped": lambda b: 0.3 * b + 0.7 * lax.stop_gradient(b),
    "fine rounding": lambda b: jnp.round(b, 3),
    "coarse rounding": lambda b: jnp.round(b),
    "table": lambda b: jnp.asarray(TABLE)[jnp.searchsorted(TABLE, b, method="compare_all")],
    "partly a table": lambda b: 0.3 * b + 0.7 * jnp.round(b),
    "a rare load": lambda b: jnp.where(b > 2, 3.0, 0.0),
    "a common load": lambda b: jnp.where(b > -0.3, 0.0, -3.0),
}
# These leave the index at 4.
TRUE = {
    "no effect": lambda b: 0.0,
    "a zero factor": lambda b: 0 * b,
    "a far hinge": lambda b: jnp.maximum(b - 3, 0.0),
    "a far stair": lambda b: jnp.where(b > 3, 0.2, 0.0),
    "a bowl": lambda b: -(b**2),
}
BRANCHES = [lambda b, f=f: f(b) + 0.0 * b for f in (FALSE | TRUE).values()]


def switched(x):
    return x["c"] - x["a"] - lax.switch(x["case"].astype(int), BRANCHES, x["b"])


def problem(name, c=4.0, g=switched, **settings):
    inputs = {"b": NORMAL, "a": NORMAL, "case": list(FALSE | TRUE).index(name), "c": c}
    return rel.Problem(g, inputs, **settings)


@pytest.mark.parametrize("rho", [None, 0.4])
def test_form_flags_a_false_gradient_and_no_true_one(rho):
    settings = {} if rho is None else {"correlation": {("a", "b"): rho}}
    for name in FALSE:
        result = quietly(rel.form, problem(name, **settings))
        if rho and name == "a common load":  # at the design point b is 1.6, too far from the stair to matter
            assert result.beta == pytest.approx(4.0)
        elif result.ok:  # the restart may end at the right point: b on its upper stair, and a = 1
            assert name == "a rare load" and result.beta < 2.5
        else:
            assert result.status == Status.FALSE_GRADIENT and np.isnan(result.beta), name
    for name in list(TRUE)[:2] if rho else TRUE:
        result = rel.form(problem(name, **settings))
        assert result.beta == pytest.approx(4.0) and result.importance["b"] < 1e-9, name


@pytest.mark.parametrize("power", [1.5, 3.0])
def test_a_true_gradient_may_vanish_on_the_surface(power):
    def g(x):
        plain = 3 - x["a"] - x["b"] - x["hidden"] * lax.stop_gradient(x["b"])
        return jnp.sign(plain) * jnp.abs(plain) ** power

    inputs = {"a": NORMAL, "b": NORMAL, "hidden": 0.0}
    assert rel.form(rel.Problem(g, inputs)).beta == pytest.approx(3 / np.sqrt(2), abs=1e-4)
    assert not quietly(rel.form, rel.Problem(g, inputs | {"hidden": 0.5})).ok


def test_a_large_batch_is_checked_too():
    cases = np.resize(np.arange(len(FALSE | TRUE)), 512)
    ok = jax.jit(jax.vmap(lambda case: rel.form(problem("table").with_inputs({"case": case})).ok))(cases)
    np.testing.assert_array_equal(ok, cases >= len(FALSE))


def halved(x):
    return x["c"] - x["a"] - by_halving(x["b"])


def test_what_builds_on_form_is_flagged():
    def made(c):
        return problem("bisection", c, halved)

    system = made(4.0).with_limit_state(rel.series(halved, lambda x: 5 - x["a"]))
    results = [quietly(method, made(4.0)) for method in (rel.sorm, rel.design_points)]
    results += [quietly(rel.form, system), quietly(rel.inverse_form, made, 1.0, 8.0, target_beta=3.0)]
    assert all(result.status == Status.FALSE_GRADIENT for result in results)
    assert np.isnan(jax.jit(jax.grad(lambda c: rel.form(made(c)).beta))(4.0))


@pytest.mark.parametrize(("sampler", "n"), [(rel.importance_sampling, 4000), (rel.line_sampling, 400)])
def test_samplers_find_their_centre_by_values(sampler, n):
    rounded = np.sum((Phi(TABLE + 0.5) - Phi(TABLE - 0.5)) * Phi(TABLE - 7))
    for name, pf in [("bisection", Phi(-7 / np.sqrt(2))), ("coarse rounding", rounded)]:
        result = sampler(problem(name, 7.0), key=key(), n=n)
        assert_agrees(result, pf)
        assert result.cov < 0.1


class Poisson(rel.Distribution):
    rate: float

    def quantile(self, p):
        return (
            jnp.sum(
                jnp.asarray(p)[..., None] > jax.scipy.stats.poisson.cdf(np.arange(25), self.rate), axis=-1
            )
            * 1.0
        )


def test_a_discrete_input_is_flagged():
    inputs = {"R": rel.Normal(mean=20.0, std=1.5), "S": rel.Normal(mean=10.0, std=1.5), "N": Poisson(1.0)}
    result = quietly(rel.form, rel.Problem(lambda x: x["R"] - x["S"] - x["N"], inputs))
    assert result.status == Status.FALSE_GRADIENT and "discrete input" in str(result.status)


def test_smooth_programs_are_not_taken_for_staircases():
    """That would cost every solve a probe of each input."""

    def g(x):
        total = sum(value.sum() for value in x.values())
        return jnp.where(total > 1, jnp.abs(total), jnp.interp(total, TABLE, TABLE**2))

    def stairs(problem):
        size = jax.eval_shape(lambda: jnp.zeros(Space.of(problem).size)).size
        return has_stairs(jax.make_jaxpr(lambda u: Space.of(problem).margin(u))(np.zeros(size)).jaxpr)

    assert not stairs(rel.Problem(g, {name: pair[0] for name, pair in PAIRS.items()}))
    assert stairs(rel.Problem(lambda x: g(x) + jnp.floor(x["a"]), {"a": NORMAL}))


def newton_root(s):
    return lax.while_loop(lambda y: jnp.abs(y * y - s) > 1e-13 * s, lambda y: 0.5 * (y + s / y), s)


def grown_root(s):
    return odeint(lambda y, t, rate: rate * y, 1.0, np.array([0.0, 0.5]), jnp.log(s), mxstep=500)[-1]


@pytest.mark.parametrize("root", [newton_root, grown_root])
def test_inner_solvers_have_every_derivative(root):
    def g(x):
        return x["c"] - root(x["S"])

    def beta(mu, c):
        return rel.form(rel.Problem(g, {"S": rel.LogNormal(mu=mu, sigma=0.4), "c": c})).beta

    assert jax.jit(jax.grad(beta, (0, 1)))(0.0, 2.0) == pytest.approx((-2.5, 2.5), rel=1e-5)
    curved = rel.Problem(
        lambda x: 3 + 0.1 * x["b"] ** 2 - 2 * jnp.log(root(x["S"])),
        {"S": rel.LogNormal(mu=0, sigma=1), "b": NORMAL},
    )
    assert rel.sorm(curved).pf == pytest.approx(Phi(-3) / np.sqrt(1.6), rel=1e-4)


def test_a_limit_state_without_any_derivative_is_explained():
    def g(x):
        return 3 - jax.pure_callback(np.sin, x["a"], x["a"], vmap_method="expand_dims")

    with pytest.raises(ValueError, match="black_box"):
        rel.form(rel.Problem(g, {"a": NORMAL}))


def test_sorm_on_a_solver_that_returns_few_digits():
    """The capacity is rounded to 6, 7 or 8 digits. Breitung's formula gives Phi(-beta) / sqrt(1 + 0.2 beta)."""

    def solver(x):
        return float(f"{20 + x['beta'] + 0.1 * x['b'] ** 2 - x['a']:.{int(x['digits']) - 1}e}") - 20

    noisy = rel.Problem(rel.black_box(solver), {"a": NORMAL, "b": NORMAL, "beta": 3.0, "digits": 6})
    for digits in (6, 7, 8):
        for beta in stats.uniform(2.5, 1.5).rvs(5, random_state=digits):
            result = quietly(rel.sorm, noisy.with_inputs({"beta": beta, "digits": digits}), tolerance=0.02)
            assert result.ok or digits == 6
            assert not result.ok or result.pf == pytest.approx(Phi(-beta) / np.sqrt(1 + 0.2 * beta), rel=0.03)


@pytest.mark.parametrize("f", [by_halving, jnp.round, lambda size: 0.2 * size + 0.8 * by_halving(size)])
def test_a_false_slope_in_a_design_variable_is_flagged(f):
    """The second variable buys the index more cheaply than the first, which autodiff does not see."""

    def g(x):
        return x["size"][0] + f(x["size"][1]) - x["a"]

    def made(size):
        return rel.Problem(g, {"a": NORMAL, "size": size})

    bounds = np.zeros(2), np.full(2, 5.0)
    result = quietly(
        rel.reliability_design, lambda size: 2 * size[0] + size[1], made, *bounds, target_beta=3.0
    )
    assert not result.ok
