"""The level loop of subset simulation, for any function of standard normals."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.methods._mcmc import kernels
from jaxrel.methods._mcmc.kernels import Chains, Margins
from jaxrel.methods._mcmc.subset_variance import Genealogy
from jaxrel.model.status import Status, first_trouble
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
    """One row for each level, NaN past the last."""

    thresholds: Array
    fractions: Array
    acceptance: Array
    curve_g: Array
    curve_p: Array


class Run(NamedTuple):
    u: Array
    """The samples of the last level: (length, dimension, chains)."""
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
        return jnp.moveaxis(self.u, 1, 0).reshape(self.u.shape[1], -1)

    @property
    def n_evals(self) -> Array:
        return self.g.size + (self.levels - 1) * (self.g.size - self.g.shape[1])

    @property
    def cov(self) -> Array:
        return jnp.sqrt(jnp.expm1(self.genealogy.log_variance))

    @property
    def status(self) -> Status:
        return first_trouble(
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
    below, tied = jnp.sum(g < pivot), jnp.sum(g <= pivot)
    keep_ties = (below == 0) | ((2 * below < seeds) & (2 * tied <= g.size))
    threshold = jnp.where(keep_ties, pivot, jnp.nextafter(pivot, -jnp.inf))
    return jnp.where(jnp.sum(g <= 0) >= seeds, 0.0, jnp.maximum(threshold, 0.0))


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
        row, parent = jnp.divmod(systematic(run.passed.ravel(), chains, source.fold(0).uniform(0)), chains)
        seeds = Chains(run.u[row, :, parent].T, run.g[row, parent])

        # One spread serves all components. Scaling it by the seeds' own spread in each, as is often done, ties
        # the kernel to the points it moves: on a sphere in 100 dimensions that made pf a third too low.
        def move(turn: Array, state: tuple[Any, ...]) -> tuple[Any, ...]:
            now, u, g, scale, accepted, n_nan = state
            now, rate, nan = kernels.step(
                margins, kernels.KERNELS[kernel], source.fold(turn), now, run.threshold, scale
            )
            u, g = u.at[turn].set(now.u), g.at[turn].set(now.g)
            return now, u, g, kernels.adapt(scale, rate, turn - 1), accepted + rate, n_nan + nan

        start = seeds, run.u.at[0].set(seeds.u), run.g.at[0].set(seeds.g), run.scale, 0.0, run.n_nan
        _, u, g, scale, accepted, n_nan = lax.fori_loop(1, length, move, start)
        new = run._replace(u=u, g=g, n_nan=n_nan, scale=scale, genealogy=run.genealogy.descend(parent))
        return new, accepted / (length - 1)

    def close(run: Run, acceptance: Array) -> Run:
        """Choose the next threshold, and book the level."""
        threshold = _next_threshold(run.g.ravel(), chains)
        passed = run.g <= threshold
        counts = passed.sum(axis=0)
        fraction = counts.sum() / layout.size
        top = jnp.where(jnp.isfinite(run.g), run.g, threshold).max()
        grid = threshold + jnp.maximum(top - threshold, 0.0) * np.linspace(1, 0, _CURVE_POINTS + 1)[1:]
        curve = run.probability * jnp.sum(run.g.ravel() <= grid[:, None], axis=1) / layout.size
        row = History(threshold, fraction, acceptance, grid, curve)
        new = run._replace(
            probability=run.probability * fraction,
            threshold=threshold,
            passed=passed,
            levels=run.levels + 1,
            stuck=(fraction == 1) & (threshold > 0),
            genealogy=run.genealogy.record(counts),
            history=jax.tree.map(lambda rows, value: rows.at[run.levels].set(value), run.history, row),
        )
        return new if observe is None else new._replace(extra=observe(new, run.probability))

    def unfinished(run: Run) -> Array:
        return (run.threshold > 0) & (run.levels < max_levels) & (run.n_nan == 0) & ~run.stuck

    u = stream.fold(0).normals((dimension, layout.size))
    g = margins(u).reshape(length, chains)
    rows, curves = jnp.full(max_levels, jnp.nan), jnp.full((max_levels, _CURVE_POINTS), jnp.nan)
    first = Run(
        u=jnp.moveaxis(u.reshape(dimension, length, chains), 0, 1),
        g=jnp.where(jnp.isnan(g), jnp.inf, g),
        probability=jnp.float64(1),
        threshold=jnp.float64(jnp.inf),
        passed=jnp.ones((length, chains), bool),
        levels=jnp.int64(0),
        n_nan=jnp.isnan(g).sum(),
        stuck=jnp.array(False),
        scale=jnp.float64(0.8),
        genealogy=Genealogy.start(chains),
        history=History(rows, rows, rows, curves, curves),
        extra=extra,
    )

    def level(run: Run) -> Run:  # the first pass keeps the independent samples, so `close` is compiled once
        return close(*lax.cond(run.levels == 0, lambda run: (run, jnp.float64(1)), next_level, run))

    return lax.while_loop(lambda run: (run.levels == 0) | unfinished(run), level, first)
