"""One block of samples from the proposal of one stratum.

Each sample draws a feature and one of its centres, and its normals are shifted to that centre.

XLA vectorises a loop over samples only if whatever it reads at a moving place is a single number. So a feature's
normals are made anew each time that they are needed, and rows are selected rather than gathered.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.pipelines.burst import Values
from jaxrel.pipelines.joints._kernel.batch import SURVIVAL
from jaxrel.pipelines.joints._kernel.model_arrays import DEPTH_GROWTH, INPUTS, ModelArrays
from jaxrel.pipelines.joints._kernel.normals import SINGLE
from jaxrel.pipelines.joints._kernel.physics import (
    SampledFeature,
    SharedInputs,
    correlate,
    factors_at,
    growth_times,
)
from jaxrel.pipelines.joints._kernel.sobol import BLOCK_SIZE, SobolBlock, SobolTables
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


def dimensions(arrays: ModelArrays, features: int) -> int:
    """How many Sobol dimensions a joint of so many features needs.

    They are, in order: the choice of a feature, that feature's own normals, the common ones, and each feature's own.
    """
    return 1 + INPUTS + arrays.structure.n_own * (1 + features)


def rows_from(table: Array, first: Array | int, count: int) -> Array:
    """`table[first : first + count]`, where `first` is traced and not negative."""
    return lax.dynamic_slice_in_dim(table, first, count, allow_negative_indices=False)


class Block:
    """The samples of one task. The last axis of each array counts them.

    Attributes:
        drawn: the row of the proposal that each sample drew, and `chosen` that feature's place in the joint.
        reached: for each centre, 1 if the sample drew it or a later one.
        blend: the weights of the drawn centre on the two design points.
        common, own, rival: the shifted normals of the joint, of the drawn feature, and of its rival.
    """

    def __init__(self, arrays: ModelArrays, tables: SobolTables, proposal: Array, task: Task) -> None:
        self.arrays, self.proposal, self.task = arrays, proposal, task
        self.points = SobolBlock(tables, task.block, label=(SURVIVAL + 1) * task.year + task.mode)
        own = arrays.structure.n_own
        # In the order of a design point. The drawn feature matters most, and has the best dimensions.
        order = np.r_[
            1 + own : 1 + own + INPUTS, 1 : 1 + own, dimensions(arrays, 0) : dimensions(arrays, 1)
        ].astype(np.int32)
        self.rows = self.lookup(order + (order >= dimensions(arrays, 0)) * own * task.rival)
        choice = arrays.materialise(self.points.uniforms(self.lookup(np.zeros(1, np.int32)))[0])
        self.drawn = self._draw(choice)
        self.chosen = self.drawn[PLACE].astype(jnp.int32)
        self.reached = arrays.materialise((choice >= self.drawn[THRESHOLDS]).astype(SINGLE))
        steps = np.diff(CENTRES, axis=0, prepend=SINGLE(0))[..., None]
        first, second = self.blend = arrays.materialise(
            sum(step * r for step, r in zip(steps, self.reached, strict=True))
        )
        design = self.drawn[DESIGN_POINTS]
        point = arrays.materialise(
            self.points.normals(self.rows)
            + first * design[: len(design) // 2]
            + second * design[len(design) // 2 :]
        )
        self.common, self.own = point[:INPUTS], point[INPUTS : INPUTS + own]
        self.rival = jnp.where(self.chosen == task.rival, self.own, point[INPUTS + own :])
        self.shared = SharedInputs.of(arrays, self.common)
        self.growth_times = growth_times(arrays.exponents, task.year)

    def _row(self, k: Array) -> Array:
        return rows_from(self.proposal, self.task.row + k, 1)[0]

    def _draw(self, choice: Array) -> Array:
        """The row of the feature that each sample draws, [column, sample]."""

        def overwrite(group: Array, drawn: Array) -> Array:
            for k in range(_UNROLL):
                row = self._row(jnp.minimum(_UNROLL * group + k, self.task.size - 1))
                drawn = jnp.where(choice >= row[THRESHOLDS.start], row[:, None], drawn)
            return drawn

        start = jnp.zeros((self.proposal.shape[1], BLOCK_SIZE), SINGLE)
        return lax.fori_loop(0, (self.task.size + _UNROLL - 1) // _UNROLL, overwrite, start)

    def lookup(self, dimensions: Values) -> Array:
        """The rows of the Sobol table for these dimensions."""
        return self.arrays.materialise(self.points.rows(dimensions))

    def _own_rows(self, k: Array | None) -> Array:
        """The dimensions of feature k, or of the drawn feature."""
        own = self.arrays.structure.n_own
        if k is None:
            return self.rows[INPUTS : INPUTS + own]
        return self.lookup(
            k * own + jnp.arange(dimensions(self.arrays, 0), dimensions(self.arrays, 1), dtype=jnp.int32)
        )

    def feature(self, k: Array, maybe_drawn: bool) -> tuple[SampledFeature, Array, Array]:
        """Feature k, its own normals, and its row of the proposal.

        Without `maybe_drawn`, the result is wrong for the samples that drew this feature, and quicker.
        """
        own = self.points.normals(self._own_rows(k))
        own = jnp.where(k == self.task.rival, self.rival, own)
        own = self.arrays.materialise(jnp.where(self.chosen == k, self.own, own) if maybe_drawn else own)
        row = self.arrays.materialise(self._row(k))
        return SampledFeature.of(self.arrays, Nominal(*row[NOMINAL]), self.shared, own), own, row

    def growth(self, k: Array | None, feature: SampledFeature) -> list[tuple[Array, Array]]:
        """Depth and length growth by the start and by the end of the year, over the first year's mean."""
        arrays, year = self.arrays, self.task.year
        steady = [
            (rate * self.growth_times[0, i], rate * self.growth_times[1, i])
            for i, rate in enumerate(feature.rates)
        ]
        if not any(arrays.structure.processes):
            return steady

        def noise(rows: Array, weights: Array, draw: Array) -> Array:
            return correlate(weights, self.points.noise(rows[:2], draw), DEPTH_GROWTH)

        # The feature's score fixes the sum of the yearly scores, and a Brownian bridge shares it out.
        def add_year(done: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            rest, _, total = state
            left = (year - done).astype(SINGLE)
            common = noise(self.rows, arrays.common, done)
            score = rest / left + jnp.sqrt(1 - 1 / left) * (
                common + noise(self._own_rows(k), arrays.own, done)
            )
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
