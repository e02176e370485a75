"""Keeping a bounded number of float32 samples, to be evaluated again in float64.

Sample i belongs to slot i % slots. For each component of g, a slot keeps the sample nearest to the surface, its
first failure, and its first NaN or +inf. They are integer keys of which the largest wins, so chunks, threads and
processes cannot change them.

In a long run every slot holds a sample so near the surface that rounding decides it, even for a harmless g, and that
says little of how many such samples there are. So half of the slots stop looking early, each later than the last.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array, lax

from jaxrel.numerics.driver import Largest
from jaxrel.numerics.fusion import stored
from jaxrel.numerics.host import on_host, xp

_MOST_SLOTS, _FEWEST_SLOTS = 1024, 128  # for each component
_SOONEST, _LATEST = 2**4, 2**28  # the samples after which a slot may close
_ROW_BITS = 46  # of a key. Sample i is in row i // slots.
_LAST_ROW = 2**_ROW_BITS - 1
_DROPPED_BITS = 15  # of |g|, which leaves it 8 binary digits, and room in 32 bits for a row of a chunk
_FARTHEST = 2**16 - 1  # above every |g| that is shortened so


def count_slots(shape: tuple[int, ...]) -> int:
    """For each component of a g of this shape: a power of two."""
    return max(_MOST_SLOTS >> (math.prod(shape) - 1).bit_length(), _FEWEST_SLOTS)


@functools.cache
def _lifetimes(slots: int) -> np.ndarray:
    """How many samples each slot looks at for the nearest one. They rise."""
    early = np.geomspace(_SOONEST, _LATEST, slots // 2).round().astype(np.int64)
    return np.append(early, np.full(slots // 2, _LAST_ROW))


class Kept(NamedTuple):
    """Some samples, with the shape of g and then the slots."""

    sample: Array
    """Its index."""
    found: Array
    """False where there was no such sample."""
    failed: Array
    """In float32, like `nan`."""
    nan: Array


class Witnesses(NamedTuple):
    """The keys, with the shape of g and then the slots. A key of 0 stands for no sample."""

    nearest: Largest
    """From the highest bits down: how near to 0 g is, how early the row is, and whether the sample failed."""
    first_failure: Largest
    first_lost: Largest
    """Of the samples where g is NaN or +inf, either of which may hide a failure. The lowest bit marks NaN."""
    failures: Array
    """Exact counts, which like `nans` are spread over the last axis in no order."""
    nans: Array

    @classmethod
    def of(cls, g: Array, index: Array) -> "Witnesses":
        """From float32 values of g at the samples `index`, which run along the last axis."""
        slots, start = count_slots(g.shape[:-1]), index[0]
        shift, column = slots.bit_length() - 1, xp.arange(slots)
        # The chunk is folded into rows of its own, so its columns are the slots turned by `start`.
        first_row = (start + column) >> shift
        live_rows = (index[-1] - start - column + slots) >> shift
        open_rows = xp.clip(_turned(_lifetimes(slots), start) - first_row, 0, live_rows)
        found, row_bits = _search_columns(g, index, live_rows, open_rows)
        nearest, failure, lost, counts = (x.astype(xp.int64) for x in found)
        last_row = 2**row_bits - 1

        def in_whole_run(earliness: Array) -> Array:
            return _LAST_ROW - (first_row + last_row - earliness)

        key = (nearest >> (row_bits + 1) << (_ROW_BITS + 1)) | (nearest & 1)
        nearest = xp.where(nearest > 0, key | (in_whole_run((nearest >> 1) & last_row) << 1), 0)
        failure = xp.where(failure > 0, in_whole_run(failure), 0)
        lost = xp.where(lost > 0, (in_whole_run(lost >> 1) << 1) | (lost & 1), 0)
        keys = stored(lambda: (nearest, failure, lost), index)
        nearest_key, failure_key, lost_key = (Largest(_turned(key, -start)) for key in keys)
        return cls(nearest_key, failure_key, lost_key, counts & last_row, counts >> row_bits)

    @property
    def slots(self) -> int:
        return self.nearest.value.shape[-1]

    def samples(self) -> tuple[Kept, Kept, Kept]:
        """The nearest samples, the first failures, and the first samples that were lost."""
        nearest, failure, lost = self.nearest.value, self.first_failure.value, self.first_lost.value

        def kept(key: Array, earliness: Array, failed: Array, nan: Array) -> Kept:
            sample = (_LAST_ROW - earliness) * self.slots + xp.arange(self.slots)
            return Kept(xp.where(key > 0, sample, 0), key > 0, failed, nan)

        never = xp.zeros(nearest.shape, bool)
        return (
            kept(nearest, (nearest >> 1) & _LAST_ROW, (nearest & 1) == 1, never),
            kept(failure, failure, ~never, never),
            kept(lost, lost >> 1, never, (lost & 1) == 1),
        )

    def in_slots(self, n: Array) -> Array:
        """How many of n samples belong to each slot."""
        return (n - xp.arange(self.slots) + self.slots - 1) // self.slots

    def looked_at(self, n: Array) -> Array:
        """Among how many of n samples each slot's nearest was chosen."""
        return xp.minimum(_lifetimes(self.slots), self.in_slots(n))


def _turned(values: Any, first: Array) -> Array:
    """The last axis, whose length is a power of two, turned so that it begins with the element `first`."""
    size = values.shape[-1]
    if on_host():
        return xp.roll(values, -first, axis=-1)
    return lax.dynamic_slice_in_dim(
        xp.concatenate([values, values], axis=-1), first & (size - 1), size, axis=-1
    )


def _search_columns(
    g: Array, index: Array, live_rows: Array, open_rows: Array
) -> tuple[tuple[Array, ...], int]:
    """The keys and counts of a chunk by column, and the bits that a row takes in them."""
    slots = len(live_rows)
    rows = -(-index.size // slots)
    # Keys of 32 bits, where they suffice, make the search twice as quick.
    kind, row_bits = (xp.int32, _DROPPED_BITS - 1) if rows < 2 ** (_DROPPED_BITS - 1) else (xp.int64, 31)
    g = xp.pad(g, [(0, 0)] * (g.ndim - 1) + [(0, rows * slots - index.size)]).reshape(
        *g.shape[:-1], rows, slots
    )
    live_rows, open_rows = stored(lambda: (live_rows.astype(kind), open_rows.astype(kind)), index)

    def keys() -> tuple[Array, Array, Array]:
        row = xp.arange(rows, dtype=kind)[:, None]
        earliness, failed, nan = 2**row_bits - 1 - row, (g <= 0).astype(kind), xp.isnan(g).astype(kind)
        nearness = (_FARTHEST - (xp.abs(g).view(xp.int32) >> _DROPPED_BITS)).astype(kind)
        near = (nearness << (row_bits + 1)) | (earliness << 1) | failed
        lost = xp.where(g < xp.inf, 0, (earliness << 1) | nan)
        return (
            xp.where((row < open_rows) & (nan == 0), near, 0),
            xp.where(row < live_rows, earliness * failed - lost, 0),  # one array serves two searches
            xp.where(row < live_rows, failed | (nan << row_bits), 0),
        )

    near, early, flags = stored(keys, index)
    nearest, failure, lost, counts = stored(
        lambda: (near.max(axis=-2), early.max(axis=-2), early.min(axis=-2), flags.sum(axis=-2, dtype=kind)),
        index,
    )
    return (nearest, failure, -lost, counts), row_bits
