"""The host evaluates JAX code as XLA does."""

import functools

import hypothesis
import hypothesis.extra.numpy as strategies
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy.special import digamma

from jaxrel.numerics import special
from jaxrel.numerics.batching import RowKernel, map_rows
from jaxrel.numerics.host import control, interpreted, lazy_jit, per_sample, xp
from jaxrel.numerics.host.context import hosting
from jaxrel.numerics.host.program import Program
from jaxrel.numerics.host.steps import Compiled
from jaxrel.numerics.random import Stream
from tests.cases import counting_compilations

pytestmark = pytest.mark.usefixtures("quick_to_compile")

FIXED = np.random.default_rng(0).standard_normal((3, 4))
UNARY = "sqrt cbrt exp expm1 log log1p floor ceil sign square abs"
UNARY += " sin cos tan arcsin arccos arctan sinh cosh tanh arcsinh"


def elementwise(a, x):
    y = x[::-1]
    single = [getattr(jnp, name)(x) for name in UNARY.split()] + [
        lax.rsqrt(x),
        lax.logistic(x),
        jnp.isfinite(x),
    ]
    powers = [x**0, x**3, x**-2, x**0.7, x**y, 2.0**x]
    pairs = [x / y, x - y, jnp.minimum(x, y), jnp.maximum(x, y), jnp.arctan2(x, y), lax.clamp(-1.0, x, 1.0)]
    logic = [x < y, x <= y, x == y, x != y, (x > 0) & (y >= 0), (x > 0) | ~(y > 0), (x > 0) ^ (y > 0)]
    whole = [x.astype(jnp.int32), x.astype(jnp.uint8), x.astype(bool)]
    return single, powers, pairs, logic, whole, jnp.where(x > 0, x, a[0]), (x > 0).sum()


def shaped(a, x):
    m = a * x
    sums = [m.sum(0), m.prod(1), m.min(), m.max(axis=(0, 1)), (m > 0).all(0), (m > 0).any(1)]
    moved = [
        m.T,
        m.reshape(2, 6),
        m[1:, ::2],
        m[:, ::-1],
        m[1],
        lax.reshape(m, (12,), (1, 0)),
        jnp.tile(m, (2, 1)),
    ]
    joined = [jnp.stack([x, a[0]], 1), jnp.vstack([a, x]), jnp.split(x, [1]), jnp.unstack(m, axis=1)]
    padded = [lax.pad(m, x[0], ((1, 2, 1), (0, 1, 2))), lax.pad(m, 0.0, ((-1, 2, 1), (1, -3, 1)))]
    padded += [jnp.eye(4) * x, x[:, None, None] + jnp.arange(2.0)]
    products = [
        a @ x,
        m @ m.T,
        x @ x,
        jnp.outer(x, a[0]),
        jnp.einsum("ij,ik->kij", m, m),
        jnp.einsum("ij,ij->j", m, a),
    ]
    return sums, moved, joined, padded, products, jnp.cumsum(m, 1), lax.cumsum(x, reverse=True), a


def smooth(a, x):
    return special.log_ndtr(x[0] * x[1:]).sum() + jnp.tanh(a @ x).prod() + special.ndtr(x[::2]).min()


def derivatives(a, x):
    return jax.grad(smooth, (0, 1))(a, x), jax.hessian(smooth, 1)(a, x)


def branches(a, x):
    chosen = lax.switch((x[0] * 2).astype(int), [jnp.sin, jnp.cos, lambda x: a[0]], x)
    return chosen, lax.cond(x[1] > 0, jnp.exp, jax.checkpoint(jnp.log), x), jax.nn.relu(x)


def one_loop(a, x):
    return 2 * lax.while_loop(lambda y: y < 5, lambda y: y + 1 + x[1] ** 2, x[0]), jnp.cumprod(a, 1) @ x


def much_without_a_rule(a, x):
    return jnp.cumprod(x), lax.cummin(x), lax.erf_inv(x / 9), jnp.linalg.cholesky(a @ a.T + x @ x)


def indexed(a, x):
    """The indices run past both ends, where each mode has its own answer."""
    i, m = (2 * x).astype(int), a * x
    read = [
        x[i],
        m[i[0]],
        m[:, i[:2]],
        m[i[:3], i[1:]],
        a[0].at[i].get(mode="fill"),
        jnp.take(m, i, 1, mode="clip"),
    ]
    read += [jnp.take_along_axis(m, jnp.argsort(m, 1), 1), lax.dynamic_slice(m, i[:2], (2, 2))]
    written = [x.at[i[0]].set(7.0), m.at[:, i].add(a), m.at[i[1], i[2]].set(1.0, mode="clip")]
    written += [lax.dynamic_update_slice(m, a[:2, :2], i[:2]), jax.grad(lambda y: (y[i] ** 2).sum())(x)]
    ordered = [
        jnp.sort(m, 0),
        lax.sort((i, x), num_keys=1),
        jnp.argmax(m, 1),
        jnp.argmin(x),
        lax.cummax(x),
        lax.top_k(jnp.floor(m), 3),
    ]
    whole = [i // 3, i % 3, lax.div(i, -2), i << 2, i >> 1, jnp.rint(2 * x)]
    return read, written, ordered, whole


def looping(a, x):
    steps = lax.while_loop(lambda y: y[0] < 5, lambda y: (y[0] + 0.5 + x[1] ** 2, y[1] + 1), (x[0], 0))
    each = jax.vmap(lambda y: lax.while_loop(lambda z: z < 9, lambda z: 2 * jnp.abs(z) + 1, y))(x)
    scans = [lax.scan(lambda c, row: (c * 0.5 + row @ x, c), x[2], a, reverse=back) for back in (False, True)]
    return steps, each, scans, lax.switch(x[3].astype(int), [jnp.sin, jnp.cos, lambda y: a[0]], x)


def assert_like_xla(function, samples):
    with hosting():
        found = per_sample(function, FIXED, samples)
    for ours, xla in zip(
        jax.tree.leaves(found), jax.tree.leaves(by_xla(function)(FIXED, samples)), strict=True
    ):
        assert isinstance(ours, np.ndarray) and (ours.shape, ours.dtype) == (xla.shape, xla.dtype)
        np.testing.assert_allclose(ours, xla, rtol=1e-11, atol=1e-13)


@functools.cache
def by_xla(function):
    return jax.jit(jax.vmap(function, (None, -1), -1))


def compiled_steps(function):
    program = Program(jax.make_jaxpr(function)(FIXED, FIXED[0]), n_fixed=1)
    return [
        isinstance(step.rule, Compiled) for step in program._fixed_part.steps + program._sample_part.steps
    ]


@pytest.mark.parametrize("function", [elementwise, shaped, derivatives, branches, indexed])
def test_usual_operations_need_no_compilation(function):
    assert not any(compiled_steps(function))
    assert_like_xla(function, 2 * np.random.default_rng(1).standard_normal((4, 7)))


@pytest.mark.parametrize("function", [elementwise, branches])
@hypothesis.given(
    strategies.arrays(
        float,
        (4, 7),
        elements=hypothesis.strategies.sampled_from(
            [0.0, -0.0, 1.0, -1.0, 0.5, -3.0, 1e30, np.inf, -np.inf, np.nan]
        ),
    )
)
def test_special_values(function, samples):
    assert_like_xla(function, samples)


@pytest.mark.parametrize("count", [1, 7, 300])
def test_other_operations_are_compiled_alone_or_all_together(count):
    assert sum(compiled_steps(one_loop)) == 2 and compiled_steps(much_without_a_rule) == [True]
    for function in (one_loop, much_without_a_rule):
        assert_like_xla(function, np.random.default_rng(count).standard_normal((4, count)))


@pytest.mark.parametrize("function", [looping, indexed])
def test_a_lazy_function_gives_what_xla_gives(function):
    samples = 2 * np.random.default_rng(3).standard_normal((4, 9))
    expected = by_xla(function)(FIXED, samples)
    with counting_compilations() as compiled:
        rows = map_rows(RowKernel(function), FIXED, samples.T, size=4)
        first = lazy_jit(function)(FIXED, samples[:, 0])
    assert not compiled
    for row, one, xla in zip(*map(jax.tree.leaves, (rows, first, expected)), strict=True):
        np.testing.assert_allclose(np.moveaxis(row, 0, -1), xla, rtol=1e-11, atol=1e-13)
        np.testing.assert_allclose(one, xla[..., 0], rtol=1e-11, atol=1e-13)
        assert isinstance(one, jax.Array) and one.dtype == row.dtype == xla.dtype


def harmonic(_, n):
    return lax.fori_loop(1, n + 1, lambda k, total: total + 1 / k, 0.0)


@pytest.mark.parametrize("in_turn", [False, True])
def test_a_loop_that_is_too_long_for_the_host_is_compiled_once(in_turn):
    counts, kernel = np.array([3, 10**6, 10, 10**5, 1]), RowKernel(harmonic, in_turn=in_turn)
    exact = digamma(counts + 1) + np.euler_gamma
    with counting_compilations() as compiled:
        np.testing.assert_allclose(map_rows(kernel, (), counts, size=2), exact, rtol=1e-12)
    assert compiled
    with counting_compilations() as compiled:
        np.testing.assert_allclose(map_rows(kernel, (), counts[:3], size=2), exact[:3], rtol=1e-12)
    assert not compiled


def test_a_lazy_function_is_compiled_once_its_calls_add_up():
    lazy = lazy_jit(lambda n, *, unit: unit * harmonic((), n))
    with counting_compilations() as compiled:
        assert lazy(50, unit=2) == pytest.approx(2 * (digamma(51) + np.euler_gamma)) and not compiled
        assert [float(lazy(50, unit=2)) for _ in range(200)] == pytest.approx([float(lazy(50, unit=2))] * 200)
    assert compiled


def test_a_batch_is_split_to_stay_in_cache():
    assert_like_xla(shaped, np.random.default_rng(2).standard_normal((4, 3001)))


def test_a_function_is_traced_once_for_each_shape_and_setting():
    traces = []

    @interpreted
    def scaled(x, *, factor):
        traces.append(factor)
        return {"y": factor * x}

    with hosting():
        found = [scaled(np.full(2, x), factor=factor)["y"][0] for x, factor in [(1.0, 2), (3.0, 2), (3.0, 5)]]
    assert found == [2, 6, 15] and traces == [2, 5]


def test_streams_and_special_functions_agree_with_their_compiled_forms():
    def draw(key):
        stream = Stream.from_key(key).fold(3)
        u, z = stream.uniforms((50,)), stream.fold(1).normals((3, 50))
        return u, z, special.ndtri(u**40), special.ndtr(12 * z), special.log_ndtr(12 * z), special.log1p(-u)

    for seed in range(3):
        with hosting():
            found = draw(jax.random.key(seed))
        for ours, xla in zip(found, jax.jit(draw)(jax.random.key(seed)), strict=True):
            assert isinstance(ours, np.ndarray)
            np.testing.assert_allclose(ours, xla, rtol=1e-11, atol=1e-14)


def test_each_member_of_a_batch_stops_on_its_own():
    def doubled(x):
        return control.while_each(lambda x: x < 10, lambda x: 2 * x, xp.asarray(x))

    start = np.array([1.0, 3.0, 20.0])
    with hosting():
        assert doubled(start).tolist() == [16, 12, 20]
    assert jax.jit(doubled)(start).tolist() == [16, 12, 20]
