"""The compiled kernels that run many tasks, and the cutting of a list of tasks into their calls.

A CPU takes one task at a time, which stays in its cache. A GPU takes a call's tasks and their features side by side.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.numerics.saved_programs import saved_jit
from jaxrel.pipelines.burst import Values
from jaxrel.pipelines.joints._kernel.batch import on_accelerator, overlapped, padded_size, runs_within
from jaxrel.pipelines.joints._kernel.block import CHOICE, CONFINED, Block, Task, dimensions
from jaxrel.pipelines.joints._kernel.estimators import block_sums, sum_widths
from jaxrel.pipelines.joints._kernel.model_arrays import ModelArrays
from jaxrel.pipelines.joints._kernel.normals import SINGLE
from jaxrel.pipelines.joints._kernel.rows import rows_from
from jaxrel.pipelines.joints._kernel.sobol import BLOCK_SIZE, SobolBlock, SobolTables, StoredBlock


class Room(NamedTuple):
    """What one call can hold."""

    tasks: int
    pairs: int  # of a task and one of its features

    def for_joints_of(self, features: int) -> "Room":
        """A joint that is too large gets more pairs. Fewer tasks then make up for their memory."""
        pairs = padded_size(features, self.pairs)
        return Room(self.tasks * self.pairs // pairs, pairs)


# On a GPU the tasks alone have more samples than an A100 has threads.
CPU_ROOM, GPU_ROOM = Room(tasks=1024, pairs=8192), Room(tasks=512, pairs=2048)


class Call(NamedTuple):
    """The tasks for one call of a kernel, padded. The device holds no more of a batch than this."""

    tasks: Values  # [task, field]; their rows are those of `proposal`
    axes: Values  # [task, axis, coordinate]
    proposal: Values  # [pair, column]
    count: Values  # of the tasks before the padding


@saved_jit
def run_in_turn(arrays: ModelArrays, tables: SobolTables, call: Call) -> Array:
    """The `block_sums` of each task. Neighbours with the same points share them, and come largest first."""
    tasks, axes, proposal, n = call
    every = Task(*tasks.T)
    number = jnp.arange(len(tasks), dtype=jnp.int32)
    changes = (jnp.diff(every.label, prepend=-1) != 0) | (jnp.diff(every.block, prepend=-1) != 0)

    def row(table: Array, t: Array) -> Array:
        return arrays.materialise(rows_from(table, t, 1)[0])

    def run_sharers(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        start, room, sums = state
        stop = jnp.min(jnp.where(changes & (number > start), number, n))
        largest = Task(*row(tasks, start))
        made = SobolBlock(tables, largest.block, largest.label, arrays.materialise)
        points = StoredBlock(made, room, dimensions(arrays, largest.size), uniforms=(CHOICE, CONFINED))

        def run(t: Array, sums: Array) -> Array:
            block = Block(arrays, points, proposal, Task(*row(tasks, t)), row(axes, t), pairs=None)
            return lax.dynamic_update_index_in_dim(
                sums, block_sums(block), t, 0, allow_negative_indices=False
            )

        return stop, points.stored, lax.fori_loop(start, stop, run, sums)

    room = lax.empty((len(tables.dimensions), BLOCK_SIZE), SINGLE)
    sums = jnp.zeros((len(tasks), sum(sum_widths(arrays))), SINGLE)
    return lax.while_loop(lambda state: state[0] < n, run_sharers, (jnp.int32(0), room, sums))[2]


@jax.jit
def run_side_by_side(arrays: ModelArrays, tables: SobolTables, call: Call) -> Array:
    """The `block_sums` of each task. They must agree in `forced` and `adapting`."""
    first = Task(*call.tasks[0])

    def run(fields: Array, axes: Array) -> Array:
        # A choice that differed between tasks would run both branches, each with its own copy of the tables.
        task = Task(*fields)._replace(forced=first.forced, adapting=first.adapting)
        points = SobolBlock(tables, task.block, task.label, arrays.materialise)
        return block_sums(Block(arrays, points, call.proposal, task, axes, pairs=len(call.proposal)))

    return jax.vmap(run)(call.tasks, call.axes)


def run_tasks(
    arrays: ModelArrays, tables: SobolTables, tasks: Task, axes: np.ndarray, proposal: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each call, the places of its tasks in the list and their `block_sums`. A stratum's blocks keep their order.

    `axes` has a row for each task.
    """
    kernel: Callable[..., Array]
    if on_accelerator():
        kernel, room = run_side_by_side, GPU_ROOM
        queues = [np.flatnonzero(tasks.forced), np.flatnonzero(~tasks.forced)]
    else:
        kernel, room = run_in_turn, CPU_ROOM
        queues = [np.lexsort((-tasks.size, tasks.block, tasks.label))]
    most, pairs = room.for_joints_of(tasks.size.max())
    fields = np.stack(tasks, axis=1, dtype=np.int32)

    def start(places: np.ndarray) -> Array:
        some, sizes = _with_zeros(fields[places], most), tasks.size[places]
        first_pair = np.cumsum(sizes) - sizes
        rows = np.repeat(tasks.row[places] - first_pair, sizes) + np.arange(sizes.sum())
        Task(*some.T).row[: len(places)] = first_pair
        call = Call(
            some,
            _with_zeros(axes[places], most),
            proposal.take(_with_zeros(rows, pairs), axis=0),
            np.int32(len(places)),
        )
        return kernel(arrays, tables, call)

    calls = [part for queue in queues for part in runs_within(queue, tasks.size[queue], pairs, most)]
    for places, sums in zip(calls, overlapped(map(start, calls)), strict=True):
        yield places, sums[: len(places)]


def _with_zeros(rows: np.ndarray, length: int) -> np.ndarray:
    """The rows, padded to a length. A task of zeros has no features."""
    return np.concatenate([rows, np.zeros((length - len(rows), *rows.shape[1:]), rows.dtype)])
