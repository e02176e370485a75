"""Finding the failure regions of many variants, as the centres of an importance density for each.

The search for a design point starts at the origin. Rays then show where else g fails, and the nearest
crossing that no centre covers starts the next search, so a variant costs what its geometry needs. That is far less
than the search of `estimate` costs, which is why this one exists; docs/fuzzy.md has the measurement.
"""

import contextlib
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.fuzzy._inner.variants import PATIENCE, Variants
from jaxrel.methods._search import hlrf
from jaxrel.model.margins import NO_DERIVATIVE
from jaxrel.model.problem import Problem
from jaxrel.model.space import Space
from jaxrel.numerics.batching import RowKernel

MOST_CENTRES = 32
_RAYS = 64  # in one block
_LADDER = np.array([0.0, 1.5, 3.0, 4.5, 6.0, 8.0, 11.0, 15.0, 21.0, 30.0])
_STEPS = 12  # up the ladder, then halving
_RELEVANT = 16.0  # in squared distance beyond the nearest centre: a density of e^-8 times its own
_NEAR, _VERY_NEAR = (
    9.0,
    6.0,
)  # in the same terms: a crossing that needs a centre; and one that must not be left over
_SAME_POINT = 0.3  # the squared distance within which two centres are one
_NEAR_SURFACE = 0.3  # a search that ends this close to the surface gives a centre
_MAX_STEPS, _TOLERANCE = 30, 2e-3  # of that search
_MOST_MISSES = {False: 2, True: 6}  # searches that may find nothing new, by whether they are to be thorough


class Regions(NamedTuple):
    """A row for each variant. With no centre it is sampled plainly."""

    centres: np.ndarray
    n_centres: np.ndarray
    direction: np.ndarray
    """Along which g falls, for plain samples."""
    nan_distance: np.ndarray
    """From the origin to the nearest NaN that is not hidden behind a failure."""
    crowded: np.ndarray
    """Whether regions were left over that would have needed more centres."""
    valid: np.ndarray


def _cast(problem: Problem, rays: Array) -> tuple[Array, ...]:
    """How far along each ray (a column) g first fails or is NaN; g there; g at the origin; and validity."""
    space = Space.of(problem).for_sampling()

    def step(turn: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        near, far, at_far, origin = state
        radius = jnp.where(
            far < jnp.inf, 0.5 * (near + far), jnp.asarray(_LADDER)[jnp.minimum(turn, _LADDER.size - 1)]
        )
        g = space.margins(radius * rays)
        near, far, at_far = (
            jnp.where(g > 0, radius, near),
            *(jnp.where(g > 0, old, new) for old, new in ((far, radius), (at_far, g))),
        )
        return near, far, at_far, jnp.where(turn == 0, g[0], origin)

    zero = jnp.zeros(_RAYS)
    return *lax.fori_loop(0, _STEPS, step, (zero, zero + jnp.inf, zero, zero[0]))[1:], space.valid


def _descend(problem: Problem, start: Array) -> tuple[Array, ...]:
    space = Space.of(problem)
    found = hlrf.descend(space, start, _MAX_STEPS, _TOLERANCE)
    return found.u, found.gradient, found.offset, found.n_gradients


_CAST, _DESCEND = RowKernel(_cast, patience=PATIENCE), RowKernel(_descend, patience=PATIENCE)


def _crossings(variants: Variants, case: np.ndarray, point: np.ndarray, blocks: int) -> tuple[Any, ...]:
    size = variants.size
    blocks *= min(-(-(2 * size + 32) // _RAYS), 4)
    rays = np.resize(hlrf.directions(size, _RAYS * blocks), (_RAYS * (blocks if size > 1 else 1), size))
    width = int(np.clip(2048 // size, 4, 128))
    casts = [
        variants.run(_CAST, width, case, point, shared=(np.ascontiguousarray(block.T),))
        for block in np.split(rays, len(rays) // _RAYS)
    ]
    variants.spend(case, len(rays) * _STEPS)
    far, g = (np.concatenate([cast[i] for cast in casts], axis=1) for i in (0, 1))
    unknown = np.isnan(g)
    return rays, np.where(unknown, np.inf, far), np.where(unknown, far, np.inf).min(axis=1), *casts[0][2:]


def _design_points(
    variants: Variants, case: np.ndarray, point: np.ndarray, start: np.ndarray
) -> tuple[Any, ...]:
    """Where searches end, the gradient there, and which are on the surface with their back to the origin."""
    with contextlib.suppress(*NO_DERIVATIVE), np.errstate(all="ignore"):
        width = int(np.clip(2048 // variants.size, 4, 64))
        u, gradient, offset, calls = variants.run(
            _DESCEND, width, case, point, start + hlrf.nudge(variants.size)
        )
        variants.spend(case, calls * variants.gradient_cost)
        return u, gradient, (np.abs(offset) < _NEAR_SURFACE) & (np.sum(u * gradient, axis=1) < 0)
    return start, 0 * start, np.zeros(len(case), bool)


def _covered(centre: np.ndarray, rays: np.ndarray, far: np.ndarray) -> np.ndarray:
    """Which crossings a centre samples well: their weight is at most e^2 times its own, or they lie far out."""
    beta = np.maximum(np.linalg.norm(centre, axis=1, keepdims=True), 1e-9)
    return far * (centre @ rays.T) / beta >= beta - 2 / beta - 0.3 * np.maximum(far - beta, 0.0)


def find_regions(variants: Variants, case: np.ndarray, point: np.ndarray, thorough: bool) -> Regions:
    """If `thorough`, with four times the rays, and more patience with those that lead nowhere new."""
    total, size = len(case), variants.size
    rays, far, nan_distance, origin, valid = _crossings(variants, case, point, 4 if thorough else 1)
    centres, count = np.zeros((total, MOST_CENTRES, size)), np.zeros(total, int)
    nearest, misses = np.full(total, np.inf), np.zeros(total, int)  # the first is a squared distance
    waiting = np.isfinite(far) & (valid & (origin > 0))[:, None]
    far = np.where(waiting, far, 0.0)
    # In many dimensions no ray points straight at a region, so a far crossing may belong to a near one.
    reach = 1.2 * max(1.0, size / (2 * np.log(len(rays)))) if size > 2 else 1.0

    def add(rows: np.ndarray, centre: np.ndarray) -> None:
        squared = np.sum(centre**2, axis=1)
        waiting[rows] &= ~_covered(centre, rays, far[rows])
        nearest[rows] = np.minimum(nearest[rows], squared)
        kept = (squared < nearest[rows] + _RELEVANT) & (count[rows] < MOST_CENTRES)
        centres[rows[kept], count[rows[kept]]] = centre[kept]
        count[rows[kept]] += 1

    u, gradient, found = _design_points(variants, case, point, np.zeros((total, size)))
    found &= valid & (origin > 0)
    add(np.flatnonzero(found), u[found])
    for _ in range(2 * MOST_CENTRES):
        waiting &= far**2 < reach * (nearest[:, None] + _RELEVANT)
        rows = np.flatnonzero(
            waiting.any(axis=1) & (misses < _MOST_MISSES[thorough]) & (count < MOST_CENTRES)
        )
        if not rows.size:
            break
        ray = np.where(waiting[rows], far[rows], np.inf).argmin(axis=1)
        start = far[rows, ray, None] * rays[ray]
        u, _, found = _design_points(variants, case[rows], point[rows], start)
        known = np.sum((centres[rows, : count.max()] - u[:, None]) ** 2, axis=2) < _SAME_POINT
        new = found & ~np.any(known & (np.arange(count.max()) < count[rows, None]), axis=1)
        add(rows[new], u[new])
        # A near crossing that is still uncovered lies on a concave surface, or where gradients are no guide.
        near = waiting[rows, ray] & (far[rows, ray] ** 2 < nearest[rows] + _NEAR)
        add(rows[near], start[near])
        misses[rows] += ~near & ~(new & (np.sum(u**2, axis=1) < nearest[rows] + _RELEVANT))
        waiting[rows] &= ~_covered(start, rays, far[rows])
    crowded = np.any(waiting & (far**2 < nearest[:, None] + _VERY_NEAR), axis=1)

    with np.errstate(all="ignore"):
        scaled = -gradient / np.abs(gradient).max(axis=1, keepdims=True)
    scaled = np.where(np.isfinite(scaled).all(axis=1, keepdims=True), scaled, rays[0])
    direction = scaled / np.linalg.norm(scaled, axis=1, keepdims=True)
    return Regions(*_in_order(centres, count), direction, nan_distance, crowded, valid)


def _in_order(centres: np.ndarray, count: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centres that matter, nearest first."""
    squared = np.where(np.arange(MOST_CENTRES) < count[:, None], np.sum(centres**2, axis=2), np.inf)
    count = np.sum(squared < squared.min(axis=1, keepdims=True) + _RELEVANT, axis=1)
    centres = np.take_along_axis(centres, np.argsort(squared, axis=1, kind="stable")[:, :, None], axis=1)
    centres[count == 0, 0] = 0.0
    return centres, count


def extend(
    variants: Variants, case: np.ndarray, point: np.ndarray, regions: Regions, failure: np.ndarray
) -> Regions:
    """With one more centre: the design point that a failure leads to, or if that is known, the failure itself."""
    u, _, found = _design_points(variants, case, point, failure)
    centres, count = regions.centres.copy(), np.minimum(regions.n_centres, MOST_CENTRES - 1)
    known = (np.sum((centres - u[:, None]) ** 2, axis=2) < _SAME_POINT) & (
        np.arange(MOST_CENTRES) < count[:, None]
    )
    new = found & ~known.any(axis=1) & (np.sum(u**2, axis=1) <= np.sum(failure**2, axis=1))
    centres[np.arange(len(case)), count] = np.where(new[:, None], u, failure)
    centres, count = _in_order(centres, count + 1)
    return regions._replace(centres=centres, n_centres=count)
