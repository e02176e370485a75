"""Design points: the likeliest way for one feature to fail in one mode, for many cases at once.

A case has three constraints: the feature's leak, its burst, and the other mode of its rival, which is the feature
likeliest to end the joint's life first in that mode. Each constraint may have to fail, to hold, or both (an
equality). That covers FORM, and Gong's (2017) design points of a first failure in a given year.

A point lists the normals common to the joint, then the feature's own, then the rival's.
"""

from typing import NamedTuple

import numpy as np

from jaxrel.pipelines.joints._kernel.margins import LimitStates, margins
from jaxrel.pipelines.joints._kernel.model_arrays import (
    DEPTH,
    DEPTH_GROWTH,
    INPUTS,
    LENGTH_GROWTH,
    ModelArrays,
)
from jaxrel.pipelines.joints._kernel.physics import correlate
from jaxrel.pipelines.joints.nominal import Nominal

THROUGH_WALL = 0.99  # the depth, over the wall, at which the shortest features burst
AT_REST = 1e-3  # a step so short that the search will get no further
_CHUNK = 4096  # cases, to stay in the cache

_OWN_LEAK, _OWN_BURST, _RIVAL = range(3)  # the constraints
# Capacity follows the burst model to just past the depth limit, so that a point on the limit has its true slope.
_PAST_LIMIT, _DEEPEST = 0.005, 0.999

# The scores of the second start. Before any growth, only a large sizing error can make a feature deep.
_START_DEPTH, _START_DEPTH_AT_INSPECTION = 1.5, 3
_START_GROWTH_TO_LEAK, _START_GROWTH_TO_BURST, _START_LENGTH_GROWTH = 3, 1, 1.5

_PENALTY = 1.5  # times a multiplier; any factor above 1 makes the solution a minimum of the merit function
_LONGEST_STEP = 4  # standard deviations, beyond which a linearisation says little
_BACKTRACK = 3  # a rejected step is shortened by this factor, and an accepted one may grow by it
_GIVEN_UP = 30  # once a step has been cut to under a thirtieth, the distance left is discounted in proportion
_MET = 0.1  # the share of the tolerance within which the constraints count as met
_UNBOUNDED = 1e5  # the bound of a multiplier that has none
_SWEEPS = 8  # of Hildreth's method, which starts from the multipliers of the last step
_SMALL = 1e-12  # added to a squared length that divides


class SearchCases(NamedTuple):
    """The problems to solve. The last axis of every field counts the cases."""

    feature: np.ndarray  # [column of Nominal], with the mean growth by the time in question
    rival: np.ndarray
    rival_leaks: np.ndarray  # whether the rival's constraint is its leak, or its burst
    year: np.ndarray
    depth_limit: np.ndarray  # over the wall
    fails: np.ndarray  # [constraint]: whether its margin must be at most 0
    holds: np.ndarray  # [constraint]: whether its margin must be at least 0

    def take(self, index: np.ndarray | slice) -> "SearchCases":
        return SearchCases(*(_select(field, index) for field in self))


class SearchResult(NamedTuple):
    """Where each search ended, whether or not it converged."""

    point: np.ndarray  # [coordinate, case]
    violation: np.ndarray  # how far the constraints are from being met
    direction: np.ndarray  # [coordinate, case]: the step that is left


class _Iterate(NamedTuple):
    """The state of the searches that are still running."""

    point: np.ndarray
    violations: np.ndarray  # [constraint, case]
    multipliers: np.ndarray  # [constraint, case]
    direction: np.ndarray  # to the solution of the linearised problem
    length: np.ndarray  # the share of `direction` to try next


def _select(field: np.ndarray, index: np.ndarray | slice) -> np.ndarray:
    return field[..., index] if isinstance(index, slice) else field.take(index, axis=-1)


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Over the last axis but one. NumPy would sum a lone case in another order, and round it otherwise."""
    product = a * b
    return np.cumsum(product, axis=-2)[..., -1, :] if product.shape[-1] == 1 else product.sum(axis=-2)


def linearise(
    limit_states: LimitStates, cases: SearchCases, point: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Values [constraint, case] and gradients [constraint, coordinate, case]. Above zero is safe."""
    arrays, n = limit_states.arrays, point.shape[1]
    first, own = arrays.structure.first_own, arrays.structure.n_own
    values, gradients = np.ones((3, n), point.dtype), np.zeros((3, *point.shape), point.dtype)
    common = correlate(arrays.common, point[:INPUTS])

    def evaluate(nominal: np.ndarray, part: slice) -> tuple[np.ndarray, ...]:
        scores = common.copy()
        scores[first:] += correlate(arrays.own, point[part], first)
        return margins(
            limit_states,
            Nominal(*nominal),
            scores,
            cases.year,
            np.minimum(cases.depth_limit + _PAST_LIMIT, _DEEPEST),
        )

    def store(i: int, value: np.ndarray, gradient: np.ndarray, part: slice) -> None:
        values[i] = value
        gradients[i, :INPUTS] = _pull_back(arrays.common, gradient, 0)
        gradients[i, part] = _pull_back(arrays.own, gradient, first)

    part = slice(INPUTS, INPUTS + own)
    depth, depth_gradient, burst_margin, burst_gradient = evaluate(cases.feature, part)
    store(_OWN_LEAK, cases.depth_limit - depth, -depth_gradient, part)
    store(_OWN_BURST, burst_margin, burst_gradient, part)
    if cases.holds[_RIVAL].any():
        part = slice(INPUTS + own, None)
        depth, depth_gradient, burst_margin, burst_gradient = evaluate(cases.rival, part)
        value = np.where(cases.rival_leaks, arrays.leak_fraction - depth, burst_margin)
        store(_RIVAL, value, np.where(cases.rival_leaks, -depth_gradient, burst_gradient), part)
    return values, gradients


def _pull_back(weights: np.ndarray, gradient: np.ndarray, first: int) -> np.ndarray:
    """The transpose of `correlate`."""
    result = weights[0, first:, None] * gradient[first:]
    result[DEPTH_GROWTH - first] += weights[1, LENGTH_GROWTH] * gradient[LENGTH_GROWTH]
    return result


def origin(arrays: ModelArrays, n: int) -> np.ndarray:
    """The first start of n searches, with every input at its median."""
    return np.zeros((INPUTS + 2 * arrays.structure.n_own, n), arrays.common.dtype)


def deep_start(arrays: ModelArrays, burst: np.ndarray, year: np.ndarray) -> np.ndarray:
    """A second start, from a feature that is deep already or has grown fast: in length too, for a burst."""
    start = origin(arrays, len(year))
    growing = year > 0
    scores = {
        DEPTH: np.where(growing, _START_DEPTH, _START_DEPTH_AT_INSPECTION),
        DEPTH_GROWTH: np.where(burst, _START_GROWTH_TO_BURST, _START_GROWTH_TO_LEAK) * growing,
        LENGTH_GROWTH: _START_LENGTH_GROWTH * (burst & growing),
    }
    for i, score in scores.items():
        start[[i, INPUTS + i - arrays.structure.first_own]] = score
    return start


def search(
    limit_states: LimitStates, cases: SearchCases, start: np.ndarray, steps: int, tolerance: float
) -> SearchResult:
    """Sequential quadratic programming from `start`. No case's answer depends on the other cases."""
    chunks = [slice(first, first + _CHUNK) for first in range(0, max(start.shape[1], 1), _CHUNK)]
    with np.errstate(all="ignore"):  # a trial that overflows is rejected by its merit
        parts = [_search(limit_states, cases.take(c), start[:, c], steps, tolerance) for c in chunks]
    return SearchResult(*(np.concatenate(field, axis=-1) for field in zip(*parts, strict=True)))


def _search(
    limit_states: LimitStates, cases: SearchCases, start: np.ndarray, steps: int, tolerance: float
) -> SearchResult:
    """One trial a step, kept if it lowers an exact penalty function. Finished cases leave the arrays."""
    n = start.shape[1]
    found = SearchResult(start.copy(), np.zeros_like(start[0]), np.zeros_like(start))
    active = np.arange(n)
    zeros = np.zeros((3, n), start.dtype)
    state = _Iterate(start, violations=zeros, multipliers=zeros, direction=found.direction, length=zeros[0])
    for step in range(steps):
        trial = _try_step(limit_states, cases, state, first=step == 0)
        gain = 0.5 * dot(state.point - trial.point, state.point + trial.point)
        gain = gain + _PENALTY * dot(np.abs(state.multipliers), state.violations - trial.violations)
        accepted = ((gain > -(tolerance**2)) | (step == 0)) & np.isfinite(trial.length)
        shortened = state._replace(length=state.length / _BACKTRACK)
        state = _Iterate(*(np.where(accepted, new, old) for new, old in zip(trial, shortened, strict=True)))

        # Where a margin is steep, a short step is no sign of being near its zero.
        violation = state.violations.sum(axis=0)
        left = np.sqrt(dot(state.direction, state.direction)) * np.minimum(1, _GIVEN_UP * state.length)
        done = (left < np.where(violation < _MET * tolerance, tolerance, AT_REST)) | (step == steps - 1)
        for whole, part in zip(found, (state.point, violation, state.direction), strict=True):
            whole[..., active[done]] = part[..., done]
        keep = np.flatnonzero(~done)
        if not keep.size:
            break
        if keep.size < done.size:
            active, cases = active[keep], cases.take(keep)
            state = _Iterate(*(_select(field, keep) for field in state))
    return found


def _try_step(limit_states: LimitStates, cases: SearchCases, state: _Iterate, *, first: bool) -> _Iterate:
    """Take the step that `state` proposes, linearise there, and propose the next."""
    point = state.point + state.length * state.direction
    values, gradients = linearise(limit_states, cases, point)
    violations = np.abs(values) * np.where(values > 0, cases.fails, cases.holds)
    multipliers = _hildreth(cases, values - dot(gradients, point), gradients, state.multipliers)
    direction = np.sum(multipliers[:, None] * gradients, axis=0) - point
    length = np.minimum(1, _LONGEST_STEP / np.sqrt(dot(direction, direction) + _SMALL))
    if not first:
        length = np.minimum(length, _BACKTRACK * state.length)
    return _Iterate(point, violations, multipliers, direction, length)


def _hildreth(
    cases: SearchCases, at_origin: np.ndarray, gradients: np.ndarray, guess: np.ndarray
) -> np.ndarray:
    """Multipliers of the point nearest the origin under the linearised constraints (Hildreth 1957)."""
    gram = {(i, j): dot(gradients[i], gradients[j]) for i in range(3) for j in range(i, 3)}
    low, high = -_UNBOUNDED * cases.fails.astype(guess.dtype), _UNBOUNDED * cases.holds.astype(guess.dtype)
    inverse = [-1 / (gram[i, i] + _SMALL) for i in range(3)]
    new = list(guess)
    for _ in range(_SWEEPS):
        for i in range(3):
            others = sum((gram[min(i, j), max(i, j)] * new[j] for j in range(3) if j != i), at_origin[i])
            new[i] = np.minimum(np.maximum(others * inverse[i], low[i]), high[i])
    return np.stack(new)
