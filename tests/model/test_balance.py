import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrel.model.balance import rescaled
from jaxrel.model.limit_state import LimitState

SAMPLES = {"u": jnp.asarray(np.random.default_rng(0).standard_normal((400, 3)))}
UNITS = np.array([1.0, 1e6, 1e-6])


def _least(x):
    return jnp.minimum(1 - x["u"][0], 1e6 * (1 - x["u"][1]))


SHAPES = {
    "minimum": _least,
    "jitted": jax.jit(_least),
    "array": lambda x: jnp.min(UNITS * (1 - x["u"])),
    "stacked": lambda x: jnp.stack([1 - x["u"][0], 1e6 - 1e6 * x["u"][1]]).min(),
    "nested": lambda x: jnp.minimum(1 - x["u"][0], 1e6 * jnp.maximum(-x["u"][1], -x["u"][2])),
    "negated": lambda x: -2.0 * jnp.max(UNITS * (x["u"] - 1)) / 1e3,
    "compressed": lambda x: jnp.arcsinh(_least(x)),
    "capped": lambda x: jnp.minimum(_least(x), 1e9),
}


@pytest.mark.parametrize("g", SHAPES.values(), ids=SHAPES)
def test_signs_are_kept_and_every_margin_shows_before_it_fails(g):
    @jax.jit
    def both(samples):
        return jax.vmap(g)(samples), jax.vmap(rescaled(LimitState(g), samples))(samples)

    before, after = both(SAMPLES)
    np.testing.assert_array_equal(np.sign(before), np.sign(after))
    # In like units, the deepest failure of one margin is within a few times that of any other.
    first, second = after[jnp.argmax(SAMPLES["u"][:, 0])], after[jnp.argmax(SAMPLES["u"][:, 1:].min(axis=1))]
    assert first < 0 and 0.1 < after.min() / first < 10 and abs(second / first) < 10


def test_a_single_margin_is_left_alone():
    assert rescaled(LimitState(lambda x: 3 - jnp.max(x["u"])), SAMPLES) is None
