"""The importance density of each stratum: a mixture over its features, centred on their design points."""

from typing import NamedTuple

import numpy as np

from jaxrel.pipelines.joints._kernel.batch import BURST, LEAK, SURVIVAL, Batch, tier
from jaxrel.pipelines.joints._kernel.block import CENTRES, DESIGN_POINTS, NOMINAL, OFFSETS, PLACE, THRESHOLDS
from jaxrel.pipelines.joints._kernel.design_points import (
    AT_REST,
    THROUGH_WALL,
    Cases,
    dot,
    far_start,
    origin,
    search,
)
from jaxrel.pipelines.joints._kernel.margins import Surface, grown, nearness
from jaxrel.pipelines.joints._kernel.model_arrays import DEPTH, ERROR, INPUTS, Law, Nominal
from jaxrel.pipelines.joints._kernel.normals import SINGLE

ROWS = 16384  # of a proposal, unless one joint needs more
_GRID = 2**23
_STEPS, _TOLERANCE = 12, 0.15


class Strata(NamedTuple):
    """A joint has a stratum for its leak in each year, then for its burst in each year, then for survival.

    A stratum has a row for each feature of its joint.
    """

    joint: np.ndarray
    mode: np.ndarray
    year: np.ndarray
    size: np.ndarray
    row: np.ndarray  # its first
    rival: np.ndarray  # the feature that is nearest to failing in the other mode, counted from `row`
    forced: np.ndarray  # whether leaks are forced
    of_row: np.ndarray  # [row]: its stratum
    nominal: np.ndarray  # [column of Nominal, row]


def stratify(law: Law, batch: Batch, years: int, force_leaks: bool) -> Strata:
    span, joints = years + 1, len(batch.counts)
    joint = np.repeat(np.arange(joints), 2 * span + 1)
    mode = np.tile(np.repeat([LEAK, BURST, SURVIVAL], [span, span, 1]), joints)
    year = np.tile(np.r_[:span, :span, years], joints)
    count = batch.counts[joint]
    row = np.cumsum(count) - count
    of_row = np.repeat(np.arange(len(joint)), count)
    columns = batch.nominal.T.astype(SINGLE).take(
        np.arange(len(of_row)) + (batch.starts[joint] - row)[of_row], axis=1
    )

    near = nearness(law, columns, year[of_row])
    rival = np.lexsort((-np.where(mode[of_row] == BURST, near[LEAK], near[BURST]), of_row))[row] - row
    nominal = Nominal(*columns)
    uncertain = nominal.depth_std * law.own[0, DEPTH] >= 0.002 * nominal.wall
    forced = force_leaks & (mode == LEAK) & np.logical_and.reduceat(uncertain, row)
    return Strata(joint, mode, year, count, row, rival, forced, of_row, columns)


def design_points(surface: Surface, strata: Strata) -> tuple[np.ndarray, np.ndarray]:
    """Two points for each row, [search, coordinate, row], and the log density at each, [search, row].

    A burst can come from a weak pipe at a shallow feature, or from a sound pipe at a deep one. So the first
    search is free, and the second holds the feature at the depth of a leak. For a leak the second search
    starts from fast growth, in case that and the sizing error are separate ways to fail.
    """
    law, stratum = surface.law, strata.of_row
    mode, year = strata.mode[stratum], strata.year[stratum]
    leak, burst, survival, at_once = mode == LEAK, mode == BURST, mode == SURVIVAL, year == 0
    rival = (strata.row + strata.rival)[stratum]
    # Rare failures crowd towards the end of their year.
    nominal = grown(law, strata.nominal, np.where(survival, year, np.maximum(year - 0.3, 0)))
    # A burst at the time of the inspection counts whatever else fails then.
    contested = ~(at_once & burst)
    cases = Cases(
        nominal,
        nominal.take(rival, axis=1),
        rival_leaks=burst,
        year=year,
        depth_limit=np.where(contested, law.leak_fraction, SINGLE(THROUGH_WALL)),
        fails=np.stack([leak, burst, np.zeros_like(leak)]),
        holds=np.stack([~at_once | survival, contested, contested & (rival != np.arange(len(rival)))]),
    )
    first = search(surface, cases, origin(law, len(year)), _STEPS, _TOLERANCE)

    start = far_start(law, burst, year)
    pinned = np.stack([leak | burst, burst, np.zeros_like(leak)])
    second = search(surface, cases._replace(fails=pinned), start, _STEPS, _TOLERANCE)
    # At once, a short feature bursts only when it is nearly through the wall. How nearly is left free.
    loose = np.flatnonzero(~contested)
    for whole, part in zip(
        second, search(surface, cases.take(loose), second.point[:, loose], _STEPS, _TOLERANCE), strict=True
    ):
        whole[..., loose] = part

    points, miss, left = (np.stack(both) for both in zip(first, second, strict=True))
    # A search that ran out of steps is judged by where it was heading. One at rest short of its goal has none.
    height = -0.5 * np.maximum(_squares(points), _squares(points + left)).astype(float)
    height -= 200 * np.minimum(miss, 1) * (_squares(left) < AT_REST**2) * (miss > 0.02)
    idle = (nominal[-2:] == 0).all(axis=0) & ~at_once & ~survival
    # Survival turns on the feature that is least likely to hold.
    return points, np.where(survival, -height, height - 200 * idle)


def blank_table(law: Law, rows: int) -> np.ndarray:
    return np.zeros((tier(rows, ROWS), DESIGN_POINTS.start + 2 * (INPUTS + 2 * law.structure.own)), SINGLE)


class Proposal:
    """A mixture for each stratum. `table` is what the kernels sample from."""

    def __init__(self, surface: Surface, strata: Strata) -> None:
        law, self.strata = surface.law, strata
        points, height = design_points(surface, strata)
        self.guess = np.add.reduceat(0.1 * np.exp(np.minimum(height.max(axis=0), 0)), strata.row)
        self._weights = _weights(strata, height)
        place = np.arange(len(strata.of_row)) - strata.row[strata.of_row]
        # What is integrated exactly needs no shift, and a rival has no rival.
        self._movable = np.ones(points.shape[1:], bool)
        self._movable[ERROR] = not law.exact_error
        self._movable[INPUTS + DEPTH - law.structure.first_own] = ~strata.forced[strata.of_row]
        self._movable[-law.structure.own :] = place != strata.rival[strata.of_row]
        self._points = points * self._movable * np.minimum(1, 11 / np.sqrt(_squares(points) + 1e-9))[:, None]
        self.table = blank_table(law, len(place))
        self.table[: len(place), PLACE] = place
        self.table[: len(place), NOMINAL] = strata.nominal.T
        self._write(np.arange(len(place)))

    def adapt(self, chosen: np.ndarray, moves: np.ndarray, shares: np.ndarray) -> None:
        """Move the chosen strata's points by [stratum, search, coordinate], and reweigh their centres."""
        rows = np.flatnonzero(chosen[self.strata.of_row])
        stratum = self.strata.of_row[rows]
        self._points[..., rows] += moves[stratum].transpose(1, 2, 0) * self._movable[:, rows]
        old = np.add.reduceat(self._weights, self.strata.row)[stratum]
        # A quarter of the old weights stay, as few samples may have missed a centre's worth.
        self._weights[rows] *= 0.25 + 0.75 * shares[stratum] / old
        self.table = self.table.copy()  # a device may still hold the old one
        self._write(rows)

    def _write(self, rows: np.ndarray) -> None:
        """Fill in the rows of some whole strata."""
        first = self.table[rows, PLACE] == 0
        size = self.strata.size[self.strata.of_row[rows], None]
        # On the grid of the kernels' uniforms, the chance of drawing a centre is exactly its weight, and never 0.
        shares = (self._weights[rows] * (_GRID - 2 * len(CENTRES) * size)).astype(int) + 1
        shares[first, 0] += _GRID - np.add.reduceat(shares.sum(axis=1), np.flatnonzero(first))
        points = self._points[..., rows]
        squares = np.stack([_squares(a * points[0] + b * points[1]) for a, b in CENTRES], axis=1)
        self.table[rows, THRESHOLDS] = (np.cumsum(shares).reshape(shares.shape) - shares) % _GRID / _GRID
        self.table[rows, OFFSETS] = np.log(shares / _GRID) - 0.5 * squares
        self.table[rows, DESIGN_POINTS] = points.reshape(-1, len(rows)).T


def _squares(points: np.ndarray) -> np.ndarray:
    points = np.ascontiguousarray(points)
    return dot(points, points)


def _weights(strata: Strata, height: np.ndarray) -> np.ndarray:
    """[row, centre], summing to 1 in each stratum. Flatter copies insure against a poor first guess."""
    best = height.max(axis=0)
    heights = np.stack([*height, height.mean(axis=0), best], axis=1)
    heights -= np.maximum.reduceat(best, strata.row)[strata.of_row, None]
    weights = np.zeros_like(heights)
    for share, power in ((0.62, 1.0), (0.27, 0.5), (0.08, 0.1), (0.03, 0.0)):
        mass = np.exp(power * np.maximum(heights, -60)) * [1, 1, 0.7, 0.2]
        weights += share * mass / np.add.reduceat(mass.sum(axis=1), strata.row)[strata.of_row, None]
    return weights
