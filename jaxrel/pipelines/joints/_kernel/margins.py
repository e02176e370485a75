"""The two limit states of a feature and their gradients, in NumPy, for the design-point search.

The search is a few steps on many small problems, which NumPy finishes before XLA could compile it.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from jaxrel.pipelines.burst import burst_model, capacity
from jaxrel.pipelines.joints._kernel.model_arrays import (
    DEPTH,
    DEPTH_GROWTH,
    ERROR,
    FACTORS,
    GROWTHS,
    LENGTH,
    LENGTH_GROWTH,
    PRESSURE,
    STRENGTH,
    WALL,
    ModelArrays,
)
from jaxrel.pipelines.joints._kernel.quantiles import MAX_SCORE, unit_quantiles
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
    table: np.ndarray  # [row, knot]
    rows: np.ndarray  # [factor, year]: the row of the table

    def astype(self, dtype: Any) -> "LimitStates":
        return LimitStates(self.arrays.astype(dtype), self.table.astype(dtype), self.rows)


def limit_states_of(arrays: ModelArrays, model: JointModel, years: int) -> LimitStates:
    """The tables for a horizon. Only a gamma process has a different distribution of growth in each year."""
    table = list(arrays.quantiles[:, ::_THINNING])
    rows = np.repeat(np.arange(FACTORS)[:, None], years + 1, axis=1)
    scores = np.linspace(-MAX_SCORE, MAX_SCORE, len(table[0]))
    for i, growth in ((DEPTH_GROWTH, model.depth_growth), (LENGTH_GROWTH, model.length_growth)):
        if growth.law == "gamma-process":  # the mean of t yearly increments is gamma too
            later = [("gamma", growth.cov / math.sqrt(year)) for year in range(2, years + 1)]
            rows[i, 2:] = len(table) + np.arange(len(later))
            table += [unit_quantiles([each], scores)[0] for each in later]
    return LimitStates(arrays, np.array(table), rows)


class Margins(NamedTuple):
    """A feature leaks when `depth` reaches the leak fraction, and bursts when `burst_margin` falls to 0."""

    depth: np.ndarray  # over the wall
    depth_gradient: np.ndarray  # [input, case], with respect to the scores
    burst_margin: np.ndarray  # log(model error × capacity / pressure)
    burst_margin_gradient: np.ndarray


def margins(
    limit_states: LimitStates, nominal: Nominal, scores: np.ndarray, year: np.ndarray, deepest: Any
) -> Margins:
    """The limit states at scores [input, case]. `nominal` comes from `with_growth_by`.

    Near the far side of the wall capacity falls off a cliff, and beyond it has no slope to lead a search
    back. So past the share `deepest` of the wall, the burst margin goes on in a straight line.
    """
    knots = limit_states.table.shape[1]
    per_score = (knots - 1) / (2 * MAX_SCORE)
    position = np.clip((scores[:FACTORS] + MAX_SCORE) * per_score, 0, knots - _LAST_CELL)
    knot = np.floor(position)
    index = knot.astype(np.intp) + knots * limit_states.rows[:, year]
    left = limit_states.table.take(index)
    rise = limit_states.table.take(index + 1) - left
    factor, slope = left + (position - knot) * rise, rise * per_score

    wall = nominal.wall * factor[WALL]
    inspected_depth = nominal.depth + nominal.depth_std * scores[DEPTH]
    inspected_length = nominal.length + nominal.length_std * scores[LENGTH]
    grown_depth, grown_length = factor[GROWTHS]
    depth = (np.maximum(inspected_depth, 0) + nominal.depth_growth * grown_depth) / wall
    length = np.maximum(inspected_length, 0) + nominal.length_growth * grown_length
    depth_gradient = np.zeros_like(scores)
    depth_gradient[WALL] = -depth * slope[WALL] / factor[WALL]
    depth_gradient[DEPTH_GROWTH] = nominal.depth_growth * slope[DEPTH_GROWTH] / wall
    depth_gradient[DEPTH] = (inspected_depth >= 0) * nominal.depth_std / wall

    # A burst model is any function of r = depth / wall and z = length² / (diameter × wall), so its slopes are
    # taken by differences.
    model = burst_model(limit_states.arrays.structure.burst_model)
    strength_factor = functools.partial(model.factor, np)
    step = float(np.finfo(scores.dtype).eps) ** _STEP_POWER
    r, z = np.minimum(depth, deepest), length * length / (nominal.diameter * wall)
    log_factor = np.log(strength_factor(r, z))
    by_depth = (log_factor - np.log(strength_factor(r - step, z))) / step
    longer = np.log(strength_factor(r, z * (1 + _LENGTH_STEP * step)))
    by_log_z = np.clip((longer - log_factor) / math.log1p(_LENGTH_STEP * step), _STEEPEST_IN_LENGTH, 0)

    flow = nominal.strength * factor[STRENGTH] + model.flow_margin
    diameter = nominal.diameter - wall if model.mean_diameter else nominal.diameter
    intact_ratio = 2 * wall * flow * factor[ERROR] / (diameter * nominal.pressure * factor[PRESSURE])
    by_length = 2 * by_log_z / (length + _SHORTEST)
    burst_gradient = by_depth * depth_gradient
    burst_gradient[ERROR] = slope[ERROR] / factor[ERROR]
    burst_gradient[PRESSURE] = -slope[PRESSURE] / factor[PRESSURE]
    burst_gradient[STRENGTH] = nominal.strength * slope[STRENGTH] / flow
    burst_gradient[WALL] += (nominal.diameter / diameter - by_log_z) * slope[WALL] / factor[WALL]
    burst_gradient[LENGTH_GROWTH] = by_length * nominal.length_growth * slope[LENGTH_GROWTH]
    burst_gradient[LENGTH] = by_length * (inspected_length >= 0) * nominal.length_std
    return Margins(
        depth, depth_gradient, np.log(intact_ratio) + log_factor + by_depth * (depth - r), burst_gradient
    )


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
