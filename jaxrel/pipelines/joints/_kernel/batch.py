"""Some whole joints as one table, and how work is cut and padded so that few shapes are compiled."""

import itertools
from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrel.numerics.devices import workers

LEAK, BURST, SURVIVAL = range(3)  # how a joint's life can end; the first two are its failure modes
TINY = 1e-300  # added to a float64 divisor that may be zero
_IN_FLIGHT = 3  # calls that a device may have waiting, which keeps it busy and its memory small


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


def on_accelerator() -> bool:
    """Whether the batches run on anything but a CPU, and so want their work side by side."""
    return bool(workers()[0].platform != "cpu")


def runs_within(items: np.ndarray, sizes: np.ndarray, room: int, most: float = np.inf) -> list[np.ndarray]:
    """The items in order, cut into runs of at most `most` whose sizes add up to at most `room`, or of one item."""
    before, cuts = np.append(0, np.cumsum(sizes)), [0]
    while (first := cuts[-1]) < len(items):
        fitting = np.searchsorted(before, before[first] + room, "right") - 1
        cuts.append(max(first + 1, int(min(fitting, first + most))))
    return [items[first:stop] for first, stop in itertools.pairwise(cuts)]


def overlapped(started: Iterable[Any]) -> Iterator[Any]:
    """The results of calls as NumPy. The next few calls are started before the host waits for one."""
    waiting: deque[Any] = deque()
    for result in started:
        waiting.append(result)
        if len(waiting) == _IN_FLIGHT:
            yield jax.device_get(waiting.popleft())
    yield from map(jax.device_get, waiting)


def padded_size(size: int, least: int, factor: int = 4) -> int:
    """The first of `least` times a power of the factor that holds `size`, so that few shapes are compiled."""
    return least if size <= least else padded_size(size, factor * least, factor)


def padded(rows: np.ndarray, least: int) -> np.ndarray:
    """The rows, with the last repeated up to their `padded_size`."""
    return np.concatenate([rows, np.repeat(rows[-1:], padded_size(len(rows), least) - len(rows), axis=0)])
