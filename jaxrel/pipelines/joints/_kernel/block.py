"""One block of samples from the proposal of one stratum.

Each sample draws a feature and one of its centres, and its normals are shifted to that centre.

XLA vectorises a loop over samples only if whatever it reads at a moving place is a single number. So on a CPU
rows are selected rather than gathered.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.pipelines.burst import Values
from jaxrel.pipelines.joints._kernel.batch import SURVIVAL
from jaxrel.pipelines.joints._kernel.folds import Fold, in_turn, side_by_side
from jaxrel.pipelines.joints._kernel.model_arrays import DEPTH_GROWTH, INPUTS, ModelArrays
from jaxrel.pipelines.joints._kernel.normals import SINGLE
from jaxrel.pipelines.joints._kernel.physics import (
    SampledFeature,
    SharedInputs,
    correlate,
    factors_at,
    growth_times,
)
from jaxrel.pipelines.joints._kernel.rows import rows_from, take
from jaxrel.pipelines.joints._kernel.sobol import BLOCK_SIZE, SobolBlock, StoredBlock
from jaxrel.pipelines.joints.nominal import Nominal

# The centres of a feature's part of the mixture, as weights on its two design points: each of them, the
# ridge between them, and half way to the origin, which is where a crowd of like features fails.
CENTRES = np.array([[1, 0], [0, 1], [0.5, 0.5], [0.5, 0]], SINGLE)
_UNROLL = 4  # features in one pass over the samples, which saves three passes in four

# The columns of a proposal, which has a row for each feature of each stratum. A centre is drawn when a
# uniform reaches its threshold and not the next, and its offset is log(weight) - |centre|² / 2.
PLACE = 0  # of the feature in its joint
THRESHOLDS = slice(1, 1 + len(CENTRES))
OFFSETS = slice(THRESHOLDS.stop, THRESHOLDS.stop + len(CENTRES))
NOMINAL = slice(OFFSETS.stop, OFFSETS.stop + len(Nominal._fields))
DESIGN_POINTS = slice(NOMINAL.stop, None)


# The Sobol dimensions, best first: the choice of a centre, the axes, and a depth error that is confined. After a gap
# come the normals of a point, and then those of each feature.
AXES = 3
CHOICE, _FIRST_AXIS, CONFINED, _FIRST_COMMON = 0, 1, 1 + AXES, 8
_FIRST_OWN = _FIRST_COMMON + INPUTS


class Task(NamedTuple):
    """One block of samples of one stratum, whose features are `size` rows of the proposal from `row`."""

    row: Values
    size: Values
    rival: Values  # this and the next three are as in `Strata`
    mode: Values
    year: Values
    forced: Values
    adapting: Values  # whether the sums for adapting the proposal are wanted
    block: Values  # its number in the stratum's sequence of points

    @property
    def label(self) -> Values:
        """Tasks with the same label and block have the same points, whatever their joints."""
        return (SURVIVAL + 1) * self.year + self.mode


def proposal_columns(arrays: ModelArrays) -> int:
    return DESIGN_POINTS.start + 2 * arrays.structure.coordinates


def dimensions(arrays: ModelArrays, features: Values) -> Values:
    """How many Sobol dimensions a joint of so many features needs."""
    return _FIRST_COMMON + arrays.structure.coordinates + arrays.structure.n_own * features


class Block:
    """The samples of one task. The last axis of each array counts them.

    `axes` are orthonormal directions, [axis, coordinate]. With `pairs`, the block is made to run under `vmap`, in
    tasks that have at most so many features in all.

    Attributes:
        drawn: the row of the proposal that each sample drew, and `chosen` that feature's place in the joint.
        reached: for each centre, 1 if the sample drew it or a later one.
        blend: the weights of the drawn centre on the two design points.
        normals: those of a point, before they are shifted.
        common, own, rival: the shifted normals of the joint, of the drawn feature, and of its rival.
    """

    def __init__(
        self,
        arrays: ModelArrays,
        points: SobolBlock | StoredBlock,
        proposal: Array,
        task: Task,
        axes: Array,
        pairs: int | None,
    ) -> None:
        self.arrays, self.points, self.proposal, self.task = arrays, points, proposal, task
        self._pairs = pairs
        choice = points.uniform(CHOICE)
        self.drawn = self._select(choice) if pairs is None else self._gather(choice)
        self.chosen = self.drawn[PLACE].astype(jnp.int32)
        self.reached = (choice >= self.drawn[THRESHOLDS]).astype(SINGLE)
        steps = np.diff(CENTRES, axis=0, prepend=SINGLE(0))[..., None]
        first, second = self.blend = arrays.materialise(
            sum(step * r for step, r in zip(steps, self.reached, strict=True))
        )
        self.normals = self._aligned(axes)
        design, own = self.drawn[DESIGN_POINTS], arrays.structure.n_own
        point = arrays.materialise(
            self.normals + first * design[: len(design) // 2] + second * design[len(design) // 2 :]
        )
        self.common, self.own = point[:INPUTS], point[INPUTS : INPUTS + own]
        self.rival = jnp.where(self.chosen == task.rival, self.own, point[INPUTS + own :])
        self.shared = SharedInputs.of(arrays, self.common)
        self.growth_times = growth_times(arrays.exponents, task.year)

    def _aligned(self, axes: Array) -> Array:
        """Independent normals, whose parts along the axes come from the best Sobol dimensions.

        Sobol points are even along their own dimensions, and hardly better than random ones along a diagonal.
        """
        normals = self.points.normals(_FIRST_COMMON, self.arrays.structure.coordinates)
        along = sum(axes[:, i, None] * row for i, row in enumerate(normals))
        change = self.arrays.materialise(self.points.normals(_FIRST_AXIS, AXES) - along)
        return normals + sum(axis[:, None] * row for axis, row in zip(axes, change, strict=True))

    def over_features(self, term: Callable[[Array], Any], folds: Any, count: Array | None = None) -> Any:
        """Combine `term(k)` over the joint's features, or the first `count`. Each array has its `Fold`."""
        count = self.task.size if count is None else count
        return (
            in_turn(term, folds, count)
            if self._pairs is None
            else side_by_side(term, folds, count, self._pairs)
        )

    def _row(self, k: Array) -> Array:
        return rows_from(self.proposal, self.task.row + k, 1)[0]

    def _select(self, choice: Array) -> Array:
        """The row of the feature that each sample draws, [column, sample]."""

        def overwrite(group: Array | int, drawn: Array) -> Array:
            for k in range(_UNROLL):
                row = self._row(jnp.minimum(_UNROLL * group + k, self.task.size - 1))
                drawn = jnp.where(choice >= row[THRESHOLDS.start], row[:, None], drawn)
            return drawn

        start = overwrite(0, jnp.zeros((self.proposal.shape[1], BLOCK_SIZE), SINGLE))
        return lax.fori_loop(1, (self.task.size + _UNROLL - 1) // _UNROLL, overwrite, start)

    def _gather(self, choice: Array) -> Array:
        """The same rows, as suits a GPU."""
        reached = lambda k: jnp.where(choice >= self._row(k)[THRESHOLDS.start], k, 0)
        place = self.over_features(reached, Fold(jnp.maximum, jnp.zeros(BLOCK_SIZE, jnp.int32)))
        return take(self.proposal, self.task.row + place).T

    def feature(self, k: Array, maybe_drawn: bool) -> tuple[SampledFeature, Array, Array]:
        """Feature k, its own normals, and its row of the proposal.

        Without `maybe_drawn`, the result is wrong for the samples that drew this feature, and quicker.
        """
        own = self.points.normals(dimensions(self.arrays, k), self.arrays.structure.n_own)
        own = jnp.where(k == self.task.rival, self.rival, own)
        own = self.arrays.materialise(jnp.where(self.chosen == k, self.own, own) if maybe_drawn else own)
        row = self.arrays.materialise(self._row(k))
        return SampledFeature.of(self.arrays, Nominal(*row[NOMINAL]), self.shared, own), own, row

    def leak(self, k: Array) -> tuple[Array, Array]:
        """Feature k's ligament at the start of the year, and its `leak_time`. Growth in length is not looked up."""
        arrays, feature = self.arrays, self.feature(k, maybe_drawn=True)[0]
        rate = factors_at(arrays, feature.growth_scores[:1], DEPTH_GROWTH)
        feature = feature._replace(rates=jnp.broadcast_to(rate, feature.rates.shape))
        start, end = self.growth(k, feature)[0]
        return feature.ligament(arrays, start), feature.leak_time(arrays, start, end)

    def growth(self, k: Array | None, feature: SampledFeature) -> list[tuple[Array, Array]]:
        """Depth and length growth by the start and by the end of the year, over the first year's mean."""
        arrays, year = self.arrays, self.task.year
        steady = [
            (rate * self.growth_times[0, i], rate * self.growth_times[1, i])
            for i, rate in enumerate(feature.rates)
        ]
        if not any(arrays.structure.processes):
            return steady

        def noise(dimension: Array | int, weights: Array, draw: Array) -> Array:
            return correlate(weights, self.points.noise(dimension, 2, draw), DEPTH_GROWTH)

        # The feature's score fixes the sum of the yearly scores, and a Brownian bridge shares it out.
        def add_year(done: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            rest, _, total = state
            left = (year - done).astype(SINGLE)
            common = noise(_FIRST_COMMON, arrays.common, done)
            own = noise(_FIRST_OWN if k is None else dimensions(arrays, k), arrays.own, done)
            score = rest / left + jnp.sqrt(1 - 1 / left) * (common + own)
            return rest - score, total, total + factors_at(arrays, score, DEPTH_GROWTH)

        zero = jnp.zeros((2, BLOCK_SIZE), SINGLE)
        whole = feature.growth_scores * jnp.sqrt(year.astype(SINGLE))
        _, start, end = lax.fori_loop(0, year, add_year, (whole, zero, zero))
        return [
            (start[i], end[i]) if process else steady[i]
            for i, process in enumerate(arrays.structure.processes)
        ]

    def capacity_ratio(self, feature: SampledFeature, depth: Array, length: Array) -> Array:
        """Capacity over pressure, with the model error unless that is integrated exactly."""
        return feature.capacity_ratio(self.arrays, depth, length) * jnp.where(
            self.arrays.exact_error > 0, 1, feature.error
        )

    def density(self, row: Array, own: Array) -> Values:
        """One feature's part of the mixture's density, over the true density."""
        design, normals = row[DESIGN_POINTS], [*self.common, *own, *self.rival]
        first, second = (
            sum(design[start + n] * x for n, x in enumerate(normals)) for start in (0, len(normals))
        )
        return sum(jnp.exp(a * first + b * second + row[OFFSETS][c]) for c, (a, b) in enumerate(CENTRES))
