"""The outer loop of fuzzy reliability: where in each cut the score is least and greatest.

Arrays run by case, side (lower, upper) and level. All of them advance together, so that each step is one
large batch for the inner loop.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxrel.fuzzy import boxes
from jaxrel.fuzzy.ascent import ScoreCache, ascend_from, heights
from jaxrel.fuzzy.propagation import all_corners
from jaxrel.model.status import without_warnings
from jaxrel.optimize.genetic import genetic_minimize

SIGN = np.array([-1.0, 1.0])
_STARTS = 3  # in each cut, from the best local extremes of the first points
_DIP = 0.02  # in ln pf, beyond the noise
_SCANNED = 16  # steps along an axis


class Cuts(NamedTuple):
    """The boxes, a row for each level."""

    low: np.ndarray
    high: np.ndarray

    def hold(self, point: np.ndarray) -> np.ndarray:
        """Whether each level's box holds each point."""
        return np.all((self.low[:, None] <= point) & (point <= self.high[:, None]), axis=2)

    def spread(self, unit: np.ndarray) -> np.ndarray:
        """The same points of the unit cube in each box."""
        return boxes.place(self.low[:, None], self.high[:, None], unit)


def best_of(cache: ScoreCache, cases: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """The extreme among candidates that run by (case, side,) level, rival and element."""
    values = heights(cache(cases[:, None, None, None], candidates)[0], SIGN[:, None, None])
    candidates = np.broadcast_to(candidates, (*values.shape, candidates.shape[-1]))
    return np.take_along_axis(candidates, values.argmax(axis=3)[..., None, None], axis=3)[:, :, :, 0]


def _corners(cuts: Cuts) -> np.ndarray:
    size = cuts.low.shape[1]
    return cuts.spread(boxes.corners(size, 16 if size <= 6 else 8))


def best_corner(cache: ScoreCache, cases: np.ndarray, cuts: Cuts, every: bool = False) -> np.ndarray:
    """If the corners are too many to try, each element goes to the end that it favours on its own."""
    size = cuts.low.shape[1]
    if every:
        return best_of(cache, cases, cuts.spread(all_corners(size)))
    best = best_of(cache, cases, _corners(cuts))
    if size > 4:
        other = np.where(best == cuts.low, cuts.high, cuts.low)
        flipped = np.where(np.eye(size, dtype=bool), other[..., None, :], best[..., None, :])
        gain = cache(cases[:, None, None, None], flipped)[0] - cache(cases[:, None, None], best)[0][..., None]
        joint = np.where(SIGN[:, None, None] * gain > 0, other, best)
        best = best_of(
            cache, cases, np.concatenate([best[..., None, :], joint[..., None, :], flipped], axis=3)
        )
    return best


def climb(cache: ScoreCache, cases: np.ndarray, cuts: Cuts, points: int) -> tuple[np.ndarray, np.ndarray]:
    """The extremes, by local searches from the best of `points` scattered ones; and which searches settled."""
    levels, size = cuts.low.shape
    unit = boxes.scatter(points, size)
    level = np.where(np.arange(points) < points // 2, 0, np.arange(points) % levels)  # half in the widest cut
    first = [_corners(cuts).reshape(-1, size), boxes.place(cuts.low[level], cuts.high[level], unit)]
    pool = np.unique(np.vstack([*first, cuts.spread(unit[:1])[-1]]), axis=0)
    values = heights(cache(cases[:, None], pool)[0][:, None], SIGN[:, None])
    starts = np.empty((len(cases), 2, levels, _STARTS + 1, size))
    steps = np.empty(levels)
    for i, inside in enumerate(cuts.hold(pool)):
        width = cuts.high[i] - cuts.low[i]
        near = boxes.neighbours((pool[inside] - cuts.low[i]) / np.where(width > 0, width, 1.0))
        own = values[:, :, inside]
        peaks = np.where(own >= own[:, :, near].max(axis=3), own, -np.inf)
        order = np.argsort(-peaks, axis=2, kind="stable")[
            :, :, np.minimum(np.arange(_STARTS), inside.sum() - 1)
        ]
        order = np.where(np.take_along_axis(peaks, order, axis=2) > -np.inf, order, order[:, :, :1])
        starts[:, :, i, 1:] = pool[inside][order]
        steps[i] = min(0.2, 0.6 * inside.sum() ** (-1 / max(np.sum(width > 0), 1)))
    starts[:, :, :, 0] = corner = best_corner(cache, cases, cuts)

    settled = np.ones(starts.shape[:3], bool)

    def ascend(starts: np.ndarray, moving: np.ndarray, step: np.ndarray) -> np.ndarray:
        c, side, i, _ = np.nonzero(moving)
        job = np.ravel_multi_index((c, side, i), settled.shape)
        ends = cuts.low[i], cuts.high[i]
        starts[moving], done = ascend_from(cache, cases[c], SIGN[side], ends, starts[moving], step[i], job)
        settled.ravel()[job[~done]] = False
        return best_of(cache, cases, starts)

    best = ascend(starts, _apart(cache, cases, starts) | (size == 1), steps)
    if size > 1:
        # Scattered points are sparse on the edges of a cut. The widest is scanned along them always, and the
        # others if the case has shown that it is not monotone.
        (found, noise), (plain, _) = (cache(cases[:, None, None], x) for x in (best, corner))
        widest = np.broadcast_to(np.arange(levels) == 0, settled.shape)
        uneven = np.any(np.abs(found - plain) > noise + _DIP, axis=(1, 2))
        uneven |= _scan(cache, cases, cuts, best, widest)[1].any(axis=(1, 2, 3))
        starts, moving = _scan(cache, cases, cuts, best, widest | uneven[:, None, None])
        best = ascend(starts, moving, np.full(levels, 0.5 / _SCANNED))
    for _ in range(3):  # what one level has found is a start for its neighbours, moved into their cuts
        others = np.clip(np.arange(levels)[:, None] + [0, -1, 1, -levels, levels], 0, levels - 1)
        shared = best_of(cache, cases, np.clip(best[:, :, others], cuts.low[:, None], cuts.high[:, None]))
        (old, _), (new, noise) = (cache(cases[:, None, None], x) for x in (best, shared))
        moving = SIGN[:, None] * (new - old) > np.maximum(noise, 1e-3)
        if not moving.any():
            return shared, settled
        best = ascend(shared[:, :, :, None], moving[..., None], steps)
    return best, settled


def _apart(cache: ScoreCache, cases: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """The best start of each cut, and those that a dip parts from it (the hill-valley test of Ursem 1999)."""
    best = best_of(cache, cases, starts)[:, :, :, None]
    line = starts[..., None, :] + np.arange(4)[:, None] / 4 * (best - starts)[..., None, :]
    along = heights(cache(cases[:, None, None, None, None], line)[0], SIGN[:, None, None, None])
    return np.all(starts == best, axis=-1) | np.any(along[..., 1:] < along[..., :-1], axis=-1)


def _scan(
    cache: ScoreCache, cases: np.ndarray, cuts: Cuts, best: np.ndarray, scanned: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Further starts, from other peaks along the axes through the best points; and which of them are new."""
    size, (c, side, i) = best.shape[-1], np.nonzero(scanned)
    grid = cuts.spread(np.linspace(0, 1, _SCANNED + 1)[:, None])[i]
    lines = np.where(np.eye(size, dtype=bool)[:, None], grid[:, None], best[scanned][:, None, None])
    values, noise = cache(cases[c, None, None], lines)
    along = heights(values, SIGN[side, None, None])
    beside = np.pad(along, ((0, 0), (0, 0), (1, 1)), constant_values=-np.inf)
    # A peak counts if a real dip parts it from the best point.
    own, place = (
        np.abs(grid - best[scanned][:, None]).argmin(axis=1)[..., None, None],
        np.arange(_SCANNED + 1),
    )
    between = (place - own) * (place - place[:, None]) <= 0
    apart = along > np.where(between, along[:, :, None], np.inf).min(axis=3) + noise + _DIP
    peaks = np.where(apart & (along > beside[..., :-2]) & (along >= beside[..., 2:]), along, -np.inf)
    order = np.argsort(-peaks.reshape(len(c), -1), axis=1)[:, :_STARTS]
    found = np.take_along_axis(peaks.reshape(len(c), -1), order, axis=1) > -np.inf
    chosen = np.take_along_axis(lines.reshape(len(c), -1, size), order[..., None], axis=1)
    starts = np.repeat(best[:, :, :, None], 1 + _STARTS, axis=3)
    moving = np.zeros(starts.shape[:4], bool)
    starts[c, side, i, 1:], moving[c, side, i, 1:] = (
        np.where(found[..., None], chosen, best[scanned][:, None]),
        found,
    )
    return starts, moving


def evolve(
    cache: ScoreCache, cases: np.ndarray, cuts: Cuts, points: int, key: Array
) -> tuple[np.ndarray, np.ndarray]:
    """The extremes by one genetic search for each bound (Ebenuwa 2018, section 6.3), and which settled."""
    best = np.tile(cuts.low, (len(cases), 2, 1, 1))
    settled = np.ones(best.shape[:3], bool)
    for c, side, i in np.ndindex(settled.shape):
        if np.any(cuts.high[i] > cuts.low[i]):
            with without_warnings():  # its status is passed on
                found = genetic_minimize(
                    lambda x, c=c, side=side: -SIGN[side] * cache(cases[c], x)[0],  # type: ignore[misc]
                    cuts.low[i],
                    cuts.high[i],
                    key=key,
                    n=points,
                    max_steps=100,
                    tolerance=0.02,
                    patience=6,
                    batched=True,
                )
            best[c, side, i], settled[c, side, i] = found.x, found.ok
    return best, settled
