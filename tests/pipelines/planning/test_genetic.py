import jax
import numpy as np
import pytest

from jaxrel.pipelines.planning import DigCosts, DigProblem, JointRisks, nsga2_front, pareto_front
from jaxrel.pipelines.planning.genetic import objectives, pretrained
from tests.pipelines.planning.cases import brute_force_front, outcome, rising_problem


def outcomes(front):
    return np.column_stack([front.cost, front.max_leak, front.max_burst])


def test_overspending_is_penalised_as_in_equation_6_9():
    table = [[0, 1e-3, 1e-2, 1e-1]] * 3
    problem = DigProblem(
        JointRisks(table, table), DigCosts(100, 50, 0.25), max_leak=1, max_burst=1, budget=150
    )
    expected = [[280 + 2 * 130, -3, -3], [150 + 150 / 1.25**2, -1, -1]]
    np.testing.assert_allclose(objectives(problem, np.array([[1, 1, 1], [0, 2, 3]]), 2.0), expected)


def test_the_pretrained_plans_are_the_deadlines_of_single_limits():
    risks = JointRisks([[0, 0.1, 0.4], [0, 0.2, 0.3]], [[0, 0.3, 0.4], [0, 0.1, 0.2]])
    plans = pretrained(DigProblem(risks, DigCosts(1), max_leak=1, max_burst=1), 100)
    assert plans.tolist() == [[0, 0], [0, 1], [0, 2], [1, 0], [1, 1], [1, 2], [2, 2]]


@pytest.mark.parametrize("start", ["pretrained", "random"])
def test_a_small_front_is_found_whole(start):
    problem = rising_problem(4, 3, seed=2, budget=4.5e5)
    front = nsga2_front(problem, start=start, population=100, generations=15)
    assert [outcome(problem, front.plan(k).years) for k in range(len(front))] == brute_force_front(problem)


def test_it_never_beats_the_exact_front_and_gains_from_pretraining():
    problem = rising_problem(40, 5, budget=1.5e6)
    exact = outcomes(pareto_front(problem))
    trained, random = (
        nsga2_front(problem, start=start, population=60, generations=25) for start in ("pretrained", "random")
    )
    assert not trained.optimal and len(trained) > 5
    for front in (trained, random):
        for k, found in enumerate(outcomes(front)):
            assert front.plan(k).feasible
            assert (exact <= found * [1 + 1e-12, 1, 1]).all(axis=1).any()
    assert trained.cost[0] < random.cost.min(initial=np.inf)


def test_the_seed_fixes_the_result():
    problem = rising_problem(12, 4, max_burst=1)
    a, b, c = (outcomes(nsga2_front(problem, seed=s, population=20, generations=5)) for s in (1, 1, 2))
    assert a.tolist() == b.tolist() != c.tolist()


def test_key_n_and_max_steps_are_seed_population_and_generations():
    problem = rising_problem(12, 4, max_burst=1)
    common = nsga2_front(problem, key=jax.random.key(7), n=20, max_steps=5)
    assert (
        outcomes(common).tolist()
        == outcomes(nsga2_front(problem, seed=7, population=20, generations=5)).tolist()
    )
    for both in (
        {"key": jax.random.key(1), "seed": 1},
        {"n": 8, "population": 8},
        {"max_steps": 2, "generations": 2},
    ):
        with pytest.raises(ValueError, match="Give {} or {}, not both".format(*both)):
            nsga2_front(problem, **both)


def test_progress_is_printed_counted_or_given_as_a_fraction(capsys):
    problem, counts, fractions = rising_problem(12, 4, max_burst=1), [], []
    for progress in (lambda done, total: counts.append((done, total)), fractions.append, True):
        nsga2_front(problem, n=20, max_steps=4, progress=progress)
    assert counts == [(1, 4), (2, 4), (3, 4), (4, 4)] and fractions == [0.25, 0.5, 0.75, 1.0]
    assert "100%" in capsys.readouterr().err
    for progress in (lambda done, total: counts.append(done / total), True):
        pareto_front(problem, progress=progress)
    assert counts[-1] == 1 and "100%" in capsys.readouterr().err


@pytest.mark.parametrize("immediate", [[True, False], [True, True]])
def test_immediate_joints_stay_in_year_zero(immediate):
    table = [[0, 1e-3, 1e-2]] * 2
    problem = DigProblem(JointRisks(table, table, immediate=immediate), DigCosts(1), max_leak=1, max_burst=1)
    front = nsga2_front(problem, population=8, generations=4)
    assert {front.plan(k).years[0] for k in range(len(front))} == {0}


@pytest.mark.parametrize(
    "option",
    [
        {"start": "warm"},
        {"population": 1},
        {"generations": 0},
        {"penalty": -1},
        {"n": 1},
        {"max_steps": 0},
        {"key": 0},
        {"seed": -1},
    ],
)
def test_bad_settings_are_named(option):
    with pytest.raises(ValueError, match=f"^{next(iter(option))} must"):
        nsga2_front(rising_problem(3, 2), **option)
