"""Fuzzy reliability of a buried pipe, 11 levels at four ages, against a NumPy double loop.

Run as `python -m benchmarks.fuzzy [rare] [common] [inner]`. Both sides get the same target COV and every core.
The double loop cannot know that pf is monotone, so it tries three values of each fuzzy input in each cut. It
shares its samples between all points, and drops each point as soon as that has enough failures. It is stopped
at a time limit, and what it still had to do is worked out from its own measured rates.

`inner` times the inner loop's own search and sampler beside the engine's, which they must beat twofold to be kept.
"""

import itertools
import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxrel as rel
from benchmarks.timing import UNTIL_COMPILED, timed
from jaxrel.fuzzy._inner import rays, sampling
from jaxrel.fuzzy._inner.variants import Variants
from jaxrel.methods._mcmc.levels import Layout, run_levels
from jaxrel.methods._sampling.proposals import Mixture
from jaxrel.methods._sampling.weights import Moments
from jaxrel.methods._search import regions
from jaxrel.model.space import Space
from jaxrel.numerics.batching import RowKernel
from jaxrel.numerics.random import Stream
from jaxrel.numerics.tracing import tuned_jit
from jaxrel.pipelines.buried import BuriedPipe

YEARS, LEVELS, TARGET_COV = np.array([25.0, 50, 75, 100]), np.linspace(0, 1, 11), 0.02
CORROSION = {"a": (0.001, 0.009, 0.015), "b": (2.5, 6.27, 7.5), "c": (0.01, 0.1, 0.18)}
# Ebenuwa (2018), table 3.3, with the live load of 80 kPa in the text: mean and standard deviation.
NORMALS = {
    "wall": (21.0, 0.21),
    "pipe_modulus": (213_740.0, 2137.4),
    "soil_modulus": (1.0, 0.05),
    "soil_weight": (18.0, 0.45),
    "live_pressure": (0.08, 0.0024),
    "cover": (3750.0, 3.75),
    "diameter": (1210.0, 11.43),
}
BEDDING = (0.108, 0.2)  # lognormal: mean and COV
ALLOWED = {"rare": 0.06, "common": 0.04}  # ovality: the thesis's limit, and one that suits plain sampling
SECONDS = {"rare": 40.0, "common": 12.0}
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
CHUNK = 2**16


def problem(allowed: float) -> rel.Problem:
    inputs: dict[str, Any] = {name: rel.Normal(mean=mean, std=std) for name, (mean, std) in NORMALS.items()}
    inputs["deflection_coefficient"] = rel.LogNormal(mean=BEDDING[0], cov=BEDDING[1])
    inputs |= {f"corrosion_{name}": rel.FuzzyNumber(*points) for name, points in CORROSION.items()}
    inputs |= {"groundwater": 1000.0, "buoyancy_factor": 1.0, "allowable_ovality": allowed}
    pipe = BuriedPipe(inputs, modes=["ovality"], corrosion="two-phase", soil_reaction="poisson")
    return pipe.problem(year=0.0)


def grid_losses() -> np.ndarray:
    """The loss of wall by age, level and grid point."""
    points = np.array(list(CORROSION.values()))
    cuts = points[:, ::2] + LEVELS[:, None, None] * (points[:, 1:2] - points[:, ::2])
    a, b, c = np.array([list(itertools.product(*np.linspace(*cut.T, 3).T)) for cut in cuts]).transpose(
        2, 0, 1
    )
    return a * YEARS[:, None, None] + b * (1 - np.exp(-c * YEARS[:, None, None]))


def count_failures(seed: int, losses: np.ndarray, allowed: float) -> tuple[np.ndarray, float, float]:
    """The failures in one chunk at each loss, and the seconds that drawing and counting took."""
    start, rng = time.perf_counter(), np.random.Generator(np.random.SFC64(seed))
    wall, modulus, soil, weight, live, cover, diameter = (
        m + s * rng.standard_normal(CHUNK) for m, s in NORMALS.values()
    )
    variance = np.log1p(BEDDING[1] ** 2)
    bedding = BEDDING[0] * np.exp(np.sqrt(variance) * rng.standard_normal(CHUNK) - variance / 2)
    # Whatever does not depend on the corrosion is computed once for all points.
    load = bedding * (1e-6 * (weight * cover + 9810) + live)
    ring, support = modulus / (1.5 * diameter * diameter * diameter), 0.061 * 1.5 * 0.7 / (1.3 * 0.4) * soil
    drawn, counts = time.perf_counter(), []
    for loss in losses:
        left = wall - loss
        counts.append(np.count_nonzero(load / (ring * left * left * left + support) >= allowed))
    return np.array(counts), drawn - start, time.perf_counter() - drawn


def double_loop(
    allowed: float, seconds: float, lower: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float, float]:
    """pf at each grid point, which are finished, the seconds run, and the least that finishing would add.

    The last takes only the lower bounds into account, and their pf from `lower`.
    """
    losses, places = np.unique(grid_losses(), return_inverse=True)
    failures, samples, active = np.zeros(losses.size), np.zeros(losses.size), np.ones(losses.size, bool)
    seeds, start, drawing = itertools.count(), time.perf_counter(), []
    with ThreadPoolExecutor(CORES) as pool:
        while active.any() and time.perf_counter() - start < seconds:
            began = time.perf_counter()
            jobs = [pool.submit(count_failures, next(seeds), losses[active], allowed) for _ in range(CORES)]
            counts, draws, loops = zip(*(job.result() for job in jobs), strict=True)
            share = sum(draws) / (sum(draws) + sum(loops))
            drawing.append(share * (time.perf_counter() - began) / (CORES * CHUNK))
            failures[active] += sum(counts)
            samples[active] += CORES * CHUNK
            active &= failures * TARGET_COV**2 < 1 - failures / samples
    spent, needed = time.perf_counter() - start, (1 - lower.min()) / (lower.min() * TARGET_COV**2)
    more = max(needed - samples.max(), 0) * np.median(drawing) if active.any() else 0.0
    return (failures / samples)[places], ~active[places], spent, more


def reliability(case: str) -> None:
    fuzzy, key = problem(ALLOWED[case]), jax.random.key(0)
    timing = timed(
        lambda: rel.fuzzy_reliability(fuzzy, key=key, over={"year": YEARS}, target_cov=TARGET_COV),
        UNTIL_COMPILED,
    )
    result, warm = timing.value, timing.warm
    pf, finished, spent, more = double_loop(ALLOWED[case], SECONDS[case], result.pf_lower)
    ours, theirs = np.array([result.pf_lower, result.pf_upper]), np.array([pf.min(axis=2), pf.max(axis=2)])
    known = np.array(
        [finished.all(axis=2), np.take_along_axis(finished, pf.argmax(axis=2)[..., None], 2)[..., 0]]
    )
    gap = np.abs(ours[known] / theirs[known] - 1)
    print(
        f"{case}: ovality {ALLOWED[case]:.0%}, pf from {ours.min():.1e} to {ours.max():.1e}, ok {result.ok.all()}"
    )
    print(f"  jaxrel  {timing}; {result.n_evals.sum():,} calls of g; ", end="")
    print(f"largest COV {max(result.cov_lower.max(), result.cov_upper.max()):.3f}")
    print(
        f"  NumPy   {spent:.1f} s for {known.sum()} of {known.size} bounds: {spent / warm:.1f} times as long"
    )
    if more:
        print(
            f"          at least {spent + more:,.0f} s to finish (extrapolated): {(spent + more) / warm:,.0f} times"
        )
    print(f"  those bounds differ by {np.sqrt(np.mean(gap**2)):.1%} (rms), at most {gap.max():.1%}")


def _engine_search(problem: rel.Problem, stream: Stream) -> Any:
    space = Space.of(problem).for_sampling()
    run = run_levels(space.margins, space.size, stream, Layout(chains=200, length=10, max_levels=32))
    return regions.find_regions(space, stream.fold(99), run).mixture.centres


def _engine_sums(problem: rel.Problem, centre: Any, stream: Stream) -> Moments:
    space = Space.of(problem).for_sampling()
    u, log_weight = Mixture(centre, jnp.ones(1)).draw(space, stream, jnp.arange(sampling.ROUND))
    g, weight = space.margins(u), jnp.exp(log_weight)
    return Moments.of(jnp.where(g <= 0, weight, 0.0), jnp.where(jnp.isnan(g), weight, 0.0), sampling.ROUND)


def inner(count: int = 512) -> None:
    """Both sides are compiled, and run on every core, for the same points of the fuzzy box."""
    low, high = np.array(list(CORROSION.values())).T[::2]
    point, case = np.random.default_rng(0).uniform(low, high, (count, 3)), np.zeros(count, int)
    variants = Variants(problem(ALLOWED["rare"]), {"year": YEARS[2:3]}, point[0])
    shared = (jax.device_get(Stream.from_key(jax.random.key(0))),)

    own = timed(lambda: rays.find_regions(variants, case, point, thorough=False), UNTIL_COMPILED)
    search = RowKernel(_engine_search, tuned_jit, in_turn=True)
    engine = (
        timed(lambda: variants.run(search, 8, case[:64], point[:64], shared=shared), UNTIL_COMPILED).warm / 64
    )
    print(f"search: rays {1e3 * own.warm / count:.3f} ms a point, the engine's {1e3 * engine:.1f} ms")
    print(f"  ratio {engine * count / own.warm:.0f}")

    found, one_round = own.value, sampling.Rounds((0,), 1, 1, 1.0, -np.inf)
    ours = timed(lambda: sampling.sample(variants, case, point, found, one_round), UNTIL_COMPILED)
    sums = RowKernel(_engine_sums, tuned_jit)
    theirs = timed(
        lambda: variants.run(sums, 32, case, point, found.centres[:, :1], shared=shared), UNTIL_COMPILED
    )
    single = found.n_centres == 1
    covs = np.median(ours.value.cov[single]), np.median(np.asarray(theirs.value.cov(sampling.ROUND))[single])
    for name, timing, cov in zip(
        ("common numbers", "the engine's mixture"), (ours, theirs), covs, strict=True
    ):
        print(f"{name}: {1e6 * timing.warm / count:.0f} µs for {sampling.ROUND:,} samples, COV {cov:.3f}")
    ratio = theirs.warm / ours.warm
    print(
        f"  ratio {ratio:.1f} for equal samples, and {ratio * (covs[1] / covs[0]) ** 2:.1f} for an equal COV"
    )


def main(names: list[str] | None = None) -> None:
    for name in names or [*ALLOWED, "inner"]:
        inner() if name == "inner" else reliability(name)


if __name__ == "__main__":
    main(sys.argv[1:])
