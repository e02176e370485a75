"""Why joints have a kernel of their own: `assess_joints` against the engine's `competing_modes`.

Run as `python -m benchmarks.joint_kernel`. Both estimate the leak and burst curves of Gong's ten-defect joints
over ten years, by importance sampling. `assess_joints` has its defaults, and a pilot run chooses the n that gives
`competing_modes` about the same worst COV. Times are CPU time.
"""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

import jaxrel as rel
from benchmarks.tables import print_table
from jaxrel.model.status import without_warnings
from jaxrel.pipelines import assess_joints
from jaxrel.pipelines.joints._kernel.quantiles import KNOTS, MAX_SCORE, unit_quantiles
from tests.pipelines.joints.cases import curves, thesis_joints
from tests.systems import thesis

PROBLEMS = {
    "ch5_example1_linear": partial(thesis.chapter_5, 1),
    "ch4_example2_linear_rho0.2": partial(thesis.chapter_4, 0.2),
}
PILOT = 10_000
LEAST_PF = 1e-6  # from which the joints promise their precision


def cpu_times(call: Callable[[], Any], repeats: int = 3) -> tuple[Any, float, float]:
    """The result, the CPU seconds of the first call, and the least of the later calls."""
    times = []
    for _ in range(1 + repeats):
        start = time.process_time()
        result = jax.block_until_ready(call())
        times.append(time.process_time() - start)
    return result, times[0], min(times[1:])


def samplers() -> None:
    rows, key = [], jax.random.key(0)
    for case in (case for case in thesis_joints() if case.name in PROBLEMS):
        own, own_first, own_later = cpu_times(partial(assess_joints, case.features, case.model, key=key))
        p, cov = curves(own)
        counted = p >= LEAST_PF
        by_engine = partial(
            rel.competing_modes, PROBLEMS[case.name](), np.arange(11), method="importance", key=key
        )
        pilot = by_engine(n=PILOT)
        n = int(round(PILOT * (np.asarray(pilot.cov)[counted].max() / cov[counted].max()) ** 2, -3))
        engine, first, later = cpu_times(partial(by_engine, n=n))
        ratios = np.asarray(engine.pf)[counted] / p[counted]
        rows.append(
            [
                case.name,
                f"{n:,}",
                f"{cov[counted].max():.1%}, {np.asarray(engine.cov)[counted].max():.1%}",
                f"{ratios.min():.2f} to {ratios.max():.2f}",
                f"{own_first:.1f}, {first:.1f}",
                f"{own_later:.2f}, {later:.1f}",
                f"{later / own_later:.0f}",
            ]
        )
    print(
        "Pairs are of assess_joints, then competing_modes. COVs and ratios are of probabilities from 1e-6 up.\n"
    )
    header = [
        "Joint",
        "n",
        "Worst COV",
        "Ratio of the results",
        "First call, s",
        "Later calls, s",
        "Times as fast",
    ]
    print_table(header, rows)


def gamma_tables() -> None:
    scores, rows = np.linspace(-MAX_SCORE, MAX_SCORE, KNOTS), []
    from_normal = jax.jit(lambda law: law.from_normal(scores))
    for cov in (0.5, 0.05):
        own = cpu_times(partial(unit_quantiles, [("gamma", cov)], scores))[1:]
        engine = cpu_times(partial(from_normal, rel.Gamma(mean=1.0, cov=cov)))[1:]
        rows.append(
            [f"{cov:g}", *(f"{1e3 * a:.0f}, {1e3 * b:,.0f}" for a, b in zip(own, engine, strict=True))]
        )
    print("One table of gamma quantiles. Pairs are of SciPy, then the engine's Gamma.\n")
    print_table(["COV", "First call, ms", "Later calls, ms"], rows)


if __name__ == "__main__":
    with without_warnings():
        samplers()
        gamma_tables()
