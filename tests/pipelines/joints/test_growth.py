"""Growth laws and dependence, against closed forms and a simulation written from the definitions."""

import numpy as np
import pytest
from scipy import special, stats

from jaxrel.pipelines import JointModel, assess_joints
from tests.pipelines.joints import quadrature
from tests.pipelines.joints.cases import IGNORE_NOT_OK, curves, joint

WALL, YEARS = 5.56, np.arange(11)
FIXED = {"cov": 0.0}


def leak_only(depth_pct, method="auto", **settings):
    """A fixed wall, at a pressure that bursts nothing."""
    features = joint(depth_pct, 1.0, pressure_mpa=0.01)
    model = JointModel(wall=FIXED, length={"std": 0.0}, length_growth={"mean": 0.0}, **settings)
    p, cov = curves(assess_joints(features, model, method=method))
    return p[0], cov[0]


def assert_close(p, cov, expected, least=1e-9):
    known = expected >= least
    assert known.sum() >= 5
    assert (np.abs(p[known] / expected[known] - 1) <= 5 * np.nan_to_num(cov[known]) + 0.01).all()


@pytest.mark.parametrize("method", ["auto", "form", "importance"])
@pytest.mark.parametrize("exponent", [0.5, 1.0, 1.5])
def test_a_normal_rate_and_error_give_a_normal_depth(method, exponent):
    growth = {"law": "power", "exponent": exponent, "distribution": "normal", "mean": 0.15, "cov": 0.15}
    p, cov = leak_only(40, method, depth={"std": 6.0}, depth_growth=growth)
    grown = 0.15 * YEARS**exponent
    assert_close(p, cov, stats.norm.sf(0.4 * WALL, grown, np.hypot(0.06 * WALL, 0.15 * grown)))


@pytest.mark.parametrize(("method", "least"), [("auto", 1e-9), ("form", 1e-9), ("monte-carlo", 1e-3)])
@pytest.mark.filterwarnings(IGNORE_NOT_OK)
def test_a_gamma_process_is_gamma_at_every_year(method, least):
    p, cov = leak_only(40, method, depth={"std": 0.0}, depth_growth={"law": "gamma-process", "mean": 0.25})
    assert_close(p, cov, np.append(0, stats.gamma.sf(0.4 * WALL, 4 * YEARS[1:], scale=0.25 / 4)), least)


@pytest.mark.parametrize("within", ["independent", 0.6, "shared"])
def test_depth_errors_within_a_joint(within):
    p, cov = leak_only([50] * 12, depth={"std": 8.0, "within": within}, depth_growth={"mean": 0.1, **FIXED})
    rho = {"independent": 0, "shared": 1 - 1e-9}.get(within, within)
    beta = (0.3 * WALL - 0.1 * YEARS[:, None]) / (0.08 * WALL)
    common = np.linspace(-8, 8, 16001)
    any_leaks = -np.expm1(12 * special.log_ndtr((beta - rho**0.5 * common) / (1 - rho) ** 0.5))
    assert_close(p, cov, np.trapezoid(any_leaks * stats.norm.pdf(common), common))


def test_features_that_leak_at_the_same_moment_count_once():
    # Half of these depths are floored at zero, and then a shared rate takes them through together.
    growth = {"mean": 0.5, "within": "shared"}
    p, cov = leak_only([0] * 3, depth={"std": 1.0}, depth_growth=growth)
    scores = np.linspace(0, 7, 1401)
    deepest = np.diff(stats.norm.cdf(scores) ** 3, prepend=0)
    rates = (0.8 - 0.01 * scores) * WALL / np.maximum(YEARS[:, None], 1e-9)
    assert_close(p, cov, quadrature.weibull(0.5, 0.5).sf(rates) @ deepest)


@pytest.mark.parametrize("method", ["auto", "form", "importance", "monte-carlo"])
@pytest.mark.filterwarnings(IGNORE_NOT_OK)
def test_with_nothing_random_the_year_is_certain(method):
    fixed = dict.fromkeys(("wall", "pressure", "tensile_strength", "model_error", "length_growth"), FIXED)
    model = JointModel(**fixed, depth={"std": 0.0}, length={"std": 0.0}, depth_growth={"mean": 0.3, **FIXED})
    result = assess_joints(joint(50, 1.0, pressure_mpa=1.0), model, method=method, samples=2048)
    np.testing.assert_allclose(result.p_leak[0], YEARS >= 0.3 * WALL / 0.3, atol=1e-3)
    np.testing.assert_allclose(result.p_burst[0], 0, atol=1e-12)


def simulate_gamma_joint(depth_pct, length, n):
    """The default model with gamma-process depth growth, marched in steps of a twentieth of a year."""
    rng, m = np.random.default_rng(5), len(depth_pct)
    scores = lambda: (rng.standard_normal((n, 1)) + rng.standard_normal((n, m))) / 2**0.5
    draw = lambda distribution: distribution.rvs((n, 1), random_state=rng)
    wall = draw(stats.norm(WALL, 0.015 * WALL))
    intact = (
        2 * wall / 508 * draw(quadrature.lognormal(1.09 * 517, 0.03)) * draw(quadrature.lognormal(1, 0.1))
    )
    pressure = draw(quadrature.gumbel(5.7, 0.03))
    depth = np.maximum(rng.normal(np.array(depth_pct) / 100, quadrature.SD, (n, m)), 0) * WALL
    length = np.maximum(rng.normal(length, 100 * quadrature.SD, (n, m)), 0)
    lengthening = quadrature.lognormal(5, 0.5).ppf(special.ndtr(scores()))
    grid = np.linspace(-6, 6, 1201)
    standing, p, deepening = np.ones(n, bool), np.zeros((2, 11)), 0
    for year in YEARS:
        if year:
            deepening = np.interp(scores(), grid, stats.gamma.ppf(special.ndtr(grid), 4, scale=0.05))
        for _ in range(20 if year else 1):
            depth, length = depth + deepening / 20, length + (year > 0) * lengthening / 20
            r = np.minimum(depth / wall, 0.8 if year else 0.9999)
            capacity = intact * (1 - r * (1 - np.exp(-0.157 * length / np.sqrt(508 * wall * (1 - r) / 2))))
            burst, leak = (capacity <= pressure).any(axis=1), (depth >= 0.8 * wall).any(axis=1)
            p[:, year:] += [[np.mean(standing & leak & ~burst)], [np.mean(standing & burst)]]
            standing &= ~(burst | leak)
    return p


@pytest.fixture(scope="module")
def simulated():
    return simulate_gamma_joint([45, 50, 40], [80, 40, 100], 60_000)


@pytest.mark.parametrize("method", ["auto", "monte-carlo"])
@pytest.mark.filterwarnings(IGNORE_NOT_OK)
def test_correlated_gamma_processes_compete_with_burst(method, simulated):
    model = JointModel(depth_growth={"law": "gamma-process"})
    p, cov = curves(assess_joints(joint([45, 50, 40], [80, 40, 100]), model, method=method))
    for mode in range(2):
        error = np.sqrt((1 - simulated[mode]) / np.maximum(simulated[mode] * 60_000, 1))
        assert_close(p[mode], np.hypot(cov[mode], error), simulated[mode], least=2e-3)


@pytest.mark.filterwarnings(IGNORE_NOT_OK)
def test_fast_and_widely_scattered_growth():
    # Margins this steep once stopped the design-point search at its first step, and whole years were lost.
    growth = {
        "law": "power",
        "exponent": 1.3,
        "distribution": "gamma",
        "mean": 0.5,
        "cov": 1.0,
        "within": 0.9,
    }
    model = JointModel(depth_growth=growth, model_error=FIXED, length_growth={"mean": 0.0})
    features = joint([5, 20, 28], [16, 133, 116], wall_mm=[5.56, 7.0, 5.56])
    p, cov = curves(assess_joints(features, model))
    plain, plain_cov = curves(assess_joints(features, model, method="monte-carlo", samples=300_000))
    for mode in range(2):
        assert_close(p[mode], np.hypot(cov, plain_cov)[mode], plain[mode], least=1e-3)
