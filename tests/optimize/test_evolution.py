"""What the genetic searches share: dominance, and the report of progress."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxrel as rel
from jaxrel.optimize.dominance import dominates, non_dominated
from tests.cases import key, quietly

pytestmark = pytest.mark.usefixtures("quick_to_compile")


def test_dominance_follows_its_definition():
    values = np.random.default_rng(0).integers(0, 4, (40, 3))  # with many ties
    expected = [[all(a <= b) and any(a < b) for b in values] for a in values]
    np.testing.assert_array_equal(dominates(values, values), expected)
    assert non_dominated(np.array([[1, 2], [2, 1], [2, 2], [1, 2]])).tolist() == [True, True, False, True]
    assert non_dominated(np.zeros((0, 3))).shape == (0,)


def test_a_pareto_search_reports_each_generation(capsys):
    def f(x):
        return jnp.array([x**2, (x - 1) ** 2])

    marks = []
    for progress in (lambda *mark: marks.append(mark), True):
        quietly(
            rel.pareto_search, f, -2.0, 2.0, key=key(), method="nsga2", n=8, max_steps=3, progress=progress
        )
    assert marks == [(1, 3), (2, 3), (3, 3)] and "100%" in capsys.readouterr().err


def test_a_search_that_settles_early_ends_its_report():
    marks = []
    found = rel.genetic_minimize(
        np.square,
        -1.0,
        1.0,
        key=key(),
        n=8,
        patience=2,
        batched=True,
        progress=lambda *mark: marks.append(mark),
    )
    steps = int(found.n_steps)
    assert marks == [*((step, 1000) for step in range(1, steps)), (steps, steps)]
