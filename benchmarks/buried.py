"""Buried pipes: curves against NumPy and OpenTURNS, and the papers' claims.

python -m benchmarks.buried [curves] [reference] [subset] [stresses]
"""

import os
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

import jaxrel as rel
from benchmarks.timing import UNTIL_COMPILED, once, timed
from jaxrel.pipelines.buried import failure_over_time
from tests.pipelines.buried.cases import READINGS, TEE_COVS, TEE_MEANS, example_pipe, tee, tee_inputs
from tests.reference import load

KEY = jax.random.key(0)
YEARS = np.arange(101.0)


def _numpy_block(seed: int, size: int = 2**14) -> np.ndarray:
    """Failures by year and mode, with the samples drawn once and kept in cache."""
    x = tee_inputs(np.random.default_rng(seed).standard_normal((9, size)))
    rows = (tee(x, year, **READINGS["buried-2014"]).values() for year in YEARS)
    return np.array([[np.count_nonzero(demand >= capacity) for demand, capacity in row] for row in rows])


def _openturns_form() -> list[float]:
    import openturns as ot

    marginals = [ot.Normal(mean, mean * cov) for mean, cov in zip(TEE_MEANS, TEE_COVS, strict=True)]
    marginals[4] = ot.LogNormalMuSigma(0.11, 0.0011).getDistribution()
    inputs = ot.JointDistribution(marginals)
    formula = "1 - K*(g*H + P)*1.21 / (8*E*(t - k*T^n/1000)^3/12/1.21^3 + 0.061*1.05/0.52*S) / 0.05945"
    margin = ot.SymbolicFunction(["E", "S", "g", "P", "K", "k", "n", "t", "H", "T"], [formula])
    indices = []
    for year in YEARS[10:]:
        vector = ot.CompositeRandomVector(ot.ParametricFunction(margin, [9], [year]), ot.RandomVector(inputs))
        solver = ot.AbdoRackwitz()
        solver.setStartingPoint(inputs.getMean())
        analysis = ot.FORM(solver, ot.ThresholdEvent(vector, ot.Less(), 0.0))
        analysis.run()
        indices.append(analysis.getResult().getGeneralisedReliabilityIndex())
    return indices


def curves() -> None:
    """The 2014 pipe, five modes and their system at 101 ages."""
    pipe = example_pipe("buried-2014")
    ours = timed(lambda: failure_over_time(pipe, YEARS, key=KEY), UNTIL_COMPILED)
    print(f"auto: {ours}; worst COV {max(cov.max() for cov in ours.value.cov.values()):.3f}")
    blocks, needed = 32, (1 - 1e-4) / 1e-4 / 0.02**2
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        seconds = once(lambda: sum(pool.map(_numpy_block, range(blocks))))[1]
    peer = seconds * needed / (blocks * 2**14)
    print(
        f"NumPy, all cores: {seconds:.2f} s for {blocks * 2**14:,} samples, so {peer:.0f} s for a COV of 2 % at 1e-4"
    )
    print(f"  ratio {peer / ours.warm:.0f}, or {peer / ours.cold:.0f} on a first call")

    single = pipe.replace(modes=["deflection"])
    solve = lambda: failure_over_time(single, YEARS[10:], method="form", modes=["deflection"])
    ours, theirs = timed(solve, UNTIL_COMPILED), timed(_openturns_form)
    gap = np.abs(ours.value.beta["deflection"] - theirs.value).max()
    print(f"FORM, deflection at 91 ages: {ours}")
    print(
        f"OpenTURNS: {1e3 * theirs.warm:.0f} ms; ratio {theirs.warm / ours.warm:.0f}; indices agree to {gap:.0e}"
    )


def reference() -> None:
    """The largest deviation from the independent values, by method."""
    years = [20, 30, 50, 60]
    for name, modes in load("buried_pipes").items():
        for method in ("form", "auto", "monte-carlo", "subset-simulation"):
            found = failure_over_time(example_pipe(name), years, method=method, key=KEY, modes=list(modes))
            rows = [(mode, i, modes[mode][str(year)]) for mode in modes for i, year in enumerate(years)]
            if method == "form":
                gap = max(abs(found.beta[mode][i] - row["form_beta"]) for mode, i, row in rows)
                print(f"{name} {method:<18} beta within {gap:.0e}")
            else:
                gap = max(abs(found.pf[mode][i] / row["p"] - 1) for mode, i, row in rows)
                print(f"{name} {method:<18} pf within {gap:.1%}")


def subset() -> None:
    """Tee, Khan and Li's claim: 500 samples a level beat Monte Carlo at the same cost from 1e-2 down."""
    pipe, fine = example_pipe("buried-2014"), np.linspace(15, 50, 141)
    exact = failure_over_time(pipe, fine, key=KEY, modes=["deflection"], target_cov=0.005).pf["deflection"]

    def run(key: jax.Array, year: float) -> Any:
        found = rel.subset_simulation(
            pipe.problem("deflection", year=year), key=key, n=500, kernel="metropolis"
        )
        return found.pf, found.n_levels

    print(
        "target  age   claimed  samples                     mean pf   COV    Monte Carlo's COV at the mean cost"
    )
    for level in range(1, 5):
        year = np.interp(-level, np.log10(exact), fine)
        pf, levels = rel.sweep(run, jax.random.split(KEY, 1000), np.full(1000, year), batch_size=50)
        cost, target = 50 + 450 * levels, 10.0**-level
        plain = np.sqrt((1 - target) / (target * cost.mean()))
        samples = f"{np.mean(levels <= level):4.0%} within it, mean {cost.mean():5.0f}"
        scatter = f"{pf.mean():.2e}  {pf.std() / pf.mean():.2f}  {plain:.2f}"
        print(f"{target:.0e}  {year:4.1f}  {50 + 450 * level:7}  {samples}  {scatter}")


def stresses() -> None:
    """Ebenuwa's table 3.5: the axial stress by four methods, each with its COV times the root of its n."""
    pipe = example_pipe("buried-stresses").replace(modes=["axial_stress"], as_printed=True)
    problem = pipe.problem(year=150.0)
    runs = {
        "Monte Carlo": (rel.monte_carlo, {"n": 10**7}),
        "importance": (rel.importance_sampling, {"n": 10_000}),
        "lines": (rel.line_sampling, {"n": 600}),
        "lines with importance": (rel.line_sampling, {"n": 500, "importance": True}),
    }
    for label, (method, settings) in runs.items():
        found = method(problem, key=KEY, **settings)
        unitary = found.cov * np.sqrt(settings["n"])
        print(
            f"{label:<22} pf {found.pf:.2e}  COV {found.cov:.3f}  unitary {unitary:.2f}  calls {found.n_evals:,}"
        )
    small = pipe.vary("diameter", 640.0).vary("trench_width", 500.0)
    stress = small.responses(small.means(), year=150.0)["axial_stress"].demand
    print(f"with table 3.3's 0.64 m pipe and 0.5 m ditch, the stress at the means is {stress:.0f} MPa")
    dry = example_pipe("buried-stresses").vary("groundwater", 0.0)
    for label, case in (("above", example_pipe("buried-stresses")), ("below", dry)):
        found = failure_over_time(case, [18, 25, 100], key=KEY, modes=["through_wall_bending"])
        print(
            f"water {label}, through-wall bending at 18, 25 and 100 years:", found.pf["through_wall_bending"]
        )


PARTS = {part.__name__: part for part in (curves, reference, subset, stresses)}

if __name__ == "__main__":
    warnings.simplefilter("ignore", rel.ReliabilityWarning)  # modes in which Monte Carlo sees no failure
    for chosen in sys.argv[1:] or PARTS:
        PARTS[chosen]()
