import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate

import jaxrel as rel
from jaxrel.numerics.tracing import quick_jit
from jaxrel.pipelines import buried
from jaxrel.pipelines.buried import MODES, BuriedPipe
from tests.pipelines.buried.cases import READINGS, TEE_MEANS, example_pipe, tee

ALL = {
    "diameter": 1210.0, "wall": 21.0, "pipe_modulus": 213_740.0, "strength": 475.0, "cover": 3750.0,
    "soil_weight": 18.0, "soil_modulus": 1.0, "wheel_load": 150.0, "deflection_coefficient": 0.108,
    "moment_coefficient": 0.235, "earth_load_coefficient": 1.32, "trench_width": 2000.0,
    "surface_load_coefficient": 0.12, "effective_length": 6100.0, "internal_pressure": 0.45,
    "frost_factor": 0.5, "temperature_difference": -5.0, "corrosion_k": 2.0, "corrosion_n": 0.3,
}  # fmt: skip


def whole_pipe(inputs=None, **options):
    options = {"modes": tuple(MODES), "live_load": "boussinesq"} | options
    return BuriedPipe({k: v for k, v in (ALL | (inputs or {})).items() if v is not None}, **options)


@pytest.mark.parametrize("name", READINGS)
@pytest.mark.parametrize(("printed", "water"), [(True, 0.0), (False, 1.5)])
def test_the_modes_follow_tees_equations(name, printed, water):
    pipe = example_pipe(name).replace({"groundwater": 1000 * water}, as_printed=printed)
    found = pipe.responses(pipe.means(), year=37.0)
    for mode, expected in tee(TEE_MEANS, 37.0, **READINGS[name], printed=printed, water=water).items():
        np.testing.assert_allclose(found[mode], expected, rtol=1e-12, err_msg=mode)


@pytest.mark.parametrize("printed", [True, False])
def test_the_stresses_follow_ebenuwas_equations(printed):
    inputs = {"lag_factor": 1.5, "load_offset": 1000.0, "impact_factor": 1.25}
    found = whole_pipe(inputs, soil_reaction="poisson", as_printed=printed).responses({}, year=50.0)
    E, D, t, p = 213.74e6, 1.21, 0.021 - 0.002 * 50**0.3, 450.0  # kPa and m
    point = 3 * 1.25 * 150 / (2 * np.pi * 3.75**2 * (1 + (1 / 3.75) ** 2) ** 2.5)
    reaction = 1.5 * 1000 * 0.7 / (1.3 * 0.4)
    ovality = 1.5 * 0.108 * (18 * 3.75 + point) / (E * t**3 / 12 / (D / 2) ** 3 + 0.061 * reaction)
    shape = 3 * 0.235 * E * t * D / (E * t**3 + 3 * 0.108 * p * D**3)
    soil, traffic, hoop = shape * 18 * 2.0**2 * 1.32, shape * 1.25 * 0.12 * 150 / 6.1, p * D / (2 * t)
    thermal, fluid = E * 11e-6 * 5, 0.3 / 2 * p * (D / t - 1)
    bending = 1.5 * soil + traffic
    axial = thermal - 0.3 * hoop + 0.3 * (fluid + bending) if printed else thermal + fluid + 0.3 * bending
    assert found["ovality"].demand == pytest.approx(ovality, rel=1e-12)
    assert found["through_wall_bending"].demand == pytest.approx(4 * E * ovality * t / D / 1e3, rel=1e-12)
    assert found["circumferential_stress"].demand == pytest.approx((hoop + bending) / 1e3, rel=1e-12)
    assert found["axial_stress"].demand == pytest.approx(axial / 1e3, rel=1e-12)


def buckling_load(inputs, **options):
    pipe = whole_pipe({"wheel_load": 0.0} | inputs, **{"modes": ["buckling"]} | options)
    return 1e3 * float(pipe.responses({}, year=0.0)["buckling"].demand)  # kPa


def test_loads():
    assert buckling_load({"groundwater": -500.0}) == pytest.approx(18 * 3.75)
    assert buckling_load({"groundwater": 5000.0}) == pytest.approx(0.67 * 18 * 3.75 + 9.81 * 5)
    assert buckling_load({"cohesion": 0.005}, installation="jacked") == pytest.approx(
        67.5 - 2 * 5 * 3.75 / 1.21
    )
    assert buckling_load({"cohesion": 0.05}, installation="jacked") == 0
    wheel = {"wheel_load": 72.0, "load_length": 1500.0, "load_width": 2000.0}
    assert buckling_load(wheel | {"cover": 800.0}, live_load="wheel") == pytest.approx(18 * 0.8 + 1.1 * 24)
    assert buckling_load(wheel | {"cover": 900.0}, live_load="wheel") == pytest.approx(18 * 0.9 + 24)


def test_the_long_term_thrust_counts_when_it_is_worse():
    def thrust(inputs):
        return whole_pipe(inputs, modes=["wall_thrust"]).responses({}, year=0.0)["wall_thrust"]

    np.testing.assert_allclose(thrust({"long_term_strength": 475.0}), thrust({}))
    np.testing.assert_allclose(
        thrust({"long_term_strength": 9.0}), thrust({"strength": 9.0, "wheel_load": 0.0})
    )


def test_a_hot_pipe_fails_in_compression():
    stress = whole_pipe({"temperature_difference": 200.0, "wheel_load": 0.0}).responses({}, year=80.0)
    assert 300 < stress["axial_stress"].demand < 213_740 * 11e-6 * 200


def test_corrosion_laws():
    assert buried.power_loss(32.0, 2.0, 0.2) == pytest.approx(4.0)
    assert buried.two_phase_loss(10.0, 0.009, 6.27, 0.14) == pytest.approx(0.09 + 6.27 * (1 - np.exp(-1.4)))
    assert buried.rossum_loss(20.0, 30.0, 0.5, 6.0, 2000.0) == pytest.approx(6.0)
    for n in (0.0, 1e-9, 0.3, 1.0):
        expected = integrate.quad(lambda t, n=n: 0.4 * (1 + t / 3) ** (n - 1), 0, 25)[0]
        assert buried.engelhardt_macdonald_loss(25.0, 0.4, 3.0, n) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    ("law", "inputs", "loss"),
    [
        ("power", {"corrosion_k": 0.5, "corrosion_n": 0.5}, 2.0),
        ("two-phase", {"corrosion_a": 0.1, "corrosion_b": 2.0, "corrosion_c": 0.25}, 3.6 - 2 * np.exp(-4)),
        ("engelhardt-macdonald", {"corrosion_v0": 0.5, "corrosion_t0": 2.0, "corrosion_n": 0.5}, 4.0),
        (
            "rossum",
            {"corrosion_kn": 10.0, "corrosion_n": 0.5, "soil_ph": 6.0, "soil_resistivity": 1600.0},
            2.0,
        ),
        ("given", {"corrosion_loss": 3.0}, 3.0),
        ("none", {}, 0.0),
    ],
)
def test_each_law_thins_the_wall_and_has_a_slope_at_age_0(law, inputs, loss):
    pipe = whole_pipe(
        {"corrosion_k": None, "corrosion_n": None} | inputs, corrosion=law, modes=["perforation"]
    )
    assert pipe.remaining_wall(16.0) == pytest.approx(21 - loss)
    slopes = jax.grad(lambda x: pipe.responses(x, year=0.0)["perforation"].demand + 0.0)(inputs)
    assert np.isfinite(list(slopes.values())).all()


PROBLEM = whole_pipe().problem(tuple(MODES), year=0.0)
margins_and_slopes = quick_jit(jax.vmap(lambda x: (PROBLEM.g(x), jax.grad(lambda x: PROBLEM.g(x).sum())(x))))
AGES = np.linspace(0, 200, 64)


@given(st.lists(st.floats(0.3, 2.0), min_size=len(ALL), max_size=len(ALL)))
def test_a_failed_pipe_stays_failed_and_a_perforated_one_gives_no_nan(factors):
    x = PROBLEM.inputs | {name: ALL[name] * factor for name, factor in zip(ALL, factors, strict=True)}
    x = {name: np.full(64, value) for name, value in x.items()} | {"year": AGES}
    g, slopes = jax.device_get(margins_and_slopes(x))
    assert np.isfinite(g).all() and np.isfinite(list(slopes.values())).all()
    assert (np.diff((g <= 0).astype(int), axis=0) >= 0).all()
    assert (g[x["corrosion_k"] * AGES ** x["corrosion_n"] >= x["wall"]] <= 0).all()


def test_the_far_tail_of_a_normal_input_gives_no_nan():
    x = {name: np.full(64, value) for name, value in (PROBLEM.inputs | {"year": 30.0}).items()}
    for i, name in enumerate(ALL):
        x[name][i] *= -0.1
    assert np.isfinite(margins_and_slopes(x)[0]).all()


def test_bending_is_held_at_its_peak_unless_asked_otherwise():
    years = np.linspace(0, 2000, 2001)
    now, worst = (
        whole_pipe(modes=["bending_stress"], cumulative=flag)
        .responses({}, year=years)["bending_stress"]
        .demand
        for flag in (False, True)
    )
    assert now[-1] < 0.5 * now.max()
    np.testing.assert_allclose(worst, np.maximum.accumulate(now), rtol=1e-6)


def test_vary_moves_means_and_keeps_the_diameters_together():
    pipe = example_pipe("buried-2014")
    thick = pipe.vary("wall", 25.0).vary("diameter", 1200.0).vary("corrosion_k.cov", 0.2)
    assert thick.inputs["wall"].parameters == {"mean": 25.0, "cov": 0.01}
    assert (thick.inputs["inside_diameter"], thick.inputs["outside_diameter"]) == (1175.0, 1225.0)
    assert thick.inputs["corrosion_k"].parameters == {"mean": 2.0, "cov": 0.2}


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: whole_pipe({"wal": 3.0}), "Did you mean wall"),
        (lambda: whole_pipe({"strength": None}), "need more inputs: strength"),
        (lambda: whole_pipe({"live_pressure": 0.08}), "live_pressure would have no effect"),
        (lambda: whole_pipe({"cohesion": 0.01}), "cohesion would have no effect"),
        (lambda: whole_pipe(installation="jacked"), "need more inputs: cohesion"),
        (lambda: whole_pipe({"diameter": 1.21}), "diameter must be above 10"),
        (lambda: whole_pipe({"wall": rel.Normal(mean=0.021, cov=0.01)}), "wall must be above"),
        (lambda: whole_pipe({"pipe_modulus": 213.74e6}), "pipe_modulus must be"),
        (lambda: whole_pipe({"allowable_ovality": 6}), "allowable_ovality must be"),
        (lambda: whole_pipe({"wall": 400.0}), "thin ring"),
        (lambda: whole_pipe({"inside_diameter": 640.0}), "diameter and wall give 1189"),
        (lambda: whole_pipe({"wall": [20.0, 21.0]}), "one number"),
        (lambda: whole_pipe({"cover": 400.0}), "Give impact_factor"),
        (lambda: whole_pipe(modes=["burst"]), "A mode must be one of"),
        (lambda: whole_pipe(corrosion="linear"), "corrosion must be one of"),
        (lambda: whole_pipe().problem(year=-1), "year must be"),
        (lambda: whole_pipe().vary("wall.cov", 0.1), "no parameter 'cov'"),
        (lambda: example_pipe("buried-2014").responses({}, year=1.0), "needs a number for pipe_modulus"),
    ],
)
def test_bad_pipes_are_refused_by_name(make, message):
    with pytest.raises(ValueError, match=message):
        make()
