"""`precision="single"`: its answers, its check in float64, and the options that go with it."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxrel as rel
from jaxrel.methods._sampling.witnesses import Witnesses
from jaxrel.model import single
from jaxrel.model.result import ByName
from jaxrel.model.space import Space
from jaxrel.numerics import driver
from jaxrel.numerics.host import per_sample
from jaxrel.numerics.host.context import hosting
from jaxrel.numerics.single_random import Tails
from tests.cases import Phi, assert_agrees, key, parabola, quietly, smooth
from tests.model.test_distributions import PAIRS, through_tails

pytestmark = pytest.mark.usefixtures("quick_to_compile", "every_call_is_a_first")

NORMAL = rel.Normal(mean=0.0, std=1.0)
EPS = float(np.finfo(np.float32).eps)


def monte_carlo(problem, n=100_000, **options):
    return quietly(rel.monte_carlo, problem, **{"key": key(), "n": n, "precision": "single"} | options)


def importance_sampling(problem, n=10_000, **options):
    return quietly(
        rel.importance_sampling, problem, **{"key": key(), "n": n, "precision": "single"} | options
    )


def in_the_plane(g, **fixed):
    return rel.Problem(g, {"a": NORMAL, "b": NORMAL, **fixed})


def beyond(x):
    return x["side"] * (x["limit"] - x["x"])


def itself(x):
    return x["x"]


@pytest.mark.parametrize("name", PAIRS)
def test_both_tails_of_every_family_match_scipy_to_beta_6(name):
    """From a normal, as with correlation and importance sampling, and from a uniform where Monte Carlo uses one."""
    distribution, reference = PAIRS[name]
    u = np.linspace(-6, 6, 49, dtype=np.float32)
    exact = u.astype(float)
    expected, moved = through_tails(reference, exact), through_tails(reference, exact + 1e-5)
    allowed = np.abs(moved - expected) + 4 * EPS * np.abs(
        expected
    )  # 1e-5 in beta, and the spacing of float32
    sources = [single.Sources(ByName(x=u), {})]
    if not distribution._prefers_normal:
        sources.append(single.Sources(ByName(), {"x": Tails(*np.float32([Phi(exact), Phi(-exact)]))}))
    with hosting():
        space = Space.of(rel.Problem(itself, {"x": distribution})).for_single()
        found = [per_sample(single.margin_in_single, space, source) for source in sources]
    for values in found:
        assert values.dtype == np.float32 and np.all(np.abs(values - expected) <= allowed)


@pytest.mark.parametrize("side", [-1.0, 1.0])
def test_importance_sampling_at_beta_6_with_correlation(side):
    distribution, reference = PAIRS["weibull"]
    inputs = {
        "y": NORMAL,
        "x": distribution,
        "side": side,
        "limit": float(through_tails(reference, 6 * side)),
    }
    assert_agrees(importance_sampling(rel.Problem(beyond, inputs, {("x", "y"): 0.6}), 50_000), Phi(-6))


def test_a_tail_that_float32_cannot_tell_from_its_bound_is_not_ok():
    problem = rel.Problem(beyond, {"x": rel.Uniform(low=0.0, high=1.0), "side": 1.0, "limit": Phi(6)})
    assert importance_sampling(problem).status == rel.Status.NEEDS_DOUBLE_PRECISION


def test_arrays_scalars_and_correlations_in_a_vector_of_margins():
    def g(x):
        first = 6 - x["e"].sum() - x["f"] - x["h"]
        return jnp.stack([first, 4 - x["n"].sum(), 3 - x["a"] - x["b"], 9 - x["g"].sum()])

    unit = rel.Exponential(mean=1.0)
    inputs = {"e": rel.Exponential(mean=np.ones(3)), "f": unit, "a": NORMAL, "h": unit, "b": NORMAL}
    inputs |= {
        "n": rel.Normal(mean=np.zeros((3, 3)), std=1.0),
        "g": rel.Gamma(shape=np.full(2, 2.5), scale=1.0),
    }
    result = monte_carlo(rel.Problem(g, inputs, {("a", "b"): 0.5}))
    expected = np.array([stats.gamma(5).sf(6), Phi(-4 / 3), Phi(-3 / np.sqrt(3)), stats.gamma(5).sf(9)])
    assert result.ok.all() and np.all(np.abs(result.pf / expected - 1) < 4 * result.cov)


def test_a_system_is_sampled_at_all_its_design_points():
    system = in_the_plane(rel.series([lambda x: 4 - x["a"], lambda x: 4.1 - x["b"] - 0.05 * x["a"] ** 2]))
    pf = stats.norm.expect(lambda a: Phi(0.05 * a * a - 4.1), ub=4) + Phi(-4)
    assert_agrees(importance_sampling(system), pf)


def test_centres_and_densities_of_the_users_own():
    problem, pf = smooth(7.0), parabola(7.0, 0.2)
    assert_agrees(importance_sampling(problem, at=[{"x1": 7.0}, {"x1": 6.5}], weights=[3, 1]), pf)
    # These weights are summed without a rough pf, and their fourth powers are below the range of float32.
    assert_agrees(importance_sampling(problem, density={"x1": rel.Normal(mean=7.0, std=1.0)}), pf)


def _absorbed(x):
    large = 1e10 * (1 + x["b"] ** 2)
    return 3 - ((x["a"] + large) - large)


SPOILT = {
    "a small difference of large numbers": lambda x: (1e8 + 3 + x["b"] ** 2 / 100) - (1e8 + x["a"]),
    "overflow": lambda x: 100 - jnp.log(jnp.exp(30 * x["a"])),
    "underflow": lambda x: 1e-60 * (3 - x["a"]),
    "no failures in float32": _absorbed,
    "one of two modes is absorbed": lambda x: jnp.minimum(3 - x["b"], _absorbed(x)),
    "NaN in float32 only": lambda x: (3 - x["a"]) * jnp.exp(40 * x["b"]) / (1e-9 + jnp.exp(40 * x["b"])),
}


@pytest.mark.parametrize("name", SPOILT)
def test_a_g_that_float32_spoils_is_not_ok(name):
    problem = in_the_plane(SPOILT[name])
    for result in monte_carlo(problem), importance_sampling(problem, at={"a": 3.0}):
        assert result.status == rel.Status.NEEDS_DOUBLE_PRECISION and 'precision="double"' in str(
            result.status
        )


@pytest.mark.parametrize("ceiling", [np.inf, 5.0])
def test_failures_that_an_overflow_hides_in_many_dimensions_are_found(ceiling):
    def g(x):  # beyond the surface, float32 gives the ceiling
        margin = 3 - x["x"].sum() / 10
        return jnp.minimum(margin + 1e-30 * jnp.log1p(jnp.exp(jnp.minimum(-300 * margin, 200))), ceiling)

    problem = rel.Problem(g, {"x": rel.Normal(mean=np.zeros(100), std=1.0)})
    assert monte_carlo(problem, 50_000).status == rel.Status.NEEDS_DOUBLE_PRECISION


def test_an_input_whose_spread_float32_cannot_hold_is_not_ok():
    problem = rel.Problem(beyond, {"x": rel.Normal(mean=1e7, std=1.0), "side": 1.0, "limit": 1e7 + 3})
    assert monte_carlo(problem).status == rel.Status.NEEDS_DOUBLE_PRECISION


def test_other_troubles_keep_their_own_status():
    result = monte_carlo(
        in_the_plane(lambda x: jnp.stack([jnp.sqrt(x["a"] + 3) - 1, 9 - x["a"], 1e200 * x["a"]]))
    )
    assert list(result.status.name) == ["NAN_IN_LIMIT_STATE", "NO_FAILURES", "OK"]
    assert abs(result.n_nan[0] / 100_000 - Phi(-3)) < 4 * np.sqrt(Phi(-3) / 100_000)


def _with_offset(x):
    return (x["offset"] + x["beta"]) - (x["offset"] + x["a"])


@given(st.floats(0.0, 9.0), st.floats(0.0, 3.0), st.integers(0, 2**31))
def test_any_offset_comes_out_right_or_not_ok_and_a_small_one_is_ok(digits, beta, seed):
    result = monte_carlo(in_the_plane(_with_offset, offset=10**digits, beta=beta), 30_000, key=key(seed))
    if digits < 3 or result.ok:
        assert_agrees(result, Phi(-beta), errors=4.5)  # half an error is allowed for rounding


@given(st.integers(0, 2**40), st.lists(st.integers(1, 3000), min_size=1, max_size=4), st.integers(0, 2**31))
def test_the_samples_that_are_kept_do_not_depend_on_the_chunks(start, sizes, seed):
    index = start + np.arange(sum(sizes))
    g = np.random.default_rng(seed).choice(np.float32([-2, -0.5, 0.25, 1, 3, np.inf, np.nan]), index.size)
    with hosting():
        parts = [
            Witnesses.of(*part)
            for part in zip(*(np.split(x, np.cumsum(sizes)[:-1]) for x in (g, index)), strict=True)
        ]
        kept = parts[0]
        for part in parts[1:]:
            kept = driver._merged(kept, part, np)
        samples = kept.samples()
    assert (kept.failures.sum(), kept.nans.sum()) == ((g <= 0).sum(), np.isnan(g).sum())
    for slot in (700, 1023):  # these never stop looking
        own, nan = index % 1024 == slot, np.isnan(g)
        by_nearness = index[own & ~nan][np.argsort(np.abs(g[own & ~nan]), kind="stable")]
        expected = by_nearness[:1], index[own & (g <= 0)][:1], index[own & ~(g < np.inf)][:1]
        for found, sample in zip(samples, expected, strict=True):
            assert [found.sample[slot]] * int(found.found[slot]) == list(sample)


def test_counts_are_exact_beyond_2_to_the_24_and_2_to_the_32(tmp_path):
    """The run is resumed from a checkpoint that has all but its last samples behind it."""
    problem, n, path = smooth(-50.0), 2**32 + 2**24 + 3, tmp_path / "run"
    skipped = 2**32 - 5

    class Stop(Exception):
        pass

    def stop(done, total):
        raise Stop

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(driver._Store, "save", lambda store, sums, *_: saved.append((store, sums)))
        saved = []
        with pytest.raises(Stop):
            monte_carlo(problem, n, checkpoint=path, progress=stop)
    store, sums = saved[0]
    store.save(sums._replace(failures=np.append(skipped, np.zeros(1023, int))), 0, skipped, n)
    result = monte_carlo(problem, n, checkpoint=path)
    assert result.ok and result.n_failures == result.n_evals == n and result.pf == 1


@pytest.mark.parametrize("run", [monte_carlo, importance_sampling])
def test_a_checkpoint_resumes_in_its_own_precision_only(run, tmp_path):
    for own, other in [("single", "double"), ("double", "single")]:
        options, seen = {"target_cov": 0.02, "checkpoint": tmp_path / own}, []
        first = run(
            smooth(1.5), precision=own, progress=lambda done, _, seen=seen: seen.append(done), **options
        )
        assert_agrees(first, parabola(1.5, 0.2))
        assert first.cov <= 0.02 and seen
        with pytest.raises(ValueError, match="belongs to another"):
            run(smooth(1.5), precision=other, **options)
        assert run(smooth(1.5), precision=own, progress=pytest.fail, **options).pf == first.pf


def test_under_jit_and_vmap_each_member_has_its_own_verdict():
    def run(offset):
        problem = in_the_plane(_with_offset, offset=offset, beta=2.0)
        return rel.monte_carlo(problem, key=key(), target_cov=0.03, precision="single", chunk=3000)

    batch, plain = jax.jit(jax.vmap(run))(jnp.array([1.0, 1e7])), run(1.0)
    assert list(batch.status.name) == ["OK", "NEEDS_DOUBLE_PRECISION"]
    assert_agrees(plain, Phi(-2))
    assert (batch.n_failures[0], batch.n_evals[0]) == (plain.n_failures, plain.n_evals)


@pytest.mark.parametrize("run", [monte_carlo, importance_sampling])
def test_the_kernel_for_cuda_has_no_float64_for_each_sample(run, monkeypatch):
    table, samplers, chunk = np.array([1.0, 2.0, 3.0]), [], 12_345
    inputs = {
        "v": rel.Gumbel(loc=np.zeros(3), scale=1.0),
        "w": rel.Weibull(shape=2.0, scale=1.0),
        "a": NORMAL,
    }
    problem = rel.Problem(
        lambda x: np.float64(20) - table @ x["v"] - jnp.full(2, x["w"], jnp.float64).sum() - x["a"] * x["k"],
        inputs | {"k": np.float64(2)},
        {("a", "w"): 0.3},
    )
    original = driver.run
    monkeypatch.setattr(
        driver, "run", lambda sampler, budget: samplers.append(sampler) or original(sampler, budget)
    )
    assert run(problem, 5000).ok
    kernel = jax.jit(lambda sampler: original(sampler, driver.Budget(10**9, chunk=chunk)))
    text = kernel.trace(samplers[0]).lower(lowering_platforms=("cuda",)).as_text()
    types = {kind for shape, kind in re.findall(r"tensor<((?:\d+x)+)(\w+)>", text) if str(chunk) in shape}
    assert "f32" in types and "f64" not in types


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"precision": "half"}, "precision"),
        ({"sensitivities": True}, 'sensitivities=True needs precision="double"'),
        ({"points": "sobol"}, "'sobol' needs precision=\"double\""),
    ],
)
def test_options_that_need_double_precision_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        monte_carlo(smooth(), **options)


@pytest.mark.parametrize("run", [monte_carlo, importance_sampling])
def test_a_black_box_is_refused_before_it_is_called(run):
    with pytest.raises(ValueError, match="black box"):
        run(in_the_plane(rel.black_box(pytest.fail)))
