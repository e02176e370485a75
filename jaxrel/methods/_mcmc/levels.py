"""The level loop of subset simulation, for any function of standard normals."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxrel.methods._mcmc import kernels
from jaxrel.methods._mcmc.buffers import computed_once, with_row
from jaxrel.methods._mcmc.kernels import Chains, Margins
from jaxrel.methods._mcmc.subset_variance import Genealogy
from jaxrel.model.status import Status, select_status
from jaxrel.numerics.host import control, xp
from jaxrel.numerics.random import Stream
from jaxrel.numerics.selection import kth_smallest, systematic

_CURVE_POINTS = 8  # of the exceedance curve, in each level
_FEWEST_FAMILIES = 4


class Layout(NamedTuple):
    """The static shape of a run."""

    chains: int
    length: int
    max_levels: int
    kernel: str = "conditional"

    @property
    def size(self) -> int:
        return self.chains * self.length


class History(NamedTuple):
    """One row for each level, NaN past the last. It is one array, so that a GPU books a level in one launch."""

    rows: Array

    @classmethod
    def empty(cls, levels: int) -> "History":
        return cls(xp.full((levels, 3 + 2 * _CURVE_POINTS), xp.nan))

    def with_level(self, level: Array, numbers: tuple[Array, Array, Array], g: Array, p: Array) -> "History":
        """`numbers` are the threshold, the fraction and the acceptance; g and p make the exceedance curve."""
        return History(with_row(self.rows, level, xp.concatenate([xp.stack(numbers), g, p])))

    @property
    def thresholds(self) -> Array:
        return self.rows[:, 0]

    @property
    def fractions(self) -> Array:
        return self.rows[:, 1]

    @property
    def acceptance(self) -> Array:
        return self.rows[:, 2]

    @property
    def curve_g(self) -> Array:
        return self.rows[:, 3:-_CURVE_POINTS]

    @property
    def curve_p(self) -> Array:
        return self.rows[:, -_CURVE_POINTS:]


class Run(NamedTuple):
    u: Array
    """The samples of the last level: (dimension, length, chains)."""
    g: Array
    """Their margins: (length, chains)."""
    probability: Array
    """Of g <= threshold."""
    threshold: Array
    passed: Array
    """Which samples are at or below the threshold."""
    levels: Array
    n_nan: Array
    stuck: Array
    scale: Array
    genealogy: Genealogy
    history: History
    extra: Any

    @property
    def points(self) -> Array:
        """The samples as columns, in the order of `g.ravel()`."""
        return self.u.reshape(len(self.u), -1)

    @property
    def reached(self) -> Array:
        """Whether the last level is failure itself, so that `probability` estimates pf."""
        return (self.threshold <= 0) & (self.n_nan == 0)

    @property
    def n_evals(self) -> Array:
        return self.g.size + (self.levels - 1) * (self.g.size - self.g.shape[1])

    @property
    def cov(self) -> Array:
        return xp.sqrt(xp.expm1(self.genealogy.log_variance))

    @property
    def status(self) -> Status:
        return select_status(
            (self.n_nan > 0, Status.NAN_IN_LIMIT_STATE),
            (self.stuck, Status.PLATEAU),
            (self.threshold > 0, Status.LEVEL_LIMIT),
            ((self.genealogy.families < _FEWEST_FAMILIES) & (self.probability < 1), Status.TOO_FEW_SAMPLES),
        )


def _next_threshold(g: Array, seeds: int) -> Array:
    """The largest g that passes: 0 if enough samples fail, else just below the (seeds + 1)-th smallest.

    Passing only what lies strictly below that order statistic, and counting it, keeps the estimate
    unbiased under ties (Bréhier and others 2016). The tied samples pass too where few would otherwise.
    """
    pivot = kth_smallest(g, seeds + 1)
    below, tied = xp.sum(g < pivot), xp.sum(g <= pivot)
    keep_ties = (below == 0) | ((2 * below < seeds) & (2 * tied <= g.size))
    threshold = xp.where(keep_ties, pivot, xp.nextafter(pivot, -xp.inf))
    return xp.where(xp.sum(g <= 0) >= seeds, 0.0, xp.maximum(threshold, 0.0))


def run_levels(
    margins: Margins,
    dimension: int,
    stream: Stream,
    layout: Layout,
    observe: Callable[[Run, Array], Any] | None = None,
    extra: Any = None,
) -> Run:
    """Descend level by level to g <= 0.

    `observe(run, mass)` returns a new `run.extra` after each level, whose region has probability `mass`.
    """
    chains, length, max_levels, kernel = layout

    def next_level(run: Run) -> tuple[Run, Array]:
        source = stream.fold(run.levels)
        picks = systematic(run.passed.ravel(), chains, source.fold(0).uniform(0))
        seeds, parent = Chains(run.points[:, picks], run.g.ravel()[picks]), picks % chains

        # One spread serves all components. Scaling it by the seeds' own spread in each, as is often done, ties
        # the kernel to the points it moves: on a sphere in 100 dimensions that made pf a third too low.
        def move(turn: Array, state: tuple[Any, ...]) -> tuple[Any, ...]:
            now, u, g, (scale, accepted, n_nan) = state
            now, rate, nan = kernels.step(
                margins, kernels.KERNELS[kernel], source.fold(turn), now, run.threshold, scale
            )
            # Three numbers in one array are one launch on a GPU.
            tally = xp.stack([kernels.adapt(scale, rate, turn - 1), accepted + rate, n_nan + nan])
            return now, with_row(u, turn, now.u), with_row(g, turn, now.g), tally

        start = (
            seeds,
            with_row(run.u, 0, seeds.u),
            with_row(run.g, 0, seeds.g),
            xp.array([run.scale, 0.0, 0.0]),
        )
        _, u, g, (scale, accepted, nan) = control.fori_loop(1, length, move, start)
        n_nan = run.n_nan + nan.astype(xp.int64)
        new = run._replace(u=u, g=g, n_nan=n_nan, scale=scale, genealogy=run.genealogy.descend(parent))
        return new, accepted / (length - 1)

    def close(run: Run, acceptance: Array) -> Run:
        """Choose the next threshold, and book the level."""
        threshold = _next_threshold(run.g.ravel(), chains)
        passed = run.g <= threshold
        counts = passed.sum(axis=0)
        fraction = counts.sum() / layout.size
        top = xp.where(xp.isfinite(run.g), run.g, threshold).max()
        grid = threshold + xp.maximum(top - threshold, 0.0) * np.linspace(1, 0, _CURVE_POINTS + 1)[1:]
        curve = run.probability * xp.sum(run.g.ravel() <= grid[:, None], axis=1) / layout.size
        new = run._replace(
            probability=run.probability * fraction,
            threshold=threshold,
            passed=passed,
            levels=run.levels + 1,
            stuck=(fraction == 1) & (threshold > 0),
            genealogy=run.genealogy.record(counts),
            history=run.history.with_level(run.levels, (threshold, fraction, acceptance), grid, curve),
        )
        return new if observe is None else new._replace(extra=observe(new, run.probability))

    def unfinished(run: Run) -> Array:
        return (run.threshold > 0) & (run.levels < max_levels) & (run.n_nan == 0) & ~run.stuck

    u = computed_once(stream.fold(0).normals((dimension, layout.size)))
    g = computed_once(margins(u)).reshape(length, chains)
    first = Run(
        u=u.reshape(dimension, length, chains),
        g=xp.where(xp.isnan(g), xp.inf, g),
        probability=xp.float64(1),
        threshold=xp.float64(xp.inf),
        passed=xp.ones((length, chains), bool),
        levels=xp.int64(0),
        n_nan=xp.isnan(g).sum(),
        stuck=xp.array(False),
        scale=xp.float64(0.8),
        genealogy=Genealogy.start(chains),
        history=History.empty(max_levels),
        extra=extra,
    )
    return control.while_loop(unfinished, lambda run: close(*next_level(run)), close(first, xp.float64(1)))
