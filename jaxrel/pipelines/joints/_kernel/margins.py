"""The two limit states of a feature and their gradients, for the design-point search, in NumPy or JAX."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxrel.pipelines.burst import Values, array_module, burst_model, capacity
from jaxrel.pipelines.joints._kernel.model_arrays import (
    DEPTH,
    DEPTH_GROWTH,
    ERROR,
    FACTORS,
    GROWTHS,
    INPUTS,
    LENGTH,
    LENGTH_GROWTH,
    PRESSURE,
    STRENGTH,
    WALL,
    ModelArrays,
)
from jaxrel.pipelines.joints._kernel.quantiles import MAX_SCORE, unit_quantiles
from jaxrel.pipelines.joints._kernel.rows import stack, take
from jaxrel.pipelines.joints.model import JointModel
from jaxrel.pipelines.joints.nominal import Nominal

_THINNING = 8  # the search interpolates its tables, so it needs only every eighth knot
_LAST_CELL = 1.001  # a position stays this far below the number of knots, so that it has a knot to its right
_STEP_POWER = 0.45  # a finite difference is best at about the square root of the rounding error
_LENGTH_STEP = 10  # times the step in depth, as capacity changes more slowly with length
_STEEPEST_IN_LENGTH = -2  # the slope of log capacity in log z; a steeper one is the jump of B31G at z = 20
_SHORTEST = 1e-6  # mm, added to a length that divides


class LimitStates(NamedTuple):
    """What `margins` needs: the model, and tables of its factors that include the growth up to each year."""

    arrays: ModelArrays
    table: Values  # [row, knot]
    first_row: Values  # [factor]: its row of the table, up to the first year
    rows_per_year: Values  # [factor]: 1 if each later year has the next row

    def astype(self, dtype: Any) -> "LimitStates":
        return self._replace(arrays=self.arrays.astype(dtype), table=self.table.astype(dtype))


def limit_states_of(arrays: ModelArrays, model: JointModel, years: int) -> LimitStates:
    """The tables for a horizon. Only a gamma process has a different distribution of growth in each year."""
    table = list(arrays.quantiles[:, ::_THINNING])
    first_row, rows_per_year = np.arange(FACTORS, dtype=np.int32), np.zeros(FACTORS, np.int32)
    scores = np.linspace(-MAX_SCORE, MAX_SCORE, len(table[0]))
    for i, growth in ((DEPTH_GROWTH, model.depth_growth), (LENGTH_GROWTH, model.length_growth)):
        if growth.law == "gamma-process":  # the mean of t yearly increments is gamma too
            later = [("gamma", growth.cov / math.sqrt(year)) for year in range(2, years + 1)]
            first_row[i], rows_per_year[i] = len(table), 1
            table += [table[i], *(unit_quantiles([each], scores)[0] for each in later)]
    return LimitStates(arrays, np.array(table), first_row, rows_per_year)


class Margins(NamedTuple):
    """A feature leaks when `depth` reaches the leak fraction, and bursts when `burst_margin` falls to 0."""

    depth: Values  # over the wall
    depth_gradient: Values  # [input, case], with respect to the scores
    burst_margin: Values  # log(model error × capacity / pressure)
    burst_margin_gradient: Values


def _factors(limit_states: LimitStates, scores: Values, year: Values) -> tuple[Values, Values]:
    """The factors at their scores, and their slopes."""
    xp, knots = array_module(scores), limit_states.table.shape[1]
    per_score = (knots - 1) / (2 * MAX_SCORE)
    # Unlike a clip, this leaves no NaN to index the table with.
    position = xp.fmin(xp.fmax((scores + MAX_SCORE) * per_score, 0), knots - _LAST_CELL)
    knot = xp.floor(position)
    row = limit_states.first_row[:, None] + limit_states.rows_per_year[:, None] * xp.maximum(year - 1, 0)
    index, table = knot.astype(np.int32) + knots * row, limit_states.table.ravel()
    left = take(table, index)
    rise = take(table, index + 1) - left
    keep = limit_states.arrays.materialise
    return keep(left + (position - knot) * rise), keep(rise * per_score)


def margins(
    limit_states: LimitStates, nominal: Nominal, scores: Values, year: Values, deepest: Any
) -> Margins:
    """The limit states at scores [input, case]. `nominal` comes from `with_growth_by`.

    Near the far side of the wall capacity falls off a cliff, and beyond it has no slope to lead a search
    back. So past the share `deepest` of the wall, the burst margin goes on in a straight line.
    """
    xp, keep = array_module(scores), limit_states.arrays.materialise
    factor, slope = _factors(limit_states, scores[:FACTORS], year)
    wall = nominal.wall * factor[WALL]
    inspected_depth = nominal.depth + nominal.depth_std * scores[DEPTH]
    inspected_length = nominal.length + nominal.length_std * scores[LENGTH]
    grown_depth, grown_length = factor[GROWTHS]
    depth = (xp.maximum(inspected_depth, 0) + nominal.depth_growth * grown_depth) / wall
    length = xp.maximum(inspected_length, 0) + nominal.length_growth * grown_length
    relative = slope / factor
    depth_gradient = (
        _by_input(
            {
                WALL: -depth * relative[WALL] * wall,
                DEPTH_GROWTH: nominal.depth_growth * slope[DEPTH_GROWTH],
                DEPTH: (inspected_depth >= 0) * nominal.depth_std,
            }
        )
        / wall
    )

    # A burst model is any function of r = depth / wall and z = length² / (diameter × wall), so its slopes are
    # taken by differences.
    model = burst_model(limit_states.arrays.structure.burst_model)
    step = float(np.finfo(scores.dtype).eps) ** _STEP_POWER
    r, z = xp.minimum(depth, deepest), length * length / (nominal.diameter * wall)
    less_deep, stretched = np.array([[0, step, 0], [1, 1, 1 + _LENGTH_STEP * step]], scores.dtype)[..., None]
    log_factor, shallower, longer = keep(xp.log(model.factor(xp, r - less_deep, z * stretched)))
    by_depth = (log_factor - shallower) * (1 / step)
    by_log_z = xp.clip((longer - log_factor) * (1 / math.log1p(_LENGTH_STEP * step)), _STEEPEST_IN_LENGTH, 0)

    flow = nominal.strength * factor[STRENGTH] + model.flow_margin
    diameter = nominal.diameter - wall if model.mean_diameter else nominal.diameter
    intact_ratio = 2 * wall * flow * factor[ERROR] / (diameter * nominal.pressure * factor[PRESSURE])
    by_length = 2 * by_log_z / (length + _SHORTEST)
    burst_gradient = by_depth * depth_gradient + _by_input(
        {
            ERROR: relative[ERROR],
            PRESSURE: -relative[PRESSURE],
            STRENGTH: nominal.strength * slope[STRENGTH] / flow,
            WALL: (nominal.diameter / diameter - by_log_z) * relative[WALL],
            LENGTH_GROWTH: by_length * nominal.length_growth * slope[LENGTH_GROWTH],
            LENGTH: by_length * (inspected_length >= 0) * nominal.length_std,
        }
    )
    burst_margin = xp.log(intact_ratio) + log_factor + by_depth * (depth - r)
    return Margins(depth, depth_gradient, keep(burst_margin), keep(burst_gradient))


def _by_input(slopes: dict[int, Values]) -> Values:
    return stack([slopes.get(i, 0) for i in range(INPUTS)])


def with_growth_by(arrays: ModelArrays, nominal: np.ndarray, time: np.ndarray | int) -> np.ndarray:
    """Columns of `Nominal`, with the mean growth by a time in place of the first year's."""
    result = nominal.copy()
    for column, exponent in zip(result[-2:], arrays.exponents, strict=True):
        column *= np.asarray(time, float) ** float(exponent)
    return result


def severity(arrays: ModelArrays, columns: np.ndarray, time: np.ndarray | int) -> np.ndarray:
    """[mode, feature]: higher the nearer a feature is to a leak or a burst at a time, under mean growth."""
    nominal = Nominal(*with_growth_by(arrays, columns, time))
    depth = nominal.depth + nominal.depth_growth
    burst = capacity(
        arrays.structure.burst_model,
        diameter=nominal.diameter,
        wall=nominal.wall,
        depth=np.minimum(depth, np.maximum(nominal.depth, arrays.leak_fraction * nominal.wall)),
        length=np.maximum(nominal.length, 0) + nominal.length_growth,
        strength=nominal.strength,
    )
    return np.stack([depth / nominal.wall, -burst / nominal.pressure])
