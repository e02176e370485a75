"""The importance density, or proposal, of each stratum.

A proposal is a mixture of unit normal densities. For each feature it has a few centres, placed by the two design
points of that feature's failure in the stratum's mode and year.
"""

import numpy as np

from jaxrel.pipelines.joints._kernel.batch import TINY
from jaxrel.pipelines.joints._kernel.block import (
    CENTRES,
    DESIGN_POINTS,
    NOMINAL,
    OFFSETS,
    PLACE,
    THRESHOLDS,
)
from jaxrel.pipelines.joints._kernel.design_points import (
    SearchCases,
    linearise,
)
from jaxrel.pipelines.joints._kernel.first_failures import first_failure_points, search_cases
from jaxrel.pipelines.joints._kernel.margins import LimitStates
from jaxrel.pipelines.joints._kernel.model_arrays import DEPTH, ERROR, INPUTS
from jaxrel.pipelines.joints._kernel.normals import SINGLE
from jaxrel.pipelines.joints._kernel.rows import dot, squared_length
from jaxrel.pipelines.joints._kernel.strata import Strata

_GRID = 2**23  # the number of values that a uniform of the kernels can take

_FARTHEST_CENTRE = 11  # from the origin, so that samples stay within the tables of quantiles
_TAIL_OVER_DENSITY = 0.1  # Phi(-beta) / exp(-beta² / 2), within a factor of two for beta from 2 to 8

# The weights are a blend of the design points' densities raised to these powers, in these shares. The flatter
# parts insure against a poor design point, and the last gives every feature some samples.
_TEMPERING = ((0.62, 1.0), (0.27, 0.5), (0.08, 0.1), (0.03, 0.0))
_CENTRE_SHARES = [1, 1, 0.7, 0.2]  # for `CENTRES`; the last two are only a hedge
_LEAST_LOG_WEIGHT = -60  # beside the best of its stratum, so that tempering can still lift a remote feature
_PARALLEL = 1e-3  # the sine of an angle at which two directions count as one
_KEPT_WEIGHT = 0.25  # the share of the old weights that an adaptation keeps, as few samples can miss a centre


class MixtureProposal:
    """A mixture for each stratum.

    `table` is what the kernels sample from; `block.py` lists its columns. `rough_pf` is each stratum's
    probability to an order of magnitude, from its design points alone.
    """

    def __init__(self, limit_states: LimitStates, strata: Strata) -> None:
        arrays, self.strata = limit_states.arrays, strata
        cases = search_cases(arrays, strata)
        points, log_density = first_failure_points(limit_states, strata, cases)
        self.rough_pf = np.add.reduceat(
            _TAIL_OVER_DENSITY * np.exp(np.minimum(log_density.max(axis=0), 0)), strata.row
        )
        self._weights = _weights(strata, log_density)
        self._place = np.arange(len(strata.of_row)) - strata.row[strata.of_row]
        # What is integrated exactly needs no shift, and a rival has no rival.
        self._movable = np.ones(points.shape[1:], bool)
        self._movable[ERROR] = not arrays.exact_error
        self._movable[INPUTS + DEPTH - arrays.structure.first_own] = ~strata.forced[strata.of_row]
        self._movable[-arrays.structure.n_own :] = self._place != strata.rival[strata.of_row]
        self._points = points * self._movable
        self._points *= np.minimum(1, _FARTHEST_CENTRE / np.sqrt(squared_length(points) + 1e-9))[:, None]
        self.table = self._table(slice(None))
        self.axes = self._axes(limit_states, cases, points)

    def _axes(self, limit_states: LimitStates, cases: SearchCases, points: np.ndarray) -> np.ndarray:
        """The directions in which a sample's contribution changes most, [stratum, axis, coordinate].

        They are the one that deepens the likeliest feature, the one to the mixture's mean, and the one that fails
        its rival, or else bursts it. Any orthonormal axes give an unbiased estimate, and these give a precise one.
        """
        strata, shares = self.strata, self._weights.sum(axis=0)
        blend = (CENTRES[..., None] * self._weights[:, None].astype(SINGLE)).sum(axis=0)
        mean = np.add.reduceat(blend[0] * self._points[0] + blend[1] * self._points[1], strata.row, axis=1)
        best = strata.likeliest(shares)
        centre = sum(blend[:, None, best] * points.take(best, axis=-1)) / shares[best]
        with np.errstate(all="ignore"):
            leak, burst, rival = linearise(limit_states, cases.take(best), centre.astype(SINGLE))[1]
        third = np.where(rival.any(axis=0), rival, burst)
        free = self._movable.take(best, axis=1)
        free[-limit_states.arrays.structure.n_own :] = strata.size > 1
        return (
            _orthonormal(np.stack([leak, mean, third], dtype=float) * free)
            .transpose(2, 0, 1)
            .astype(SINGLE, order="C")
        )

    def adapt(self, chosen: np.ndarray, moves: np.ndarray, shares: np.ndarray) -> None:
        """Move the numbered strata's points by [stratum, search, coordinate], and reweigh their centres."""
        sizes = self.strata.size[chosen]
        stratum, starts = np.repeat(np.arange(len(chosen)), sizes), np.cumsum(sizes) - sizes
        rows = np.arange(sizes.sum()) + (self.strata.row[chosen] - starts)[stratum]
        self._points[..., rows] += moves[stratum].transpose(1, 2, 0) * self._movable[:, rows]
        old = np.add.reduceat(self._weights.take(rows, axis=1), starts, axis=1)
        self._weights[:, rows] *= (_KEPT_WEIGHT + (1 - _KEPT_WEIGHT) * shares.T / old)[:, stratum]
        self.table[rows] = self._table(rows)

    def _table(self, rows: np.ndarray | slice) -> np.ndarray:
        """The rows of some whole strata."""
        place, size = self._place[rows], self.strata.size[self.strata.of_row[rows]]
        first = np.flatnonzero(place == 0)
        # On the grid of the kernels' uniforms, the chance of drawing a centre is exactly its weight, and never 0.
        shares = (self._weights[:, rows] * (_GRID - 2 * len(CENTRES) * size)).astype(int) + 1
        shares[0, first] += _GRID - np.add.reduceat(sum(shares), first)
        before = np.cumsum(shares.T).reshape(shares.T.shape).T - shares
        points = np.ascontiguousarray(self._points[..., rows])
        squares, product = squared_length(points), dot(*points)
        half_squares = [0.5 * (a * a * squares[0] + b * b * squares[1]) + a * b * product for a, b in CENTRES]

        columns = np.empty((DESIGN_POINTS.start + 2 * points.shape[1], len(place)), SINGLE)
        columns[PLACE] = place
        columns[THRESHOLDS] = (before & (_GRID - 1)) / _GRID
        columns[OFFSETS] = np.log((shares / _GRID).astype(SINGLE)) - half_squares
        columns[NOMINAL] = self.strata.nominal[:, rows]
        columns[DESIGN_POINTS] = points.reshape(-1, len(place))
        return np.ascontiguousarray(columns.T)


def _orthonormal(directions: np.ndarray) -> np.ndarray:
    """Gram and Schmidt's axes, [axis, coordinate, stratum]. One that has no direction of its own is zero."""
    axes: list[np.ndarray] = []
    for direction in np.nan_to_num(directions, posinf=0, neginf=0):
        rest = direction - sum(axis * dot(axis, direction) for axis in axes)
        length = np.sqrt(squared_length(rest))
        axes.append(rest * (length**2 > _PARALLEL**2 * squared_length(direction)) / (length + TINY))
    return np.stack(axes)


def _weights(strata: Strata, log_density: np.ndarray) -> np.ndarray:
    """The weights of the mixtures, [centre, row], which add up to 1 in each stratum."""
    best = log_density.max(axis=0)
    log_densities = np.stack([*log_density, log_density.mean(axis=0), best])
    log_densities -= np.maximum.reduceat(best, strata.row)[strata.of_row]
    log_densities = np.maximum(log_densities, _LEAST_LOG_WEIGHT).astype(SINGLE)
    weights = np.zeros(log_densities.shape)
    for share, power in _TEMPERING:
        mass = np.exp(power * log_densities) * np.array(_CENTRE_SHARES)[:, None]
        weights += mass * (share / np.add.reduceat(sum(mass), strata.row))[strata.of_row]
    return weights
