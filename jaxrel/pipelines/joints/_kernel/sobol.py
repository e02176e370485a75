"""Scrambled Sobol points that a kernel makes for itself, a block at a time, from a small table.

The direction numbers are those of `numerics.designs`. The scrambling is not: it works in 32 bits on a block of
fixed size, so that it vectorises inside the kernels.
"""

import functools
from collections.abc import Callable
from importlib import resources
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from jaxrel.pipelines.burst import Values
from jaxrel.pipelines.joints._kernel.rows import rows_from, take

REPLICATES = 16  # independent scramblings, whose scatter gives the COV
_BITS = 5  # of a point's number within a block
POINTS_PER_REPLICATE = 2**_BITS  # in a block
BLOCK_SIZE = POINTS_PER_REPLICATE * REPLICATES  # few enough samples for a task to stay in the CPU's cache
_DIRECTIONS = 12  # direction numbers for each dimension
BLOCKS_PER_SCRAMBLING = 2 ** (_DIRECTIONS - _BITS)  # then they are used up, and a new scrambling starts
STORED_TOGETHER = 4  # dimensions; a joint needs a multiple of this
_LABEL_BITS = 10  # room for a label for each mode of up to 200 years
_GOLDEN = np.uint32(0x9E3779B9)  # 2^32 over the golden ratio, which spreads consecutive numbers evenly
# A normal takes one of this many equally likely values, which reach 4.3 from the centre that it is shifted to.
# Looking it up costs a quarter of computing it, and what is cut off is too rare for a stratum's samples to see.
_LEVELS = 2**16


class SobolTables(NamedTuple):
    """All that the points are made from. Bits are stored in reverse, the order in which the scramble works."""

    dimensions: Values  # a row each: direction numbers within a block, a seed, and the offset of each block
    normals: Values  # by the 16 leading bits


_NUMBER = np.arange(BLOCK_SIZE, dtype=np.uint32)
_MASKS = -((_NUMBER >> np.arange(_BITS, dtype=np.uint32)[:, None]) & 1)


class SobolBlock:
    """The points of one block, made when they are asked for. Each label gives independent points.

    A method takes the first of some consecutive dimensions, and returns [dimension, sample].
    """

    def __init__(
        self, tables: SobolTables, block: Array, label: Array, materialise: Callable[[Array], Array]
    ) -> None:
        self.tables, self.block, self._materialise = tables, block, materialise
        column = jnp.arange(_BITS + 2, dtype=jnp.int32)
        self._columns = column + (column > _BITS) * (block & (BLOCKS_PER_SCRAMBLING - 1))
        scrambling = (label + ((block >> (_DIRECTIONS - _BITS)) << _LABEL_BITS)).astype(jnp.uint32)
        self._salt = (scrambling * REPLICATES + (_NUMBER >> _BITS)) * _GOLDEN

    def normals(self, first: Array | int, count: int) -> Array:
        """Standard normals, by looking up the leading bits of each point."""
        return take(self.tables.normals, self._reversed_bits(self._rows(first, count)) & (_LEVELS - 1))

    def uniform(self, dimension: int) -> Array:
        """One row of uniforms on a grid of 2^-23, at the middles of its cells."""
        bits = _reverse(self._reversed_bits(self._rows(dimension, 1))[0])
        return self._materialise(((bits >> 9).astype(jnp.int32).astype(np.float32) + 0.5) * 2.0**-23)

    def noise(self, first: Array | int, count: int, draw: Array) -> Array:
        """Pseudo-random normals, for the yearly increments of a gamma process."""
        number = (self.block * BLOCK_SIZE).astype(jnp.uint32) + _NUMBER
        bits = _mix(_mix(number) ^ _mix(self._seeds(self._rows(first, count)) + draw.astype(jnp.uint32)))
        return take(self.tables.normals, bits & (_LEVELS - 1))

    def _rows(self, first: Array | int, count: int) -> Array:
        """What this block needs of some rows of the table."""
        table, dimensions = self.tables.dimensions, first + jnp.arange(count, dtype=jnp.int32)
        return self._materialise(take(table.ravel(), dimensions[:, None] * table.shape[1] + self._columns))

    def _reversed_bits(self, rows: Array) -> Array:
        x = rows[:, _BITS + 1, None]
        for bit, mask in enumerate(_MASKS):  # the bits of a point's number pick the direction numbers to XOR
            x ^= rows[:, bit, None] & mask
        x += self._seeds(rows)
        # The nested scramble of Laine and Karras (2011), with the constants of Burley (2020).
        for constant in (0x6C50B47C, 0xB82F1E52, 0xC7AFE638, 0x8D22F6E6):
            x ^= x * np.uint32(constant)
        return x

    def _seeds(self, rows: Array) -> Array:
        return _mix(rows[:, _BITS, None] + self._salt)


class StoredBlock:
    """The same points, made once for all the tasks that share them.

    The first `count` rows of `room` are overwritten with normals, and the result is `stored`.
    """

    def __init__(self, points: SobolBlock, room: Array, count: Array, uniforms: tuple[int, ...]) -> None:
        def store(group: Array, room: Array) -> Array:
            first = STORED_TOGETHER * group
            normals = points.normals(first, STORED_TOGETHER)
            return lax.dynamic_update_slice_in_dim(room, normals, first, 0, allow_negative_indices=False)

        self.stored = lax.fori_loop(0, count // STORED_TOGETHER, store, room)
        self.uniform = {dimension: points.uniform(dimension) for dimension in uniforms}.__getitem__
        self.noise = points.noise

    def normals(self, first: Array | int, count: int) -> Array:
        return rows_from(self.stored, first, count)


def _mix(x: Array) -> Array:
    """The finaliser of MurmurHash3."""
    x = (x ^ (x >> 16)) * np.uint32(0x85EBCA6B)
    x = (x ^ (x >> 13)) * np.uint32(0xC2B2AE35)
    return x ^ (x >> 16)


def _reverse(x: Any) -> Any:
    """The 32 bits in reverse order."""
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        x = ((x >> shift) & np.uint32(mask)) | ((x & np.uint32(mask)) << shift)
    return (x >> 16) | (x << 16)


def direction_numbers() -> np.ndarray:
    """[dimension, bit]. Later dimensions take random ones, which are as good there: only minor features are left."""
    lines = resources.files(__package__).joinpath("sobol_directions.txt").read_text("ascii").splitlines()
    return np.loadtxt(lines, np.uint32) << (31 - np.arange(_DIRECTIONS, dtype=np.uint32))


@functools.lru_cache(maxsize=4)
def sobol_tables(dimensions: int, seed: int) -> SobolTables:
    """The tables for a seed. A dimension's points depend on the seed alone, not on the number of dimensions."""
    words = np.random.PCG64(seed).random_raw((dimensions, _DIRECTIONS + 1)).astype(np.uint32)
    directions = direction_numbers()[:dimensions]
    words[: len(directions), :_DIRECTIONS] = _reverse(directions)
    offsets = np.zeros((dimensions, 1), np.uint32)
    for direction in words.T[_BITS:_DIRECTIONS]:
        offsets = np.concatenate([offsets, offsets ^ direction[:, None]], axis=1)
    level = _reverse(np.arange(_LEVELS, dtype=np.uint32)) >> 16
    normals = special.ndtri((level + 0.5) / _LEVELS).astype(np.float32)
    return SobolTables(np.concatenate([words[:, :_BITS], words[:, -1:], offsets], axis=1), normals)
