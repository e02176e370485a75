"""The probability of failure along each of many lines, which may cross the surface any number of times."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxrel.numerics.host import (
    control,
    xp,
)

USUAL_REFINING_CALLS = 5  # on one line, beside those of its scan
_TOLERANCE = 1e-4  # the width of a final bracket, inside which the root is interpolated

Along = Callable[[Array], Array]
"""g at position t[i] of line i. A NaN position marks a line that needs no call."""


class LineSums(NamedTuple):
    mass: Array
    nan_mass: Array
    n_evals: Array


def _refine(along: Along, a: Array, b: Array, fa: Array, fb: Array, active: Array) -> tuple[Array, Array]:
    """Roots in brackets by the method of Chandrupatla (1997), and the calls each took. NaN counts as failure."""

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        a, b, fa, fb, share, active, calls = state
        edge = 0.5 * _TOLERANCE / xp.abs(b - a)
        t = a + xp.clip(xp.where(xp.isfinite(share), share, 0.5), edge, 1 - edge) * (b - a)
        ft = along(xp.where(active, t, xp.nan))
        same = (ft > 0) == (fa > 0)
        c, fc = xp.where(same, a, b), xp.where(same, fa, fb)
        new_b, new_fb = xp.where(same, b, a), xp.where(same, fb, fa)
        xi, phi = (t - new_b) / (c - new_b), (ft - new_fb) / (fc - new_fb)
        quadratic = ft / (new_fb - ft) * fc / (new_fb - fc) + (c - t) / (new_b - t) * ft / (
            fc - ft
        ) * new_fb / (fc - new_fb)
        share = xp.where((phi**2 < xi) & ((1 - phi) ** 2 < 1 - xi), quadratic, 0.5)
        a, b, fa, fb = (
            xp.where(active, x, y) for x, y in zip((t, new_b, ft, new_fb), state[:4], strict=True)
        )
        return a, b, fa, fb, share, active & (xp.abs(b - a) > _TOLERANCE) & (calls < 60), calls + active

    start: tuple[Array, ...] = (
        a,
        b,
        fa,
        fb,
        fa / (fa - fb),
        active & (xp.abs(b - a) > _TOLERANCE),
        xp.zeros(a.shape, xp.int64),
    )
    a, b, fa, fb, *_, calls = control.while_loop(lambda state: state[5].any(), step, start)
    share = fa / (fa - fb)
    return a + xp.where(xp.isfinite(share), share, 0.5) * (b - a), calls


def integrate(
    along: Along, nodes: Array, tail: Callable[[Array], Array], spot: Array, spot_weight: Array
) -> LineSums:
    """Scan the rising `nodes`, refine each change of sign, and add up the failing stretches.

    `tail(t)` is the probability beyond |t| on one side, of a measure that is symmetric about 0.
    A stretch between two nodes of the same sign would be missed. So g is also called at one random `spot`
    on each line, and any difference from what the roots predict is added with `spot_weight`, the ratio of
    the measure's density to the spot's. That keeps the estimate unbiased whatever the scan misses.
    """
    lines = xp.arange(spot.size)
    values = control.map_rows(along, xp.concatenate([nodes[:, None] + 0 * spot, spot[None]]))
    values, at_spot = values[:-1], values[-1]
    failed = ~(values > 0)
    rank = xp.cumsum(failed[1:] != failed[:-1], axis=0, dtype=xp.int32)

    def add_root(state: tuple[Array, ...]) -> tuple[Array, ...]:
        k, tails, whole, predicted, calls = state
        active = rank[-1] > k
        cell = xp.minimum(xp.sum(rank <= k, axis=0), nodes.size - 2)
        fa, fb = values[cell, lines], values[cell + 1, lines]
        root, used = _refine(along, nodes[cell], nodes[cell + 1], fa, fb, active)
        # Each root adds or removes everything to its right. Whole units and tails are kept apart, for accuracy.
        sign = xp.where(active, xp.where(fa > 0, 1.0, -1.0), 0.0)
        tails = tails + sign * xp.where(root < 0, -1.0, 1.0) * tail(root)
        return k + 1, tails, whole + sign * (root < 0), predicted + sign * (spot > root), calls + used

    left = failed[0] * 1.0
    start: tuple[Array, ...] = xp.int32(0), 0 * left, left, left, xp.full(spot.shape, nodes.size + 1)
    _, tails, whole, predicted, calls = control.while_loop(
        lambda state: state[0] < rank[-1].max(), add_root, start
    )
    surprise = (~(at_spot > 0) - predicted) * spot_weight
    nan_mass = xp.where(xp.isnan(values), tail(nodes)[:, None], 0.0).max(axis=0)
    return LineSums(
        whole + tails + surprise,
        xp.where(xp.isnan(at_spot), xp.maximum(nan_mass, spot_weight), nan_mass),
        calls,
    )
