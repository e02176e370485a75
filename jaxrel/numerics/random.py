"""Counter-based random numbers in plain uint64 arithmetic, so that XLA fuses them into the caller's loop.

The generator is the five-round, 64-bit Squares of Widynski (2022). A value depends only on the stream and
its counter, so chunk sizes, threads and devices cannot change it.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrel.numerics.host import (
    on_host,
    stage,
    xp,
)
from jaxrel.numerics.special import log_positive, sin_pi

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def _as_bits(x: ArrayLike) -> Array:
    return xp.asarray(x).astype(xp.uint64)


def _mix(x: Array) -> Array:
    """The SplitMix64 finaliser (Steele, Lea and Flood 2014). It derives keys and never makes samples."""
    x = (x ^ (x >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> 27)) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> 31)


def _squares_key(seed: Array) -> Array:
    """A key by Widynski's rules: odd, no zero digit, and no hexadecimal digit twice in either half."""
    digits = np.arange(1, 16, dtype=np.uint64)
    lots = _mix(seed + _GOLDEN * np.arange(1, 31, dtype=np.uint64).reshape(2, 15))
    lots = (lots | np.uint64(31)) - digits  # distinct, and above zero
    odd = ((seed >> 61) << 1) | 1
    lots = xp.where(
        (digits == odd) & np.array([[True], [False]]), np.uint64(0), lots
    )  # the odd digit goes last
    place = xp.sum(lots[:, None, :] < lots[:, :, None], axis=-1, dtype=xp.uint64)
    shifted = digits << (4 * place + np.array([[0], [32]], dtype=np.uint64))
    return xp.sum(xp.where(place < 8, shifted, 0), dtype=xp.uint64)


def check_key(key: object) -> None:
    """Refuse anything but one JAX key, typed or raw."""
    if isinstance(key, jax.Array | np.ndarray):
        typed = jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
        if key.ndim == 0 if typed else (key.ndim == 1 and key.dtype == np.uint32):
            return
    raise ValueError(
        f"key must be one JAX key, such as jax.random.key(0), not {key!r}. Use jax.vmap for several keys."
    )


class Stream(NamedTuple):
    """2^64 random words, addressed by counter. Give every value that must be independent its own counter."""

    key: Array
    offset: Array

    @classmethod
    def from_key(cls, key: Array) -> "Stream":
        """The stream of a JAX key. Neighbouring keys give unrelated streams."""
        words = _as_bits(jax.random.key_data(key)).ravel()
        if words.size % 2:  # the words are taken in pairs, and a philox2x32 key has only one
            words = xp.pad(words, (1, 0))
        seed = xp.uint64(0)
        for i in range(0, words.size, 2):
            seed = _mix(seed + _GOLDEN + ((words[i] << 32) | words[i + 1]))
        return cls(_squares_key(seed), _mix(seed ^ _GOLDEN))

    def fold(self, label: ArrayLike) -> "Stream":
        """An independent stream for each integer label: a far-away stretch of the same counter cycle."""
        return Stream(self.key, _mix(self.offset + _GOLDEN * (_as_bits(label) + 1)))

    def bits(self, counter: ArrayLike) -> Array:
        return _squares(self.key, self.offset + _as_bits(counter))

    def uniform(self, counter: ArrayLike) -> Array:
        """Uniform on the open interval (0, 1), on a grid of 2^-52 that is symmetric about 1/2."""
        return _unit(self.bits(counter))

    def normal_pair(self, counter: ArrayLike) -> tuple[Array, Array]:
        """Two independent standard normals by Box and Muller (1958), from counter and counter + 1."""
        counter = _as_bits(counter)
        return _box_muller(self.bits(counter), self.bits(counter + 1))

    def normal_rows(self, counter: Array) -> Array:
        """The two halves of `normal_pair(counter)`, one above the other along the first axis."""
        return _box_muller_rows(self.bits(counter), self.bits(counter + 1)).reshape(-1, *counter.shape[1:])

    def uniforms(self, shape: tuple[int, ...]) -> Array:
        """An array of uniforms from the start of the stream. `fold` first for each further array."""
        return self.uniform(xp.arange(np.prod(shape, dtype=int), dtype=xp.uint64).reshape(shape))

    def normals(self, shape: tuple[int, ...]) -> Array:
        """An array of standard normals from the start of the stream. `fold` first for each further array."""
        rows, rest = (shape or (1,))[0], int(np.prod(shape[1:], dtype=int))
        counter = 2 * xp.arange((rows + 1) // 2 * rest, dtype=xp.uint64)
        return self.normal_rows(counter.reshape((rows + 1) // 2, rest))[:rows].reshape(shape)


@functools.partial(stage, jit=jax.jit)
def _squares(key: Array, counter: Array) -> Array:
    def swap(x: Array) -> Array:
        return (x >> 32) | (x << 32)

    y = counter * key
    z = y + key
    x = swap(y * y + y)
    x = swap(x * x + z)
    x = swap(x * x + y)
    fourth = x * x + z
    x = swap(fourth)
    return fourth ^ ((x * x + y) >> 32)


def _unit(bits: Array) -> Array:
    one_to_two = ((bits >> 12) | np.uint64(0x3FF << 52)).view(xp.float64)
    return one_to_two - (1.0 - 2.0**-53)


@functools.partial(stage, jit=jax.jit)
def _box_muller(first: Array, second: Array) -> tuple[Array, Array]:
    radius = xp.sqrt(-2.0 * log_positive(_unit(first)))
    # The top 52 bits give an angle in a half turn, and the lowest bit picks the half.
    angle = _unit(second) - 0.5
    cosine = sin_pi(0.5 - xp.abs(angle))
    return radius * sin_pi(angle), radius * xp.where((second & 1) == 0, cosine, -cosine)


@functools.partial(stage, jit=jax.jit)
def _box_muller_rows(first: Array, second: Array) -> Array:
    if on_host():
        return xp.stack(_box_muller(first, second))
    # Choosing by row gives the same values as a concatenation, which XLA would not vectorise.
    upper = lax.broadcasted_iota(xp.int32, (2, *first.shape), 0) == 0
    angle = _unit(second) - 0.5
    wave = sin_pi(xp.where(upper, angle, 0.5 - xp.abs(angle)))
    z = xp.sqrt(-2.0 * log_positive(_unit(first))) * wave
    # The sign comes last, or XLA hands the logarithm to the slower library code of a sum that follows.
    return xp.where(upper | ((second & 1) == 0), z, -z)
