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
from jaxrel.pipelines.joints._kernel.model_arrays import DEPTH, INPUTS, Law, Nominal
from jaxrel.pipelines.joints._kernel.normals import (
    SINGLE,
    normal_between,
    normal_within,
    pair,
)
from jaxrel.pipelines.joints._kernel.physics import (
    Feature,
    between,
    error_score,
    length_share,
)
from jaxrel.pipelines.joints._kernel.sobol import BLOCK, POINTS, REPLICATES, Tables

_FAR = 30.0  # a score that is never reached
_TIE = 1e-5  # features with a shared growth rate, and depths floored at zero, leak at the same moment


class _Outcome(NamedTuple):
    """A sample is worth its weight times the chance that the first reserve holds and the second does not."""

    weight: Array
    log_reserves: Array


def _mixture(block: Block) -> _Outcome:
    """Any mode, or survival, with each sample weighted by the whole mixture over the features."""
    law, task = block.law, block.task

    def first_leak(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        feature, _, _ = block.feature(k, maybe_drawn=True)
        start, end = block.growth(k, feature)[0]
        room = law.leak_fraction * feature.wall - feature.size(0, start)
        return jnp.minimum(state[0], room), jnp.minimum(state[1], feature.leak_share(law, start, end))

    room, leak = lax.fori_loop(0, task.size, first_leak, (jnp.full(BLOCK, 2, SINGLE),) * 2)
    # Two moments matter: the start of the year, and its end or the first leak, whichever is sooner.
    second = jnp.array([[0], [1]], SINGLE)
    depth_done = jnp.clip(leak, 0, 1)
    done = second * depth_done, second * length_share(law, block.clocks, depth_done)

    def weakest(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        feature, own, row = block.feature(k, maybe_drawn=True)
        sizes = (feature.size(i, between(*ends, done[i])) for i, ends in enumerate(block.growth(k, feature)))
        return jnp.minimum(state[0], block.reserve(feature, *sizes)), state[1] + block.density(row, own)

    start = jnp.full((2, BLOCK), np.inf, SINGLE), jnp.zeros(BLOCK, SINGLE)
    reserves, density = lax.fori_loop(0, task.size, weakest, start)
    at_once, burst = task.year == 0, task.mode == BURST
    started = at_once | (room > 0)
    counted = jnp.where(burst, started, jnp.where(task.mode == LEAK, started & (leak <= 1), leak > 1))
    holds = jnp.where(burst, jnp.where(at_once, np.inf, reserves[0]), reserves[1])
    return _Outcome(
        jnp.where(counted, 1 / density, 0), jnp.log(pair(holds, jnp.where(burst, reserves[1], 0)))
    )


def _forced_leak(block: Block) -> _Outcome:
    """Leaks only. The drawn feature's depth error is confined to what makes it leak in this very year.

    The sample counts if no other feature has leaked by then, and none has burst. Features that leak together
    share the sample equally, as in the union estimator of Owen, Maximov and Chertkov (2019).
    """
    law, task = block.law, block.task
    at_once, pivot = task.year == 0, DEPTH - law.structure.first_own
    nominal = Nominal(*block.drawn[NOMINAL])
    own = block.own * (np.arange(law.structure.own) != pivot)[:, None]
    feature = Feature.of(law, nominal, block.shared, own)
    (start, end), length = block.growth(None, feature)
    limit, spread = law.leak_fraction * feature.wall, nominal.depth_std * law.own[0, DEPTH]
    room = limit - nominal.depth_growth * pair(end, start)
    low, high = law.settle(
        jnp.where(room > 0, jnp.clip((room - feature.sizes[0]) / spread, -_FAR, _FAR), -_FAR)
    )
    uniform = block.points.uniforms(block.rows[INPUTS + pivot, None])[0]
    error, mass = map(law.settle, normal_within(low, jnp.where(at_once, _FAR, high), uniform))
    feature = feature._replace(sizes=(feature.sizes[0] + spread * error, feature.sizes[1]))
    depth_done = law.settle(jnp.clip(feature.leak_share(law, start, end), 0, 1))
    done = depth_done, law.settle(length_share(law, block.clocks, depth_done))

    def add_other(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        other, _, _ = block.feature(k, maybe_drawn=False)
        depth, length = (
            other.size(i, between(*ends, done[i])) for i, ends in enumerate(block.growth(k, other))
        )
        counts = block.chosen != k
        reserve = jnp.minimum(state[0], jnp.where(counts, block.reserve(other, depth, length), np.inf))
        beyond = depth / (law.leak_fraction * other.wall) - 1
        rivals = jnp.where(at_once, beyond >= 0, jnp.where(beyond > _TIE, SINGLE(np.inf), beyond > -_TIE))
        return reserve, state[1] + jnp.where(counts, rivals, 0)

    sizes = feature.size(0, between(start, end, done[0])), feature.size(1, between(*length, done[1]))
    first = block.reserve(feature, *sizes), jnp.ones(BLOCK, SINGLE)
    reserve, leaks = lax.fori_loop(0, jnp.where(task.size > 1, task.size, 0), add_other, first)
    weight = mass / (leaks * block.density(block.drawn, own))
    return _Outcome(weight, jnp.log(pair(reserve, 0)))


class Sums(NamedTuple):
    """Over the samples of a task, each times its worth. All but the first serve to adapt the proposal."""

    replicates: Values
    normals: Values  # [search, coordinate]: before their shift, times the weight on that design point
    reached: Values  # [centre]: of the samples that drew this centre or a later one
    pull: Values  # [search]: the weight on that design point
    pull_squared: Values  # [search]: of the whole term


def _sums(law: Law, tables: Tables, proposal: Array, task: Array) -> Array:
    block = Block(law, tables, proposal, Task(*law.settle(task)))
    weight, reserves = lax.cond(block.task.forced > 0, lambda: _forced_leak(block), lambda: _mixture(block))
    # The score of the model error below which each reserve is too little.
    low, high = lax.cond(
        law.exact_error > 0,
        lambda: error_score(law, -reserves),
        lambda: jnp.where(reserves <= 0, SINGLE(_FAR), -_FAR),
    )
    worth = law.settle(weight * normal_between(low, high))

    def lessons() -> Array:
        pull = worth * block.blend
        sums = [
            (pull @ block.points.normals(block.rows).T).ravel(),
            block.reached @ worth,
            pull.sum(axis=1),
            (pull * pull).sum(axis=1),
        ]
        return jnp.concatenate(sums)

    rest = lax.cond(block.task.learn > 0, lessons, lambda: jnp.zeros(sum(sums_sizes(law)[1:]), SINGLE))
    return jnp.concatenate([worth.reshape(REPLICATES, POINTS).sum(axis=1), rest])


@functools.partial(single_thread_jit, static_argnames="wide")
def run_tasks(law: Law, tables: Tables, proposal: Array, tasks: Array, n: Array, *, wide: bool) -> Array:
    """The `Sums` of the first n rows of `tasks`, each flattened into a row.

    A CPU takes one task at a time, which stays in its cache. `wide` takes them all at once, as suits a GPU.
    """
    run = functools.partial(_sums, law, tables, proposal)
    if wide:
        return jax.vmap(run)(tasks)

    def store(t: Array, sums: Array) -> Array:
        return lax.dynamic_update_index_in_dim(
            sums, run(rows_from(tasks, t, 1)[0]), t, 0, allow_negative_indices=False
        )

    return lax.fori_loop(0, n, store, jnp.zeros((len(tasks), sum(sums_sizes(law))), SINGLE))


def sums_sizes(law: Law) -> Sums:
    return Sums(REPLICATES, 2 * (INPUTS + 2 * law.structure.own), len(CENTRES), 2, 2)
