"""Float32 special functions and random numbers, and running float64 code in float32."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import special as sp
from scipy import stats

from jaxrel.numerics import single_special, special
from jaxrel.numerics.host.context import hosting
from jaxrel.numerics.narrowing import in_float32
from jaxrel.numerics.programs import inner_programs
from jaxrel.numerics.random import Stream
from jaxrel.numerics.single_random import Words

pytestmark = pytest.mark.usefixtures("quick_to_compile")

EPS = float(np.finfo(np.float32).eps)


def test_special_functions_keep_the_digits_of_a_float32():
    x, z = np.geomspace(1e-30, 1e30, 2001, dtype=np.float32), np.linspace(-8, 8, 2001, dtype=np.float32)
    rest, angle = np.geomspace(1e-15, 0.5, 2001, dtype=np.float32), z / 16

    @jax.jit
    def evaluate():
        own = single_special
        edges = own.log(jnp.array([0, -1, np.inf, np.nan], np.float32))
        return (
            own.log(x),
            own.log_share(1 - rest, rest),
            own.sin_pi(angle),
            own.ndtr(z),
            own.log_ndtr(z),
            edges,
        )

    log, log_share, sine, ndtr, log_ndtr, edges = evaluate()
    x, z, rest, angle = (values.astype(float) for values in (x, z, rest, angle))
    np.testing.assert_allclose(log, np.log(x), rtol=4 * EPS)
    np.testing.assert_allclose(log_share, np.log1p(-rest), rtol=4 * EPS)
    np.testing.assert_allclose(sine, np.sin(np.pi * angle), rtol=4 * EPS)
    for found, expected in [(ndtr, sp.ndtr(z)), (log_ndtr, sp.log_ndtr(z))]:
        assert np.all(
            np.abs(found / expected - 1) < (6 + z**2 / 2) * EPS
        )  # rounding z^2 / 2 costs the second term
    np.testing.assert_array_equal(edges, [-np.inf, np.nan, np.inf, np.nan])


def test_numbers_are_uniform_normal_and_independent():
    n = 200_000
    with hosting():
        first, second = Words.draw(
            Stream.from_key(jax.random.key(0)), np.arange(n), [(), (1,)], in_float64=False
        )
        uniforms = [tails.below for tails in first.uniform_pair()]
        normals = second.normal_rows()
        np.testing.assert_array_equal(normals, np.concatenate(second.normal_pair()))
    assert normals.dtype == uniforms[0].dtype == np.float32
    shares = np.array([*uniforms, *sp.ndtr(normals)])
    for i, row in enumerate(shares):
        assert stats.kstest(row, "uniform").pvalue > 1e-3
        for other in shares[:i]:
            assert stats.chisquare(np.histogram2d(row, other, 20, [(0, 1)] * 2)[0].ravel()).pvalue > 1e-3


def test_tails_are_resolved_at_beta_6():
    """Words are drawn from the corner that can reach the tail, whose probability is known."""
    n, pf, generator = 400_000, sp.ndtr(-6.0), np.random.default_rng(0)

    def words(cells):
        first = (
            generator.integers(cells, size=n, dtype=np.uint64)
            | generator.integers(2, size=n, dtype=np.uint64) << 31
        )
        return Words(first << 32 | generator.integers(2**32, size=n, dtype=np.uint64), None), cells / 2**31

    with hosting():
        (narrow, narrow_share), (wide, wide_share) = words(8), words(64)
        events = [(side < pf, narrow_share) for side in narrow.uniform_pair()[0]]
        events += [(sign * z > 6, wide_share) for z in wide.normal_pair() for sign in (1, -1)]
    for event, share in events:
        assert abs(event.mean() * share / pf - 1) < 4 / np.sqrt(event.sum())


def float64_for_each_sample(jaxpr, samples):
    for step in jaxpr.eqns:
        yield from (
            step for out in step.outvars if out.aval.dtype == np.float64 and samples in out.aval.shape
        )
        for inner in inner_programs(step):
            yield from float64_for_each_sample(inner, samples)


MATRIX = np.array([[2.0, 0.3], [0.3, 1.0]])
first_of = jax.jit(lambda v: v @ np.array([1.0, 0.0]))
FUNCTIONS = {
    "constants": (lambda x: np.float64(2) * x + jnp.ones(3, jnp.float64).sum(), lambda x: 2 * x + 3),
    "a cast": (lambda x: x.astype(jnp.float64) ** 2 + (x > 1).astype(float), lambda x: x**2 + (x > 1)),
    "constants that cancel": (
        lambda x: x * (jnp.exp(1e-12) - 1) * 1e12,
        lambda x: x * (np.exp(1e-12) - 1) * 1e12,
    ),
    "a loop": (
        lambda x: lax.fori_loop(0, 4, lambda i, y: y + i * first_of(jnp.stack([x, y])), 1.0),
        lambda x: 1 + 6 * x,
    ),
    "a counted while": (
        lambda x: lax.fori_loop(0, jnp.ceil(x).astype(int), lambda _, y: 2 * y, x),
        lambda x: x * 2 ** np.ceil(x),
    ),
    "a branch": (
        lambda x: lax.cond(x > 1, lambda: np.float64(5), lambda: x),
        lambda x: np.where(x > 1, 5, x),
    ),
    "a scatter": (lambda x: jnp.ones(3).at[1].add(x).prod(), lambda x: 1 + x),
    "a solver": (lambda x: jnp.linalg.solve(MATRIX * x, np.ones(2))[0], lambda x: 0.7 / 1.91 / x),
    "a derivative": (
        lambda x: jax.jvp(special.log_ndtr, (x,), (1.0,))[1],
        lambda x: stats.norm.pdf(x) / sp.ndtr(x),
    ),
    "special functions": (
        lambda x: special.ndtri(special.ndtr(-x)) + special.log1p(x),
        lambda x: np.log1p(x) - x,
    ),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_float64_code_runs_in_float32(name):
    function, expected = FUNCTIONS[name]
    x = np.linspace(0.55, 2.95, 7, dtype=np.float32)
    traced = jax.jit(jax.vmap(lambda x: in_float32(function, x))).trace(x)
    assert not list(float64_for_each_sample(traced.jaxpr.jaxpr, len(x)))
    found = traced.lower().compile()(x)
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, expected(x.astype(float)), rtol=30 * EPS)


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (
            lambda x: lax.while_loop(lambda y: abs(y * y - x) > 1e-12, lambda y: (y + x / y) / 2, x),
            "tolerance",
        ),
        (lambda x: x.view(jnp.int64), "bits of a float64"),
        (lambda x: jax.pure_callback(np.sin, x, x), "callback"),
    ],
)
def test_what_float32_cannot_run_is_refused_with_its_cause(function, cause):
    with pytest.raises(ValueError, match=cause):
        in_float32(function, jnp.float32(2))
