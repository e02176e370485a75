"""Order statistics and resampling, against sorting and searching in NumPy."""

import jax
import numpy as np
import pytest

from jaxrel.numerics import selection
from jaxrel.numerics.host.context import hosting


@pytest.mark.parametrize("as_on_a_gpu", [False, True])
def test_every_order_statistic_of_values_with_ties_and_extremes(as_on_a_gpu, monkeypatch):
    if as_on_a_gpu:
        monkeypatch.setattr(selection, "_kth_by_bisection", selection._kth_by_sorting)
    extremes = [-np.inf, np.inf, np.inf, -1e308, 1e308, 1e-300, 0.0]
    values = np.append(np.random.default_rng(0).standard_normal(200).round(1), extremes)
    ranks = np.arange(values.size + 2)  # those out of range give the least and the greatest
    found = jax.jit(jax.vmap(lambda k: selection.kth_smallest(values, k)))(ranks)
    np.testing.assert_array_equal(found, np.pad(np.sort(values), 1, mode="edge"))


@pytest.mark.parametrize("size", [1, 64, 1001])
def test_flags_are_ordered_and_resampled_as_a_search_would(size):
    def both(flags):
        return selection.true_first(flags), selection.systematic(flags, 50, 0.37)

    compiled = jax.jit(both)
    for share in (0.0, 0.1, 0.9, 1.0):
        flags = np.random.default_rng(size).random(size) < share
        with hosting():
            on_the_host = both(flags)
        for order, picks in (compiled(flags), on_the_host):
            assert order.tolist() == [*np.flatnonzero(flags), *np.flatnonzero(~flags)]
            marks = (np.arange(50) + 0.37) * flags.sum() / 50
            np.testing.assert_array_equal(picks, np.searchsorted(np.cumsum(flags), marks))
