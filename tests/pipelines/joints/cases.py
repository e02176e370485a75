"""The joints of the reference files as features and models. The tests and the accuracy benchmark share them."""

import json
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxrel.pipelines import Features, JointModel
from tests.reference import load

PIPE = {"diameter_mm": 508.0, "wall_mm": 5.56, "smys_mpa": 414.0, "smts_mpa": 517.0, "pressure_mpa": 5.7}

# A filter of warnings, for tests whose joints need not be ok.
IGNORE_NOT_OK = "ignore:Some joints are not ok"


class Case(NamedTuple):
    name: str
    features: Features
    model: JointModel
    p: np.ndarray  # [mode, year], NaN where there is no reference
    cov: np.ndarray


def joint(depth_pct, length_mm, label="1", **changes):
    return Features(joint=label, depth_pct=depth_pct, length_mm=length_mm, **PIPE | changes)


def curves(result, j=0):
    """Probabilities and COVs of one joint, [mode, year]."""
    return np.stack([result.p_leak[j], result.p_burst[j]]), np.stack(
        [result.cov_leak[j], result.cov_burst[j]]
    )


def _table(entry):
    missing = {"p": np.nan, "cov": np.nan}
    cells = [[entry[mode].get(str(year), missing) for year in range(11)] for mode in ("leak", "burst")]
    return (np.array([[cell[key] for cell in row] for row in cells]) for key in ("p", "cov"))


def default_joints():
    entries = load("default_joints")["joints"]
    return [
        Case(f"joint {e['joint']}", joint(e["depth_pct"], e["length_mm"]), JointModel(), *_table(e))
        for e in entries
    ]


def chapter_4_model(rho, **depth_growth):
    """Gong's table 4.2."""
    within = {"within": rho}
    return JointModel(
        burst_model="mod-b31g",
        wall=within,
        yield_strength=within,
        pressure={"mean": 1.05, **within},
        model_error=within,
        depth={"cov": 0.15, **within},
        length={"cov": 0.15, **within},
        depth_growth=within | depth_growth,
        length_growth={"distribution": "weibull", "mean": 3.0, "cov": 0.15, **within},
    )


def chapter_5_model(growth):
    """Gong's table 5.2."""
    return JointModel(
        depth={"cov": 0.2},
        length={"cov": 0.2},
        depth_growth={"mean": growth, "within": "independent"},
        length_growth={"within": "independent"},
        growth_correlation=0.5,
    )


def thesis_joints():
    def ten(shallow, *pipe):
        return joint([shallow] * 5 + [30] * 5, 50, **dict(zip(PIPE, pipe, strict=True)))

    medium = ten(25, 610, 7.16, 414, 517, 6)
    cases = {
        "ch5_example1_linear": (ten(20, 914, 13.14, 483, 565, 10), chapter_5_model(0.4)),
        "ch5_example2_linear": (ten(20, 610, 8.62, 413, 517, 7), chapter_5_model(0.3)),
        "ch4_example2_linear_rho0.2": (medium, chapter_4_model(0.2)),
        "ch4_example2_linear_rho0.8": (medium, chapter_4_model(0.8)),
        "ch4_example2_sqrt_rho0.2": (medium, chapter_4_model(0.2, law="power", exponent=0.5, mean=0.663)),
    }
    return [Case(name, *cases[name], *_table(entry)) for name, entry in load("thesis_joints").items()]


def hard_joints():
    """From quadrature.py, which agrees with the default joints within 1.5 %."""
    cases = []
    for entry in json.loads(Path(__file__).with_name("hard_joints.json").read_text()):
        pipe, (count, depth, length) = entry["pipe"], np.array(entry["features"]).T
        sizes = {name: pipe[name.split("_")[0]] for name in PIPE}
        features = joint(np.repeat(depth, count), np.repeat(length, count), **sizes)
        model = JointModel(burst_model=pipe["model"], depth_growth={"mean": pipe["growth"]})
        p = np.array([entry["leak"], entry["burst"]])
        cases.append(
            Case(entry["name"], features, model, np.where(p >= 1e-9, p, np.nan), np.full(p.shape, 0.007))
        )
    return cases


def synthetic_line(count):
    """So many features, in joints of uneven size."""
    rng = np.random.default_rng(3)
    labels = np.cumsum(rng.random(count) < 0.25)
    return joint(np.minimum(10 + rng.gamma(1.5, 7, count), 75), rng.lognormal(3.7, 0.7, count), labels)
