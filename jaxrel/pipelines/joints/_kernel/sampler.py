"""The running estimates of the strata of a batch: taking more samples, and adapting the proposals to them."""

import threading
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxrel.pipelines.joints._kernel.batch import TINY, Batch, padded_size
from jaxrel.pipelines.joints._kernel.block import AXES, Task, dimensions, proposal_columns
from jaxrel.pipelines.joints._kernel.estimators import Sums, sum_widths
from jaxrel.pipelines.joints._kernel.launch import run_tasks
from jaxrel.pipelines.joints._kernel.margins import LimitStates
from jaxrel.pipelines.joints._kernel.normals import SINGLE
from jaxrel.pipelines.joints._kernel.proposal import MixtureProposal
from jaxrel.pipelines.joints._kernel.sobol import (
    BLOCKS_PER_SCRAMBLING,
    POINTS_PER_REPLICATE,
    REPLICATES,
    sobol_tables,
)
from jaxrel.pipelines.joints._kernel.strata import stratify

_LISTED_TASKS = 2**15  # at a time, which bounds the memory of the list
_FIRST = threading.Lock()  # taken for good by the first sampler of a process
# The Sobol tables have room for at least this many features, so that one compiled shape serves nearly every joint.
LEAST_FEATURES = 256

# Effective numbers of failures: before a stratum may be adapted, and before one of its design points may move.
_FAILURES_TO_ADAPT, _FAILURES_TO_MOVE = 12, 4
# A move whose square is below so many times its sampling variance is dropped, and others are shrunk.
_NOISE = 3


class StratumSampler:
    """Importance sampling of every stratum of a batch. Its public arrays are by joint and stratum.

    If `conditional`, a shared model error and the depth error of a leak are integrated exactly, and not sampled.
    """

    def __init__(
        self, limit_states: LimitStates, batch: Batch, *, years: int, seed: int, conditional: bool
    ) -> None:
        arrays = limit_states.arrays._replace(exact_error=limit_states.arrays.exact_error * conditional)
        limit_states = limit_states._replace(arrays=arrays).astype(SINGLE)
        self.strata = stratify(limit_states.arrays, batch, years, force_leaks=conditional)
        self.arrays = jax.device_put(limit_states.arrays)
        size = dimensions(arrays, padded_size(batch.counts.max(), LEAST_FEATURES))
        self.tables = jax.device_put(sobol_tables(size, seed))
        with ThreadPoolExecutor(1) as pool:
            if _FIRST.acquire(blocking=False):  # the sampling kernel compiles while the search's does
                pool.submit(self._compile, jax.config.jax_default_device)  # type: ignore[attr-defined]
            self.proposal = MixtureProposal(limit_states, self.strata)
        self.rough_pf = self.proposal.rough_pf.reshape(len(batch.counts), -1)
        self.blocks = np.zeros(self.rough_pf.shape, int)
        """The blocks of samples in each estimate."""
        self.blocks_spent = np.zeros_like(self.blocks)
        """The same, with those that were discarded after an adaptation."""
        self._first_block = np.zeros_like(self.blocks)
        self._sums = np.zeros((*self.blocks.shape, REPLICATES))
        self._moments = np.zeros((2, *self.blocks.shape))

    def _compile(self, device: Any) -> None:
        task = Task(*np.zeros((len(Task._fields), 1), int))._replace(
            size=np.ones(1, int), forced=np.zeros(1, bool)
        )
        axes = np.zeros((1, AXES, self.arrays.structure.coordinates), SINGLE)
        table = np.zeros((1, proposal_columns(self.arrays)), SINGLE)
        with jax.default_device(device), jax.enable_x64(True):  # as in the worker, or it would compile again
            next(run_tasks(self.arrays, self.tables, task, axes, table))

    def _run(self, numbers: np.ndarray, first_block: np.ndarray, blocks: np.ndarray, adapting: bool) -> Sums:
        """The sums over so many blocks of each of the strata with these numbers, a row for each."""
        strata, ends = self.strata, np.cumsum(blocks)
        widths = sum_widths(self.arrays)
        columns = np.arange(sum(widths) if adapting else REPLICATES)
        totals = np.zeros((len(blocks), len(columns)))
        for first in range(0, blocks.sum(), _LISTED_TASKS):
            number = np.arange(first, min(first + _LISTED_TASKS, ends[-1]))
            owner = np.searchsorted(ends, number, side="right")
            stratum = numbers[owner]
            task = Task(
                row=strata.row[stratum],
                size=strata.size[stratum],
                rival=strata.rival[stratum],
                mode=strata.mode[stratum],
                year=strata.year[stratum],
                forced=strata.forced[stratum],
                adapting=np.full(len(number), adapting),
                block=number + (first_block + blocks - ends)[owner],
            )
            calls = run_tasks(
                self.arrays, self.tables, task, self.proposal.axes[stratum], self.proposal.table
            )
            for places, sums in calls:
                # One at a time, so that the rounding does not depend on where the calls are cut.
                cells = len(columns) * owner[places, None] + columns
                np.add.at(totals.ravel(), cells.ravel(), sums[:, : len(columns)].astype(float).ravel())
        return Sums(*np.split(totals, np.cumsum(widths)[:-1], axis=1))

    def sample(self, blocks: np.ndarray) -> None:
        """Bring each stratum up to this many blocks of samples."""
        short = blocks > self.blocks
        more, start = (blocks - self.blocks)[short], (self._first_block + self.blocks)[short]
        self._sums[short] += self._run(np.flatnonzero(short), start, more, adapting=False).replicates
        self.blocks[short] += more
        self.blocks_spent[short] += more
        means = self._sums[short] / (POINTS_PER_REPLICATE * self.blocks[short, None])
        self._moments[:, short] = means.mean(axis=1), means.var(axis=1, ddof=1) / REPLICATES

    def adapt(self, chosen: np.ndarray) -> np.ndarray:
        """Take one cross-entropy step in the chosen strata, if they have failures enough. Returns which had.

        A design point knows of two features at most. This step finds what the rest of the joint adds: with many
        features, a first failure needs less of what they share. The samples that it used are discarded, since an
        estimate from a proposal that they chose would be biased.
        """
        sums = self._run(
            np.flatnonzero(chosen), self._first_block[chosen], self.blocks[chosen], adapting=True
        )
        weight, squared = sums.point_weight[..., None], sums.point_weight_squared[..., None]
        # Kish's effective number, for each design point.
        failures = weight**2 / (squared + TINY) * (squared > 0)
        enough, adapted = failures.max(axis=(1, 2)) >= _FAILURES_TO_ADAPT, chosen.copy()
        adapted[chosen] = enough
        if adapted.any():
            moves = sums.normals.reshape(len(enough), 2, -1) / (weight + TINY)
            moves *= np.maximum(1 - _NOISE / (failures * moves**2 + TINY), 0) * (
                failures >= _FAILURES_TO_MOVE
            )
            shares = np.maximum(-np.diff(sums.reached, axis=1, append=0), 0) + TINY
            shares /= shares.sum(axis=1, keepdims=True)
            self.proposal.adapt(np.flatnonzero(adapted), moves[enough], shares[enough])
            # The new samples start a new scrambling, which makes them independent of the old.
            scramblings = -(-self.blocks[adapted] // BLOCKS_PER_SCRAMBLING)
            self._first_block[adapted] += scramblings * BLOCKS_PER_SCRAMBLING
            self._sums[adapted] = self.blocks[adapted] = self._moments[:, adapted] = 0
        return adapted

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Each stratum's probability, and the variance of that estimate from the scatter of its replicates."""
        return self._moments[0].copy(), self._moments[1].copy()
