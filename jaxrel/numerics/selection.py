"""Order statistics and resampling. A CPU avoids long sorts, which are slow in XLA; a GPU avoids loops."""

import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrel.numerics.host import on_host, xp

_SIGN_FREE = 0x7FFFFFFFFFFFFFFF
_ROW = 32  # flags: so few that their count is exact in any float that a GPU may use


def _ordered(bits: Array) -> Array:
    """Maps the bits of floats to integers of the same order, and back."""
    return bits ^ ((bits >> 63) & _SIGN_FREE)


def kth_smallest(values: Array, k: ArrayLike) -> Array:
    """The k-th smallest, counting from 1, of values that are not NaN."""
    if on_host():
        place = min(max(int(k), 1), values.size) - 1  # type: ignore[arg-type]
        return xp.partition(values, place)[place]
    keys = _ordered(lax.bitcast_convert_type(values, xp.int64))
    rank = xp.clip(xp.asarray(k).astype(xp.int64), 1, values.size)
    key = lax.platform_dependent(keys, rank, cpu=_kth_by_bisection, default=_kth_by_sorting)
    return lax.bitcast_convert_type(_ordered(key), xp.float64)


def _kth_by_sorting(keys: Array, k: Array) -> Array:
    """Each turn of a bisection would make the host wait for a GPU."""
    return lax.sort(keys, is_stable=False)[k - 1]


def _kth_by_bisection(keys: Array, k: Array) -> Array:
    """Both ends of the bracket are always keys, so that ties do not make it halve 64 times."""

    def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low & high) + ((low ^ high) >> 1)
        count = xp.sum(keys <= middle)
        # As an unsigned number, the distance to a key on the wrong side is larger than any on the right one.
        rising = count < k
        gap = xp.where(rising, keys - (middle + 1), middle - keys).astype(xp.uint64).min().astype(xp.int64)
        nearest = xp.where(rising, middle + 1 + gap, middle - gap)
        return xp.where(count <= k, nearest, low), xp.where(rising, high, nearest)

    return lax.while_loop(lambda bracket: bracket[0] < bracket[1], halve, (keys.min(), keys.max()))[0]


def _true_before(flags: Array) -> Array:
    """How many flags before each are true. Within a row that is a matrix product, since XLA's running sum is slow."""
    rows = xp.pad(flags, (0, -flags.size % _ROW)).reshape(-1, _ROW).astype(xp.float32)
    kind = xp.int32 if flags.size < 2**31 else xp.int64
    within = (rows @ np.triu(np.ones((_ROW, _ROW), np.float32))).astype(kind)
    earlier = xp.cumsum(within[:, -1], dtype=kind) - within[:, -1]
    return (earlier[:, None] + within).ravel()[: flags.size] - flags


def true_first(flags: Array) -> Array:
    """The places of the true `flags` in order, and then those of the others."""
    if on_host():
        return xp.argsort(~flags, stable=True)
    before = _true_before(flags)
    places = xp.arange(flags.size, dtype=before.dtype)
    slots = xp.where(flags, before, before[-1] + flags[-1] + (places - before))
    return places.at[slots].set(
        places, mode="promise_in_bounds", unique_indices=True, wrap_negative_indices=False
    )


def systematic(weights: Array, count: int, offset: ArrayLike) -> Array:
    """`count` indices, each drawn about in proportion to its weight. `offset` is uniform on (0, 1)."""
    if weights.dtype == bool:  # the same picks, from fewer sums
        total = weights.sum()
        ranks = xp.ceil((xp.arange(count) + offset) * (total / count)).astype(xp.int64)
        return true_first(weights)[xp.maximum(xp.minimum(ranks, total) - 1, 0)].astype(xp.int64)
    edges = xp.cumsum(weights.astype(xp.float64))
    picks = xp.searchsorted(edges, (xp.arange(count) + offset) * (edges[-1] / count))
    return xp.minimum(picks, weights.size - 1)


def rising_order(values: Array) -> Array:
    """The indices that sort a few values. Those that differ only by rounding, as by symmetry, keep their order."""
    fraction, exponent = xp.frexp(values)
    return xp.argsort(xp.ldexp(fraction.astype(xp.float32).astype(xp.float64), exponent), stable=True)
