"""Every sampler, crossed with the shared cases."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrel as rel
from jaxrel import Status
from tests.cases import PLANE, SAMPLERS, Phi, assert_agrees, key, over_keys, parabola, plane, quietly, smooth

MAIN = [name for name in SAMPLERS if "," not in name]
EVERYONE_SOLVES = [
    "linear",
    "origin fails",
    "origin on surface",
    "exponential",
    "huge units",
    "tiny units",
    "RP75",
    "four-branch-7",
]


@pytest.mark.parametrize("method", MAIN)
def test_right_or_not_ok_on_every_case(method):
    for name, case in PLANE.items():
        result = quietly(SAMPLERS[method], plane(name), key(1))
        assert not result.cov < 0
        if not case.pf > 0:
            assert not result.ok, name
            assert (result.status == Status.NAN_IN_LIMIT_STATE) == ("nan" in name)
        elif result.ok or name in EVERYONE_SOLVES or method == "estimate":
            assert_agrees(result, case.pf, case.pf_cov)
    certain = SAMPLERS[method](plane("everything fails"), key())
    assert certain.ok and certain.pf == 1
    assert "status" in str(certain)


@pytest.mark.parametrize("method", SAMPLERS)
def test_unbiased_with_honest_intervals_over_300_keys(method, request):
    if "monte_carlo" not in method:
        request.getfixturevalue("every_call_is_a_first")
    truth = PLANE["smooth"].pf
    found = over_keys(SAMPLERS[method], plane("smooth"), 300)
    assert found.ok.mean() >= 0.98
    assert abs(found.pf.mean() / truth - 1) < 0.05
    assert abs(found.pf.mean() - truth) < 4 * found.pf.std() / np.sqrt(300)
    assert 0.90 <= np.mean((found.interval[0] <= truth) & (truth <= found.interval[1])) <= 0.99


@pytest.mark.usefixtures("quick_to_compile")
@pytest.mark.parametrize("method", MAIN)
def test_under_jit_and_vmap_one_bad_member_spoils_nothing(method):
    def run(k, beta, std):
        return SAMPLERS[method](smooth(beta).with_inputs({"x2": rel.Normal(mean=0.0, std=std)}), k)

    betas = jnp.array([1.0, 3.6, 3.0])
    batch = jax.jit(jax.vmap(run))(jax.random.split(key(), 3), betas, jnp.array([1.0, 1.0, -1.0]))
    for i in (0, 1):
        assert_agrees(jax.tree.map(lambda leaf, i=i: leaf[i], batch), parabola(float(betas[i]), 0.2))
    assert batch.status[2] == Status.INVALID_INPUT and np.isnan(batch.pf[2])


@pytest.mark.parametrize("method", [rel.importance_sampling, rel.line_sampling])
def test_nothing_built_on_a_failed_search_is_ok(method):
    n = 2000 if method is rel.importance_sampling else 200
    result = quietly(method, plane("exponential"), key=key(), n=n, max_steps=1)
    assert result.status == Status.STEP_LIMIT and np.isnan(result.pf)


@pytest.mark.parametrize(
    "method", ["importance_sampling", "line_sampling", "subset_simulation", "cross_entropy"]
)
def test_the_far_tail(method):
    assert_agrees(SAMPLERS[method](plane("far tail"), key()), Phi(-8.592676))


@pytest.mark.parametrize(
    "method", ["importance_sampling", "line_sampling", "directional_sampling", "estimate"]
)
def test_the_branch_that_looks_further_is_found(method):
    assert_agrees(SAMPLERS[method](plane("RP110"), key()), 3.1958e-5)


@functools.cache
def on_the_misleading_branches(method):
    return over_keys(SAMPLERS[method], plane("RP110"), 100)


@pytest.mark.parametrize("method", ["subset_simulation", "cross_entropy"])
def test_runs_that_are_ok_on_misleading_branches_have_honest_intervals(method):
    found, truth = on_the_misleading_branches(method), PLANE["RP110"].pf
    covered = ((found.interval[0] <= truth) & (truth <= found.interval[1]))[found.ok]
    assert found.ok.mean() > 0.5
    assert covered.mean() > 0.95 - 3 * np.sqrt(0.95 * 0.05 / covered.size)
    assert abs(found.pf.mean() - truth) < 4 * found.pf.std() / np.sqrt(found.pf.size)


@pytest.mark.parametrize("method", ["subset_simulation", "cross_entropy"])
def test_a_lost_branch_is_never_passed_as_ok(method):
    found = on_the_misleading_branches(method)
    errors = np.log(found.pf / PLANE["RP110"].pf) / found.cov
    assert np.all(np.abs(errors[found.ok]) < 4)


@pytest.mark.parametrize("method", MAIN[1:])
def test_a_vector_valued_g_is_refused_with_advice(method):
    with pytest.raises(ValueError, match="returns one number"):
        SAMPLERS[method](smooth(np.ones(3)), key())
