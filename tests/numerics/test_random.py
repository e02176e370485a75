import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxrel.numerics.designs import REPLICATES, Latin, Sobol
from jaxrel.numerics.random import Stream

LEVEL = 1e-4  # of each seeded test


def stream(seed):
    return jax.jit(Stream.from_key)(jax.random.key(seed))


def test_words_are_those_of_squares():
    """Against the algorithm in Python's own integers."""

    def squares(counter, key, size=2**64):
        def swap(x):
            return (x >> 32) | (x << 32) % size

        y = counter * key % size
        x = swap((y * y + y) % size)
        x = swap((x * x + y + key) % size)
        x = swap((x * x + y) % size)
        fourth = (x * x + y + key) % size
        return fourth ^ ((swap(fourth) ** 2 + y) % size >> 32)

    key, counters = 0x548C9DECBCE65297, [0, 1, 2, 2**32, 2**63 + 5]
    found = Stream(jnp.uint64(key), jnp.uint64(0)).bits(np.array(counters, np.uint64))
    assert found.tolist() == [squares(counter, key) for counter in counters]


def test_keys_follow_widynskis_rules():
    keys = jax.jit(jax.vmap(lambda i: Stream.from_key(jax.random.key(i)).key))(np.arange(2000)).tolist()
    assert len(set(keys)) == len(keys)
    for key in keys:
        digits = f"{key:016x}"
        assert key % 2 == 1 and "0" not in digits
        assert len(set(digits[:8])) == len(set(digits[8:])) == 8


def test_raw_and_typed_keys_give_one_stream():
    assert jax.jit(Stream.from_key)(jax.random.PRNGKey(3)) == stream(3)


def test_uniforms_fill_the_interval_and_the_cube_evenly():
    u = np.asarray(stream(0).uniforms((3 * 2**19,)))
    assert u.min() > 0 and u.max() < 1
    assert stats.kstest(u, "uniform").pvalue > LEVEL
    cells = (u.reshape(-1, 3) * 16).astype(int) @ [256, 16, 1]
    assert LEVEL < stats.chisquare(np.bincount(cells)).pvalue < 1 - LEVEL


def test_every_bit_is_fair():
    words = np.asarray(stream(1).bits(np.arange(2**18)))
    ones = np.unpackbits(words.view(np.uint8).reshape(-1, 8), axis=1).sum(axis=0)
    assert np.abs(ones - 2.0**17).max() < 4.5 * 2**8


def test_normals_have_the_right_body_and_tails():
    z = np.asarray(stream(2).normals((2, 2**19)))
    assert min(stats.kstest(half, "norm").pvalue for half in z) > LEVEL
    assert abs(np.corrcoef(z)[0, 1]) < 4 / 2**9.5 and abs(np.corrcoef(z**2)[0, 1]) < 4 / 2**9.5

    levels, n = np.array([3.0, 4.0, 4.5, 5.0]), 2**26

    @jax.jit
    def exceedances(source):
        def block(i):
            z = source.fold(i).normals((2**16,))
            return jnp.stack([jnp.sum(z > levels[:, None], axis=1), jnp.sum(-z > levels[:, None], axis=1)])

        return jax.lax.map(block, jnp.arange(n // 2**16)).sum(axis=0)

    expected = n * stats.norm.sf(levels)
    assert np.all(np.abs(exceedances(stream(3)) - expected) < 4 * np.sqrt(expected))


def test_the_two_layouts_of_a_pair_agree():
    source, counter = stream(4), 2 * np.arange(100).reshape(4, 25)
    np.testing.assert_allclose(
        source.normal_rows(counter), np.concatenate(source.normal_pair(counter)), rtol=1e-14
    )


@pytest.mark.parametrize(
    "row",
    [
        lambda i, n: Stream.from_key(jax.random.key(i)).uniforms((n,)),
        lambda i, n: Stream.from_key(jax.random.key(0)).fold(i).uniforms((n,)),
        lambda i, n: Stream.from_key(jax.random.key(0)).uniform(128 * jnp.arange(n) + 2 * i),
    ],
    ids=["neighbouring keys", "neighbouring folds", "neighbouring inputs"],
)
def test_streams_are_independent(row):
    n = 2**14
    u = np.asarray(jax.jit(jax.vmap(lambda i: row(i, n)))(np.arange(64)))
    assert stats.kstest(np.corrcoef(u)[np.triu_indices(64, 1)] * np.sqrt(n), "norm").pvalue > LEVEL
    cells = (u[::2] * 32).astype(int) * 32 + (u[1::2] * 32).astype(int)
    assert LEVEL < stats.chisquare(np.bincount(cells.ravel())).pvalue < 1 - LEVEL


def replicates(design, points):
    cube = jax.jit(type(design).points)(design, stream(5), jnp.arange(points * REPLICATES))
    return np.asarray(cube).reshape(design.dimension, points, REPLICATES)


@pytest.mark.parametrize("points", [2, 37, 64, 1000])
def test_each_latin_replicate_has_one_point_in_every_stratum(points):
    cube = replicates(Latin(3, jnp.asarray(points)), points)
    assert np.all(np.sort((cube * points).astype(int), axis=1) == np.arange(points)[:, None])
    if points == 1000:  # and the axes are paired at random
        rho = [np.corrcoef(cube[:, :, r])[np.triu_indices(3, 1)] for r in range(REPLICATES)]
        assert stats.kstest(np.ravel(rho) * np.sqrt(points), "norm").pvalue > LEVEL


def test_each_sobol_replicate_is_a_net():
    cube = replicates(Sobol(5), 256)
    assert np.all(np.sort((cube * 256).astype(int), axis=1) == np.arange(256)[:, None])
    squares = (cube[0] * 16).astype(int) * 16 + (cube[1] * 16).astype(int)
    assert np.all(np.sort(squares, axis=0) == np.arange(256)[:, None])
    assert stats.kstest(cube[:, 0].ravel(), "uniform").pvalue > LEVEL


KEY_KINDS = ["threefry2x32", "threefry4x32", "philox2x32", "philox4x32", "rbg", "unsafe_rbg"]


@pytest.mark.parametrize("kind", KEY_KINDS)
def test_every_kind_of_key_gives_other_samples_for_each_seed(kind):
    seeded = jax.vmap(lambda seed: jax.random.key(seed, impl=kind))(np.arange(1000))
    first = np.asarray(jax.jit(jax.vmap(lambda key: Stream.from_key(key).uniform(0)))(seeded))
    assert len(set(first.tolist())) == len(first)
    assert stats.kstest(first, "uniform").pvalue > LEVEL


def test_the_stream_of_the_default_key_is_the_released_one():
    """Checkpoints hold sums over it."""
    assert [int(word) for word in stream(2**40 + 7)] == [0xC49E682F315FE8DB, 0xD3A08AF7DA1A2065]
