import jax
import numpy as np
import pytest
from scipy import optimize, stats

import jaxrel as rel
from jaxrel.pipelines.buried import (
    BuriedPipe,
    Curves,
    failure_over_time,
    sensitivities_over_time,
    sweep_over_time,
)
from tests.pipelines.buried.cases import READINGS, example_pipe, tee, tee_inputs
from tests.reference import load

KEY = jax.random.key(0)
REFERENCE = load("buried_pipes")
YEARS = [20, 30, 50, 60]
PIPE = example_pipe("buried-2014")


def reference(name, field):
    return {mode: np.array([rows[str(y)][field] for y in YEARS]) for mode, rows in REFERENCE[name].items()}


@pytest.mark.parametrize("name", REFERENCE)
def test_form_gives_the_reference_indices(name):
    curves = failure_over_time(example_pipe(name), YEARS, method=rel.form, modes=list(REFERENCE[name]))
    for mode, beta in reference(name, "form_beta").items():
        np.testing.assert_allclose(curves.beta[mode], beta, atol=1e-4)


@pytest.mark.filterwarnings("ignore:Some points.*no sample failed")
@pytest.mark.parametrize("name", REFERENCE)
@pytest.mark.parametrize(
    ("method", "n"), [("auto", 2**18), ("monte-carlo", 2 * 10**6), ("subset-simulation", 4000)]
)
def test_samplers_give_the_reference_probabilities(name, method, n):
    curves = failure_over_time(
        example_pipe(name), YEARS, method=method, key=KEY, n=n, modes=list(REFERENCE[name])
    )
    for mode, pf in reference(name, "p").items():
        assert curves.ok[mode].all() and (curves.cov[mode] < 0.2).all()
        error = np.hypot(curves.cov[mode], reference(name, "cov")[mode])
        assert (np.abs(curves.pf[mode] / pf - 1) < 4 * error).all(), (mode, curves.pf[mode])


def test_the_stated_cov_is_the_scatter_between_keys():
    keys = [jax.random.key(i) for i in range(200)]
    runs = [failure_over_time(PIPE, [12, 30], key=key, modes=["deflection"]) for key in keys]
    pf, cov = (np.array([getattr(run, field)["deflection"] for run in runs]) for field in ("pf", "cov"))
    ratio = pf.std(axis=0, ddof=1) / pf.mean(axis=0) / cov.mean(axis=0)
    # Each centre gets a fixed share of the samples. The stated COV takes no credit for that, and is 15 % high.
    error = 1 / np.sqrt(2 * (len(keys) - 1))  # of a standard deviation
    assert ((ratio > 0.85 * (1 - 3 * error)) & (ratio < 1 + 3 * error)).all(), ratio
    known = REFERENCE["buried-2014"]["deflection"]["30"]
    error = np.hypot(known["cov"], cov[:, 1].mean() / np.sqrt(len(keys)))
    assert pf[:, 1].mean() == pytest.approx(known["p"], rel=4 * error)


def test_the_system_of_two_unlike_modes_agrees_with_numpy_and_lies_within_its_bounds():
    # A stiffer limit on strain and a wide scatter of the soil make buckling and bending fail apart.
    pipe = PIPE.vary("soil_modulus.cov", 0.25).vary("allowable_strain", 0.0028).vary("strength", 900.0)
    pipe = pipe.vary("allowable_deflection", 0.2).vary("buckling_factor", 2.2)
    u = np.random.default_rng(1).standard_normal((9, 400_000))
    x = tee_inputs(u)
    x[1] = np.maximum(1e3 * (1 + 0.25 * u[1]), 1e-9)
    modes = tee(x, 100.0, **READINGS["buried-2014"])
    buckles, bends = modes["buckling"][0] * 2.2 >= modes["buckling"][1], modes["bending_strain"][0] >= 0.0028
    curves = failure_over_time(pipe, [100], key=KEY, target_cov=0.01)
    for mode, failed in {"buckling": buckles, "bending_strain": bends, "system": buckles | bends}.items():
        error = np.hypot(curves.cov[mode][0], failed.sum() ** -0.5)
        assert curves.pf[mode][0] == pytest.approx(failed.mean(), rel=4 * error), mode
    assert curves.bounds[0] <= curves.pf["system"] <= curves.bounds[1]
    survival = np.prod([1 - curves.pf[mode] for mode in pipe.modes])
    assert curves.bounds[1] == pytest.approx(1 - survival)
    first_order = failure_over_time(pipe, [100], method="form")
    assert first_order.bounds[0] <= first_order.pf["system"] <= first_order.bounds[1]


@pytest.mark.parametrize("method", ["auto", "form"])
def test_a_mode_that_its_equation_never_fails_still_fails_by_perforation(method):
    pipe = PIPE.vary("strength", 9000.0).vary("corrosion_n.cov", 0.0).vary("corrosion_n", 0.5)
    years = np.array([50.0, 80.0, 120.0])
    curves = failure_over_time(pipe, years, method=method, key=KEY, modes=["bending_stress"])
    exact = stats.norm.cdf((2 * years**0.5 - 21) / np.hypot(0.2 * years**0.5, 0.21))
    np.testing.assert_allclose(curves.pf["bending_stress"], exact, rtol=0.08 if method == "auto" else 1e-6)


def test_old_age_is_certain_failure_and_new_is_none():
    curves = failure_over_time(PIPE, [0, 1e5], key=KEY)
    assert all(pf.tolist() == [0, 1] for pf in curves.pf.values())


def test_a_spent_budget_is_flagged():
    with pytest.warns(rel.ReliabilityWarning, match="budget"):
        curves = failure_over_time(PIPE, [20], key=KEY, n=1, target_cov=0.001, modes=["deflection"])
    assert curves.status["deflection"] == rel.Status.BUDGET_SPENT


def test_a_sweep_orders_its_curves():
    pipes = [PIPE.vary("cover", cover) for cover in (3250.0, 3500.0, 3750.0)]
    pf = [curves.pf["deflection"] for curves in sweep_over_time(pipes, YEARS, key=KEY, modes=["deflection"])]
    assert (np.diff(pf, axis=0) > 0).all()
    np.testing.assert_allclose(pf[2], reference("buried-2014", "p")["deflection"], rtol=0.15)


def numpy_design_point(year, scale=1.0):
    """SciPy's design point for deflection, with the mean of k scaled."""

    def margin(u):
        x = tee_inputs(u)
        x[5] = x[5] * scale
        return -np.subtract(*tee(x, year, **READINGS["buried-2014"])["deflection"])

    found = optimize.minimize(
        lambda u: u @ u, np.full(9, 0.1), constraints={"type": "eq", "fun": margin}, tol=1e-12
    )
    return found.x


def test_importance_and_sensitivities_agree_with_scipy():
    found = sensitivities_over_time(PIPE, [0, 30])
    u = numpy_design_point(30.0)
    shares = np.array([share[1] for share in found.importance["deflection"].values()])
    np.testing.assert_allclose(shares, u**2 / (u @ u), atol=1e-4)
    assert found.importance["deflection"]["corrosion_n"][0] == pytest.approx(0, abs=1e-12)
    low, high = (stats.norm.sf(np.linalg.norm(numpy_design_point(30.0, s))) for s in (0.999, 1.001))
    assert found.derivative["deflection"]["corrosion_k.mean"][1] == pytest.approx(
        (high - low) / 0.004, rel=1e-3
    )
    assert found.elasticity["deflection"]["corrosion_k.mean"][1] == pytest.approx(
        np.log(high / low) / 0.002, rel=1e-3
    )


def test_subset_simulation_gives_the_same_sensitivities():
    options = {"modes": ["deflection"], "key": KEY, "method": "subset-simulation", "n": 10_000}
    sampled, exact = sensitivities_over_time(PIPE, [30], **options), sensitivities_over_time(PIPE, [30])
    for name in ("corrosion_k.mean", "corrosion_n.mean"):
        gap = sampled.derivative["deflection"][name] - exact.derivative["deflection"][name]
        assert abs(gap) < 4 * sampled.error["deflection"][name] < 0.5 * exact.derivative["deflection"][name]


def life(years, pf, threshold=0.1):
    table = {"system": np.array(pf, float)}
    return Curves(np.array(years, float), table, table, table, {}, None, table, "form").service_life(
        threshold
    )


def test_service_life():
    assert life([0, 10, 20], stats.norm.sf([5, 3, 1]), stats.norm.sf(2.5)) == pytest.approx(12.5)
    assert life([0, 10], [0, 0.4]) == pytest.approx(2.5)
    assert life([0, 10], [0.2, 0.4]) == 0
    assert life([0, 10], [0, 0.01]) == np.inf
    assert np.isnan(
        [life([5, 10], [0.2, 0.4]), life([0, 1, 2], [0, np.nan, 0.4]), life([0, 1], [0, np.nan])]
    ).all()


def test_a_wall_is_sized_by_inverse_form():
    fixed = {name: float(mean) for name, mean in PIPE.means().items()}
    inputs = fixed | {
        "diameter": 1210.0,
        "inside_diameter": 1189.0,
        "corrosion_k": rel.Normal(mean=2.0, std=0.2),
    }
    pipe = BuriedPipe(inputs, modes=["deflection"])
    needed = np.cbrt((0.11 * 0.1475 * 1210 / 59.45 - 0.061) * 1.5 * 1210**3 / 213_740) + 2.6 * 50**0.3
    problem = lambda wall: pipe.replace({"wall": wall}).problem(year=50)
    assert rel.inverse_form(problem, 15, 40, target_beta=3.0).x == pytest.approx(needed, rel=1e-8)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"years": [10, 5], "key": KEY}, "rising order"),
        ({"years": [-1], "key": KEY}, "from 0 up"),
        ({"years": [1]}, "key must be"),
        ({"years": [1], "method": "magic"}, "method must be one of"),
        ({"years": [1], "method": "form", "n": 5}, "no setting 'n'"),
        ({"years": [1], "method": "form", "modes": ["ovality"]}, "A mode must be one of"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        failure_over_time(PIPE, **arguments)
