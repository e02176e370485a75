"""Two unbiased estimators of the chance that a joint first fails in one mode and one year.

They loop over the features, so one compiled shape serves every size of joint and every horizon.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.pipelines.burst import Values
from jaxrel.pipelines.joints._kernel.batch import BURST, LEAK
from jaxrel.pipelines.joints._kernel.block import CENTRES, CONFINED, NOMINAL, Block
from jaxrel.pipelines.joints._kernel.folds import Fold
from jaxrel.pipelines.joints._kernel.model_arrays import DEPTH, ModelArrays
from jaxrel.pipelines.joints._kernel.normals import SINGLE, normal_between, normal_within
from jaxrel.pipelines.joints._kernel.physics import (
    NEVER_REACHED,
    NO_FAILURE,
    SampledFeature,
    error_score,
    interpolate,
    length_growth_done,
)
from jaxrel.pipelines.joints._kernel.rows import stack
from jaxrel.pipelines.joints._kernel.sobol import BLOCK_SIZE, POINTS_PER_REPLICATE, REPLICATES
from jaxrel.pipelines.joints.nominal import Nominal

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

    least = Fold(jnp.minimum, jnp.full(BLOCK_SIZE, NO_FAILURE, SINGLE))
    ligament, leak = block.over_features(block.leak, (least, least))
    # Two moments matter: the start of the year, and its end or the first leak, whichever is sooner.
    second = jnp.array([[0], [1]], SINGLE)
    depth_done = jnp.clip(leak, 0, 1)
    done = second * depth_done, second * length_growth_done(arrays, block.growth_times, depth_done)

    def ratios_and_density(k: Array) -> tuple[Array, Array]:
        feature, own, row = block.feature(k, maybe_drawn=True)
        sizes = (
            feature.size(i, interpolate(*ends, done[i])) for i, ends in enumerate(block.growth(k, feature))
        )
        return block.capacity_ratio(feature, *sizes), block.density(row, own)

    weakest = Fold(jnp.minimum, jnp.full((2, BLOCK_SIZE), np.inf, SINGLE))
    ratios, density = block.over_features(
        ratios_and_density, (weakest, Fold(jnp.add, jnp.zeros(BLOCK_SIZE, SINGLE)))
    )
    at_inspection, burst = task.year == 0, task.mode == BURST
    started = at_inspection | (ligament > 0)
    counted = jnp.where(burst, started, jnp.where(task.mode == LEAK, started & (leak <= 1), leak > 1))
    holds = jnp.where(burst, jnp.where(at_inspection, np.inf, ratios[0]), ratios[1])
    return _Outcome(
        jnp.where(counted, 1 / density, 0), jnp.log(stack([holds, jnp.where(burst, ratios[1], 0)]))
    )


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
    ligament = limit - nominal.depth_growth * stack([end, start])
    low, high = arrays.materialise(
        jnp.where(
            ligament > 0,
            jnp.clip((ligament - feature.sizes[0]) / own_std, -NEVER_REACHED, NEVER_REACHED),
            -NEVER_REACHED,
        )
    )
    uniform = block.points.uniform(CONFINED)
    error, mass = map(
        arrays.materialise, normal_within(low, jnp.where(at_inspection, NEVER_REACHED, high), uniform)
    )
    feature = feature._replace(sizes=(feature.sizes[0] + own_std * error, feature.sizes[1]))
    depth_done = arrays.materialise(jnp.clip(feature.leak_time(arrays, start, end), 0, 1))
    done = depth_done, arrays.materialise(length_growth_done(arrays, block.growth_times, depth_done))

    def ratio_and_leaks(k: Array) -> tuple[Array, Array]:
        other, _, _ = block.feature(k, maybe_drawn=False)
        depth, length = (
            other.size(i, interpolate(*ends, done[i])) for i, ends in enumerate(block.growth(k, other))
        )
        is_other = block.chosen != k
        ratio = jnp.where(is_other, block.capacity_ratio(other, depth, length), np.inf)
        beyond = depth / (arrays.leak_fraction * other.wall) - 1
        # A tie shares the sample, and an earlier leak takes all its weight.
        other_leaks = jnp.where(
            at_inspection, beyond >= 0, jnp.where(beyond > _TIE, SINGLE(np.inf), beyond > -_TIE)
        )
        return ratio, jnp.where(is_other, other_leaks, 0)

    sizes = feature.size(0, interpolate(start, end, done[0])), feature.size(1, interpolate(*length, done[1]))
    folds = (
        Fold(jnp.minimum, block.capacity_ratio(feature, *sizes)),
        Fold(jnp.add, jnp.ones(BLOCK_SIZE, SINGLE)),
    )
    capacity_ratio, leaks = block.over_features(
        ratio_and_leaks, folds, jnp.where(task.size > 1, task.size, 0)
    )
    weight = mass / (leaks * block.density(block.drawn, own))
    return _Outcome(weight, jnp.log(stack([capacity_ratio, 0])))


class Sums(NamedTuple):
    """Sums over the samples of a task, each times its contribution to the probability.

    The first gives the estimate. The others serve to adapt the proposal.
    """

    replicates: Values  # [replicate]
    normals: Values  # [search, coordinate]: before their shift, times the weight on that design point
    reached: Values  # [centre]: of the samples that drew this centre or a later one
    point_weight: Values  # [search]: the weight on that design point
    point_weight_squared: Values  # [search]: of the whole term


def block_sums(block: Block) -> Array:
    """The `Sums` of one task, end to end."""
    arrays = block.arrays
    weight, ratios = lax.cond(block.task.forced > 0, lambda: _forced_leak(block), lambda: _any_outcome(block))
    # The score of the model error below which the joint bursts, at each ratio.
    low, high = error_score(arrays, -ratios)
    contribution = arrays.materialise(weight * normal_between(low, high))

    def adaptation_sums() -> Array:
        point_weight = contribution * block.blend
        sums = [
            (point_weight @ block.normals.T).ravel(),
            block.reached @ contribution,
            point_weight.sum(axis=1),
            (point_weight * point_weight).sum(axis=1),
        ]
        return jnp.concatenate(sums)

    rest = lax.cond(
        block.task.adapting > 0, adaptation_sums, lambda: jnp.zeros(sum(sum_widths(arrays)[1:]), SINGLE)
    )
    return jnp.concatenate([contribution.reshape(REPLICATES, POINTS_PER_REPLICATE).sum(axis=1), rest])


def sum_widths(arrays: ModelArrays) -> Sums:
    """How many columns each of the sums has in `block_sums`."""
    return Sums(REPLICATES, 2 * arrays.structure.coordinates, len(CENTRES), 2, 2)
