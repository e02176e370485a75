"""What an assessment returns."""

import dataclasses

import numpy as np

from jaxrel.model.result import Outcome

# Below this, survival is lost in the rounding of 1 - p_leak - p_burst.
_NIL = 1e-12


def annual_probabilities(p_leak: np.ndarray, p_burst: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gong's (2017) equation 6.1: each year's chance of a leak and of a burst, given no failure before it.

    Years run along the last axis from 0. Once survival is nil the likelier mode has 1, and the other 0.
    """
    p = np.stack([p_leak, p_burst])
    survival = np.ones_like(p[0])
    survival[..., 1:] -= p.sum(axis=0)[..., :-1]
    annual = np.diff(p, axis=-1, prepend=0.0) / np.maximum(survival, _NIL)
    leak, burst = np.where(survival <= _NIL, [p[0] > p[1], p[0] <= p[1]], np.clip(annual, 0, 1))
    return leak, burst


@dataclasses.dataclass(frozen=True, eq=False)
class JointAssessment(Outcome):
    """Leak and burst of each joint, in the order in which the joints first appear.

    Probabilities and COVs have a row for each joint and a column for each year from 0. ``p_leak`` and
    ``p_burst`` are cumulative. A COV is NaN for FORM, which does not sample, and infinite where sampling saw
    no failure. ``status`` is an array of strings: ``"ok"``, which also equals ``Status.OK``, or what is wrong.
    ``leak_driver`` and ``burst_driver`` index the feature that is nearest to each failure under mean growth, or
    are -1 if all are repaired. ``notes`` tell of features outside the limits of a burst model.
    """

    joint: np.ndarray
    p_leak: np.ndarray
    p_burst: np.ndarray
    cov_leak: np.ndarray
    cov_burst: np.ndarray
    immediate: np.ndarray
    status: np.ndarray
    leak_driver: np.ndarray
    burst_driver: np.ndarray
    n_samples: np.ndarray
    method: str
    notes: tuple[str, ...] = ()

    @property
    def years(self) -> np.ndarray:
        return np.arange(self.p_leak.shape[1])

    @property
    def annual_leak(self) -> np.ndarray:
        """The chance of a leak in each year, given no failure before it."""
        return annual_probabilities(self.p_leak, self.p_burst)[0]

    @property
    def annual_burst(self) -> np.ndarray:
        """The chance of a burst in each year, given no failure before it."""
        return annual_probabilities(self.p_leak, self.p_burst)[1]

    def columns(self) -> dict[str, np.ndarray]:
        """The columns of joints.csv: a row for each joint and year."""
        n_years = len(self.years)
        curves = ("p_leak", "p_burst", "cov_leak", "cov_burst", "annual_leak", "annual_burst")
        return {
            "joint": np.repeat(self.joint, n_years),
            "year": np.tile(self.years, len(self.joint)),
            **{name: getattr(self, name).ravel() for name in curves},
            "immediate": np.repeat(self.immediate, n_years),
            "status": np.repeat(np.array([str(word) for word in self.status], dtype=object), n_years),
        }

    def __repr__(self) -> str:
        head = f"{len(self.joint)} joints to year {self.years[-1]} by {self.method}"
        lines = [f"{head}: {self.immediate.sum()} immediate, {(~self.ok).sum()} not ok"]
        for i in np.argsort(-self.p_burst[:, -1], kind="stable")[:5]:
            leak, burst = self.p_leak[i, -1], self.p_burst[i, -1]
            lines.append(f"  joint {self.joint[i]}: leak {leak:.3g}, burst {burst:.3g}, {self.status[i]}")
        return "\n".join([*lines, *(f"  note: {note}" for note in self.notes)])
