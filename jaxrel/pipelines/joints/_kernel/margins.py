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
    REACH,
    STRENGTH,
    WALL,
    Law,
    Nominal,
    unit_quantile,
)
from jaxrel.pipelines.joints.model import JointModel

_THINNING = 8  # of the law's tables, since these are interpolated


class Surface(NamedTuple):
    """A law, with tables for the growth accumulated by each year."""

    law: Law
    table: np.ndarray  # [row, knot]
    rows: np.ndarray  # [factor, year]: the row of the table

    def astype(self, dtype: Any) -> "Surface":
        return Surface(self.law.astype(dtype), self.table.astype(dtype), self.rows)


def build_surface(law: Law, model: JointModel, years: int) -> Surface:
    table = list(law.quantiles[:, ::_THINNING])
    rows = np.repeat(np.arange(FACTORS)[:, None], years + 1, axis=1)
    scores = np.linspace(-REACH, REACH, len(table[0]))
    for i, growth in ((DEPTH_GROWTH, model.depth_growth), (LENGTH_GROWTH, model.length_growth)):
        if growth.law == "gamma-process":  # the mean of t yearly increments is gamma too
            for year in range(2, years + 1):
                rows[i, year] = len(table)
                table.append(unit_quantile("gamma", growth.cov / math.sqrt(year), scores))
    return Surface(law, np.array(table), rows)


class Margins(NamedTuple):
    depth: np.ndarray  # over the wall
    depth_gradient: np.ndarray  # [input, case], with respect to the scores
    reserve: np.ndarray  # log(model error × capacity / pressure)
    reserve_gradient: np.ndarray


def margins(
    surface: Surface, nominal: Nominal, scores: np.ndarray, year: np.ndarray, deepest: Any
) -> Margins:
    """At scores [input, case]. The growth in `nominal` is the mean growth by the time in question.

    Near the far side of the wall capacity falls off a cliff, and beyond it has no slope to lead a search
    back. So past the share `deepest` of the wall, the reserve goes on in a straight line.
    """
    knots = surface.table.shape[1]
    per_score = (knots - 1) / (2 * REACH)
    position = np.clip((scores[:FACTORS] + REACH) * per_score, 0, knots - 1.001)
    knot = np.floor(position)
    index = knot.astype(np.intp) + knots * surface.rows[:, year]
    left = surface.table.take(index)
    rise = surface.table.take(index + 1) - left
    factor, slope = left + (position - knot) * rise, rise * per_score

    wall = nominal.wall * factor[WALL]
    found_depth = nominal.depth + nominal.depth_std * scores[DEPTH]
    found_length = nominal.length + nominal.length_std * scores[LENGTH]
    grown_depth, grown_length = factor[GROWTHS]
    depth = (np.maximum(found_depth, 0) + nominal.depth_growth * grown_depth) / wall
    length = np.maximum(found_length, 0) + nominal.length_growth * grown_length
    of_depth = np.zeros_like(scores)
    of_depth[WALL] = -depth * slope[WALL] / factor[WALL]
    of_depth[DEPTH_GROWTH] = nominal.depth_growth * slope[DEPTH_GROWTH] / wall
    of_depth[DEPTH] = (found_depth >= 0) * nominal.depth_std / wall

    # A burst model is any function of two numbers, so its slopes are taken by differences.
    model = burst_model(surface.law.structure.burst_model)
    shape = functools.partial(model.factor, np)
    step = float(np.finfo(scores.dtype).eps) ** 0.45
    r, z = np.minimum(depth, deepest), length * length / (nominal.diameter * wall)
    here = np.log(shape(r, z))
    by_depth = (here - np.log(shape(r - step, z))) / step
    by_log_z = np.clip((np.log(shape(r, z * (1 + 10 * step))) - here) / math.log1p(10 * step), -2, 0)

    flow = nominal.strength * factor[STRENGTH] + model.flow_margin
    diameter = nominal.diameter - wall if model.mean_diameter else nominal.diameter
    hoop = 2 * wall * flow * factor[ERROR] / (diameter * nominal.pressure * factor[PRESSURE])
    by_length = 2 * by_log_z / (length + 1e-6)
    of_reserve = by_depth * of_depth
    of_reserve[ERROR] = slope[ERROR] / factor[ERROR]
    of_reserve[PRESSURE] = -slope[PRESSURE] / factor[PRESSURE]
    of_reserve[STRENGTH] = nominal.strength * slope[STRENGTH] / flow
    of_reserve[WALL] += (nominal.diameter / diameter - by_log_z) * slope[WALL] / factor[WALL]
    of_reserve[LENGTH_GROWTH] = by_length * nominal.length_growth * slope[LENGTH_GROWTH]
    of_reserve[LENGTH] = by_length * (found_length >= 0) * nominal.length_std
    return Margins(depth, of_depth, np.log(hoop) + here + by_depth * (depth - r), of_reserve)


def grown(law: Law, nominal: np.ndarray, time: np.ndarray | int) -> np.ndarray:
    """Columns of `Nominal`, with the mean growth by a time in place of the first year's."""
    result = nominal.copy()
    for column, exponent in zip(result[-2:], law.exponents, strict=True):
        column *= np.asarray(time, float) ** float(exponent)
    return result


def nearness(law: Law, columns: np.ndarray, time: np.ndarray | int) -> np.ndarray:
    """[mode, feature]: higher the nearer a feature is to a leak or a burst at a time, under mean growth."""
    nominal = Nominal(*grown(law, columns, time))
    depth = nominal.depth + nominal.depth_growth
    burst = capacity(
        law.structure.burst_model,
        diameter=nominal.diameter,
        wall=nominal.wall,
        depth=np.minimum(depth, np.maximum(nominal.depth, law.leak_fraction * nominal.wall)),
        length=np.maximum(nominal.length, 0) + nominal.length_growth,
        strength=nominal.strength,
    )
    return np.stack([depth / nominal.wall, -burst / nominal.pressure])
