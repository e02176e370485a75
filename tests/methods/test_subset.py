import jax
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel import Status
from tests.cases import Phi, assert_agrees, key, over_keys, plane, quietly, smooth


def test_the_levels_curve_and_samples_match_the_closed_form():
    result = rel.subset_simulation(plane("six sigma"), key=key(), n=2000)
    assert result.thresholds.shape == (result.n_levels,) and result.thresholds[-1] == 0
    assert np.prod(result.level_probabilities) == pytest.approx(result.pf)
    assert np.all(np.abs(result.acceptance_rates[2:] - 0.44) < 0.1)
    c, probability = result.exceedance
    assert np.all(np.diff(c) < 0) and probability[-1] == pytest.approx(result.pf)
    assert np.all(np.abs(np.log(probability / Phi(c - 6))) < 4 * result.cov)
    x1 = result.failure_samples["x1"]
    assert x1.shape == (result.n_failures,) and x1.min() >= 6
    assert x1.mean() == pytest.approx(stats.truncnorm(6, np.inf).mean(), abs=4 * 0.16 / np.sqrt(x1.size / 10))


@pytest.mark.parametrize("name", ["plateau", "steps"])
def test_ties_do_not_bias_it(name):
    found = over_keys(lambda p, key: rel.subset_simulation(p, key=key, n=2000), plane(name), 200)
    assert found.ok.all()
    assert abs(found.pf.mean() - Phi(-3)) < 4 * found.pf.std() / np.sqrt(200)


def test_a_plateau_without_a_way_down_ends_at_once():
    result = quietly(rel.subset_simulation, plane("indicator"), key=key(), n=2000)
    assert result.status == Status.PLATEAU and np.isnan(result.pf) and result.n_levels == 1


def test_very_few_chains():
    found = over_keys(
        lambda p, key: rel.subset_simulation(p, key=key, n=10, max_levels=5), plane("linear"), 50
    )
    assert np.all(found.cov > 0) and not found.ok.any()
    cut_short = found.status == Status.LEVEL_LIMIT
    assert cut_short.any() and np.isnan(found.pf[cut_short]).all()


def test_the_cov_is_honest_over_many_levels():
    found = over_keys(lambda p, key: rel.subset_simulation(p, key=key, n=2000), plane("six sigma"), 200)
    scatter, stated = np.log(found.pf).std(ddof=1), np.sqrt(np.log1p(found.cov**2).mean())
    assert abs(stated / scatter - 1) < 4 / np.sqrt(2 * 200)


@pytest.mark.parametrize("levels", [1, 2, 3, 4])
def test_cost_claim_of_tee_2014(levels):
    """500, 950, 1,400 and 1,850 samples reach 1e-1 to 1e-4, with less scatter than Monte Carlo from 1e-2 down."""
    pf, budget = 10.0**-levels, 500 + 450 * (levels - 1)
    problem = smooth(stats.norm.isf(pf)).with_inputs({"x2": rel.Normal(mean=0.0, std=0.0)})
    found = over_keys(
        lambda p, key: rel.subset_simulation(p, key=key, n=500, kernel="metropolis"), problem, 400
    )
    # pf sits on the boundary between two numbers of levels, so about half the runs take one more.
    assert np.all(found.n_evals[found.n_levels == levels] == budget + 17)  # with the probes
    assert np.mean(found.n_levels == levels) > 0.35 and np.mean(found.n_levels <= levels + 1) > 0.99
    assert abs(found.pf.mean() - pf) < 4 * found.pf.std() / 20
    if levels > 1:
        assert found.pf.std() / pf < np.sqrt((1 - pf) / (pf * budget))


def test_a_hundred_inputs():
    from tests.cases import REFERENCE, reference_problem

    assert_agrees(
        rel.subset_simulation(reference_problem("RP63"), key=key(), n=2000), REFERENCE["RP63"]["pf"]
    )


def test_progress_counts_the_samples_and_changes_nothing(capsys):
    seen, run = [], lambda **more: rel.subset_simulation(smooth(3.0), key=key(), n=1000, **more)
    result = run(progress=lambda *counts: seen.append(counts))
    total = 1000 + 900 * (int(result.n_levels) - 1)
    assert seen[0] == (1000, 1900) and seen[-1] == (total, total) and seen[-2] == (total, total + 900)
    assert all(done < planned for done, planned in seen[:-1]) and len(seen) > 9
    assert run(progress=True).pf == result.pf == pytest.approx(run().pf, rel=1e-9)
    assert f"100%  {total:,} of {total:,} samples" in capsys.readouterr().err
    with pytest.raises(ValueError, match="plain call"):
        jax.jit(lambda: run(progress=True))()
