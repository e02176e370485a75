"""Some whole joints as one table, and the padding that keeps the number of compiled shapes small."""

from typing import NamedTuple

import numpy as np

LEAK, BURST, SURVIVAL = range(3)  # how a joint's life can end; the first two are its failure modes
TINY = 1e-300  # added to a float64 divisor that may be zero


class Batch(NamedTuple):
    """Some whole joints. The features of joint j are the rows `starts[j]` to `starts[j + 1]` of `nominal`."""

    nominal: np.ndarray
    starts: np.ndarray

    @property
    def counts(self) -> np.ndarray:
        """The number of features in each joint."""
        return np.diff(self.starts)

    def select(self, joints: np.ndarray) -> "Batch":
        """The joints with these numbers."""
        counts = self.starts[joints + 1] - self.starts[joints]
        starts = np.append(0, np.cumsum(counts))
        rows = np.arange(starts[-1]) + np.repeat(self.starts[joints] - starts[:-1], counts)
        return Batch(self.nominal[rows], starts)


def padded_size(size: int, least: int) -> int:
    """The first of `least` times a power of four that holds `size`, so that few shapes are compiled."""
    return least if size <= least else padded_size(size, 4 * least)


def padded(rows: np.ndarray, least: int) -> np.ndarray:
    """The rows, with the last repeated up to their `padded_size`."""
    return np.concatenate([rows, np.repeat(rows[-1:], padded_size(len(rows), least) - len(rows), axis=0)])
