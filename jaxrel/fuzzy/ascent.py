"""Many local searches at once, on scores that are costly and a little noisy."""

import functools
import itertools
from collections.abc import Callable

import numpy as np

from jaxrel.fuzzy._inner.interface import Scores

_MOST_STEPS = 60
_FLAT = 2e-3  # in ln pf: a change that is not worth following


class ScoreCache:
    """An inner loop's scores, each computed once."""

    def __init__(self, score: Callable[[np.ndarray, np.ndarray], Scores], size: int) -> None:
        self._score, self._places = score, dict[bytes, int]()
        self.case, self.point = np.zeros(0, int), np.zeros((0, size))
        self.scores = Scores(np.zeros(0), np.zeros(0), np.zeros(0), np.zeros(0, int))

    def __call__(self, case: np.ndarray, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values and their noise, for cases that broadcast with all but the last axis of the points."""
        shape = np.broadcast_shapes(case.shape, point.shape[:-1])
        rows = np.empty((*shape, 1 + point.shape[-1]))
        rows[..., 0], rows[..., 1:] = case, point + 0.0
        rows = rows.reshape(-1, rows.shape[-1])
        keys = rows.view(f"V{rows.shape[1] * 8}").ravel().tolist()
        places = np.array([self._places.setdefault(key, len(self._places)) for key in keys], int)
        found, first = np.unique(places, return_index=True)
        if (new := rows[first[found >= len(self.case)]]).size:
            scores = self._score(new[:, 0].astype(int), new[:, 1:])
            self.scores = Scores(*map(np.concatenate, zip(self.scores, scores, strict=True)))
            self.case, self.point = (
                np.append(self.case, new[:, 0].astype(int)),
                np.vstack([self.point, new[:, 1:]]),
            )
        return self.scores.value[places].reshape(shape), self.scores.noise[places].reshape(shape)


def heights(values: np.ndarray, sign: np.ndarray) -> np.ndarray:
    """Values to be maximised, with the unknown ones last."""
    return np.where(np.isnan(values), -np.inf, sign * values)


def ascend_from(
    cache: ScoreCache,
    case: np.ndarray,
    sign: np.ndarray,
    ends: tuple[np.ndarray, np.ndarray],
    x: np.ndarray,
    step: np.ndarray,
    job: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """A pattern search for each row, which also tries the peak of the quadratic through its stencil.

    Rows with the same `job` search one cut, and lie together. Returns their ends, and which settled.
    """
    (low, high), size = ends, x.shape[1]
    pairs = np.array(list(itertools.combinations(range(size if size <= 8 else 0), 2)), int).reshape(-1, 2)
    active = np.any(high > low, axis=1)
    for _ in range(_MOST_STEPS):
        now, noise = cache(case, x)
        now = heights(now, sign)
        for gap in range(1, 4):  # of two searches in one cut that have met, the better goes on
            met = (job[gap:] == job[:-gap]) & np.all(
                np.abs(x[gap:] - x[:-gap])
                <= np.minimum(step[gap:], step[:-gap])[:, None] * (high - low)[gap:],
                axis=1,
            )
            active[gap:] &= ~(met & (now[gap:] <= now[:-gap]))
            active[:-gap] &= ~(met & (now[gap:] > now[:-gap]))
        active &= now > -np.inf
        if not (r := np.flatnonzero(active)).size:
            break
        here, lo, hi, h = x[r], low[r], high[r], step[r, None] * (high - low)[r]
        measure = functools.partial(_gains, cache, case[r], sign[r], now[r])
        moved = functools.partial(_moved, here, lo, hi)
        near = np.where(here + h <= hi, h, -h)
        far = np.where((lo <= here - near) & (here - near <= hi), -near, 2 * near)
        ahead = near[:, None] * np.eye(size)
        first, least = measure(moved(ahead)), np.maximum(0.3 * noise[r], _FLAT)
        # A corner from which no element leads uphill needs no model.
        cornered = np.all((here == lo) | (here == hi), axis=1) & np.all(first <= least[:, None], axis=1)
        rest = np.concatenate([far[:, None] * np.eye(size), ahead[:, pairs].sum(axis=2)], axis=1)
        rest[cornered] = 0.0
        gains = np.concatenate([first, measure(moved(rest))], axis=1)
        leap = (
            _newton(
                gains, far / np.where(h > 0, near, 1.0), pairs, np.where(near > 0, here == lo, here == hi)
            )
            * near
        )
        leaps = np.where(cornered[:, None, None], 0.0, leap[:, None] * np.array([[1.0], [0.3]]))
        tried = moved(np.concatenate([ahead, rest, leaps], axis=1))
        gains = np.concatenate([gains, measure(moved(leaps))], axis=1)
        best = gains.argmax(axis=1)
        x[r] = np.where(((gains.max(axis=1) > 0) & ~cornered)[:, None], tried[np.arange(r.size), best], here)
        better = gains.max(axis=1) > least
        flat = np.all(np.abs(gains[:, :-2]) < np.maximum(2 * noise[r, None], 4 * _FLAT), axis=1)
        active[r] = better | ~(flat | (step[r] < np.where(cornered, 0.03, 2e-4)))
        longer = np.where(best < gains.shape[1] - 2, 1.5, 1.0)
        step[r] = np.minimum(step[r] * np.where(better, longer, np.where(cornered, 0.125, 0.3)), 0.25)
    return x, ~active


def _moved(x: np.ndarray, low: np.ndarray, high: np.ndarray, moves: np.ndarray) -> np.ndarray:
    return np.clip(x[:, None] + moves, low[:, None], high[:, None])


def _gains(
    cache: ScoreCache, case: np.ndarray, sign: np.ndarray, now: np.ndarray, tried: np.ndarray
) -> np.ndarray:
    return heights(cache(case[:, None], tried)[0], sign[:, None]) - now[:, None]


def _newton(gains: np.ndarray, far: np.ndarray, pairs: np.ndarray, blocked: np.ndarray) -> np.ndarray:
    """The move to the model's peak, in units of the near offsets. `blocked` elements cannot move backwards."""
    size = far.shape[1]
    gains = np.where(np.abs(gains) < 1e4, gains, 0.0)
    first, far = gains[:, :size], np.where(far == 0, -1.0, far)
    bend = 2 * (gains[:, size : 2 * size] - far * first) / (far * (far - 1))
    slope, hessian = first - bend / 2, bend[:, None] * np.eye(size)
    i, j = pairs.T
    hessian[:, i, j] = hessian[:, j, i] = gains[:, 2 * size :] - first[:, i] - first[:, j]
    free = ~(blocked & (slope < 0))
    slope = slope * free
    curvatures, axes = np.linalg.eigh(-hessian * free[:, None] * free[:, :, None])
    along = np.einsum("rij,ri->rj", axes, slope)
    return np.einsum("rij,rj->ri", axes, along / np.maximum(curvatures, np.abs(along) / 16 + 1e-12))
