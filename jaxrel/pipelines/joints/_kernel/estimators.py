"""Two unbiased estimators of the chance that a joint first fails in one mode and one year.

They loop over the features, so one compiled shape serves every size of joint and every horizon.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.numerics.tracing import single_thread_jit
from jaxrel.pipelines.burst import Values
from jaxrel.pipelines.joints._kernel.batch import BURST, LEAK
from jaxrel.pipelines.joints._kernel.block import CENTRES, NOMINAL, Block, Task, rows_from
from jaxrel.pipelines.joints._kernel.model_arrays import DEPTH, INPUTS, ModelArrays
from jaxrel.pipelines.joints._kernel.normals import SINGLE, normal_between, normal_within, pair
from jaxrel.pipelines.joints._kernel.physics import (
    NO_FAILURE,
    SampledFeature,
    error_score,
    interpolate,
    length_growth_done,
)
from jaxrel.pipelines.joints._kernel.sobol import BLOCK_SIZE, POINTS_PER_REPLICATE, REPLICATES, SobolTables
from jaxrel.pipelines.joints.nominal import Nominal

_FAR = 30.0  # a score that is never reached
# Features with a shared growth rate, and depths floored at zero, leak at the same moment. Depths that agree this
# closely count as such a tie.
_TIE = 1e-5


class _Outcome(NamedTuple):
    """A sample's importance weight, and the logarithms of two ratios of capacity to pressure.

    The sample lies in its stratum if the model error lets the joint hold at the first ratio, and burst at the
    second. A second ratio of 0 asks for no burst. The weight is 0 if the leaks already rule the sample out.
    """

    weight: Array
    log_ratios: Array


def _any_outcome(block: Block) -> _Outcome:
    """Any mode, or survival, with each sample weighted by the whole mixture over the features."""
    arrays, task = block.arrays, block.task

    # A ligament is the depth that a feature has left before it leaks.
    def first_leak(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        feature, _, _ = block.feature(k, maybe_drawn=True)
        start, end = block.growth(k, feature)[0]
        ligament = arrays.leak_fraction * feature.wall - feature.size(0, start)
        least, earliest = state
        return jnp.minimum(least, ligament), jnp.minimum(earliest, feature.leak_time(arrays, start, end))

    ligament, leak = lax.fori_loop(0, task.size, first_leak, (jnp.full(BLOCK_SIZE, NO_FAILURE, SINGLE),) * 2)
    # Two moments matter: the start of the year, and its end or the first leak, whichever is sooner.
    second = jnp.array([[0], [1]], SINGLE)
    depth_done = jnp.clip(leak, 0, 1)
    done = second * depth_done, second * length_growth_done(arrays, block.growth_times, depth_done)

    def weakest(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        feature, own, row = block.feature(k, maybe_drawn=True)
        sizes = (
            feature.size(i, interpolate(*ends, done[i])) for i, ends in enumerate(block.growth(k, feature))
        )
        least, density = state
        return jnp.minimum(least, block.capacity_ratio(feature, *sizes)), density + block.density(row, own)

    start = jnp.full((2, BLOCK_SIZE), np.inf, SINGLE), jnp.zeros(BLOCK_SIZE, SINGLE)
    ratios, density = lax.fori_loop(0, task.size, weakest, start)
    at_inspection, burst = task.year == 0, task.mode == BURST
    started = at_inspection | (ligament > 0)
    counted = jnp.where(burst, started, jnp.where(task.mode == LEAK, started & (leak <= 1), leak > 1))
    holds = jnp.where(burst, jnp.where(at_inspection, np.inf, ratios[0]), ratios[1])
    return _Outcome(jnp.where(counted, 1 / density, 0), jnp.log(pair(holds, jnp.where(burst, ratios[1], 0))))


def _forced_leak(block: Block) -> _Outcome:
    """Leaks only. The drawn feature's depth error is confined to what makes it leak in this very year.

    The sample counts if no other feature has leaked by then, and none has burst. Features that leak together
    share the sample equally, as in the union estimator of Owen, Maximov and Chertkov (2019).
    """
    arrays, task = block.arrays, block.task
    at_inspection, depth_row = task.year == 0, DEPTH - arrays.structure.first_own
    nominal = Nominal(*block.drawn[NOMINAL])
    own = block.own * (np.arange(arrays.structure.n_own) != depth_row)[:, None]
    feature = SampledFeature.of(arrays, nominal, block.shared, own)
    (start, end), length = block.growth(None, feature)
    limit, own_std = arrays.leak_fraction * feature.wall, nominal.depth_std * arrays.own[0, DEPTH]
    ligament = limit - nominal.depth_growth * pair(end, start)
    low, high = arrays.materialise(
        jnp.where(ligament > 0, jnp.clip((ligament - feature.sizes[0]) / own_std, -_FAR, _FAR), -_FAR)
    )
    uniform = block.points.uniforms(block.rows[INPUTS + depth_row, None])[0]
    error, mass = map(arrays.materialise, normal_within(low, jnp.where(at_inspection, _FAR, high), uniform))
    feature = feature._replace(sizes=(feature.sizes[0] + own_std * error, feature.sizes[1]))
    depth_done = arrays.materialise(jnp.clip(feature.leak_time(arrays, start, end), 0, 1))
    done = depth_done, arrays.materialise(length_growth_done(arrays, block.growth_times, depth_done))

    def add_other(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        other, _, _ = block.feature(k, maybe_drawn=False)
        depth, length = (
            other.size(i, interpolate(*ends, done[i])) for i, ends in enumerate(block.growth(k, other))
        )
        (least, leaks), is_other = state, block.chosen != k
        least = jnp.minimum(least, jnp.where(is_other, block.capacity_ratio(other, depth, length), np.inf))
        beyond = depth / (arrays.leak_fraction * other.wall) - 1
        # A tie shares the sample, and an earlier leak takes all its weight.
        other_leaks = jnp.where(
            at_inspection, beyond >= 0, jnp.where(beyond > _TIE, SINGLE(np.inf), beyond > -_TIE)
        )
        return least, leaks + jnp.where(is_other, other_leaks, 0)

    sizes = feature.size(0, interpolate(start, end, done[0])), feature.size(1, interpolate(*length, done[1]))
    first = block.capacity_ratio(feature, *sizes), jnp.ones(BLOCK_SIZE, SINGLE)
    capacity_ratio, leaks = lax.fori_loop(0, jnp.where(task.size > 1, task.size, 0), add_other, first)
    weight = mass / (leaks * block.density(block.drawn, own))
    return _Outcome(weight, jnp.log(pair(capacity_ratio, 0)))


class Sums(NamedTuple):
    """Sums over the samples of a task, each times its contribution to the probability.

    The first gives the estimate. The others serve to adapt the proposal.
    """

    replicates: Values  # [replicate]
    normals: Values  # [search, coordinate]: before their shift, times the weight on that design point
    reached: Values  # [centre]: of the samples that drew this centre or a later one
    point_weight: Values  # [search]: the weight on that design point
    point_weight_squared: Values  # [search]: of the whole term


def _sums(arrays: ModelArrays, tables: SobolTables, proposal: Array, task: Array) -> Array:
    """The `Sums` of one task, end to end."""
    block = Block(arrays, tables, proposal, Task(*arrays.materialise(task)))
    weight, ratios = lax.cond(block.task.forced > 0, lambda: _forced_leak(block), lambda: _any_outcome(block))
    # The score of the model error below which the joint bursts, at each ratio.
    low, high = lax.cond(
        arrays.exact_error > 0,
        lambda: error_score(arrays, -ratios),
        lambda: jnp.where(ratios <= 0, SINGLE(_FAR), -_FAR),
    )
    contribution = arrays.materialise(weight * normal_between(low, high))

    def adaptation_sums() -> Array:
        point_weight = contribution * block.blend
        sums = [
            (point_weight @ block.points.normals(block.rows).T).ravel(),
            block.reached @ contribution,
            point_weight.sum(axis=1),
            (point_weight * point_weight).sum(axis=1),
        ]
        return jnp.concatenate(sums)

    rest = lax.cond(
        block.task.adapting > 0, adaptation_sums, lambda: jnp.zeros(sum(sum_widths(arrays)[1:]), SINGLE)
    )
    return jnp.concatenate([contribution.reshape(REPLICATES, POINTS_PER_REPLICATE).sum(axis=1), rest])


@functools.partial(single_thread_jit, static_argnames="all_at_once")
def run_tasks(
    arrays: ModelArrays, tables: SobolTables, proposal: Array, tasks: Array, n: Array, *, all_at_once: bool
) -> Array:
    """The `Sums` of the first n rows of `tasks`, each flattened into a row.

    A CPU takes one task at a time, which stays in its cache. `all_at_once` takes them side by side, as suits a GPU.
    """
    run = functools.partial(_sums, arrays, tables, proposal)
    if all_at_once:
        return jax.vmap(run)(tasks)

    def store(t: Array, sums: Array) -> Array:
        return lax.dynamic_update_index_in_dim(
            sums, run(rows_from(tasks, t, 1)[0]), t, 0, allow_negative_indices=False
        )

    return lax.fori_loop(0, n, store, jnp.zeros((len(tasks), sum(sum_widths(arrays))), SINGLE))


def sum_widths(arrays: ModelArrays) -> Sums:
    """How many columns each of the sums has in a row of `run_tasks`."""
    return Sums(REPLICATES, 2 * (INPUTS + 2 * arrays.structure.n_own), len(CENTRES), 2, 2)
