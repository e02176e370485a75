"""The probabilistic model of a joint: every assumption, validated, from Python or a config file."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Self

import numpy as np
import pydantic
from pydantic import Field

from jaxrel.pipelines.burst import burst_model
from jaxrel.pipelines.features import Features
from jaxrel.pipelines.joints.inputs import (
    Fraction,
    Growth,
    NonNegative,
    Number,
    Positive,
    Scatter,
    Sizing,
    Table,
)

FORMAT_VERSION = 1

_DEFAULTS: dict[str, dict[str, Any]] = {
    "wall": {"cov": 0.015},
    "yield_strength": {"mean": 1.10, "cov": 0.035},
    "tensile_strength": {"distribution": "lognormal", "mean": 1.09, "cov": 0.03},
    "pressure": {"distribution": "gumbel", "cov": 0.03},
    "depth": {},
    "length": {},
    "depth_growth": {"distribution": "weibull", "mean": 0.2, "cov": 0.5, "within": 0.5},
    "length_growth": {"distribution": "lognormal", "mean": 5.0, "cov": 0.5, "within": 0.5},
}


class JointModel(Table):
    """How a joint's features grow, leak and burst. The defaults follow Gong (2017), table 6.1.

    An input takes a dict (or a ``Scatter``, ``Sizing`` or ``Growth``) of the keys to change; its other keys
    keep their defaults. ``growth_correlation`` joins the depth and length growth of one feature.
    """

    format_version: Annotated[int, Field(strict=True, ge=1)] = FORMAT_VERSION
    burst_model: str = "pcorrc"
    wall: Scatter
    yield_strength: Scatter
    tensile_strength: Scatter
    pressure: Scatter
    model_error: Scatter
    depth: Sizing
    length: Sizing
    depth_growth: Growth
    length_growth: Growth
    growth_correlation: Annotated[Number, Field(ge=-1, le=1)] = 0.0
    leak_fraction: Fraction = 0.8
    design_factor: Fraction = 0.72
    immediate_depth_pct: Annotated[Positive, Field(le=100)] = 80.0
    immediate_pressure_ratio: NonNegative = 1.1
    _given: dict[str, Any] = pydantic.PrivateAttr()

    def __init__(self, /, **settings: Any) -> None:
        version = settings.get("format_version")
        if isinstance(version, int) and version > FORMAT_VERSION:
            raise ValueError(
                f"format_version {version} is newer than this jaxrel reads ({FORMAT_VERSION}): upgrade jaxrel"
            )
        given = _plain(settings)
        super().__init__(**_with_defaults(given))
        self._given = given

    @pydantic.model_validator(mode="after")
    def _check_growth_correlation(self) -> Self:
        laws = {growth.law == "gamma-process" for growth in (self.depth_growth, self.length_growth)}
        if self.growth_correlation and len(laws) > 1:
            raise ValueError("growth_correlation needs both growths to be gamma processes, or neither")
        if abs(self.growth_correlation) > self.growth_correlation_limit + 1e-12:
            raise ValueError(
                f"growth_correlation is at most ±{self.growth_correlation_limit:.4g} with these values of "
                f"depth_growth.within and length_growth.within, not {self.growth_correlation:g}"
            )
        return self

    @property
    def growth_correlation_limit(self) -> float:
        """What remains when both the joint-wide and the feature's own parts are fully correlated."""
        depth, length = self.depth_growth.correlation, self.length_growth.correlation
        return math.sqrt(depth * length) + math.sqrt((1 - depth) * (1 - length))

    @property
    def strength(self) -> Scatter:
        """The strength that the burst model uses."""
        uses_yield = burst_model(self.burst_model).strength == "yield"
        return self.yield_strength if uses_yield else self.tensile_strength

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> "JointModel":
        """From the plain dict of a config file. An unknown key or a newer format is refused."""
        if not isinstance(config, Mapping):
            raise ValueError(f"a config should be a table of settings, not {type(config).__name__}")
        return cls(**_plain(config))

    def to_config(self) -> dict[str, Any]:
        """Every setting as plain data, which ``from_config`` reads back."""
        config = self.model_dump(exclude_none=True)
        for sizing in (config["depth"], config["length"]):
            if "std" in sizing or "cov" in sizing:
                del sizing["tolerance"]
        return config

    def replace(self, **changes: Any) -> "JointModel":
        """A copy with some settings changed; the keys of an input that are not named stay."""
        settings = dict(self._given)
        for name, change in _plain(changes).items():
            kept = settings.get(name, {})
            if isinstance(change, dict):
                if name in ("depth", "length") and change.keys() & {"tolerance", "std", "cov"}:
                    kept = {key: kept[key] for key in kept.keys() - {"tolerance", "std", "cov"}}
                if "law" in change:
                    process = "gamma-process" in (change["law"], kept.get("law"))
                    kept = {
                        key: kept[key]
                        for key in kept
                        if key != "exponent" and not (process and key == "distribution")
                    }
                change = kept | change
            settings[name] = change
        return JointModel(**settings)

    def immediate(self, features: Features) -> np.ndarray:
        """Which features call for repair at once, by depth or by Modified B31G pressure."""
        weak = features.burst_pressure() <= self.immediate_pressure_ratio * features.pressure_mpa
        # A depth converted from mm or inches may fall a rounding error short of the limit.
        return (weak | (features.depth_pct >= self.immediate_depth_pct - 1e-9)) & ~features.repaired

    def assumptions(self) -> dict[str, str]:
        """Every assumption in use, in words, by name."""
        burst = burst_model(self.burst_model)
        specified = " × SMYS" if burst.strength == "yield" else " × SMTS"
        return {
            "burst model": burst.title,
            "limits of the burst model": burst.limits,
            "model error": self.model_error.describe(""),
            "wall": self.wall.describe(" × nominal"),
            f"{burst.strength} strength": self.strength.describe(specified),
            "pressure": self.pressure.describe(" × stated") + "; constant in time",
            "depth": self.depth.describe(" % of wall"),
            "length": self.length.describe(" mm"),
            "depth growth": self.depth_growth.describe(" mm/year"),
            "length growth": self.length_growth.describe(" mm/year"),
            "depth and length growth": f"correlation {self.growth_correlation:g} at one feature",
            "leak": f"depth reaches {self.leak_fraction:g} × wall",
            "burst": "model error × capacity falls to the pressure, no later than the joint's first leak",
            "immediate": f"an unrepaired feature at least {self.immediate_depth_pct:g} % deep, or with a "
            f"Modified B31G burst pressure of at most {self.immediate_pressure_ratio:g} × pressure",
            "ERF": f"pressure / ({self.design_factor:g} × Modified B31G burst pressure)",
        }


def _plain(settings: Mapping[str, Any]) -> dict[str, Any]:
    def plain(value: Any) -> Any:
        if isinstance(value, Table):
            return value.model_dump(exclude_unset=True)
        if isinstance(value, Mapping):
            return _plain(value)
        return value.item() if isinstance(value, np.generic) else value

    return {str(name): plain(value) for name, value in settings.items()}


def _with_defaults(given: dict[str, Any]) -> dict[str, Any]:
    name = str(given.get("burst_model", "pcorrc"))
    known, keys = burst_model(name).error, ("distribution", "mean", "cov")
    error = given.get("model_error", {})
    if known is None and isinstance(error, dict) and not error.keys() >= set(keys):
        raise ValueError(
            f"no model error is known for burst model {name!r}: give model_error with its distribution, "
            "mean and cov, or use 'pcorrc' or 'mod-b31g'"
        )
    settings = dict(given)
    for key, default in (_DEFAULTS | {"model_error": dict(zip(keys, known or (), strict=False))}).items():
        value = given.get(key, {})
        if isinstance(value, dict):
            process = value.get("law") == "gamma-process"
            settings[key] = default | ({"distribution": "gamma"} if process else {}) | value
    return settings
