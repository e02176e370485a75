"""Order statistics and resampling that avoid long sorts, which are slow in XLA on a CPU."""

from jax import Array, lax
from jax.typing import ArrayLike

from jaxrel.numerics.host import on_host, xp

_SIGN_FREE = 0x7FFFFFFFFFFFFFFF


def _ordered(bits: Array) -> Array:
    """Maps the bits of floats to integers of the same order, and back."""
    return bits ^ ((bits >> 63) & _SIGN_FREE)


def kth_smallest(values: Array, k: ArrayLike) -> Array:
    """The k-th smallest, counting from 1, of values that are not NaN. Exact, by bisection."""
    if on_host():
        place = min(max(int(k), 1), values.size) - 1  # type: ignore[arg-type]
        return xp.partition(values, place)[place]
    keys = _ordered(lax.bitcast_convert_type(values, xp.int64))

    def halve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, _ = state
        middle = (low & high) + ((low ^ high) >> 1)
        count = xp.sum(keys <= middle)
        return xp.where(count < k, middle + 1, low), xp.where(count < k, high, middle), count

    _, high, _ = lax.while_loop(
        lambda s: (s[0] < s[1]) & (s[2] != k), halve, (keys.min(), keys.max(), xp.int64(-1))
    )
    return xp.where(keys <= high, values, -xp.inf).max()


def systematic(weights: Array, count: int, offset: ArrayLike) -> Array:
    """`count` indices, each drawn about in proportion to its weight. `offset` is uniform on (0, 1)."""
    edges = xp.cumsum(weights.astype(xp.float64))
    picks = xp.searchsorted(edges, (xp.arange(count) + offset) * (edges[-1] / count))
    return xp.minimum(picks, weights.size - 1)


def rising_order(values: Array) -> Array:
    """The indices that sort a few values. Those that differ only by rounding, as by symmetry, keep their order."""
    fraction, exponent = xp.frexp(values)
    return xp.argsort(xp.ldexp(fraction.astype(xp.float32).astype(xp.float64), exponent), stable=True)
