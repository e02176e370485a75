import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel import Status
from tests.cases import PLANE, REFERENCE, Phi, assert_agrees, key, plane, quietly, reference_problem
from tests.engineering_regions import voting, worn_through
from tests.hard_cases import HARD
from tests.hidden_regions import barriers, bowl, generate
from tests.plant_regions import lock_in

pytestmark = pytest.mark.usefixtures("every_call_is_a_first")


def test_all_the_reference_problems():
    calls = []
    for name, case in REFERENCE.items():
        result = rel.estimate(
            plane(name) if name in PLANE else reference_problem(name), key=key(), target_cov=0.03
        )
        assert_agrees(result, case["pf"], case["pf_cov"], errors=3)
        assert result.cov <= 0.03
        calls.append(result.n_evals)
    assert len(calls) == 24 and np.median(calls) < 100_000


@pytest.mark.parametrize("inputs", [10, 100])
def test_hard_problems(inputs):
    """At the target that the manual quotes. Together, the errors must also have the size that the COVs claim."""
    errors = []
    for number, (name, (problem, pf)) in enumerate(HARD.items()):
        if name.endswith(f" {inputs} inputs"):
            result = rel.estimate(problem, key=key(number), target_cov=0.03)
            assert_agrees(result, pf)
            assert result.cov <= 0.03
            errors.append(np.log(result.pf / pf) / result.cov)
    assert np.sum(np.square(errors)) < stats.chi2(len(errors)).isf(1e-3)


def test_regions_that_the_slope_does_not_lead_to():
    for number, (_, problem, pf) in enumerate(generate([(barriers, 9), (bowl, 16)], range(8))):
        assert_agrees(rel.estimate(problem, key=key(number)), pf)


@pytest.mark.parametrize(
    "shape", [(lock_in, 6), (voting, 14), (worn_through, 60)], ids=["bands", "k of n", "a sum"]
)
def test_hidden_regions_that_no_extreme_sample_or_single_normal_serves(shape):
    for number, (_, problem, pf) in enumerate(generate([shape], [1000])):
        assert_agrees(rel.estimate(problem, key=key(number)), pf)


@pytest.mark.parametrize(("count", "chance"), [(4, 0.02), (6, 0.1), (6, 0.2)])
def test_redundant_barriers(count, chance):
    """A load of N(10, 2) joins if every barrier is breached. The limits of the other inputs always hold."""
    template = barriers(np.random.default_rng(0), 9)[0]
    problem = template.with_inputs(
        {
            "R": rel.Normal(mean=22.0, std=1.5),
            "A": rel.Normal(mean=10.0, std=2.0),
            "limit": np.where(np.arange(6) < count, 0.5 - chance, -1.0),
            "sign": -np.ones(6),
        }
    )
    pf = Phi(-12 / np.sqrt(4.5)) + chance**count * Phi(-2 / np.sqrt(8.5))
    for seed in range(3):
        assert_agrees(rel.estimate(problem, key=key(seed)), pf)


def test_a_hidden_region_that_the_budget_cannot_sample_is_flagged():
    problem = barriers(np.random.default_rng(0), 9)[0].with_inputs({"limit": np.full(6, 0.42)})
    assert not quietly(rel.estimate, problem, key=key(), max_evals=2_000).ok


def test_it_says_what_it_did():
    common, rare = (rel.estimate(plane(name), key=key()) for name in ("R-S", "RP111"))
    assert (common.method, rare.method) == ("Monte Carlo", "importance sampling")
    assert rare.n_design_points == 4 and rare.check_method == "subset simulation"
    assert abs(np.log(rare.check_pf / PLANE["RP111"].pf)) < 4 * rare.check_cov
    assert "checked by" in str(rare)


def test_a_spent_budget_is_not_convergence():
    result = quietly(rel.estimate, plane("linear"), key=key(), target_cov=0.001, max_evals=20_000)
    assert result.status == Status.BUDGET_SPENT and result.cov > 0.001
    assert abs(np.log(result.pf / Phi(-3))) < 4 * result.cov


@pytest.mark.parametrize("target", [0, 1.5, "0.1"])
def test_a_bad_target_is_named(target):
    with pytest.raises(ValueError, match="target_cov must be"):
        rel.estimate(plane("linear"), key=key(), target_cov=target)
