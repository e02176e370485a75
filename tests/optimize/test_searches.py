import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.tree_util import Partial

import jaxrel as rel
from tests.scale.test_cuda import lowered

KEY = jax.random.key(0)
both = pytest.mark.parametrize("minimize", [rel.subset_minimize, rel.genetic_minimize])


def rastrigin(shift, x):
    return jnp.sum((x - shift) ** 2 + 10 - 10 * jnp.cos(2 * jnp.pi * (x - shift)))


def test_the_defaults_solve_a_shifted_rastrigin_function_for_nine_keys_in_ten():
    shifts = np.random.default_rng(0).uniform(-4.5, 4.5, (30, 2))
    solve = lambda key, shift: rel.subset_minimize(
        lambda x: rastrigin(shift, x), [-5.12] * 2, [5.12] * 2, key=key
    )
    found = jax.jit(jax.vmap(solve))(jax.random.split(KEY, 30), shifts)
    solved = found.ok & (np.abs(found.x - shifts).max(axis=1) < 1e-3) & (found.value < 1e-3)
    assert solved.mean() >= 0.9


def test_subset_minimize_lowers_for_cuda_with_its_loops_on_the_device():
    solve = lambda key: (
        rel.subset_minimize(Partial(rastrigin, 1.0), [-5.0] * 2, 5.0, key=key, constraints=jnp.sum).x
    )
    assert "stablehlo.while" in lowered(lambda: solve(KEY))
    # One program for both platforms can be run here. Where x + y <= 0, the least value is 2, at (0, 0).
    portable = jax.export.export(jax.jit(solve), platforms=["cpu", "cuda"])(KEY)
    x = portable.call(KEY)
    assert x.sum() <= 0 and rastrigin(1.0, x) == pytest.approx(2, abs=1e-4)


def distance(point, x):
    """NaN in one corner, which must be passed over."""
    return jnp.sum((x - point) ** 2) + 0 * jnp.sqrt(x[0] + x[1] + 3)


def disc(radius, x):
    return x @ x - radius


def nearest(minimize, point, radius=1.0, **settings):
    f, constraints = Partial(distance, np.array(point, float)), Partial(disc, radius)
    return minimize(f, [-2.0, -2.0], 2.0, key=KEY, constraints=constraints, **settings)


@given(st.floats(-0.5, 3), st.floats(-0.5, 3))
def test_the_nearest_point_of_a_disc(a, b):
    found = nearest(rel.subset_minimize, [a, b])
    assert found.ok and found.violation == 0
    np.testing.assert_allclose(found.x, np.array([a, b]) / max(np.hypot(a, b), 1), atol=1e-4)


def test_the_genetic_search_meets_a_constraint_and_repeats_with_its_key():
    found, again = (nearest(rel.genetic_minimize, [3, 4]) for _ in range(2))
    assert found.ok and found.x @ found.x <= 1 and found.value == pytest.approx(16, abs=0.02)
    np.testing.assert_array_equal(found.x, again.x)


@pytest.mark.parametrize("patience", [1, 7])
def test_the_genetic_search_waits_so_many_generations_for_a_better_design(patience):
    level = lambda x: np.zeros(len(x))
    found = rel.genetic_minimize(level, 0, 1, key=KEY, n=10, patience=patience, batched=True)
    assert found.ok and found.n_steps == 1 + patience and found.n_evals == 10 * (1 + patience)


def test_keeping_a_larger_share_of_each_level_takes_more_levels():
    shares = (0.1, 0.5)
    greedy, gentle = (nearest(rel.subset_minimize, [0.3, 0.4], level_probability=p) for p in shares)
    np.testing.assert_allclose([greedy.x, gentle.x], [[0.3, 0.4]] * 2, atol=1e-5)
    assert gentle.n_steps > 1.5 * greedy.n_steps


@pytest.mark.parametrize("kind", ["philox2x32", "rbg"])
def test_every_kind_of_key_seeds_the_genetic_search(kind):
    def first_generation(seed):
        seen = []
        f = lambda x: seen.append(tuple(x)) or np.zeros(len(x))
        rel.genetic_minimize(f, 0, 1, key=jax.random.key(seed, impl=kind), n=4, patience=1, batched=True)
        return seen[0]

    assert first_generation(1) == first_generation(1) != first_generation(2)


@both
def test_trouble_is_a_status(minimize):
    with pytest.warns(rel.ReliabilityWarning, match="meets the constraints"):
        found = nearest(minimize, [1, 1], radius=-1.0)
    assert found.status == rel.Status.NOT_FEASIBLE and found.violation == pytest.approx(1, abs=1e-3)
    with pytest.warns(rel.ReliabilityWarning, match="had not settled"):
        assert nearest(minimize, [1, 1], max_steps=2).status == rel.Status.SEARCH_LIMIT
    with pytest.warns(rel.ReliabilityWarning, match="NaN"):
        found = nearest(minimize, [np.nan, 1])
    assert found.status == rel.Status.NO_VALUE and np.isnan(found.value)


@both
def test_named_whole_and_fixed_variables(minimize):
    f = lambda x: (x["bolts"] - 6.6) ** 2 + (x["gap"] - 0.25) ** 2 - x["top"] + x["fixed"]
    lower, upper = (
        {"bolts": 0.5, "gap": 0, "top": 1, "fixed": 2},
        {"gap": 1, "top": 4, "bolts": 12, "fixed": 2},
    )
    found = minimize(f, lower, upper, key=KEY, integer={"bolts": True, "top": True})
    assert found.ok and (found.x["bolts"], found.x["top"], found.x["fixed"]) == (7, 4, 2)
    assert found.x["gap"] == pytest.approx(0.25, abs=1e-3)


def test_a_batched_objective_may_be_any_python():
    found = rel.genetic_minimize(lambda x: [abs(float(v) - 0.3) for v in x], 0, 1, key=KEY, batched=True)
    assert found.x == pytest.approx(0.3, abs=1e-3)


@both
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"lower": 2.0}, "in order"),
        ({"upper": np.inf}, "finite"),
        ({"lower": [0, 0], "upper": [1, 1, 1]}, "shapes"),
        ({"lower": {"a": 0}}, "dicts with the same names"),
        ({"lower": 0.2, "upper": 0.8, "integer": True}, "whole number between"),
        ({"key": 0}, "key must be"),
        ({"f": lambda x: jnp.stack([x, x])}, "one number"),
        ({"constraints": lambda x: x > 0}, "not truth values"),
    ],
)
def test_bad_arguments(minimize, changes, message):
    with pytest.raises(ValueError, match=message):
        minimize(**{"f": jnp.sum, "lower": 0.0, "upper": 1.0, "key": KEY} | changes)


def test_importing_jaxrel_loads_no_optimiser():
    code = "import sys, jaxrel; assert not {'optax', 'pymoo', 'scipy.optimize'} & sys.modules.keys()"
    subprocess.run([sys.executable, "-c", code], check=True)
