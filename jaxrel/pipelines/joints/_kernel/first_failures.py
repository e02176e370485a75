"""The design points of a first failure, for each feature in each stratum (Gong 2017, chapter 5)."""

import numpy as np

from jaxrel.pipelines.joints._kernel.batch import BURST, LEAK, SURVIVAL
from jaxrel.pipelines.joints._kernel.compiled_search import compiled_search
from jaxrel.pipelines.joints._kernel.design_points import (
    AT_REST,
    THROUGH_WALL,
    SearchCases,
    deep_start,
    origin,
)
from jaxrel.pipelines.joints._kernel.margins import LimitStates, with_growth_by
from jaxrel.pipelines.joints._kernel.model_arrays import ModelArrays
from jaxrel.pipelines.joints._kernel.normals import SINGLE
from jaxrel.pipelines.joints._kernel.rows import squared_length
from jaxrel.pipelines.joints._kernel.strata import Strata

_BEFORE_YEAR_END = 0.3  # years; rare failures crowd towards the end of their year
_UNMET = 0.02  # a violation of the constraints that shows that a search has found no failure
_IMPOSSIBLE = 200  # taken from the log density of a point that is no failure, which leaves it no weight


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


def first_failure_points(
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
    log_density = -0.5 * np.maximum(squared_length(points), squared_length(points + left)).astype(float)
    log_density -= (
        _IMPOSSIBLE * np.minimum(violation, 1) * (squared_length(left) < AT_REST**2) * (violation > _UNMET)
    )
    # A feature that does not grow can fail only at the time of the inspection.
    cannot_fail = (cases.feature[-2:] == 0).all(axis=0) & ~at_inspection & ~survival
    # Survival turns on the feature that is least likely to hold.
    return points, np.where(survival, -log_density, log_density - _IMPOSSIBLE * cannot_fail)
