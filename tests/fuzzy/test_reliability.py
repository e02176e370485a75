"""Bounds of pf against closed forms, whose extremes come from dense grids."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

import jaxrel as rel
from jaxrel import FuzzyNumber, Status

KEY = jax.random.key(0)
Z = np.linspace(-9, 9, 121)
ZERO = FuzzyNumber(0, 0, 0)
wavy = lambda a, b, xp: 4.4 + 0.3 * xp.cos(9 * a) + 0.1 * a + (b - 0.2) ** 2
ridge = lambda a, b, xp: 5 + 8 * (a - b) ** 2 - 0.8 * xp.sin(3 * (a + b))

# By name: g of a normal r, a standard normal s and fuzzy a and b; and pf where r is standard too.
SHAPES = {
    "plane": (lambda r, s, a, b: r + a - b * s, lambda a, b: ndtr(-a / np.hypot(1, b))),
    "wavy": (lambda r, s, a, b: wavy(a, b, jnp) - r, lambda a, b: ndtr(-wavy(a, b, np))),
    "ridge": (lambda r, s, a, b: ridge(a, b, jnp) - r, lambda a, b: ndtr(-ridge(a, b, np))),
    "series": (
        lambda r, s, a, b: jnp.minimum(a - r, 100 * (9 - a + b**2 - s)),
        lambda a, b: 1 - ndtr(a) * ndtr(9 - a + b**2),
    ),
    "parallel": (lambda r, s, a, b: jnp.maximum(a - r, 3 * (b - a - s)), lambda a, b: ndtr(-a) * ndtr(a - b)),
    "curved": (
        lambda r, s, a, b: b - r + a * s**2,
        lambda a, b: ndtr(-b[..., None] - a[..., None] * Z**2) @ stats.norm.pdf(Z) * (Z[1] - Z[0]),
    ),
    "circle": (lambda r, s, a, b: a + b - r**2 - s**2, lambda a, b: np.exp(-(a + b) / 2)),
    "bounded": (lambda r, s, a, b: a - jnp.tanh(r), lambda a, b: ndtr(-np.arctanh(a))),
    "root": (lambda r, s, a, b: 3 - r + 0.01 * jnp.sqrt(s + a), None),
}


def margin(x):
    """Every shape in one limit state, which is compiled once."""
    value = 0.0
    for i, (g, _) in enumerate(SHAPES.values()):
        on = x["shape"] == i
        value = jnp.where(on, g(*(jnp.where(on, x[name], 1.0) for name in "rsab")), value)
    return value


def problem(shape, a, b=ZERO, mean=ZERO, std=FuzzyNumber(1, 1, 1)):  # noqa: B008
    normals = {"r": rel.Normal(mean=mean, std=std), "s": rel.Normal(mean=0, std=1)}
    return rel.Problem(margin, normals | {"a": a, "b": b, "shape": list(SHAPES).index(shape)})


def exact(shape, a, b, alpha):
    grids = (np.meshgrid(np.linspace(*a.cut(level), 121), np.linspace(*b.cut(level), 61)) for level in alpha)
    values = np.array([SHAPES[shape][1](*grid).ravel() for grid in grids])
    return values.min(axis=1), values.max(axis=1)


def assert_bounds(result, lower, upper, rtol=0.1):
    assert np.all(result.ok)
    np.testing.assert_allclose(result.pf_lower, lower, rtol=rtol)
    np.testing.assert_allclose(result.pf_upper, upper, rtol=rtol)
    assert np.all(np.diff(np.concatenate([result.pf_lower, result.pf_upper[..., ::-1]], axis=-1)) >= 0)


@pytest.mark.parametrize(
    ("shape", "a", "b"),
    [
        ("plane", FuzzyNumber(-2, 3, 5.2), FuzzyNumber(-0.6, 0.2, 0.5)),
        ("wavy", FuzzyNumber(-1, 0, 1.2), FuzzyNumber(-0.4, 0, 0.6)),
        ("ridge", FuzzyNumber(0, 0.5, 0.6), FuzzyNumber(0, 0.45, 0.6)),
        ("series", FuzzyNumber(3.5, 4.4, 5.6), FuzzyNumber(-1, 0.2, 0.6)),
        ("parallel", FuzzyNumber(1.5, 3, 4), FuzzyNumber(5.5, 6, 6.2)),
        ("curved", FuzzyNumber(-0.25, 0.1, 0.5), FuzzyNumber(4.5, 4.5, 4.5)),
        ("circle", FuzzyNumber(15, 25, 32), ZERO),
    ],
)
def test_bounds_match_the_closed_form(shape, a, b):
    result = rel.fuzzy_reliability(problem(shape, a, b), key=KEY, levels=5)
    assert_bounds(result, *exact(shape, a, b, result.alpha))
    for side in ("lower", "upper"):  # the error is that of pf at the point reported
        at, cov = getattr(result, f"at_{side}"), getattr(result, f"cov_{side}")
        assert np.all(
            np.abs(np.log(getattr(result, f"pf_{side}") / SHAPES[shape][1](at["a"], at["b"]))) < 4 * cov
        )
        assert np.all(cov <= 0.02)


def test_fuzzy_mean_and_std_and_a_batch():
    normal = rel.Normal(mean=FuzzyNumber(5, 6, 6.5), std=FuzzyNumber(0.8, 1, 1.3))
    inputs = {"r": normal, "s": rel.Normal(mean=0, std=1), "shift": 0.0}
    fuzzy = rel.Problem(lambda x: x["r"] + x["shift"] - x["s"], inputs)
    result = rel.fuzzy_reliability(fuzzy, key=KEY, over={"shift": [0.0, -2.0]})
    alpha, shift = np.linspace(0, 1, 11), np.array([[0.0], [-2.0]])
    lower = ndtr(-(6.5 - 0.5 * alpha + shift) / np.hypot(0.8 + 0.2 * alpha, 1))
    assert_bounds(result, lower, ndtr(-(5 + alpha + shift) / np.hypot(1.3 - 0.3 * alpha, 1)), rtol=0.02)
    np.testing.assert_allclose(result.alpha, alpha)
    np.testing.assert_allclose(result.at_upper["r.std"][1], 1.3 - 0.3 * alpha)
    np.testing.assert_allclose(ndtr(-result.beta.upper), result.pf_lower)


def test_no_width_gives_the_crisp_result():
    result = rel.fuzzy_reliability(problem("plane", FuzzyNumber(3, 3, 3)), key=KEY)
    assert np.ptp([result.pf_lower, result.pf_upper]) == 0
    assert result.interval_upper[0][0] < ndtr(-3) < result.interval_upper[1][0]
    assert "status  ok" in repr(result)


def test_no_failures_do_not_pass_as_zero():
    with pytest.warns(rel.ReliabilityWarning, match="no sample failed"):
        result = rel.fuzzy_reliability(problem("bounded", FuzzyNumber(0.99, 1.5, 2)), key=KEY, levels=2)
    assert not result.ok
    assert result.pf_upper[0] == pytest.approx(ndtr(-np.arctanh(0.99)), rel=0.05)
    assert result.status_upper[0] == Status.OK
    assert np.isnan(result.pf_upper[1])
    assert 0 < result.interval_upper[1][1] < 1e-6
    assert np.all(result.status_lower == Status.NO_FAILURES)


def test_nan_within_a_cut_spoils_its_upper_bound():
    with pytest.warns(rel.ReliabilityWarning, match="NaN"):
        result = rel.fuzzy_reliability(problem("root", FuzzyNumber(2, 12, 13)), key=KEY, levels=2)
    assert result.status_upper.name.tolist() == ["NAN_IN_LIMIT_STATE", "OK"]
    assert np.isnan(result.pf_upper[0])


def test_where_importance_sampling_fails_the_search_is_repeated():
    inputs = {"u": rel.Normal(mean=0, std=1), "a": FuzzyNumber(-1, 1.5, 2.5)}
    sliver = rel.Problem(lambda x: jnp.abs(x["u"] - x["a"]) - 1e-3, inputs)
    result = rel.fuzzy_reliability(sliver, key=KEY, levels=2, points=8, target_cov=0.03)
    assert_bounds(result, 2e-3 * stats.norm.pdf([2.5, 1.5]), 2e-3 * stats.norm.pdf([0, 1.5]))


def test_a_region_that_hides_behind_another_is_found():
    """The second plane is nearer, but no ray meets it first, and the search from the origin does not see it."""
    normals = np.array([[1, 0, 0, 0, 0, 0, 0, 0, 0], [0.8, *np.resize([1, -1], 8) * 0.6 / np.sqrt(8)]])

    def g(x):
        return jnp.min(np.array([1, 50]) * (x["a"] + np.array([0.4, 0]) - normals @ x["u"]))

    inputs = {"u": rel.Normal(mean=np.zeros(9), std=1), "a": rel.Interval(4.5, 5)}
    result = rel.fuzzy_reliability(rel.Problem(g, inputs), key=KEY, levels=[0], points=4)
    s = np.linspace(-9, 5, 2001)
    pf = [
        ndtr(-a) + np.trapezoid(stats.norm.pdf(s + a - 5) * ndtr((0.8 * (s + a - 5) - a - 0.4) / 0.6), s)
        for a in (5, 4.5)
    ]
    assert_bounds(result, pf[:1], pf[1:], rtol=0.04)
    assert result.n_evals < 10**6


def bump(x):
    return jnp.array([3.0, 2.0]) + x["a"] ** 2 * x["k"] - x["u"]


def bumped(k=1.0):
    return rel.Problem(
        bump, {"u": rel.Normal(mean=0, std=1), "a": rel.FuzzyTrapezoid(-1, 0.2, 0.3, 0.8), "k": k}
    )


BUMP = ndtr(-np.array([[[4, 3.09], [3, 2.09]], [[3, 3.04], [2, 2.04]]]))


def test_form_on_a_vector_valued_limit_state():
    assert_bounds(rel.fuzzy_reliability(bumped(), key=KEY, levels=2, estimator=rel.form), *BUMP, rtol=3e-3)
    corners = rel.fuzzy_reliability(bumped(), key=KEY, levels=[0], estimator="form", search="corners")
    np.testing.assert_allclose(corners.pf_upper[:, 0], ndtr([-3.64, -2.64]))


def test_subset_simulation_inside_a_genetic_search():
    settings = {"estimator": rel.subset_simulation, "n": 2000, "search": "genetic", "points": 8}
    result = rel.fuzzy_reliability(bumped(), key=KEY, levels=2, **settings)
    errors = np.log([result.pf_lower, result.pf_upper] / BUMP) / [result.cov_lower, result.cov_upper]
    assert np.all(result.ok)
    assert np.abs(errors).max() < 4


def test_the_search_does_not_pick_out_noise():
    """Here pf is the same everywhere, but no two points share their samples."""

    def restless(problem, *, key):
        bits = jax.lax.bitcast_convert_type(problem.inputs["a"], jnp.uint32)
        pf = 1e-3 * jnp.exp(0.1 * jax.random.normal(jax.random.fold_in(key, bits[0] ^ bits[1])))
        return rel.SamplingResult(pf, 3.09, 1, Status.OK, 0.1, (0.8 * pf, 1.2 * pf))

    runs = [rel.fuzzy_reliability(bumped(), key=jax.random.key(i), estimator=restless) for i in range(6)]
    widths = [np.log(run.pf_upper / run.pf_lower).mean() for run in runs]
    assert np.mean(widths) < 0.1  # the extremes of a hundred such points would lie 0.5 apart


def test_a_crisp_estimator_says_what_to_call():
    with pytest.raises(ValueError, match="fuzzy_reliability"):
        rel.form(problem("plane", FuzzyNumber(1, 2, 3)))


@pytest.mark.parametrize(
    ("distribution", "message"),
    [
        (rel.Normal(mean=0, std=FuzzyNumber(-0.1, 1, 2)), "std must not be negative"),
        (rel.Normal(mean=rel.Interval(-1, 1), cov=0.1), "a mean of 0 needs std"),
        (rel.LogNormal(mean=FuzzyNumber(-1, 1, 2), std=1), "mean must be above"),
        (rel.Uniform(low=rel.Interval(0, 2), high=rel.Interval(1, 3)), "low must be below high"),
    ],
)
def test_a_support_that_reaches_impossible_parameters_is_refused(distribution, message):
    with pytest.raises(ValueError, match=f"input 'u' reach impossible values.*{message}"):
        rel.fuzzy_reliability(bumped().with_inputs({"u": distribution}), key=KEY)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"levels": 1}, "levels must be at least 2"),
        ({"levels": [0, 2]}, "from 0 to 1"),
        ({"key": 0}, "key must be"),
        ({"n": 1000}, "Name an estimator"),
        ({"estimator": "fourm"}, "estimator must be .*subset-simulation"),
        ({"estimator": rel.subset_simulation}, "missing a required.* 'n'"),
        ({"over": {"a": [1, 2]}}, "fixed input"),
        ({"over": {"k": 1.0}}, "must list values"),
        ({"search": "random"}, "search must be one of"),
    ],
)
def test_bad_arguments_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        rel.fuzzy_reliability(bumped(), **{"key": KEY} | settings)


def behind_barriers(x):
    return x["beta"] - x["s"] - jnp.where(jnp.all(x["v"] < 0.1), 9.0, 0.0)


@pytest.mark.usefixtures("quick_to_compile")
def test_an_event_that_needs_several_unlikely_inputs_is_flagged_and_estimate_finds_it():
    inputs = {"s": rel.Normal(mean=0, std=1), "v": rel.Uniform(low=np.zeros(6), high=1.0)}
    barriers = rel.Problem(behind_barriers, inputs | {"beta": rel.Interval(5.5, 6.0)})
    with pytest.warns(rel.ReliabilityWarning, match="use estimate"):
        assert rel.fuzzy_reliability(barriers, key=KEY, levels=2).status == Status.SEVERAL_REGIONS
    result = rel.fuzzy_reliability(barriers, key=KEY, levels=2, estimator="estimate", search="corners")
    lower, upper = (ndtr(-beta) + 1e-6 * ndtr(9 - beta) for beta in (6.0, 5.5))
    assert result.ok
    assert np.all(np.abs(np.log(result.pf_lower / lower)) < 4 * result.cov_lower)
    assert np.all(np.abs(np.log(result.pf_upper / upper)) < 4 * result.cov_upper)
