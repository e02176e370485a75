"""The parts under the estimators: special functions, points and gradients."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxrel.numerics.designs import sobol_directions
from jaxrel.pipelines import BURST_MODELS, JointModel, burst_pressure
from jaxrel.pipelines.joints._kernel import normals, sobol
from jaxrel.pipelines.joints._kernel.batch import LEAK, Batch, runs_within
from jaxrel.pipelines.joints._kernel.compiled_search import compiled_search
from jaxrel.pipelines.joints._kernel.design_points import origin
from jaxrel.pipelines.joints._kernel.first_failures import search_cases
from jaxrel.pipelines.joints._kernel.margins import limit_states_of, margins
from jaxrel.pipelines.joints._kernel.model_arrays import model_arrays
from jaxrel.pipelines.joints._kernel.physics import error_score
from jaxrel.pipelines.joints._kernel.proposal import MixtureProposal
from jaxrel.pipelines.joints._kernel.strata import stratify
from jaxrel.pipelines.joints.nominal import Nominal, nominal_table
from tests.pipelines.joints.cases import joint, synthetic_line

FEATURES = joint([30, 50, 45], [60, 30, 120])


def test_normal_functions_in_single_precision():
    scores = np.linspace(-5, 11, 200, dtype=np.float32)
    np.testing.assert_allclose(jax.jit(normals.normal_tail)(scores), stats.norm.sf(scores), rtol=5e-5)
    bits = np.array([0, 1, 1000, 2**20, 2**31 - 1, 2**31, 3 * 2**30, 2**32 - 1], np.uint32)
    np.testing.assert_allclose(
        jax.jit(normals.normal_from_bits)(bits), stats.norm.ppf((bits + 0.5) / 2**32), atol=3e-6
    )
    low, high = np.float32([[-30, -1, 7, -8.2, 0.5], [-6, 2, 7.5, -8, 30]])
    score, mass = jax.jit(normals.normal_within)(low, high, np.float32(0.3))
    np.testing.assert_allclose(score, stats.truncnorm.ppf(0.3, low, high), atol=1e-4)
    expected = np.where(
        low > 0, stats.norm.sf(low) - stats.norm.sf(high), stats.norm.cdf(high) - stats.norm.cdf(low)
    )
    np.testing.assert_allclose(mass, expected, rtol=1e-4)


def test_the_direction_numbers_are_those_of_scipy():
    np.testing.assert_array_equal(sobol.direction_numbers(), sobol_directions(512, 12).T)


def test_points_are_stratified_and_replicates_independent():
    @jax.jit
    def uniforms(tables, block, label):
        made = sobol.SobolBlock(tables, block, label, materialise=lambda x: x)
        return jax.vmap(made.uniform)(jnp.arange(600, dtype=jnp.int32)).reshape(600, sobol.REPLICATES, -1)

    def sequence(label, first=0):
        tables = sobol.sobol_tables(600, 0)
        return np.concatenate(
            [uniforms(tables, np.int32(first + b), np.int32(label)) for b in range(4)], axis=2
        )

    u = sequence(0)
    assert (np.sort((u[:512] * 128).astype(int), axis=2) == np.arange(128)).all()
    cells = (u[0] * 16).astype(int) * 8 + (u[1] * 8).astype(int)
    assert (np.sort(cells, axis=1) == np.arange(128)).all()
    # The first point of each scrambling is uniform, and unrelated to that of any other.
    firsts = [
        x[:, :, 0].ravel()
        for x in (
            u,
            np.roll(u, 1, 0),
            np.roll(u, 1, 1),
            sequence(1),
            sequence(0, sobol.BLOCKS_PER_SCRAMBLING),
        )
    ]
    assert stats.kstest(firsts[0], "uniform").pvalue > 1e-3
    assert np.abs(np.corrcoef(firsts)[0, 1:]).max() < 4 / 9600**0.5


@pytest.mark.parametrize("name", BURST_MODELS)
def test_margins_match_the_burst_models_and_their_own_slopes(name):
    model = JointModel(
        burst_model=name,
        model_error={"distribution": "normal", "mean": 1.0, "cov": 0.1},
        pressure={"distribution": "normal"},
    )
    limit_states, nominal = (
        limit_states_of(model_arrays(model), model, 1),
        Nominal(*nominal_table(FEATURES, model).T),
    )
    at = lambda scores: margins(limit_states, nominal, scores, np.ones(3, int), 0.99)

    still = nominal._replace(depth_growth=0, length_growth=0)
    strengths = {"smys": 1.1 * 414, "smts": 1.09 * 517 / 1.0009**0.5}
    capacity = burst_pressure(
        name, diameter=508, wall=5.56, depth=nominal.depth, length=nominal.length, **strengths
    )
    median = margins(limit_states, still, np.zeros((8, 3)), np.ones(3, int), 0.99)
    np.testing.assert_allclose(median.burst_margin, np.log(capacity / 5.7), atol=1e-7)

    scores = np.random.default_rng(0).normal(size=(8, 3))
    for i, step in enumerate(1e-6 * np.eye(8)[..., None]):
        here, there = at(scores), at(scores + step)
        np.testing.assert_allclose(here.depth_gradient[i], (there.depth - here.depth) / 1e-6, atol=1e-6)
        np.testing.assert_allclose(
            here.burst_margin_gradient[i], (there.burst_margin - here.burst_margin) / 1e-6, atol=1e-5
        )


@pytest.mark.parametrize(
    ("family", "law"),
    [("lognormal", stats.lognorm(np.log(1.01) ** 0.5, scale=1.01**-0.5)), ("normal", stats.norm(1, 0.1))],
)
def test_the_score_of_a_model_error(family, law):
    arrays = model_arrays(JointModel(model_error={"distribution": family, "mean": 1.0, "cov": 0.1}))
    scores = np.linspace(-5, 5, 41)
    log_errors = np.log(law.ppf(stats.norm.cdf(scores))).astype(np.float32)
    np.testing.assert_allclose(jax.jit(error_score)(arrays.astype(np.float32), log_errors), scores, atol=1e-4)


def test_the_compiled_search_finds_the_design_point_of_a_linear_leak():
    """With a known wall, a leak at the inspection needs only a sizing error, of 7.8 % for each standard deviation."""
    model, depths = JointModel(wall={"cov": 0}), np.linspace(45, 75, 700)
    limit_states = limit_states_of(model_arrays(model), model, 0).astype(np.float32)
    nominal = nominal_table(joint(depths, 5, pressure_mpa=1), model)
    strata = stratify(limit_states.arrays, Batch(nominal, np.arange(701)), years=0, force_leaks=False)
    cases = search_cases(limit_states.arrays, strata).take(np.flatnonzero(strata.mode[strata.of_row] == LEAK))
    found = compiled_search(limit_states, cases, origin(limit_states.arrays, 700))
    np.testing.assert_allclose(
        np.linalg.norm(found.point + found.direction, axis=0),
        (80 - depths) / 10 * stats.norm.ppf(0.9),
        atol=1e-3,
    )


@pytest.mark.parametrize("conditional", [True, False])
def test_the_axes_of_every_stratum_are_orthonormal_or_zero(conditional):
    """Otherwise the normals that they turn would not stay standard, and the estimates would be biased."""
    model, line = JointModel(), synthetic_line(60)
    limit_states = limit_states_of(model_arrays(model), model, 10).astype(np.float32)
    starts = np.append(np.flatnonzero(np.append(True, line.joint[1:] != line.joint[:-1])), len(line))
    strata = stratify(limit_states.arrays, Batch(nominal_table(line, model), starts), 10, conditional)
    axes = MixtureProposal(limit_states, strata).axes
    gram = axes @ axes.transpose(0, 2, 1)
    np.testing.assert_allclose(gram, np.eye(3) * (gram > 0.5), atol=1e-6)
    assert (gram[:, 0, 0] > 0.5).all()


@given(st.lists(st.integers(1, 30), max_size=40), st.integers(1, 50), st.integers(1, 6))
def test_runs_keep_their_order_and_are_as_full_as_their_room_allows(sizes, room, most):
    sizes = np.array(sizes, int)
    runs = runs_within(np.arange(len(sizes)), sizes, room, most)
    assert [i for run in runs for i in run] == list(range(len(sizes)))
    assert all(len(run) == 1 or (len(run) <= most and sizes[run].sum() <= room) for run in runs)
    assert all(len(run) == most or sizes[run].sum() + sizes[run[-1] + 1] > room for run in runs[:-1])
