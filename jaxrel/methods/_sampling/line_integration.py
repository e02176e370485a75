"""The probability of failure along each of many lines, which may cross the surface any number of times."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxrel.numerics.host import (
    arrays,
    control,
    xp,
)

USUAL_REFINING_CALLS = 5  # on one line, beside those of its scan
_MOST_CALLS = 60  # for one root; bisection alone needs under 20
_TOLERANCE = 1e-4  # the width of a final bracket, inside which the root is interpolated

Along = Callable[[Array], Array]
"""g at position t[i] of line i. A NaN position marks a line that needs no call."""


class LineSums(NamedTuple):
    mass: Array
    nan_mass: Array
    n_evals: Array


class _Bracket(NamedTuple):
    """For each line: the latest point a, the point b across the root from it, and g at both."""

    a: Array
    b: Array
    fa: Array
    fb: Array
    share: Array
    """How far from a to b the next point lies."""
    active: Array
    calls: Array


def _refine(along: Along, a: Array, b: Array, fa: Array, fb: Array, active: Array) -> tuple[Array, Array]:
    """Roots in brackets by the method of Chandrupatla (1997), and the calls each took. NaN counts as failure."""

    def step(old: _Bracket) -> _Bracket:
        edge = 0.5 * _TOLERANCE / xp.abs(old.b - old.a)
        share = xp.clip(xp.where(xp.isfinite(old.share), old.share, 0.5), edge, 1 - edge)
        a = old.a + share * (old.b - old.a)
        fa = along(xp.where(old.active, a, xp.nan))
        # The new point replaces the end on its own side, which becomes the third point c.
        first, second = (old.a, old.fa), (old.b, old.fb)
        (c, fc), (b, fb) = arrays.select((fa > 0) == (old.fa > 0), (first, second), (second, first))
        xi, phi = (a - b) / (c - b), (fa - fb) / (fc - fb)
        quadratic = fa / (fb - fa) * fc / (fb - fc) + (c - a) / (b - a) * fa / (fc - fa) * fb / (fc - fb)
        share = xp.where((phi**2 < xi) & ((1 - phi) ** 2 < 1 - xi), quadratic, 0.5)
        a, b, fa, fb = arrays.select(old.active, (a, b, fa, fb), (old.a, old.b, old.fa, old.fb))
        active = old.active & (xp.abs(b - a) > _TOLERANCE) & (old.calls < _MOST_CALLS)
        return _Bracket(a, b, fa, fb, share, active, old.calls + old.active)

    # The first point is just off the secant's. On a straight g that would be the root, and rounding would choose
    # its side.
    share = fa / (fa - fb) + 0.25 * _TOLERANCE / xp.abs(b - a)
    start = _Bracket(a, b, fa, fb, share, active & (xp.abs(b - a) > _TOLERANCE), xp.zeros(a.shape, xp.int64))
    end = control.while_loop(lambda now: now.active.any(), step, start)
    share = end.fa / (end.fa - end.fb)
    return end.a + xp.where(xp.isfinite(share), share, 0.5) * (end.b - end.a), end.calls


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
