"""Correlation matrices are read by name, whatever JAX or pandas has done to the order."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxrel as rel
from tests.cases import Phi

pytestmark = pytest.mark.usefixtures("quick_to_compile")
MEANS = {"R": 100.0, "G": 25.0, "Q": 25.0}
MATRIX = np.array([[1, 0, 0], [0, 1, 0.8], [0, 0.8, 1]])
BETA = 50 / np.sqrt(15**2 + 2 * 1.8 * 3.75**2)  # 3.011693


def margin(x):
    return x["R"] - x["G"] - x["Q"]


def problem(means, correlation):
    return rel.Problem(margin, {name: rel.Normal(mean=m, cov=0.15) for name, m in means.items()}, correlation)


def frame(order="RGQ", columns=None):
    return pd.DataFrame(MATRIX, list("RGQ"), list("RGQ")).loc[list(order), list(columns or order)]


def by_name(made):
    labels = made._correlation.labels
    return pd.DataFrame(np.asarray(made._correlation.matrix()), labels, labels)


@pytest.mark.parametrize("correlation", [{("R", "G", "Q"): MATRIX}, frame("GQR")], ids=["names", "frame"])
def test_names_survive_the_sorting_of_a_dict(correlation):
    assert jax.jit(lambda means: rel.form(problem(means, correlation)).beta)(MEANS) == pytest.approx(BETA)


@given(st.permutations("RGQ"), st.permutations("RGQ"), st.permutations("RGQ"))
def test_any_order_of_inputs_rows_and_columns(inputs, rows, columns):
    means, shuffled = {name: MEANS[name] for name in inputs}, frame(rows, columns)
    unindexed = frame(rows).reset_index(drop=True)
    for correlation in (
        shuffled,
        unindexed,
        {tuple(rows): frame(rows).to_numpy()},
        {tuple(inputs): shuffled},
    ):
        np.testing.assert_array_equal(
            by_name(problem(means, correlation)).loc[list("RGQ"), list("RGQ")], MATRIX
        )


def test_labels_may_differ_in_case_or_spaces_and_numbers_may_be_nullable():
    loose = lambda label: f" {label.lower()}"
    for matrix in (frame("GQR").rename(index=loose, columns=loose), frame("GQR").astype("Float64")):
        for correlation in (matrix, {("R", "G", "Q"): matrix}):
            np.testing.assert_array_equal(by_name(problem(MEANS, correlation)), MATRIX)


def test_a_frame_may_cover_some_inputs_or_name_elements():
    assert by_name(problem(MEANS, frame("QG"))).to_dict() == frame("GQ").to_dict()
    labels = ["x[1]", "a", "x[0]"]
    given = pd.DataFrame([[1, 0.1, 0.2], [0.1, 1, 0.3], [0.2, 0.3, 1]], labels, labels)
    inputs = {"x": rel.Normal(mean=np.zeros(2), std=1.0), "a": rel.Normal(mean=0.0, std=1.0)}
    for more in ({}, {"b": inputs["a"]}):
        assert by_name(rel.Problem(margin, inputs | more, given)).to_dict() == given.to_dict()


def test_a_bare_matrix_warns_only_where_its_order_is_in_doubt():
    def build(transform, correlation=MATRIX):
        jax.eval_shape(lambda means: problem(transform(means), correlation), MEANS)

    with pytest.warns(rel.ReliabilityWarning, match=r"order G, Q, R.*Name its rows") as caught:
        build(lambda means: means)
    assert caught[0].filename == __file__
    build(lambda means: {name: means[name] for name in "RGQ"})
    build(lambda means: means, 0.5 * np.eye(3) + 0.5)
    problem(dict(sorted(MEANS.items())), MATRIX)
    assert rel.form(problem(MEANS, pd.DataFrame(MATRIX))).beta == pytest.approx(BETA)


def test_labels_that_are_not_the_inputs():
    with pytest.warns(rel.ReliabilityWarning, match="None of the labels"):
        kept = problem(MEANS, pd.DataFrame(MATRIX, list("abc"), list("abc")))
    np.testing.assert_array_equal(by_name(kept), MATRIX)
    for correlation, message in [
        (frame().rename(index={"Q": "q"}, columns={"Q": "q"}), "labelled 'q'"),
        (frame().rename(index={"Q": "q"}), "same labels on its rows"),
        (frame("RGG"), "same label twice"),
        ({("R", "G", "G"): MATRIX}, "names an input twice"),
        ({("R", "G", "Q"): np.eye(2)}, "3 by 3 matrix"),
    ]:
        with pytest.raises(ValueError, match=message):
            problem(MEANS, correlation)


def test_labelled_indices_meet_their_own_correlations():
    beta = pd.Series({"R": 2.0, "G": 3.0, "Q": 3.0})
    pair = rel.bivariate_normal_cdf(-3.0, -3.0, 0.8)
    found = rel.parallel_probability(beta, frame("GQR"))
    assert found.pf == pytest.approx(Phi(-2) * float(pair), rel=1e-3)
