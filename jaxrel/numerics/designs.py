"""Randomised designs on the unit cube, computed from a sample's index like the random streams.

Sample i is point i // REPLICATES of replicate i % REPLICATES. The replicates are independent, and their
scatter gives the error.
"""

import functools

import equinox as eqx
import numpy as np
from jax import Array

from jaxrel.numerics.host import (
    xp,
)
from jaxrel.numerics.random import Stream

REPLICATES = 32


def _reverse_bits(x: Array) -> Array:
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF), (16, 0x0000FFFF)):
        x = ((x >> shift) & mask) | ((x & mask) << shift)
    return x


def _address(index: Array, dimension: int) -> tuple[Array, Array, np.ndarray]:
    index = index.astype(xp.uint64)
    return index, index // REPLICATES, np.arange(dimension, dtype=np.uint64)[:, None]


@functools.lru_cache(maxsize=32)
def sobol_directions(dimension: int, bits: int = 22) -> np.ndarray:
    """SciPy's Sobol direction numbers, shape (bits, dimension), read off its points."""
    from scipy.stats import qmc  # slow to import, so not before it is needed

    if dimension > qmc.Sobol.MAXDIM:
        raise ValueError(f"Sobol points go up to {qmc.Sobol.MAXDIM} random inputs, not {dimension}.")
    engine, rows = qmc.Sobol(dimension, scramble=False, bits=32), []
    engine.random(1)
    for bit in range(min(bits, 27 - dimension.bit_length())):  # skipping ahead takes linear time
        engine.fast_forward(2 ** (bit + 1) - 1 - engine.num_generated)
        rows.append(engine.random(1)[0])  # in Gray-code order, this point is the direction number itself
    return (np.array(rows) * 2.0**32).astype(np.uint32)


class Sobol(eqx.Module):
    """Sobol points with nested uniform scrambling by a hash (Owen 1995; Burley 2020)."""

    dimension: int = eqx.field(static=True)

    def points(self, stream: Stream, index: Array) -> Array:
        index, point, axis = _address(index, self.dimension)
        directions = sobol_directions(self.dimension)
        x = xp.zeros((self.dimension, index.size), xp.uint32)
        for bit, row in enumerate(_reverse_bits(directions)):  # type: ignore[arg-type]
            x = x ^ (row[:, None] * ((point >> bit) & 1).astype(xp.uint32))
        # Past the tabled length a replicate starts over with a fresh scrambling.
        run = (point >> len(directions)) * REPLICATES + index % REPLICATES
        seed = stream.fold(1).bits(run * self.dimension + axis)
        low, high = seed.astype(xp.uint32), (seed >> 32).astype(xp.uint32)
        # With the bits reversed, sums and products let each digit depend only on the ones before it.
        x = x ^ (x * np.uint32(0x3D20ADEA))
        x = (x + low) * (high | 1)
        x = x ^ (x * np.uint32(0x05526C56))
        x = x ^ (x * np.uint32(0x53A22864))
        jitter = stream.fold(2).uniform(index * self.dimension + axis)
        return xp.minimum((_reverse_bits(x) + jitter) * 2.0**-32, 1 - 2.0**-53)


class Latin(eqx.Module):
    """Latin hypercubes (McKay, Beckman and Conover 1979) of `strata` points, from keyed permutations."""

    dimension: int = eqx.field(static=True)
    strata: Array

    def points(self, stream: Stream, index: Array) -> Array:
        index, point, axis = _address(index, self.dimension)
        strata = self.strata.astype(xp.uint64)
        bits = xp.floor(xp.log2(strata + 0.5)).astype(xp.uint64)
        mask = (xp.uint64(1) << bits) - 1
        x = point + 0 * axis
        for turn in range(4):  # shuffle the largest power of two that fits, then rotate the whole range
            seed = stream.fold(3 + turn).bits(index % REPLICATES * self.dimension + axis)
            mixed = (x * (seed | 1)) & mask
            x = xp.where(x <= mask, mixed ^ (mixed >> (bits // 2 + 1)), x)
            x = x + ((seed >> 24) * 2.0**-40 * strata).astype(xp.uint64)
            x = xp.where(x >= strata, x - strata, x)
        jitter = stream.fold(2).uniform(index * self.dimension + axis)
        return xp.minimum((x + jitter) / strata, 1 - 2.0**-53)
