"""The strata of a joint, and the importance density, or proposal, of each.

A proposal is a mixture of unit normal densities. For each feature it has a few centres, placed by the two design
points of that feature's failure in the stratum's mode and year.
"""

from typing import NamedTuple

import numpy as np

from jaxrel.pipelines.joints._kernel.batch import BURST, LEAK, SURVIVAL, TINY, Batch
from jaxrel.pipelines.joints._kernel.block import (
    CENTRES,
    DESIGN_POINTS,
    NOMINAL,
    OFFSETS,
    PLACE,
    THRESHOLDS,
    proposal_columns,
)
from jaxrel.pipelines.joints._kernel.compiled_search import compiled_search
from jaxrel.pipelines.joints._kernel.design_points import (
    AT_REST,
    THROUGH_WALL,
    SearchCases,
    deep_start,
    linearise,
    origin,
)
from jaxrel.pipelines.joints._kernel.margins import LimitStates, severity, with_growth_by
from jaxrel.pipelines.joints._kernel.model_arrays import DEPTH, ERROR, INPUTS, ModelArrays
from jaxrel.pipelines.joints._kernel.normals import SINGLE
from jaxrel.pipelines.joints._kernel.rows import dot
from jaxrel.pipelines.joints.nominal import Nominal

SURVIVAL_COLUMN = -1  # in an array by joint and stratum

_GRID = 2**23  # the number of values that a uniform of the kernels can take
_LEAST_FORCED_STD = 0.002  # of the wall; float32 cannot confine a narrower depth error to one year's growth

_BEFORE_YEAR_END = 0.3  # years; rare failures crowd towards the end of their year
_UNMET = 0.02  # a violation of the constraints that shows that a search has found no failure
_IMPOSSIBLE = 200  # taken from the log density of a point that is no failure, which leaves it no weight
_FARTHEST_CENTRE = 11  # from the origin, so that samples stay within the tables of quantiles
_TAIL_OVER_DENSITY = 0.1  # Phi(-beta) / exp(-beta² / 2), within a factor of two for beta from 2 to 8

# The weights are a blend of the design points' densities raised to these powers, in these shares. The flatter
# parts insure against a poor design point, and the last gives every feature some samples.
_TEMPERING = ((0.62, 1.0), (0.27, 0.5), (0.08, 0.1), (0.03, 0.0))
_CENTRE_SHARES = [1, 1, 0.7, 0.2]  # for `CENTRES`; the last two are only a hedge
_LEAST_LOG_WEIGHT = -60  # beside the best of its stratum, so that tempering can still lift a remote feature
_PARALLEL = 1e-3  # the sine of an angle at which two directions count as one
_KEPT_WEIGHT = 0.25  # the share of the old weights that an adaptation keeps, as few samples can miss a centre


class Strata(NamedTuple):
    """A joint has a stratum for its leak in each year, then for its burst in each year, then for survival.

    A stratum has a row for each feature of its joint.
    """

    joint: np.ndarray
    mode: np.ndarray
    year: np.ndarray
    size: np.ndarray  # the number of features in its joint
    row: np.ndarray  # its first row
    rival: np.ndarray  # the feature that is nearest to failing in the other mode, counted from `row`
    forced: np.ndarray  # whether its samples are made to leak, by confining a depth error
    of_row: np.ndarray  # [row]: its stratum
    nominal: np.ndarray  # [column of Nominal, row]

    def likeliest(self, score: np.ndarray) -> np.ndarray:
        """The first row of each stratum that has its highest score."""
        lower = score < np.fmax.reduceat(score, self.row)[self.of_row]
        return np.minimum.reduceat(np.arange(len(score)) + len(score) * lower, self.row)


def by_mode_and_year(values: np.ndarray) -> np.ndarray:
    """An array by joint and stratum as one by joint, mode and year. Survival is left out."""
    return values[:, :SURVIVAL_COLUMN].reshape(len(values), 2, -1)


def stratify(arrays: ModelArrays, batch: Batch, years: int, force_leaks: bool) -> Strata:
    """The strata of all the joints of a batch, joint after joint."""
    n_years, joints = years + 1, len(batch.counts)
    joint = np.repeat(np.arange(joints), 2 * n_years + 1)
    mode = np.tile(np.repeat([LEAK, BURST, SURVIVAL], [n_years, n_years, 1]), joints)
    year = np.tile(np.r_[:n_years, :n_years, years], joints)
    count = batch.counts[joint]
    row = np.cumsum(count) - count
    of_row = np.repeat(np.arange(len(joint)), count)
    columns = batch.nominal.T.astype(SINGLE).take(
        np.arange(len(of_row)) + (batch.starts[joint] - row)[of_row], axis=1
    )

    severe = severity(arrays, columns, year[of_row])
    nominal = Nominal(*columns)
    uncertain = nominal.depth_std * arrays.own[0, DEPTH] >= _LEAST_FORCED_STD * nominal.wall
    forced = force_leaks & (mode == LEAK) & np.logical_and.reduceat(uncertain, row)
    strata = Strata(joint, mode, year, count, row, row, forced, of_row, columns)
    return strata._replace(
        rival=strata.likeliest(np.where(mode[of_row] == BURST, severe[LEAK], severe[BURST])) - row
    )


def search_cases(arrays: ModelArrays, strata: Strata) -> SearchCases:
    """For each row, the constraints of its feature being the first to fail, in its mode and year."""
    stratum = strata.of_row
    mode, year = strata.mode[stratum], strata.year[stratum]
    leak, burst, survival, at_inspection = mode == LEAK, mode == BURST, mode == SURVIVAL, year == 0
    rival = (strata.row + strata.rival)[stratum]
    nominal = with_growth_by(
        arrays, strata.nominal, np.where(survival, year, np.maximum(year - _BEFORE_YEAR_END, 0))
    )
    # A burst at the time of the inspection counts whatever else fails then.
    must_be_first = ~(at_inspection & burst)
    return SearchCases(
        nominal,
        nominal.take(rival, axis=1),
        rival_leaks=burst,
        year=year.astype(np.int32),
        depth_limit=np.where(must_be_first, arrays.leak_fraction, SINGLE(THROUGH_WALL)),
        fails=np.stack([leak, burst, np.zeros_like(leak)]),
        holds=np.stack(
            [~at_inspection | survival, must_be_first, must_be_first & (rival != np.arange(len(rival)))]
        ),
    )


def design_points(
    limit_states: LimitStates, strata: Strata, cases: SearchCases
) -> tuple[np.ndarray, np.ndarray]:
    """Two points for each row, [search, coordinate, row], and the log density at each, [search, row].

    A burst can come from a weak pipe at a shallow feature, or from a sound pipe at a deep one. So the first
    search is free, and the second holds the feature at the depth of a leak. For a leak the second search
    starts from fast growth, in case that and the sizing error are separate ways to fail.
    """
    arrays, mode, year = limit_states.arrays, strata.mode[strata.of_row], cases.year
    leak, burst, survival, at_inspection = mode == LEAK, mode == BURST, mode == SURVIVAL, year == 0
    first = compiled_search(limit_states, cases, origin(arrays, len(year)))

    start = deep_start(arrays, burst, year)
    pinned = np.stack([leak | burst, burst, np.zeros_like(leak)])
    second = compiled_search(limit_states, cases._replace(fails=pinned), start)
    # At the inspection, a short feature bursts only when it is nearly through the wall. How nearly is left free.
    unrivalled = np.flatnonzero(at_inspection & burst)
    freed = compiled_search(limit_states, cases.take(unrivalled), second.point[:, unrivalled])
    for whole, part in zip(second, freed, strict=True):
        whole[..., unrivalled] = part

    points, violation, left = (np.stack(both) for both in zip(first, second, strict=True))
    # A search that ran out of steps is judged by where it was heading. One at rest short of its goal has none.
    log_density = -0.5 * np.maximum(_squared_length(points), _squared_length(points + left)).astype(float)
    log_density -= (
        _IMPOSSIBLE * np.minimum(violation, 1) * (_squared_length(left) < AT_REST**2) * (violation > _UNMET)
    )
    # A feature that does not grow can fail only at the time of the inspection.
    cannot_fail = (cases.feature[-2:] == 0).all(axis=0) & ~at_inspection & ~survival
    # Survival turns on the feature that is least likely to hold.
    return points, np.where(survival, -log_density, log_density - _IMPOSSIBLE * cannot_fail)


class MixtureProposal:
    """A mixture for each stratum.

    `table` is what the kernels sample from; `block.py` lists its columns. `rough_pf` is each stratum's
    probability to an order of magnitude, from its design points alone.
    """

    def __init__(self, limit_states: LimitStates, strata: Strata) -> None:
        arrays, self.strata = limit_states.arrays, strata
        cases = search_cases(arrays, strata)
        points, log_density = design_points(limit_states, strata, cases)
        self.rough_pf = np.add.reduceat(
            _TAIL_OVER_DENSITY * np.exp(np.minimum(log_density.max(axis=0), 0)), strata.row
        )
        self._weights = _weights(strata, log_density)
        place = np.arange(len(strata.of_row)) - strata.row[strata.of_row]
        # What is integrated exactly needs no shift, and a rival has no rival.
        self._movable = np.ones(points.shape[1:], bool)
        self._movable[ERROR] = not arrays.exact_error
        self._movable[INPUTS + DEPTH - arrays.structure.first_own] = ~strata.forced[strata.of_row]
        self._movable[-arrays.structure.n_own :] = place != strata.rival[strata.of_row]
        self._points = (
            points
            * self._movable
            * np.minimum(1, _FARTHEST_CENTRE / np.sqrt(_squared_length(points) + 1e-9))[:, None]
        )
        self.table = np.zeros((len(place), proposal_columns(arrays)), SINGLE)
        self.table[:, PLACE] = place
        self.table[:, NOMINAL] = strata.nominal.T
        self._write(np.arange(len(place)))
        self.axes = self._axes(limit_states, cases, points)

    def _axes(self, limit_states: LimitStates, cases: SearchCases, points: np.ndarray) -> np.ndarray:
        """The directions in which a sample's contribution changes most, [stratum, axis, coordinate].

        They are the one that deepens the likeliest feature, the one to the mixture's mean, and the one that fails
        the rival. Any orthonormal axes give an unbiased estimate, and these give it a small variance.
        """
        strata, shares = self.strata, self._weights.sum(axis=1)
        blend = sum(weight * centre[:, None] for weight, centre in zip(self._weights.T, CENTRES, strict=True))
        mean = np.add.reduceat(blend[0] * self._points[0] + blend[1] * self._points[1], strata.row, axis=1)
        best = strata.likeliest(shares)
        centre = (blend[0, best] * points[0][:, best] + blend[1, best] * points[1][:, best]) / shares[best]
        with np.errstate(all="ignore"):
            leak, _, rival = linearise(limit_states, cases.take(best), centre.astype(SINGLE))[1]
        free = self._movable[:, best]
        free[-limit_states.arrays.structure.n_own :] = strata.size > 1
        return _orthonormal(np.stack([leak, mean, rival]) * free).transpose(2, 0, 1).astype(SINGLE, order="C")

    def adapt(self, chosen: np.ndarray, moves: np.ndarray, shares: np.ndarray) -> None:
        """Move the chosen strata's points by [stratum, search, coordinate], and reweigh their centres."""
        rows = np.flatnonzero(chosen[self.strata.of_row])
        stratum = self.strata.of_row[rows]
        self._points[..., rows] += moves[stratum].transpose(1, 2, 0) * self._movable[:, rows]
        old = np.add.reduceat(self._weights, self.strata.row)[stratum]
        self._weights[rows] *= _KEPT_WEIGHT + (1 - _KEPT_WEIGHT) * shares[stratum] / old
        self._write(rows)

    def _write(self, rows: np.ndarray) -> None:
        """Fill in the rows of some whole strata."""
        first = self.table[rows, PLACE] == 0
        size = self.strata.size[self.strata.of_row[rows], None]
        # On the grid of the kernels' uniforms, the chance of drawing a centre is exactly its weight, and never 0.
        shares = (self._weights[rows] * (_GRID - 2 * len(CENTRES) * size)).astype(int) + 1
        shares[first, 0] += _GRID - np.add.reduceat(shares.sum(axis=1), np.flatnonzero(first))
        points = self._points[..., rows]
        squares = np.stack([_squared_length(a * points[0] + b * points[1]) for a, b in CENTRES], axis=1)
        self.table[rows, THRESHOLDS] = (np.cumsum(shares).reshape(shares.shape) - shares) % _GRID / _GRID
        self.table[rows, OFFSETS] = np.log(shares / _GRID) - 0.5 * squares
        self.table[rows, DESIGN_POINTS] = points.reshape(-1, len(rows)).T


def _orthonormal(directions: np.ndarray) -> np.ndarray:
    """Gram and Schmidt's axes, [axis, coordinate, stratum]. One that has no direction of its own is zero."""
    axes: list[np.ndarray] = []
    for direction in np.nan_to_num(directions, posinf=0, neginf=0):
        rest = direction - sum(axis * dot(axis, direction) for axis in axes)
        length = np.sqrt(_squared_length(rest))
        axes.append(rest * (length**2 > _PARALLEL**2 * _squared_length(direction)) / (length + TINY))
    return np.stack(axes)


def _squared_length(points: np.ndarray) -> np.ndarray:
    points = np.ascontiguousarray(points)
    return dot(points, points)


def _weights(strata: Strata, log_density: np.ndarray) -> np.ndarray:
    """The weights of the mixtures, [row, centre], which add up to 1 in each stratum."""
    best = log_density.max(axis=0)
    log_densities = np.stack([*log_density, log_density.mean(axis=0), best], axis=1)
    log_densities -= np.maximum.reduceat(best, strata.row)[strata.of_row, None]
    weights = np.zeros_like(log_densities)
    for share, power in _TEMPERING:
        mass = np.exp(power * np.maximum(log_densities, _LEAST_LOG_WEIGHT)) * _CENTRE_SHARES
        weights += share * mass / np.add.reduceat(mass.sum(axis=1), strata.row)[strata.of_row, None]
    return weights
