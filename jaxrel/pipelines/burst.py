"""Burst capacity of a pipe at one metal-loss feature, and steel grades. Millimetres and MPa."""

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

# A number, a NumPy array or a JAX array. NumPy in gives NumPy out, so a table needs no compilation.
Values = Any


class Grade(NamedTuple):
    """Specified minimum yield and tensile strength, MPa."""

    smys: float
    smts: float


GRADES = {
    "B": Grade(241.0, 414.0),
    "X42": Grade(290.0, 414.0),
    "X46": Grade(317.0, 434.0),
    "X52": Grade(359.0, 455.0),
    "X56": Grade(386.0, 490.0),
    "X60": Grade(414.0, 517.0),
    "X65": Grade(448.0, 531.0),
    "X70": Grade(483.0, 565.0),
    "X80": Grade(552.0, 621.0),
}

# Strengths this close are of one grade: 70,000 psi, 483 MPa and L485 are all X70.
_GRADE_TOLERANCE = 0.015


def grade(name: str) -> Grade:
    """The strengths of an API 5L grade such as ``"X65"``, in any letter case."""
    key = "".join(name.upper().split()).replace("-", "").removeprefix("API5L").removeprefix("GRADE")
    if key not in GRADES:
        raise ValueError(f"grade {name!r} is not known; the grades are {', '.join(GRADES)}")
    return GRADES[key]


def smts_from_smys(smys: Values) -> np.ndarray:
    """The tensile strength of the grade that has this yield strength.

    A yield strength within 1.5 % of a grade's is that grade, which covers psi and metric roundings. One
    between two grades gets the weaker grade's tensile strength.
    """
    smys = np.asarray(smys, dtype=float)
    yields, tensiles = np.array(list(GRADES.values())).T
    least = (1 - _GRADE_TOLERANCE) * yields
    known = (smys >= least[0]) & (smys <= (1 + _GRADE_TOLERANCE) * yields[-1])
    if not known.all():
        raise ValueError(
            f"smys {smys[~known].flat[0]:g} MPa is outside the grades B to X80 ({yields[0]:g} to "
            f"{yields[-1]:g} MPa), so its tensile strength is not known: give smts too"
        )
    return tensiles[np.searchsorted(least, smys, side="right") - 1]


def _bulging(area: Values, folias: Values) -> Values:
    # The two vanish together for a through-wall feature of no length.
    return (1 - area) / (1 - area / folias + 1e-30)


_B31G_FLOW_RATIO = 1.1


def _b31g(xp: Any, r: Values, z: Values) -> Values:
    return _B31G_FLOW_RATIO * xp.where(z <= 20, _bulging(2 * r / 3, xp.sqrt(1 + 0.8 * z)), 1 - r)


def _mod_b31g(xp: Any, r: Values, z: Values) -> Values:
    short = xp.minimum(z, 50)  # the unused root would be NaN for a long feature, and poison gradients
    folias = xp.where(z <= 50, xp.sqrt(1 + short * (0.6275 - 0.003375 * short)), 3.3 + 0.032 * z)
    return _bulging(0.85 * r, folias)


def _pcorrc(xp: Any, r: Values, z: Values) -> Values:
    return 1 - r * (1 - xp.exp(-0.157 * xp.sqrt((2 * z + 1e-20) / xp.maximum(1 - r, 1e-9))))


def _dnv(xp: Any, r: Values, z: Values) -> Values:
    return _bulging(r, xp.sqrt(1 + 0.31 * z))


def _shell92(xp: Any, r: Values, z: Values) -> Values:
    return 0.9 * _bulging(r, xp.sqrt(1 + 0.805 * z))


class BurstModel(NamedTuple):
    """Capacity is 2 w (strength + flow_margin) / D times ``factor(xp, d/w, l²/(D w))``.

    ``limits`` says in words what the model is for. ``max_smys_mpa`` and ``max_depth_pct`` are those of its
    limits that a feature can be checked against.
    """

    title: str
    factor: Callable[[Any, Values, Values], Values]
    strength: Literal["yield", "tensile"]
    flow_margin: float = 0.0
    mean_diameter: bool = False  # D - w in place of D
    error: tuple[str, float, float] | None = None  # distribution, mean and COV of test over prediction
    flow_ratio: float = 1.0  # flow stress over yield strength, where `factor` includes such a ratio
    max_smys_mpa: float = math.inf
    max_depth_pct: float = math.inf
    min_charpy_j: float = 0.0

    @property
    def limits(self) -> str:
        stated = {
            "flow stress capped at the SMTS": self.strength == "yield",
            f"SMYS up to {self.max_smys_mpa:g} MPa": self.max_smys_mpa < math.inf,
            f"depth up to {self.max_depth_pct:g} % of the wall": self.max_depth_pct < math.inf,
            f"tough steel, from about {self.min_charpy_j:g} J Charpy, which is not checked": self.min_charpy_j
            > 0,
        }
        return "; ".join(text for text, applies in stated.items() if applies) or "none stated"


BURST_MODELS = {
    "b31g": BurstModel("ASME B31G", _b31g, "yield", flow_ratio=_B31G_FLOW_RATIO),
    "mod-b31g": BurstModel(
        "Modified B31G", _mod_b31g, "yield", 68.95, error=("gumbel", 1.297, 0.258), max_smys_mpa=483.0
    ),
    "pcorrc": BurstModel("PCORRC", _pcorrc, "tensile", error=("lognormal", 1.0, 0.10), min_charpy_j=61.0),
    "dnv": BurstModel("DNV-RP-F101", _dnv, "tensile", mean_diameter=True, max_depth_pct=85.0),
    "shell92": BurstModel("Shell 92", _shell92, "tensile", max_depth_pct=85.0),
}


def burst_model(name: str) -> BurstModel:
    if name not in BURST_MODELS:
        raise ValueError(f"burst model {name!r} is not known; the models are {', '.join(BURST_MODELS)}")
    return BURST_MODELS[name]


def array_module(*values: Values) -> Any:
    """`jax.numpy` if any of the values is JAX's, and NumPy otherwise."""
    return jnp if any(isinstance(value, jax.Array) for value in values) else np


def usable_strength(model: str, smys: Values, smts: Values) -> Values:
    """The strength that goes into a model's formula.

    The flow stress of a B31G model may not pass the tensile strength. Where it would, the yield strength is
    lowered until the two are equal. A tensile strength of None or NaN is unknown, and caps nothing.
    """
    chosen = burst_model(model)
    name, strength = ("smys", smys) if chosen.strength == "yield" else ("smts", smts)
    if strength is None:
        raise ValueError(f"burst model {model!r} needs {name}, the {chosen.strength} strength")
    if chosen.strength == "tensile" or smts is None:
        return strength
    xp = array_module(smys, smts)
    return xp.fmin(xp.asarray(smys), xp.asarray(smts) / chosen.flow_ratio - chosen.flow_margin)


def limits_passed(model: str, *, depth_pct: np.ndarray, smys: np.ndarray) -> dict[str, np.ndarray]:
    """For each limit of a model that some feature passes, its words and a mask of those features."""
    chosen = burst_model(model)
    too_strong = smys > (1 + _GRADE_TOLERANCE) * chosen.max_smys_mpa
    too_deep = depth_pct.round(6) > chosen.max_depth_pct  # a depth converted from mm carries a rounding error
    passed = {
        f"SMYS above {chosen.max_smys_mpa:g} MPa": too_strong,
        f"depth above {chosen.max_depth_pct:g} % of the wall": too_deep,
    }
    return {limit: where for limit, where in passed.items() if where.any()}


def capacity(
    model: str, *, diameter: Values, wall: Values, depth: Values, length: Values, strength: Values
) -> Values:
    """`burst_pressure` for a strength that has come from `usable_strength`."""
    chosen = burst_model(model)
    values = (diameter, wall, depth, length, strength)
    xp = array_module(*values)
    diameter, wall, depth, length, strength = (xp.asarray(value) for value in values)
    factor = chosen.factor(xp, xp.clip(depth / wall, 0, 1), length * length / (diameter * wall))
    hoop_diameter = diameter - wall if chosen.mean_diameter else diameter
    return 2 * wall * (strength + chosen.flow_margin) / hoop_diameter * factor


def burst_pressure(
    model: str,
    *,
    diameter: Values,
    wall: Values,
    depth: Values,
    length: Values,
    smys: Values = None,
    smts: Values = None,
) -> Values:
    """The pressure, in MPa, at which a feature bursts, with no model error or safety factor.

    ``b31g`` and ``mod-b31g`` need the yield strength ``smys``, and cap their flow stress at ``smts`` if that
    is given too. ``pcorrc``, ``dnv`` and ``shell92`` need the tensile strength ``smts``. Sizes are in mm.
    Works on NumPy arrays, and under ``jit``, ``vmap`` and ``grad``.

    As a limit state must be defined for every sample, depth is held between 0 and the wall, and the formula is
    used beyond ``BURST_MODELS[model].limits`` too. ``Features.outside_limits`` finds such features.
    """
    strength = usable_strength(model, smys, smts)
    return capacity(model, diameter=diameter, wall=wall, depth=depth, length=length, strength=strength)
