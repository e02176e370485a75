"""Design points: the likeliest way for one feature to fail in one mode, for many cases at once.

A case has three constraints: the feature's leak, its burst, and the other mode of its rival, which is the feature
likeliest to end the joint's life first in that mode. Each constraint may have to fail, to hold, or both (an
equality). That covers FORM, and Gong's (2017) design points of a first failure in a given year.

A point lists the normals common to the joint, then the feature's own, then the rival's.

A step is written for both NumPy and JAX. `search` runs it in NumPy, and `compiled_search.py` on the device.
"""

from typing import NamedTuple

import numpy as np

from jaxrel.numerics.host import control
from jaxrel.pipelines.burst import Values, array_module
from jaxrel.pipelines.joints._kernel.margins import LimitStates, Margins, margins
from jaxrel.pipelines.joints._kernel.model_arrays import (
    DEPTH,
    DEPTH_GROWTH,
    INPUTS,
    LENGTH_GROWTH,
    ModelArrays,
)
from jaxrel.pipelines.joints._kernel.physics import correlate
from jaxrel.pipelines.joints._kernel.rows import dot, stack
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

    feature: Values  # [column of Nominal], with the mean growth by the time in question
    rival: Values
    rival_leaks: Values  # whether the rival's constraint is its leak, or its burst
    year: Values
    depth_limit: Values  # over the wall
    fails: Values  # [constraint]: whether its margin must be at most 0
    holds: Values  # [constraint]: whether its margin must be at least 0

    def take(self, index: np.ndarray | slice) -> "SearchCases":
        return SearchCases(*(_select(field, index) for field in self))


class SearchResult(NamedTuple):
    """Where each search ended, whether or not it converged."""

    point: Values  # [coordinate, case]
    violation: Values  # how far the constraints are from being met
    direction: Values  # [coordinate, case]: the step that is left


class Iterate(NamedTuple):
    """The state of the searches that are still running."""

    point: Values
    violations: Values  # [constraint, case]
    multipliers: Values  # [constraint, case]
    direction: Values  # to the solution of the linearised problem
    length: Values  # the share of `direction` to try next

    @property
    def result(self) -> SearchResult:
        return SearchResult(self.point, sum(self.violations), self.direction)


def _select(field: np.ndarray, index: np.ndarray | slice) -> np.ndarray:
    return field[..., index] if isinstance(index, slice) else field.take(index, axis=-1)


def linearise(limit_states: LimitStates, cases: SearchCases, point: Values) -> tuple[Values, Values]:
    """Values [constraint, case] and gradients [constraint, coordinate, case]. Above zero is safe."""
    xp, arrays, n = array_module(point), limit_states.arrays, point.shape[1]
    first, own = arrays.structure.first_own, arrays.structure.n_own
    # The features and then their rivals, as one run of cases. NumPy can leave out rivals that constrain nothing.
    parts = 2 if xp is not np or cases.holds[_RIVAL].any() else 1

    def joined(of_feature: Values, of_rival: Values) -> Values:
        return xp.concatenate([of_feature, of_rival][:parts], axis=-1)

    common = arrays.materialise(correlate(arrays.common, point[:INPUTS]))
    normals = joined(point[INPUTS : INPUTS + own], point[INPUTS + own :])
    common, deepest = joined(common, common), xp.minimum(cases.depth_limit + _PAST_LIMIT, _DEEPEST)
    scores = xp.concatenate([common[:first], common[first:] + correlate(arrays.own, normals, first)])
    both = margins(
        limit_states,
        Nominal(*joined(cases.feature, cases.rival)),
        arrays.materialise(scores),
        joined(cases.year, cases.year),
        joined(deepest, deepest),
    )
    feature, rival = (
        Margins(*(field[..., part] for field in both)) for part in (slice(n), slice((parts - 1) * n, None))
    )
    value = xp.where(cases.rival_leaks, arrays.leak_fraction - rival.depth, rival.burst_margin)
    gradient = xp.where(cases.rival_leaks, -rival.depth_gradient, rival.burst_margin_gradient)
    value, gradient = xp.where(cases.holds[_RIVAL], value, 1), gradient * cases.holds[_RIVAL]
    values = stack([cases.depth_limit - feature.depth, feature.burst_margin, value])
    by_score = arrays.materialise(stack([-feature.depth_gradient, feature.burst_margin_gradient, gradient]))
    by_own, of_rival = _pull_back(arrays.own, by_score, first), (np.arange(3) == _RIVAL)[:, None, None]
    pulled = _pull_back(arrays.common, by_score, 0), by_own * ~of_rival, by_own * of_rival
    return arrays.materialise(values), xp.concatenate([arrays.materialise(part) for part in pulled], axis=1)


def _pull_back(weights: Values, gradients: Values, first: int) -> Values:
    """The transpose of `correlate`, for [constraint, input, case]."""
    coupling = weights[1, LENGTH_GROWTH] * (np.arange(first, INPUTS) == DEPTH_GROWTH)[:, None]
    return weights[0, first:, None] * gradients[:, first:] + coupling * gradients[:, LENGTH_GROWTH, None]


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
    """Finished cases leave the arrays."""
    found = SearchResult(start.copy(), np.zeros_like(start[0]), np.zeros_like(start))
    active, state = np.arange(start.shape[1]), at_start(start)
    for step in range(steps):
        state, done = advance(limit_states, cases, state, tolerance, first=step == 0, done=np.False_)
        done |= step == steps - 1
        for whole, part in zip(found, state.result, strict=True):
            whole[..., active[done]] = part[..., done]
        keep = np.flatnonzero(~done)
        if not keep.size:
            break
        if keep.size < done.size:
            active, cases = active[keep], cases.take(keep)
            state = Iterate(*(_select(field, keep) for field in state))
    return found


def at_start(start: Values) -> Iterate:
    """The state whose first trial is the start itself."""
    xp = array_module(start)
    zeros = xp.zeros_like(start[:3])
    return Iterate(
        start, violations=zeros, multipliers=zeros, direction=xp.zeros_like(start), length=zeros[0]
    )


def advance(
    limit_states: LimitStates,
    cases: SearchCases,
    state: Iterate,
    tolerance: float,
    *,
    first: Values,
    done: Values,
) -> tuple[Iterate, Values]:
    """One trial for the cases that are not done, kept if it lowers an exact penalty function.

    Returns the new state, and which cases are done.
    """
    xp = array_module(state.point)
    trial = _try_step(limit_states, cases, state, first)
    gain = 0.5 * (dot(state.point, state.point) - dot(trial.point, trial.point))
    gain = gain + _PENALTY * dot(xp.abs(state.multipliers), state.violations - trial.violations)
    better = (limit_states.arrays.materialise(gain) > -(tolerance**2)) | first
    accepted = better & xp.isfinite(trial.length) & ~done
    shortened = state._replace(length=state.length / _BACKTRACK)
    state = Iterate(*(xp.where(accepted, new, old) for new, old in zip(trial, shortened, strict=True)))

    # Where a margin is steep, a short step is no sign of being near its zero.
    left = xp.sqrt(dot(state.direction, state.direction)) * xp.minimum(1, _GIVEN_UP * state.length)
    return state, done | (left < xp.where(state.result.violation < _MET * tolerance, tolerance, AT_REST))


def _try_step(limit_states: LimitStates, cases: SearchCases, state: Iterate, first: Values) -> Iterate:
    """Take the step that `state` proposes, linearise there, and propose the next."""
    xp, keep = array_module(state.point), limit_states.arrays.materialise
    point = keep(state.point + state.length * state.direction)
    values, gradients = linearise(limit_states, cases, point)
    violations = xp.abs(values) * xp.where(values > 0, cases.fails, cases.holds)
    multipliers = _hildreth(
        limit_states.arrays, cases, values - dot(gradients, point), gradients, state.multipliers
    )
    direction = keep(sum(m * gradient for m, gradient in zip(multipliers, gradients, strict=True)) - point)
    length = xp.minimum(1, _LONGEST_STEP / xp.sqrt(dot(direction, direction) + _SMALL))
    length = xp.where(first, length, xp.minimum(length, _BACKTRACK * state.length))
    return Iterate(point, violations, multipliers, direction, length)


def _hildreth(
    arrays: ModelArrays, cases: SearchCases, at_origin: Values, gradients: Values, guess: Values
) -> Values:
    """Multipliers of the point nearest the origin under the linearised constraints (Hildreth 1957)."""
    xp, keep = array_module(guess), arrays.materialise
    at_origin, gram = keep(at_origin), keep(dot(gradients[:, None], gradients))
    low, high = -_UNBOUNDED * cases.fails.astype(guess.dtype), _UNBOUNDED * cases.holds.astype(guess.dtype)

    def sweep(_: Values, multipliers: list[Values]) -> list[Values]:
        new = list(multipliers)
        for i in range(3):
            others = sum((gram[i, j] * new[j] for j in range(3) if j != i), at_origin[i])
            new[i] = keep(xp.minimum(xp.maximum(-others / (gram[i, i] + _SMALL), low[i]), high[i]))
        return new

    return stack(control.fori_loop(0, _SWEEPS, sweep, list(guess)))
