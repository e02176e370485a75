"""Design points: the likeliest way for one feature to fail in one mode, for many cases at once.

A case has three constraints: the feature's leak, its burst, and the other mode of a rival feature. Each may
have to fail, to hold, or both (an equality), which covers FORM and Gong's (2017) incremental design points.
A point lists the normals common to the joint, then the feature's own, then the rival's.
"""

from typing import NamedTuple

import numpy as np

from jaxrel.pipelines.joints._kernel.margins import Surface, margins
from jaxrel.pipelines.joints._kernel.model_arrays import (
    DEPTH,
    DEPTH_GROWTH,
    INPUTS,
    LENGTH_GROWTH,
    Law,
    Nominal,
)
from jaxrel.pipelines.joints._kernel.physics import correlate

THROUGH_WALL = 0.99  # the depth, over the wall, at which the shortest features burst
AT_REST = 1e-3  # a step so short that the search will get no further
_CHUNK = 4096  # cases, to stay in the cache
_FREE = 1e5  # a multiplier with this bound is in effect unbounded


class Cases(NamedTuple):
    """The last axis of every field counts the cases."""

    feature: np.ndarray  # [column of Nominal], with the mean growth by the time in question
    rival: np.ndarray
    rival_leaks: np.ndarray  # whether the rival's constraint is its leak, or its burst
    year: np.ndarray
    depth_limit: np.ndarray  # over the wall
    fails: np.ndarray  # [constraint]
    holds: np.ndarray  # [constraint]

    def take(self, index: np.ndarray | slice) -> "Cases":
        return Cases(*(_select(field, index) for field in self))


class Found(NamedTuple):
    point: np.ndarray  # [coordinate, case]
    miss: np.ndarray  # how far the constraints are from being met
    direction: np.ndarray  # [coordinate, case]: the step that is left


def _select(field: np.ndarray, index: np.ndarray | slice) -> np.ndarray:
    return field[..., index] if isinstance(index, slice) else field.take(index, axis=-1)


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Over the last axis but one. NumPy would sum a lone case in another order, and round it otherwise."""
    product = a * b
    return np.cumsum(product, axis=-2)[..., -1, :] if product.shape[-1] == 1 else product.sum(axis=-2)


def linearise(surface: Surface, cases: Cases, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Values [constraint, case] and gradients [constraint, coordinate, case]. Above zero is safe."""
    law, n = surface.law, point.shape[1]
    first, own = law.structure.first_own, law.structure.own
    values, gradients = np.ones((3, n), point.dtype), np.zeros((3, *point.shape), point.dtype)
    common = correlate(law.common, point[:INPUTS])

    def evaluate(nominal: np.ndarray, part: slice) -> tuple[np.ndarray, ...]:
        scores = common.copy()
        scores[first:] += correlate(law.own, point[part], first)
        return margins(
            surface, Nominal(*nominal), scores, cases.year, np.minimum(cases.depth_limit + 0.005, 0.999)
        )

    def store(i: int, value: np.ndarray, gradient: np.ndarray, part: slice) -> None:
        values[i] = value
        gradients[i, :INPUTS] = _pull_back(law.common, gradient, 0)
        gradients[i, part] = _pull_back(law.own, gradient, first)

    part = slice(INPUTS, INPUTS + own)
    depth, of_depth, reserve, of_reserve = evaluate(cases.feature, part)
    store(0, cases.depth_limit - depth, -of_depth, part)
    store(1, reserve, of_reserve, part)
    if cases.holds[2].any():
        part = slice(INPUTS + own, None)
        depth, of_depth, reserve, of_reserve = evaluate(cases.rival, part)
        value = np.where(cases.rival_leaks, law.leak_fraction - depth, reserve)
        store(2, value, np.where(cases.rival_leaks, -of_depth, of_reserve), part)
    return values, gradients


def _pull_back(weights: np.ndarray, gradient: np.ndarray, first: int) -> np.ndarray:
    """The transpose of `correlate`."""
    result = weights[0, first:, None] * gradient[first:]
    result[DEPTH_GROWTH - first] += weights[1, LENGTH_GROWTH] * gradient[LENGTH_GROWTH]
    return result


def origin(law: Law, n: int) -> np.ndarray:
    return np.zeros((INPUTS + 2 * law.structure.own, n), law.common.dtype)


def far_start(law: Law, burst: np.ndarray, year: np.ndarray) -> np.ndarray:
    """A second start, from a feature that is deep already or has grown fast: in length too, for a burst."""
    start = origin(law, len(year))
    growing = year > 0
    scores = {
        DEPTH: np.where(growing, 1.5, 3),
        DEPTH_GROWTH: np.where(burst, 1, 3) * growing,
        LENGTH_GROWTH: 1.5 * (burst & growing),
    }
    for i, score in scores.items():
        start[[i, INPUTS + i - law.structure.first_own]] = score
    return start


def search(surface: Surface, cases: Cases, start: np.ndarray, steps: int, tolerance: float) -> Found:
    """Sequential quadratic programming from `start`. No case's answer depends on the other cases."""
    chunks = [slice(first, first + _CHUNK) for first in range(0, max(start.shape[1], 1), _CHUNK)]
    with np.errstate(all="ignore"):  # a trial that overflows is rejected by its merit
        parts = [_search(surface, cases.take(c), start[:, c], steps, tolerance) for c in chunks]
    return Found(*(np.concatenate(field, axis=-1) for field in zip(*parts, strict=True)))


def _search(surface: Surface, cases: Cases, start: np.ndarray, steps: int, tolerance: float) -> Found:
    """One trial a step, kept if it lowers an exact penalty function. Finished cases leave the arrays."""
    n = start.shape[1]
    found = Found(start.copy(), np.zeros_like(start[0]), np.zeros_like(start))
    active = np.arange(n)
    zeros = np.zeros((3, n), start.dtype)
    state = [start, zeros, zeros, found.direction, zeros[0]]
    for step in range(steps):
        point, misses, multipliers, direction, length = state
        trial = point + length * direction
        values, gradients = linearise(surface, cases, trial)
        new_misses = np.abs(values) * np.where(values > 0, cases.fails, cases.holds)
        gain = 0.5 * dot(point - trial, point + trial) + 1.5 * dot(np.abs(multipliers), misses - new_misses)
        new_multipliers = _project(cases, values - dot(gradients, trial), gradients, multipliers)
        new_direction = np.sum(new_multipliers[:, None] * gradients, axis=0) - trial
        new_length = np.minimum(1, 4 / np.sqrt(dot(new_direction, new_direction) + 1e-12))
        if step:  # lengthen the steps only gradually after a rejection
            new_length = np.minimum(new_length, 3 * length)
        better = ((gain > -(tolerance**2)) | (step == 0)) & np.isfinite(new_length)
        moved = [trial, new_misses, new_multipliers, new_direction, new_length]
        state = [np.where(better, new, old) for new, old in zip(moved, [*state[:4], length / 3], strict=True)]

        point, misses, _, direction, length = state
        # Where a margin is steep, a short step is no sign of being near its zero.
        left = np.sqrt(dot(direction, direction)) * np.minimum(1, 30 * length)
        done = (left < np.where(misses.sum(axis=0) < 0.1 * tolerance, tolerance, AT_REST)) | (
            step == steps - 1
        )
        for whole, part in zip(found, (point, misses.sum(axis=0), direction), strict=True):
            whole[..., active[done]] = part[..., done]
        keep = np.flatnonzero(~done)
        if not keep.size:
            break
        if keep.size < done.size:
            active, cases, state = active[keep], cases.take(keep), [_select(x, keep) for x in state]
    return found


def _project(cases: Cases, at_origin: np.ndarray, gradients: np.ndarray, guess: np.ndarray) -> np.ndarray:
    """Multipliers of the point nearest the origin under the linearised constraints (Hildreth 1957)."""
    gram = {(i, j): dot(gradients[i], gradients[j]) for i in range(3) for j in range(i, 3)}
    low, high = -_FREE * cases.fails.astype(guess.dtype), _FREE * cases.holds.astype(guess.dtype)
    inverse = [-1 / (gram[i, i] + 1e-12) for i in range(3)]
    new = list(guess)
    for _ in range(8):
        for i in range(3):
            others = sum((gram[min(i, j), max(i, j)] * new[j] for j in range(3) if j != i), at_origin[i])
            new[i] = np.minimum(np.maximum(others * inverse[i], low[i]), high[i])
    return np.stack(new)
