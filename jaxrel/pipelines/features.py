"""The table of metal-loss features that an assessment starts from."""

import dataclasses
from typing import Any

import numpy as np

from jaxrel.pipelines.burst import burst_model, burst_pressure, limits_passed, smts_from_smys, usable_strength

_POSITIVE = ("wall_mm", "diameter_mm", "smys_mpa", "smts_mpa", "pressure_mpa")
_OPTIONAL = ("depth_tolerance_pct", "length_tolerance_mm", "growth_mm_per_year")


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Features:
    """Metal-loss features, one a row. A single value stands for a whole column.

    ``joint`` holds labels, kept as text; the rows of a joint need not be adjacent. ``depth_pct`` is the
    reported depth in per cent of ``wall_mm``. Without ``smts_mpa`` each row gets that of its grade.
    A feature that never ``grows`` is a mill anomaly; a ``repaired`` one leaves its joint's probability.
    The two tolerances and ``growth_mm_per_year``, the mean depth growth, replace the model's values in the
    rows where they are not NaN.
    """

    joint: Any
    depth_pct: Any
    length_mm: Any
    wall_mm: Any
    diameter_mm: Any
    smys_mpa: Any
    pressure_mpa: Any
    smts_mpa: Any = None
    grows: Any = True
    repaired: Any = False
    depth_tolerance_pct: Any = None
    length_tolerance_mm: Any = None
    growth_mm_per_year: Any = None

    def __post_init__(self) -> None:
        given = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        columns = {name: _column(name, value) for name, value in given.items()}
        sizes = {name: len(column) for name, column in columns.items() if column.ndim}
        if len(set(sizes.values())) > 1:
            raise ValueError(f"the columns of Features differ in length: {sizes}")
        for name, column in columns.items():
            object.__setattr__(self, name, np.broadcast_to(column, max(sizes.values(), default=1)))
        self._require("depth_pct", (self.depth_pct >= 0) & (self.depth_pct <= 100), "from 0 to 100")
        self._require("length_mm", self.length_mm >= 0, "zero or more")
        for name in _POSITIVE:
            if name == "smts_mpa" and given[name] is None:
                object.__setattr__(self, name, smts_from_smys(self.smys_mpa))
            self._require(name, getattr(self, name) > 0, "above zero")
        for name in _OPTIONAL:
            self._require(name, ~(getattr(self, name) < 0), "zero or more, or NaN for the model's value")
        self._require("wall_mm", 2 * self.wall_mm < self.diameter_mm, "less than half of diameter_mm")
        self._require("smts_mpa", self.smts_mpa >= self.smys_mpa, "at least smys_mpa")

    def _require(self, name: str, holds: np.ndarray, what: str) -> None:
        column = getattr(self, name)
        wrong = np.flatnonzero(~holds | np.isinf(column))
        if wrong.size:
            row = wrong[0]
            raise ValueError(
                f"{name} must be {what}, but is {column[row]:g} at index {row} (joint {self.joint[row]})"
            )

    def __len__(self) -> int:
        return len(self.joint)

    def take(self, rows: Any) -> "Features":
        """The rows that an index array, a mask or a slice selects."""
        return Features(**{field.name: getattr(self, field.name)[rows] for field in dataclasses.fields(self)})

    def burst_pressure(self, model: str = "mod-b31g") -> np.ndarray:
        """Each feature's burst pressure in MPa, from reported sizes and specified strengths."""
        return burst_pressure(
            model,
            diameter=self.diameter_mm,
            wall=self.wall_mm,
            depth=self.depth_pct / 100 * self.wall_mm,
            length=self.length_mm,
            smys=self.smys_mpa,
            smts=self.smts_mpa,
        )

    def outside_limits(self, model: str = "mod-b31g") -> dict[str, np.ndarray]:
        """For each limit of a burst model that some feature passes, its words and a mask of those features."""
        return limits_passed(model, depth_pct=self.depth_pct, smys=self.smys_mpa)

    def flow_stress_capped(self, model: str = "mod-b31g") -> np.ndarray:
        """Which features have the flow stress of a B31G model lowered to their SMTS."""
        uses_yield = burst_model(model).strength == "yield"
        return uses_yield & (usable_strength(model, self.smys_mpa, self.smts_mpa) < self.smys_mpa)

    def erf(self, design_factor: float = 0.72) -> np.ndarray:
        """The estimated repair factor: pressure over design factor times Modified B31G capacity."""
        if not 0 < design_factor <= 1:
            raise ValueError(f"design_factor must be above 0 and at most 1, not {design_factor}")
        return self.pressure_mpa / (design_factor * self.burst_pressure())


def _column(name: str, value: Any) -> np.ndarray:
    try:
        column = np.array(np.nan if value is None else value, dtype=str if name == "joint" else float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold numbers: {error}") from None
    if column.ndim > 1:
        raise ValueError(f"{name} must be one value or one column, not an array of shape {column.shape}")
    if name in ("grows", "repaired"):
        if not np.isin(column, (0, 1)).all():
            raise ValueError(f"{name} must hold only True and False")
        return column.astype(bool)
    return column
