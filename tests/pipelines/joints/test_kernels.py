"""The parts under the estimators: special functions, points and gradients."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxrel.numerics.designs import sobol_directions
from jaxrel.pipelines import BURST_MODELS, JointModel, burst_pressure
from jaxrel.pipelines.joints._kernel import normals, sobol
from jaxrel.pipelines.joints._kernel.margins import limit_states_of, margins
from jaxrel.pipelines.joints._kernel.model_arrays import model_arrays
from jaxrel.pipelines.joints.nominal import Nominal, nominal_table
from tests.pipelines.joints.cases import joint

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
