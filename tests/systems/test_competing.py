import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxrel as rel
from jaxrel.systems.competing.form import first_failures
from tests.reference import load
from tests.systems import cases, thesis

pytestmark = pytest.mark.usefixtures("quick_to_compile")

KEY = jax.random.key(0)
BETA = np.array([np.linspace(6, -1, 6), np.linspace(4, 1.5, 6)])
NORMALS = np.array([[1.0, 0.0], [0.6, 0.8]])


def by_the_book(beta, rho):
    """Equation 4.11, which counts a tie under both modes."""
    before = np.column_stack([[30, 30], beta[:, :-1]])
    safe_and_failed = np.vectorize(lambda own, rival: cases.joint_tail(own, -rival, -rho))
    return np.cumsum(safe_and_failed(beta, before[::-1]) - safe_and_failed(before, before[::-1]), axis=1)


@pytest.mark.parametrize("turning", [False, True])
def test_parallel_planes(turning):
    alpha = np.repeat(NORMALS[:, None], 6, axis=1)
    np.testing.assert_allclose(
        first_failures(BETA, alpha, turning=turning, ties="both"), by_the_book(BETA, 0.6), rtol=1e-6
    )


def test_turning_planes_against_an_integral_over_the_plane():
    angles = np.array([np.linspace(0, 0.5, 6), np.linspace(1.2, 0.9, 6)])
    found = first_failures(BETA, np.stack([np.cos(angles), np.sin(angles)], -1), turning=True, ties="both")
    for mode, j in [(0, 2), (0, 5), (1, 1), (1, 4)]:
        beta = np.array([BETA[mode, j], -BETA[mode, j - 1], -BETA[1 - mode, j - 1]])
        normals = np.array([angles[mode, j], *(angles[[mode, 1 - mode], j - 1] + np.pi)])
        assert found[mode, j] - found[mode, j - 1] == pytest.approx(
            cases.in_a_plane(beta, normals)[2], rel=1e-3
        )


def test_split_ties_add_up_to_the_system_and_never_decrease():
    beta = BETA.copy()
    beta[0, 0], beta[1, 3] = np.inf, 5.0  # a mode that cannot fail yet, and one that seems to heal
    alpha = np.where(np.isinf(beta)[..., None], np.nan, NORMALS[:, None])
    found = np.asarray(first_failures(beta, alpha))
    worst = np.minimum.accumulate(np.minimum(beta, 30), axis=1)
    either = special.ndtr(-worst).sum(axis=0) - [cases.joint_tail(*pair, 0.6) for pair in worst.T]
    np.testing.assert_allclose(found.sum(axis=0), either, rtol=1e-8)
    assert found[0, 0] == 0 and np.all(np.diff(found) >= 0)


def race():
    """Three modes that fail at independent normal times."""
    modes = rel.series({name: lambda x, name=name: x[name] - x["year"] for name in "abc"})
    times = {"a": (10.0, 1.5), "b": (12.0, 2.0), "c": (14.0, 3.0)}
    inputs = {name: rel.Normal(mean=mean, std=std) for name, (mean, std) in times.items()}
    return rel.Problem(modes, inputs | {"year": 0.0}), [stats.norm(*pair) for pair in times.values()]


def test_a_race_with_a_known_answer():
    problem, laws = race()
    years, fine = np.arange(0.0, 16.0), np.linspace(-20, 15, 35_001)
    alive = np.prod([law.sf(fine) for law in laws], axis=0)
    density = np.array([law.pdf(fine) / law.sf(fine) * alive for law in laws])
    exact = ((np.cumsum(density, axis=1) - density / 2) * 1e-3)[:, 20_000::1000]
    # The margins are planes, so FORM errs only by its steps.
    planes = rel.competing_modes(problem, np.linspace(0, 15, 151), time="year")
    np.testing.assert_allclose(planes.pf[:, ::10], exact, rtol=5e-3)
    assert planes.ok.all() and np.isnan(planes.cov).all()
    sampled = rel.competing_modes(problem, years, time="year", method="importance", key=KEY)
    assert sampled.ok.all() and exact.min() < 1e-9 and sampled.cov.max() < 0.05
    assert np.all(np.abs(sampled.pf / exact - 1) < 4 * sampled.cov)
    assert (
        sampled.modes == ("a", "b", "c")
        and np.all(sampled["b"] == sampled.pf[1])
        and "pf of c" in repr(sampled)
    )


def test_chapter_5_by_importance_sampling():
    result = rel.competing_modes(thesis.chapter_5(1), np.arange(11), method="importance", key=KEY)
    assert result.ok.all()
    for row, mode in enumerate(result.modes):
        for year, known in load("thesis_joints")["ch5_example1_linear"][mode].items():
            pf, cov = result.pf[row, int(year)], result.cov[row, int(year)]
            assert abs(pf / known["p"] - 1) < 4 * np.hypot(cov, known["cov"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"time": "a"}, "must name a fixed"),
        ({"time": "t"}, "must name a fixed"),
        ({"times": [1, 1]}, "rising"),
        ({"method": "importance"}, "key must be"),
        ({"ties": "first"}, "ties must be"),
        ({"problem": race()[0].with_limit_state(rel.parallel(abs, abs))}, "series system of modes"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises(ValueError, match=message):
        rel.competing_modes(**{"problem": race()[0], "times": [0, 1], "time": "year"} | change)
