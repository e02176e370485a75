"""The "form" method: Gong (2017), chapter 4.

Each feature's leak and burst is linearised at its design point for each year. The planes of a mode are merged
into one by the improved equivalent component approach, and the two equivalent planes compete from year to year.
"""

import contextlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.model.status import Status
from jaxrel.numerics.tracing import lean_jit
from jaxrel.pipelines.burst import Values
from jaxrel.pipelines.joints._kernel.batch import BURST, LEAK, TINY, Batch, on_accelerator, padded_size
from jaxrel.pipelines.joints._kernel.design_points import (
    THROUGH_WALL,
    SearchCases,
    SearchResult,
    deep_start,
    linearise,
    origin,
    search,
)
from jaxrel.pipelines.joints._kernel.margins import with_growth_by
from jaxrel.pipelines.joints._kernel.model_arrays import INPUTS
from jaxrel.pipelines.joints._kernel.rows import dot, squared_length
from jaxrel.pipelines.joints.job import Job, JointCurves
from jaxrel.systems.competing.form import first_failures
from jaxrel.systems.multinormal.bivariate import FAR, joint_tail
from jaxrel.systems.multinormal.equivalent import reduce_series

_STEPS, _TOLERANCE = 60, 0.01  # of the searches that give an index
_START_STEPS, _START_TOLERANCE = 8, 0.2  # of one that only gives another search its start
_INTACT_TOLERANCE = 0.1  # of the search for a leak with no burst, which matters only where it is remote
# A point is on the surface if it violates its constraint this little; or by the second, if its search has stopped.
_ON_SURFACE, _NEAR_SURFACE, _STOPPED = 1e-3, 0.02, 1e-3
# A design point within this distance has no direction of its own, and takes the gradient's.
_NEAR_ORIGIN = 0.05
_REMOTE = 6.0  # in squared distance: a twentieth of the density
# A search that failed is forgiven if the distance that it had covered exceeds the joint's least index by the
# first, or reaches the second, which is a probability of 1e-12.
_NEGLIGIBLE_GAP, _NEGLIGIBLE_INDEX = 3, 7
# Joints are padded to 16, 128, 1,024 or 8,192 planes, to compile seldom.
_LEAST_PLANES, _PLANES_FACTOR = 16, 8
_OUT_OF_REACH = 11.0  # an index beyond the tables of quantiles, and of no practical interest


class TangentPlanes(NamedTuple):
    """The linearised limit states of the features of a batch."""

    beta: np.ndarray  # [mode, year, feature]
    alpha: np.ndarray  # [mode, year, feature, coordinate]: on the common normals, then the feature's own
    converged: np.ndarray


def first_order_curves(job: Job, batch: Batch) -> JointCurves:
    """FORM's probabilities, unchecked. A joint is ok if the searches that matter have converged."""
    planes = linearised(job, batch.nominal)
    curves = JointCurves.zeros(len(batch.counts), job.years)
    curves.cov[:] = np.nan
    for j, (start, stop) in enumerate(zip(batch.starts[:-1], batch.starts[1:], strict=True)):
        beta, alpha, converged = (field[:, :, start:stop] for field in planes)
        with _on_a_cpu():
            curves.p[j] = competing(*_equivalent(beta, alpha))
        matters = beta < np.minimum(
            np.maximum(beta.min(axis=2, keepdims=True), 0) + _NEGLIGIBLE_GAP, _NEGLIGIBLE_INDEX
        )
        if (matters & ~converged).any():
            curves.status[j] = Status.NO_DESIGN_POINT.code
    return curves


def _on_a_cpu() -> contextlib.AbstractContextManager[Any]:
    """Planes are merged in thousands of tiny steps, for each of which a GPU would wait for the host."""
    with contextlib.suppress(RuntimeError):  # JAX_PLATFORMS may have left the CPU out
        if on_accelerator():
            return jax.default_device(jax.local_devices(backend="cpu")[0])
    return contextlib.nullcontext()


def linearised(job: Job, nominal: np.ndarray) -> TangentPlanes:
    """FORM for each mode, year and feature, from two starts."""
    limit_states, arrays = job.limit_states, job.limit_states.arrays
    shape = (2, job.years + 1, len(nominal))
    mode, year, feature = np.indices(shape).reshape(3, -1)
    columns = with_growth_by(arrays, nominal.T.take(feature, axis=1), year)
    on_surface = np.stack([mode == LEAK, mode == BURST, np.zeros(len(mode), bool)])
    # After the inspection a burst counts only before a leak, so capacity beyond that depth is extrapolated.
    limit = np.where((mode == BURST) & (year == 0), THROUGH_WALL, arrays.leak_fraction)
    cases = SearchCases(columns, columns, on_surface[2], year, limit, fails=on_surface, holds=on_surface)
    start = origin(arrays, len(mode))
    first = search(limit_states, cases, start, _STEPS, _TOLERANCE)
    deep = cases._replace(fails=np.stack([np.ones(len(mode), bool), *on_surface[1:]]))
    at_depth = search(
        limit_states, deep, deep_start(arrays, mode == BURST, year), _START_STEPS, _START_TOLERANCE
    ).point
    second = search(limit_states, cases, at_depth, _STEPS, _TOLERANCE)

    met = [_is_on_surface(found) for found in (first, second)]
    nearer = squared_length(second.point) < squared_length(first.point)
    point: Values = np.where(np.where(met[0] == met[1], nearer, met[1]), second.point, first.point)
    values, gradients = linearise(limit_states, cases, start)
    safe = np.where(mode == LEAK, values[0], values[1]) > 0
    # A long feature bursts well before it could leak. Left as it is, its leak would still be the likeliest, and
    # would hide every other feature's. So it takes the design point of a leak with no burst.
    leaks = np.flatnonzero(mode == LEAK)
    sound = cases._replace(holds=on_surface | [[False], [True], [False]]).take(leaks)
    intact = search(limit_states, sound, point.take(leaks, axis=1), _STEPS, _INTACT_TOLERANCE).point
    remote = dot(intact, intact) > dot(point, point)[leaks] + _REMOTE
    point[:, leaks[remote]], safe[leaks[remote]] = intact[:, remote], True
    distance = np.sqrt(dot(point, point))
    normal = np.where(
        distance > _NEAR_ORIGIN, np.where(safe, point, -point), -np.where(mode == LEAK, *gradients[:2])
    )
    length = np.sqrt(dot(normal, normal))
    certain = (distance > _OUT_OF_REACH) | (length == 0)
    beta = np.where(safe, 1, -1) * np.where(certain, FAR, distance)
    normal[0, length == 0] = 1
    alpha = (normal / np.where(length > 0, length, 1))[: INPUTS + arrays.structure.n_own].T
    return TangentPlanes(
        beta.reshape(shape), alpha.reshape(*shape, -1), (met[0] | met[1] | certain).reshape(shape)
    )


def _is_on_surface(found: SearchResult) -> np.ndarray:
    stopped = dot(found.direction, found.direction) < _STOPPED
    return (found.violation < _ON_SURFACE) | ((found.violation < _NEAR_SURFACE) & stopped)


def _equivalent(beta: np.ndarray, alpha: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One plane for each mode and year, with the normals in as few coordinates as there are planes."""
    modes, years, count = beta.shape
    beta, alpha = beta.reshape(-1, count), alpha.reshape(-1, count, alpha.shape[-1])
    if count == 1:
        index, share = beta[:, 0], np.ones_like(beta)
    else:
        spare = (0, padded_size(count, _LEAST_PLANES, _PLANES_FACTOR) - count)
        merged = merge(
            np.pad(beta, [(0, 0), spare], constant_values=FAR),
            np.pad(alpha[..., :INPUTS], [(0, 0), spare, (0, 0)]),
        )
        index, share = np.asarray(merged[0]), np.asarray(merged[1])[:, :count]
    weighted = share[..., None] * alpha
    normals = np.concatenate(
        [weighted[..., :INPUTS].sum(axis=1), weighted[..., INPUTS:].reshape(len(index), -1)], axis=1
    )
    compact = np.asarray(np.linalg.qr(normals.T, mode="r")).T
    compact = np.pad(compact, [(0, 0), (0, len(index) - compact.shape[1])])
    return index.reshape(modes, years), compact.reshape(modes, years, -1)


@lean_jit
def merge(beta: Array, common: Array) -> tuple[Array, Array]:
    """For each mode and year, the index of the features in series, and each one's share in the equivalent normal.

    Features are correlated only through `common`, their direction cosines on the normals common to the joint.
    """

    def one(plane: tuple[Array, Array]) -> tuple[Array, Array]:
        return reduce_series(plane[0], jnp.fill_diagonal(plane[1] @ plane[1].T, 1.0, inplace=False))

    return lax.map(one, (beta, common))


@lean_jit
def competing(beta: Array, alpha: Array) -> Array:
    """The cumulative probability that each mode comes first, from a plane for each mode and year (equation 4.11).

    A feature that both leaks and bursts at the time of the inspection counts as a burst.
    """
    p = first_failures(beta, alpha)
    leak, burst = beta[:, 0]
    half_tie = 0.5 * joint_tail(leak, burst, jnp.clip(alpha[LEAK, 0] @ alpha[BURST, 0], -1, 1))
    p = jnp.maximum(p + jnp.array([[-1], [1]]) * half_tie, 0)
    # The planes turn from year to year, so the increments can add up to more than 1.
    left = 1 - jnp.minimum(p.sum(axis=0), 1)
    steps = jnp.diff(p, axis=1, prepend=0)
    room = jnp.concatenate([jnp.ones(1), left[:-1]])
    return jnp.minimum(jnp.cumsum(steps * jnp.minimum(1, room / (steps.sum(axis=0) + TINY)), axis=1), 1)
