"""Probabilities of failure over time, and the service life that follows from them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxrel.model.result import Outcome, show
from jaxrel.model.status import Status
from jaxrel.model.values import as_fraction, check_choice


def index_of(pf: Any) -> np.ndarray:
    """The reliability index of a probability, on the host."""
    from scipy.special import ndtri

    return 0.0 - ndtri(pf)


class _OkByMode(dict[str, np.ndarray]):
    def __bool__(self) -> bool:
        return all(flags.all() for flags in self.values())


@dataclass(frozen=True, repr=False)
class Curves(Outcome):
    """The probability that a pipe has failed by each age. The dicts hold one array for each mode and "system"."""

    years: np.ndarray
    pf: dict[str, np.ndarray]
    beta: dict[str, np.ndarray]
    cov: dict[str, np.ndarray]
    """NaN for FORM and SORM, whose error is not one of sampling."""
    status: dict[str, Status]
    bounds: tuple[np.ndarray, np.ndarray] | None
    """The papers' bounds on the system: the likeliest mode, and the modes as if independent. It needs all modes."""
    n_evals: dict[str, np.ndarray]
    """The calls of g behind each point. Curves that share their samples each count them all."""
    method: str

    @property
    def ok(self) -> dict[str, np.ndarray]:
        """By mode and age. The dict as a whole is true only if every point is ok."""
        return _OkByMode({mode: np.asarray(status == Status.OK) for mode, status in self.status.items()})

    def service_life(self, threshold: float = 0.1, mode: str = "system") -> float:
        """The age at which pf first reaches `threshold`, with the index taken as linear between two ages.

        It is inf if that is after the last age. It is NaN if it is before the first age (unless that is 0),
        or if pf is unknown at the age before.
        """
        threshold = as_fraction(threshold, "threshold")
        check_choice(mode, "mode", tuple(self.pf))
        pf = self.pf[mode]
        if not np.any(pf >= threshold):
            return np.nan if np.isnan(pf[-1]) else np.inf
        i = int(np.argmax(pf >= threshold))
        if i == 0:
            return 0.0 if self.years[0] == 0 else np.nan
        ends, goal = index_of(pf[i - 1 : i + 1]), index_of(threshold)
        if np.isinf(ends).any():
            ends, goal = pf[i - 1 : i + 1], np.asarray(threshold)
        share = (goal - ends[0]) / (ends[1] - ends[0])
        return float(self.years[i - 1] + share * (self.years[i] - self.years[i - 1]))

    def life_bracket(self, threshold: float = 0.1, mode: str = "system") -> tuple[float, float]:
        """The last age known to be below `threshold` (or 0) and the first to reach it (or inf)."""
        reached = np.logical_or.accumulate(self.pf[mode] >= threshold)
        below = self.years[~reached & (self.pf[mode] < threshold)]
        return float(below.max(initial=0.0)), float(self.years[reached].min(initial=np.inf))

    def columns(self) -> dict[str, np.ndarray]:
        """One row for each mode and age: curves.csv."""
        joined = lambda values: np.concatenate(list(values))
        words = joined(status.name for status in self.status.values())
        table = {
            "year": np.tile(self.years, len(self.pf)),
            "mode": np.repeat(np.array(list(self.pf), object), len(self.years)),
            "pf": joined(self.pf.values()),
            "cov": joined(self.cov.values()),
            "beta": joined(self.beta.values()),
            "status": np.array([word.lower().replace("_", " ") for word in words], object),
        }
        if self.bounds is not None:
            for name, bound in zip(("lower_bound", "upper_bound"), self.bounds, strict=True):
                table[name] = np.where(table["mode"] == "system", np.tile(bound, len(self.pf)), np.nan)
        return table

    def __repr__(self) -> str:
        width = max(map(len, self.pf))
        rows = [
            f"  {mode:<{width}}  {show(pf, '.3g')}"
            + ("" if self.ok[mode].all() else f"  ({(~self.ok[mode]).sum()} not ok)")
            for mode, pf in self.pf.items()
        ]
        return "\n".join([f"pf by {self.method} at the ages {show(self.years)}", *rows])


def series_bounds(pf: np.ndarray, most: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Equation 18 of Tee, Khan and Li (2014), over the first axis. Where pf is NaN, it is from 0 to `most`.

    The upper bound holds for modes that tend to fail together, as those of one thinning wall do.
    """
    with np.errstate(divide="ignore"):
        survival = np.log1p(-np.where(np.isnan(pf), most, pf)).sum(axis=0)
    lower = np.nan_to_num(pf).max(axis=0)
    return lower, np.maximum(0.0 - np.expm1(survival), lower)
