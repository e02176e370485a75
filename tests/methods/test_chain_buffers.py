"""What tells XLA how to keep the chains in memory must change no value."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel.methods import _route
from jaxrel.methods._mcmc.buffers import computed_once, leading_columns
from jaxrel.methods._mcmc.short_loops import in_short_loops
from jaxrel.numerics import special
from jaxrel.numerics.programs import primitives
from jaxrel.numerics.tracing import chain_jit
from tests.cases import counting_compilations, key, smooth
from tests.methods.test_routes import assert_same

pytestmark = pytest.mark.usefixtures("quick_to_compile")


def test_an_array_computed_once_keeps_its_values():
    values = np.array([-np.inf, -1e308, 0.0, 1e-300, np.pi, np.inf, np.nan])
    np.testing.assert_array_equal(jax.jit(computed_once)(values), values)


@pytest.mark.parametrize("size", [3, 21])
def test_blocks_cover_any_count_of_leading_columns(size):
    @jax.jit
    def squares(count):
        return leading_columns(lambda i: jnp.where(i < count, i**2 * jnp.ones((2, 1)), jnp.nan), count, size)

    for count in range(size + 1):
        row = np.append(np.arange(count) ** 2, np.full(size - count, np.nan))
        np.testing.assert_array_equal(squares(count), [row, row])


def test_a_plain_call_gives_the_same_once_it_is_compiled(monkeypatch, every_call_is_a_first):
    """Only a plain call carries the compiler options of `chain_jit`; one under `jit` does not."""
    first = rel.subset_simulation(smooth(3.0), key=key(), n=990)
    monkeypatch.setattr(_route, "_SHARE_BEFORE_COMPILING", 0.0)
    with counting_compilations() as compiled:
        later = rel.subset_simulation(smooth(3.0), key=key(), n=990)
    assert compiled and later.failure_samples["x1"].shape == (first.n_failures,)
    assert_same(first, later)


def test_short_loops_end_at_special_functions_and_keep_their_values():
    def gumbel(u):
        return in_short_loops(lambda u: -special.log(-special.log_ndtr(u)), u)

    u = np.linspace(-8.0, 8.0, 33)
    np.testing.assert_allclose(chain_jit(gumbel)(u), -np.log(-stats.norm.logcdf(u)), rtol=1e-12)
    # One after each of the two functions, and one after the exponential inside log_ndtr.
    assert list(primitives(jax.make_jaxpr(gumbel)(u).jaxpr)).count("optimization_barrier") == 3
