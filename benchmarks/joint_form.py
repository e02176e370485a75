"""How well the check of `method="form"` tells good results from bad ones, and what it costs.

Run as `python -m benchmarks.joint_form [SEED]`. The joints are synthetic, and drawn anew for each seed. Their
reference is `auto` with another seed and a COV of 0.5 %, which `benchmarks.joint_accuracy` checks in turn.
"""

import sys
import time
import warnings
from unittest import mock

import numpy as np

from benchmarks.tables import print_table
from jaxrel import ReliabilityWarning
from jaxrel.pipelines import GRADES, Features, JointAssessment, JointModel, assess_joints
from jaxrel.pipelines.joints import assess
from jaxrel.pipelines.joints.form import first_order_curves

JOINTS = 300  # of each kind


def random_joints(rng: np.random.Generator, hard: bool) -> Features:
    """Joints on pipes of 12 to 36 in, at 40 to 72 % of SMYS. Hard ones have more, deeper and longer features."""
    counts = np.ceil(np.exp(rng.uniform(-0.5, np.log(60 if hard else 12), JOINTS))).astype(int)
    joint = np.repeat(np.arange(JOINTS), counts)
    diameter = rng.choice([324.0, 406.0, 508.0, 610.0, 762.0, 914.0], JOINTS)[joint]
    wall = diameter / rng.uniform(35, 90, JOINTS)[joint]
    smys = rng.choice([GRADES[name].smys for name in ("X42", "X52", "X60", "X65", "X70")], JOINTS)[joint]
    if hard:
        depth, length = rng.uniform(10, 85, len(joint)), np.exp(rng.uniform(2, 7.3, len(joint)))
    else:
        depth, length = (
            np.minimum(10 + rng.gamma(1.5, 7, len(joint)), 75),
            rng.lognormal(3.7, 0.7, len(joint)),
        )
    pressure = rng.uniform(0.4, 0.72, JOINTS)[joint] * 2 * wall * smys / diameter
    return Features(
        joint=joint,
        depth_pct=depth,
        length_mm=length,
        wall_mm=wall,
        diameter_mm=diameter,
        smys_mpa=smys,
        pressure_mpa=pressure,
    )


def worst_factor(result: JointAssessment, reference: JointAssessment) -> np.ndarray:
    """For each joint, the largest factor between two values of which either is at least 1e-9."""
    both = np.array([[r.p_leak, r.p_burst] for r in (result, reference)])
    larger, smaller = both.max(axis=0), both.min(axis=0)
    return np.where(larger >= 1e-9, larger / (smaller + 1e-300), 1).max(axis=(0, 2))


def cpu_seconds(features: Features, model: JointModel, method: str) -> float:
    assess_joints(features, model, method=method)  # compiles
    start = time.process_time()
    assess_joints(features, model, method=method)
    return time.process_time() - start


def measure(features: Features, model: JointModel) -> list[str]:
    form = assess_joints(features, model, method="form")
    factor = worst_factor(form, assess_joints(features, model, seed=1, target_cov=0.005))
    with mock.patch.dict(assess._ESTIMATORS, form=first_order_curves):
        unchecked = cpu_seconds(features, model, "form")
    seconds = unchecked, cpu_seconds(features, model, "form"), cpu_seconds(features, model, "auto")
    return [
        f"{(factor > 3).sum()}",
        f"{(~form.ok).sum()}",
        f"{factor[form.ok].max():.2f}",
        f"{(~form.ok & (factor < 2.8)).sum()}",
        f"{np.median(form.n_samples):,.0f}",
        ", ".join(f"{1000 * value / len(features):.1f}" for value in seconds),
    ]


def main() -> None:
    warnings.simplefilter("ignore", ReliabilityWarning)
    rng = np.random.default_rng(int(sys.argv[1]) if len(sys.argv) > 1 else 0)
    rows = [
        [kind, f"`{name}`", *measure(random_joints(rng, kind == "hard"), JointModel(burst_model=name))]
        for kind in ("ordinary", "hard")
        for name in ("pcorrc", "mod-b31g")
    ]
    header = [
        "Joints",
        "Model",
        "Out by over 3",
        "Not `ok`",
        "Worst factor when `ok`",
        "Not `ok`, though within 2.8",
    ]
    print_table([*header, "Median samples", "CPU ms a feature: unchecked, checked, `auto`"], rows)


if __name__ == "__main__":
    main()
