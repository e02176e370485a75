"""The arguments that tune a method, each against a closed form."""

import doctest
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrel as rel
from tests.cases import Phi, assert_agrees, key, quietly

pytestmark = pytest.mark.usefixtures("quick_to_compile")
NORMAL = rel.Normal(mean=0.0, std=1.0)


def in_the_plane(g):
    return rel.Problem(g, {"x1": NORMAL, "x2": NORMAL})


def test_each_level_of_a_subset_simulation_has_the_level_probability():
    """Then the threshold of level k is the quantile of g at that probability to the power k."""
    n, share = 8000, 0.25
    result = rel.subset_simulation(
        in_the_plane(lambda x: 3 - x["x1"]), key=key(), n=n, level_probability=share
    )
    assert_agrees(result, Phi(-3))
    assert result.n_levels == np.ceil(np.log(Phi(-3)) / np.log(share))
    np.testing.assert_allclose(
        result.level_probabilities[:-1], share, atol=10 / n
    )  # chains repeat a few values
    reached = Phi(result.thresholds[:-1] - 3)
    np.testing.assert_allclose(reached, share ** np.arange(1, result.n_levels), rtol=4 * result.cov)


def ring(x):
    """Fails between the radii 2.2 and 2.6."""
    return jnp.abs(jnp.hypot(x["x1"], x["x2"]) - 2.4) - 0.2


def bands(x):
    """Fails from 2 to 2.1, and from 2.5 to 2.8."""
    return jnp.minimum(jnp.abs(x["x1"] - 2.05) - 0.05, jnp.abs(x["x1"] - 2.65) - 0.15)


@pytest.mark.parametrize(
    ("method", "g", "pf", "settings"),
    [
        (rel.directional_sampling, ring, np.exp(-(2.2**2) / 2) - np.exp(-(2.6**2) / 2), {}),
        (rel.line_sampling, bands, Phi(-2) - Phi(-2.1) + Phi(-2.5) - Phi(-2.8), {"direction": {"x1": 1.0}}),
    ],
    ids=["directional_sampling", "line_sampling"],
)
def test_a_fine_scan_is_exact_and_a_coarse_one_is_unbiased(method, g, pf, settings):
    coarse, fine = (
        method(in_the_plane(g), key=key(), n=n, scan=s, **settings) for n, s in ((20_000, 4), (200, 300))
    )
    assert_agrees(coarse, pf)
    assert coarse.cov > fine.cov  # its scan steps over the thin regions, which only the random spots find
    assert fine.pf == pytest.approx(pf, rel=1e-4) and fine.n_evals > 200 * 300


def test_more_starts_find_more_design_points():
    """The safe domain is a regular polygon, with one design point in the middle of each side."""
    angles = 2 * np.pi * (np.arange(24) + 0.25) / 24
    polygon = in_the_plane(lambda x: 3 - jnp.max(np.cos(angles) * x["x1"] + np.sin(angles) * x["x2"]))
    few, many = (quietly(rel.design_points, polygon, starts=starts) for starts in (4, 96))
    assert few.count <= 5 and many.count == 24
    np.testing.assert_allclose(many.points.beta, 3, atol=1e-6)
    found = np.arctan2(many.points.design_point["x2"], many.points.design_point["x1"]) % (2 * np.pi)
    np.testing.assert_allclose(np.sort(found), angles, atol=1e-5)


def test_a_key_of_one_word_gives_other_samples_for_each_seed():
    problem = in_the_plane(lambda x: 1 - x["x1"])
    runs = [rel.monte_carlo(problem, key=jax.random.key(s, impl="philox2x32"), n=10**6) for s in range(3)]
    assert len({int(run.n_failures) for run in runs}) == 3
    for run in runs:
        assert_agrees(run, Phi(-1))


ESTIMATORS = "form sorm design_points monte_carlo importance_sampling line_sampling directional_sampling"
ESTIMATORS += " cross_entropy subset_simulation estimate"


@pytest.mark.parametrize("name", ESTIMATORS.split())
def test_the_docstring_names_every_argument_and_its_example_runs(name):
    """The examples' pf is Phi(-3)."""
    function = getattr(rel, name)
    text = inspect.getdoc(function)
    assert all(f"\n    {argument}:" in text for argument in inspect.signature(function).parameters)
    (example,) = doctest.DocTestFinder().find(function, globs={"rel": rel, "jax": jax})
    assert "Returns:" in function.__doc__ and doctest.DocTestRunner().run(example) == (0, 4)
