"""The unit of work of an assessment, and what an estimator returns for it."""

from typing import NamedTuple

import numpy as np

from jaxrel.pipelines.joints._kernel.margins import Surface
from jaxrel.pipelines.joints.status import IMPRECISE, OK

LEAK, BURST, SURVIVAL = range(3)

# What `ok` promises, at three standard deviations: 10 % from 1e-6 up, and a factor 2 from 1e-9 up.
FINE, FINE_COV = 1e-6, 0.1 / 3
COARSE, COARSE_COV = 1e-9, 0.5 / 3


class Batch(NamedTuple):
    """Some whole joints. The features of joint j are the rows `starts[j]` to `starts[j + 1]` of `nominal`."""

    nominal: np.ndarray
    starts: np.ndarray

    @property
    def counts(self) -> np.ndarray:
        return np.diff(self.starts)

    def select(self, joints: np.ndarray) -> "Batch":
        """The joints with these numbers."""
        counts = self.starts[joints + 1] - self.starts[joints]
        starts = np.append(0, np.cumsum(counts))
        rows = np.arange(starts[-1]) + np.repeat(self.starts[joints] - starts[:-1], counts)
        return Batch(self.nominal[rows], starts)


class Job(NamedTuple):
    """What all the batches of an assessment have in common."""

    surface: Surface
    years: int
    seed: int
    samples: int | None
    target_cov: float


class Curves(NamedTuple):
    p: np.ndarray  # [joint, mode, year], cumulative
    cov: np.ndarray  # [joint, mode, year]
    status: np.ndarray  # [joint], the codes of status.py
    n_samples: np.ndarray  # [joint]

    @classmethod
    def empty(cls, joints: int, years: int) -> "Curves":
        """Of joints that cannot fail."""
        shape = (joints, 2, years + 1)
        return cls(np.zeros(shape), np.zeros(shape), np.full(joints, OK), np.zeros(joints, int))


def precision_status(p: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """Whether each joint's sampled curves keep the promise of `ok`."""
    missed = ((p >= FINE) & (cov > FINE_COV)) | ((p >= COARSE) & (cov > COARSE_COV))
    return np.where(missed.any(axis=(1, 2)), IMPRECISE, OK)


def tier(size: int, least: int) -> int:
    """The first of `least` times a power of four that holds `size`, so that few shapes are compiled."""
    return least if size <= least else tier(size, 4 * least)


def padded(rows: np.ndarray, least: int) -> np.ndarray:
    """The rows, with the last repeated up to their tier."""
    return np.concatenate([rows, np.repeat(rows[-1:], tier(len(rows), least) - len(rows), axis=0)])
