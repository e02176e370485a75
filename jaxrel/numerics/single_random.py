"""Float32 random numbers, two from each word of a `Stream`, with both tails resolved far beyond 1e-9.

A float32 is fine only near 0. So a tail is drawn as a small probability, from more bits than a float32 holds at once.
Each number also has a float64 form, which is the same draw without the rounding, for checking a sample.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxrel.numerics import single_special, special
from jaxrel.numerics.fusion import stored
from jaxrel.numerics.host import xp
from jaxrel.numerics.random import Stream

_SHARED_BITS = 16  # of the other half of a word, which refine a tail below 2^-32
_RADIUS_BITS = 9  # of a word's second half, which refine the radius; the other 23 are the angle


class Tails(NamedTuple):
    """A uniform number, as the probabilities on its two sides. The smaller has full relative accuracy."""

    below: Array
    above: Array


class Words(NamedTuple):
    """Random words, with the sample axis last."""

    bits: Array
    within: Array | None
    """For float64, where each number lies in the cell that its bits choose. Float32 takes the middle."""

    @classmethod
    def draw(
        cls, stream: Stream, index: Array, shapes: Sequence[tuple[int, ...]], *, in_float64: bool
    ) -> list["Words"]:
        """For each of the samples `index`, an array of words of each shape."""
        ends = np.cumsum([math.prod(shape) for shape in shapes])

        def counters() -> list[Array]:
            first = index.astype(np.uint64) * np.uint64(ends[-1])
            places = np.split(np.arange(ends[-1], dtype=np.uint64), ends[:-1])
            return [first + own.reshape(*shape, 1) for own, shape in zip(places, shapes, strict=True)]

        if in_float64:
            return [cls(stream.bits(counter), stream.fold(0).uniform(counter)) for counter in counters()]
        return [cls(bits, None) for bits in stored(lambda: list(map(stream.bits, counters())), index)]

    def uniform_pair(self) -> tuple[Tails, Tails]:
        """Two uniforms, whose tails reach 2^-49. They are independent in their first 32 bits."""
        first, second = self._halves
        return self._tails(first, second), self._tails(second, first)

    def uniform_rows(self) -> Tails:
        """The two halves of `uniform_pair`, one above the other along the first axis."""
        upper, (first, second) = self._upper_rows, self._halves
        tails = self._tails(xp.where(upper, first, second), xp.where(upper, second, first))
        return Tails(*map(_joined, tails))

    def normal_pair(self) -> tuple[Array, Array]:
        """Two independent standard normals by Box and Muller (1958). They reach 7.5."""
        radius, angle, turned = self._polar()
        cosine = self._functions.sin_pi(0.5 - xp.abs(angle))
        return radius * self._functions.sin_pi(angle), radius * xp.where(turned, -cosine, cosine)

    def normal_rows(self) -> Array:
        """The two halves of `normal_pair`, one above the other along the first axis."""
        upper, (radius, angle, turned) = self._upper_rows, self._polar()
        z = radius * self._functions.sin_pi(xp.where(upper, angle, 0.5 - xp.abs(angle)))
        return _joined(xp.where(~upper & turned, -z, z))

    @property
    def _halves(self) -> tuple[Array, Array]:
        return (self.bits >> 32).astype(xp.int32), self.bits.astype(xp.int32)

    @property
    def _functions(self) -> Any:
        return single_special if self.within is None else special

    @property
    def _upper_rows(self) -> Array:
        """Choosing by row gives the same values as a concatenation, which XLA would not vectorise."""
        return xp.arange(2, dtype=xp.int32).reshape(2, *[1] * self.bits.ndim) == 0

    def _in_cell(self, cell: Array) -> Array:
        return cell.astype(xp.float32) + 0.5 if self.within is None else cell + self.within

    def _share(self, half: Array, other: Array, more_bits: int) -> Array:
        """A number from 0 to 1, whose digits are the low 31 bits of `half` and then the lowest bits of `other`."""
        fine = self._in_cell(other & (2**more_bits - 1)) * 2.0 ** -(31 + more_bits)
        return (half & (2**31 - 1)).astype(fine.dtype) * 2.0**-31 + fine

    def _tails(self, half: Array, other: Array) -> Tails:
        tail = 0.5 * self._share(half, other, _SHARED_BITS)
        return Tails(xp.where(half < 0, 1 - tail, tail), xp.where(half < 0, tail, 1 - tail))

    def _polar(self) -> tuple[Array, Array, Array]:
        """The radius, an angle in a half turn as a share of pi, and which half it is."""
        first, second = self._halves
        radius = xp.sqrt(-2.0 * self._functions.log_positive(self._share(first, second, _RADIUS_BITS)))
        return radius, self._in_cell(second >> _RADIUS_BITS) * 2.0 ** (_RADIUS_BITS - 32), first < 0


def _joined(halves: Array) -> Array:
    return halves.reshape(2 * halves.shape[1], *halves.shape[2:])
