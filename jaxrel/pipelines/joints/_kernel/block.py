"""One block of samples of one stratum: each draws a feature, and is shifted towards its design points.

XLA vectorises a loop over samples only if whatever it reads at a moving place is a single number. So points
are made anew each time that they are needed, and rows are selected rather than gathered.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.pipelines.burst import Values
from jaxrel.pipelines.joints._kernel.model_arrays import DEPTH_GROWTH, INPUTS, Law, Nominal
from jaxrel.pipelines.joints._kernel.normals import (
    SINGLE,
)
from jaxrel.pipelines.joints._kernel.physics import (
    Feature,
    Shared,
    clocks,
    correlate,
    factors_at,
)
from jaxrel.pipelines.joints._kernel.sobol import BLOCK, Points, Tables

# The centres of a feature's part of the mixture, as weights on its two design points: each of them, the
# ridge between them, and half way to the origin, which is where a crowd of like features fails.
CENTRES = np.array([[1, 0], [0, 1], [0.5, 0.5], [0.5, 0]], SINGLE)
_UNROLL = 4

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
    rival: Values
    mode: Values
    year: Values
    forced: Values  # which of the two estimators
    learn: Values  # whether the sums for adapting the proposal are wanted
    block: Values


def dimensions(law: Law, features: int) -> int:
    """Of a point: the choice of a feature, its own normals, the common ones, then each feature's own."""
    return 1 + INPUTS + law.structure.own * (1 + features)


def rows_from(table: Array, first: Array | int, count: int) -> Array:
    return lax.dynamic_slice_in_dim(table, first, count, allow_negative_indices=False)


class Block:
    """The samples of one task."""

    def __init__(self, law: Law, tables: Tables, proposal: Array, task: Task) -> None:
        self.law, self.proposal, self.task = law, proposal, task
        self.points = Points(tables, task.block, 3 * task.year + task.mode)
        own = law.structure.own
        # In the order of a design point. The drawn feature matters most, and has the best dimensions.
        order = np.r_[
            1 + own : 1 + own + INPUTS, 1 : 1 + own, dimensions(law, 0) : dimensions(law, 1)
        ].astype(np.int32)
        self.rows = self.lookup(order + (order >= dimensions(law, 0)) * own * task.rival)
        choice = law.settle(self.points.uniforms(self.lookup(np.zeros(1, np.int32)))[0])
        self.drawn = self._draw(choice)
        self.chosen = self.drawn[PLACE].astype(jnp.int32)
        self.reached = law.settle((choice >= self.drawn[THRESHOLDS]).astype(SINGLE))
        steps = np.diff(CENTRES, axis=0, prepend=SINGLE(0))[..., None]
        first, second = self.blend = law.settle(
            sum(step * r for step, r in zip(steps, self.reached, strict=True))
        )
        design = self.drawn[DESIGN_POINTS]
        point = law.settle(
            self.points.normals(self.rows)
            + first * design[: len(design) // 2]
            + second * design[len(design) // 2 :]
        )
        self.common, self.own = point[:INPUTS], point[INPUTS : INPUTS + own]
        self.rival = jnp.where(self.chosen == task.rival, self.own, point[INPUTS + own :])
        self.shared = Shared.of(law, self.common)
        self.clocks = clocks(law.exponents, task.year)

    def _row(self, k: Array) -> Array:
        return rows_from(self.proposal, self.task.row + k, 1)[0]

    def _draw(self, choice: Array) -> Array:
        """The row of the feature that each sample draws, [column, BLOCK]."""

        def overwrite(group: Array, drawn: Array) -> Array:
            for k in range(_UNROLL):
                row = self._row(jnp.minimum(_UNROLL * group + k, self.task.size - 1))
                drawn = jnp.where(choice >= row[THRESHOLDS.start], row[:, None], drawn)
            return drawn

        start = jnp.zeros((self.proposal.shape[1], BLOCK), SINGLE)
        return lax.fori_loop(0, (self.task.size + _UNROLL - 1) // _UNROLL, overwrite, start)

    def lookup(self, dimensions: Values) -> Array:
        return self.law.settle(self.points.rows(dimensions))

    def _own_rows(self, k: Array | None) -> Array:
        """The dimensions of feature k, or of the drawn feature."""
        own = self.law.structure.own
        if k is None:
            return self.rows[INPUTS : INPUTS + own]
        return self.lookup(
            k * own + jnp.arange(dimensions(self.law, 0), dimensions(self.law, 1), dtype=jnp.int32)
        )

    def feature(self, k: Array, maybe_drawn: bool) -> tuple[Feature, Array, Array]:
        """Feature k, its own normals, and its row of the proposal."""
        own = self.points.normals(self._own_rows(k))
        own = jnp.where(k == self.task.rival, self.rival, own)
        own = self.law.settle(jnp.where(self.chosen == k, self.own, own) if maybe_drawn else own)
        row = self.law.settle(self._row(k))
        return Feature.of(self.law, Nominal(*row[NOMINAL]), self.shared, own), own, row

    def growth(self, k: Array | None, feature: Feature) -> list[tuple[Array, Array]]:
        """Depth and length growth by the start and by the end of the year, over the first year's mean."""
        law, year = self.law, self.task.year
        steady = [
            (rate * self.clocks[0, i], rate * self.clocks[1, i]) for i, rate in enumerate(feature.rates)
        ]
        if not any(law.structure.processes):
            return steady

        def noise(rows: Array, weights: Array, draw: Array) -> Array:
            return correlate(weights, self.points.noise(rows[:2], draw), DEPTH_GROWTH)

        # The feature's score fixes the sum of the yearly scores, and a Brownian bridge shares it out.
        def add_year(done: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            rest, _, total = state
            left = (year - done).astype(SINGLE)
            common = noise(self.rows, law.common, done)
            score = rest / left + jnp.sqrt(1 - 1 / left) * (common + noise(self._own_rows(k), law.own, done))
            return rest - score, total, total + factors_at(law, score, DEPTH_GROWTH)

        zero = jnp.zeros((2, BLOCK), SINGLE)
        whole = feature.growth_scores * jnp.sqrt(year.astype(SINGLE))
        _, start, end = lax.fori_loop(0, year, add_year, (whole, zero, zero))
        return [
            (start[i], end[i]) if process else steady[i] for i, process in enumerate(law.structure.processes)
        ]

    def reserve(self, feature: Feature, depth: Array, length: Array) -> Array:
        return feature.reserve(self.law, depth, length) * jnp.where(
            self.law.exact_error > 0, 1, feature.error
        )

    def density(self, row: Array, own: Array) -> Values:
        """One feature's part of the mixture's density, over the true density."""
        design, normals = row[DESIGN_POINTS], [*self.common, *own, *self.rival]
        first, second = (
            sum(design[start + n] * x for n, x in enumerate(normals)) for start in (0, len(normals))
        )
        return sum(jnp.exp(a * first + b * second + row[OFFSETS][c]) for c, (a, b) in enumerate(CENTRES))
