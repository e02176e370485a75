"""The burst models against full-scale burst tests.

Run as `python -m benchmarks.burst_tests TESTS.csv`. The file has a row for each test, with the columns `OD_mm`,
`t_mm`, `yield_MPa`, `L_mm`, `d_mm` and `burst_MPa`. It gives no tensile strength, so it can test only the models
that use the yield strength, and those without their cap on the flow stress.
"""

import sys

import numpy as np
import pandas as pd

from benchmarks.tables import print_table
from jaxrel.pipelines import BURST_MODELS, burst_pressure


def measured_over_predicted(tests: pd.DataFrame, model: str) -> np.ndarray:
    """The model error of each test. Below 1, the pipe burst sooner than predicted."""
    predicted = burst_pressure(
        model,
        diameter=tests["OD_mm"],
        wall=tests["t_mm"],
        depth=tests["d_mm"],
        length=tests["L_mm"],
        smys=tests["yield_MPa"],
    )
    return tests["burst_MPa"].to_numpy() / predicted


def _summary(ratio: np.ndarray) -> list[str]:
    return [
        str(len(ratio)),
        f"{ratio.mean():.3f}",
        f"{100 * ratio.std(ddof=1) / ratio.mean():.1f} %",
        f"{ratio.min():.2f} to {ratio.max():.2f}",
        str((ratio < 1).sum()),
    ]


def main() -> None:
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    tests = pd.read_csv(sys.argv[1])
    limit = BURST_MODELS["mod-b31g"].max_smys_mpa
    strong = tests["yield_MPa"] > limit
    groups = {"all": tests, f"up to {limit:g} MPa": tests[~strong], f"above {limit:g} MPa": tests[strong]}
    rows = [
        [f"`{name}`", steels, *_summary(measured_over_predicted(group, name))]
        for name, model in BURST_MODELS.items()
        if model.strength == "yield"
        for steels, group in groups.items()
        if len(group) > 1
    ]
    print_table(["Model", "Yield strength", "Tests", "Mean", "COV", "Range", "Below 1"], rows)


if __name__ == "__main__":
    main()
