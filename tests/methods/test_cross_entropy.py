"""The arguments of cross_entropy, against closed forms. test_samplers.py has what all samplers share."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel import Status
from tests.cases import PLANE, Phi, assert_agrees, key, plane, quietly

pytestmark = pytest.mark.usefixtures("quick_to_compile")
NORMAL = rel.Normal(mean=0.0, std=1.0)
N = 2000


def margin(x):
    return x["beta"] - x["x1"]


def linear(beta=3.0, x1=NORMAL):
    return rel.Problem(margin, {"x1": x1, "x2": NORMAL, "beta": beta})


def run(problem, **settings):
    return quietly(rel.cross_entropy, problem, key=key(), n=N, **settings)


def test_a_target_cov_takes_the_final_estimate_past_n():
    plain, precise = run(linear()), run(linear(), target_cov=0.005)
    assert_agrees(precise, Phi(-3))
    assert precise.cov <= 0.005 < plain.cov
    # The COV falls with the root of the samples, so it stops soon after the target is met.
    assert precise.n_evals - precise.n_levels * N < 2 * N * (plain.cov / 0.005) ** 2


def test_max_evals_caps_every_call_of_g():
    capped = run(linear(), target_cov=1e-4, max_evals=30_000)
    assert capped.status == Status.BUDGET_SPENT and capped.n_evals == 30_000
    assert abs(capped.pf / Phi(-3) - 1) < 4 * capped.cov
    ample, free = (run(linear(), target_cov=0.01, **cap) for cap in ({"max_evals": 1e6}, {}))
    assert ample.ok and (ample.pf, ample.n_evals) == (free.pf, free.n_evals)


@pytest.mark.parametrize("target", [None, 0.01])
def test_levels_that_max_evals_cuts_short_give_no_answer(target):
    short = run(linear(8.0), target_cov=target, max_evals=4 * N)
    assert short.status == Status.BUDGET_SPENT and np.isnan(short.pf) and short.n_evals <= 4 * N


def test_max_evals_holds_for_each_member_of_a_batch():
    capped = lambda beta: rel.cross_entropy(linear(beta), key=key(), n=N, target_cov=1e-4, max_evals=30_000)
    betas = np.array([2.0, 5.0])
    batch = jax.jit(jax.vmap(capped))(betas)
    assert batch.n_evals.tolist() == [30_000] * 2 and batch.n_levels[0] < batch.n_levels[1]
    assert np.all(np.abs(batch.pf / Phi(-betas) - 1) < 4 * batch.cov)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"n": N, "max_evals": 2 * N}, "no room for two rounds"),
        ({"n": N, "max_evals": 0.5}, "max_evals must be a whole number"),
        ({"n": 10**13}, "GB of memory"),
    ],
)
def test_sizes_that_cannot_work_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        rel.cross_entropy(linear(), key=key(), **settings)


def test_two_components_fit_two_regions_better_than_one():
    one, two = (run(plane("two sides"), components=count) for count in (1, 2))
    assert_agrees(two, PLANE["two sides"].pf)
    assert two.effective_samples > 1.5 * one.effective_samples


def test_a_larger_level_probability_takes_more_levels():
    usual, gentle = run(linear(5.0)), run(linear(5.0), level_probability=0.3)
    assert_agrees(gentle, Phi(-5))
    assert gentle.n_levels > usual.n_levels


def test_sensitivities_are_those_of_the_closed_form():
    """pf = Phi((mean - 7) / std), at a mean of 1 and a std of 2."""
    result = run(linear(7.0, rel.Normal(mean=1.0, std=2.0)), sensitivities=True, target_cov=0.01)
    density = stats.norm.pdf(3)
    exact = {("x1", "mean"): density / 2, ("x1", "std"): 3 * density / 2, ("x2", "mean"): 0, ("x2", "std"): 0}
    for (name, parameter), slope in exact.items():
        found = result.sensitivities[name][parameter]
        assert abs(found.value - slope) < 4 * found.error < 0.1 * density
