"""Running sums for the strata of a batch: taking more samples, and learning from those taken."""

import threading

import jax
import numpy as np

from jaxrel.pipelines.joints._kernel.batch import Batch, Job, padded, tier
from jaxrel.pipelines.joints._kernel.block import Task, dimensions
from jaxrel.pipelines.joints._kernel.estimators import Sums, run_tasks, sums_sizes
from jaxrel.pipelines.joints._kernel.normals import SINGLE
from jaxrel.pipelines.joints._kernel.proposal import Proposal, blank_table, stratify
from jaxrel.pipelines.joints._kernel.sobol import (
    POINTS,
    REPLICATES,
    SCRAMBLING,
    blank_points,
    scrambled_points,
)

TASKS = 2048  # in one call of the kernel
_FIRST = threading.Lock()  # taken for good by the first sampler of a process
_LEAST_HITS = 12  # effective samples, before they may move a proposal


class Sampler:
    """Importance sampling of each stratum. If `conditional`, whatever can be is integrated exactly."""

    def __init__(self, job: Job, batch: Batch, conditional: bool) -> None:
        law = job.surface.law._replace(exact_error=job.surface.law.exact_error * conditional)
        surface = job.surface._replace(law=law).astype(SINGLE)
        self.strata = stratify(surface.law, batch, job.years, force_leaks=conditional)
        self.law = jax.device_put(surface.law)
        self.wide = self.law.common.device.platform != "cpu"
        size = dimensions(law, tier(batch.counts.max(), 256))
        if _FIRST.acquire(blocking=False):  # one worker compiles while the others find their design points
            self._compile(size)
        self.proposal = Proposal(surface, self.strata)
        self.tables = jax.device_put(scrambled_points(size, job.seed))
        count = len(self.strata.joint)
        self._sums = np.zeros((count, REPLICATES))
        self.blocks = np.zeros(count, int)  # in the sums
        self.spent = np.zeros(count, int)  # including those that went into adapting
        self._first_block = np.zeros(count, int)

    def _compile(self, size: int) -> None:
        tables, table = jax.device_put((blank_points(size), blank_table(self.law, len(self.strata.of_row))))
        run_tasks(
            self.law,
            tables,
            table,
            np.zeros((TASKS, len(Task._fields)), np.int32),
            np.int32(0),
            wide=self.wide,
        )

    def _run(self, first_block: np.ndarray, blocks: np.ndarray, learn: bool) -> Sums:
        """The sums over so many blocks of each stratum."""
        strata, sizes, ends = self.strata, sums_sizes(self.law), np.cumsum(blocks)
        task = Task(
            strata.row,
            strata.size,
            strata.rival,
            strata.mode,
            strata.year,
            strata.forced,
            learn,
            first_block + blocks - ends,
        )
        tasks = np.stack(np.broadcast_arrays(*task), axis=1)
        table = jax.device_put(self.proposal.table)
        totals = np.zeros((len(blocks), sum(sizes)))
        used = slice(None if learn else REPLICATES)
        for first in range(0, ends[-1], TASKS):
            number = np.arange(first, min(first + TASKS, ends[-1]))
            stratum = np.searchsorted(ends, number, side="right")
            part = tasks[stratum]
            part[:, -1] += number
            sums = run_tasks(
                self.law,
                self.tables,
                table,
                padded(part.astype(np.int32), TASKS),
                np.int32(len(part)),
                wide=self.wide,
            )
            # One at a time, so that the rounding does not depend on where the calls are cut.
            np.add.at(totals[:, used], stratum, np.asarray(sums)[: len(part), used].astype(float))
        return Sums(*np.split(totals, np.cumsum(sizes)[:-1], axis=1))

    def sample(self, blocks: np.ndarray) -> None:
        """Bring each stratum up to this many blocks of samples."""
        more = np.maximum(blocks - self.blocks, 0)
        self._sums += self._run(self._first_block + self.blocks, more, learn=False).replicates
        self.blocks += more
        self.spent += more

    def adapt(self, chosen: np.ndarray) -> np.ndarray:
        """One cross-entropy step for those chosen strata that have hits enough. Returns which they were.

        Design points know of two features at most. This step finds what the rest of the joint adds: with many
        features, a first failure needs less of what they share. The samples used are then dropped.
        """
        sums = self._run(self._first_block, self.blocks * chosen, learn=True)
        hits = sums.pull**2 / (sums.pull_squared + 1e-300) * (sums.pull_squared > 0)
        chosen = chosen & (hits.max(axis=1) >= _LEAST_HITS)
        if chosen.any():
            moves = sums.normals.reshape(len(chosen), 2, -1) / (sums.pull[..., None] + 1e-300)
            # Keep only what stands out of the noise of the mean.
            moves *= np.maximum(1 - 3 / (hits[..., None] * moves**2 + 1e-12), 0) * (hits[..., None] >= 4)
            shares = np.maximum(-np.diff(sums.reached, axis=1, append=0), 0) + 1e-300
            self.proposal.adapt(chosen, moves, shares / shares.sum(axis=1, keepdims=True))
            self._first_block[chosen] += -(-self.blocks[chosen] // SCRAMBLING) * SCRAMBLING
            self._sums[chosen] = self.blocks[chosen] = 0
        return chosen

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Each stratum's probability and the variance of that estimate, [joint, stratum of the joint]."""
        means = self._sums / (POINTS * np.maximum(self.blocks, 1))[:, None]
        shape = (self.strata.joint[-1] + 1, -1)
        return means.mean(axis=1).reshape(shape), (means.var(axis=1, ddof=1) / REPLICATES).reshape(shape)
