"""The search for design points as a compiled kernel, which keeps it off the host and frees Python for other batches."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.numerics.saved_programs import saved_jit
from jaxrel.pipelines.joints._kernel.batch import on_accelerator, overlapped, padded_size
from jaxrel.pipelines.joints._kernel.design_points import (
    Iterate,
    SearchCases,
    SearchResult,
    advance,
    at_start,
)
from jaxrel.pipelines.joints._kernel.margins import LimitStates

# The search is short and coarse: a centre need only lie within a fraction of a standard deviation.
STEPS, _TOLERANCE = 12, 0.15
# The chunks in a call, and the cases in a chunk. On a CPU a chunk stays in the cache, and is no power of two, whose
# rows would compete for the same few lines of it.
CPU_CASES, GPU_CASES = (16, 528), (1, 2**16)
_LEAST_TABLE_ROWS = 32  # the table of a gamma process grows with the horizon, and is padded to compile seldom


@functools.partial(saved_jit, static_argnames="stop_early")
def search_chunks(
    limit_states: LimitStates, cases: SearchCases, start: Array, n: Array, *, stop_early: bool
) -> SearchResult:
    """The first n chunks of cases. The first axis of every array counts the chunks.

    `stop_early` saves steps and changes no result, but a GPU would wait for the host at each step.
    """

    def search_chunk(i: Array, found: SearchResult) -> SearchResult:
        chunk, point = jax.tree.map(lambda field: field[i], (cases, start))

        def step(carry: tuple[Array, Iterate, Array]) -> tuple[Array, Iterate, Array]:
            taken, state, done = carry
            return taken + 1, *advance(limit_states, chunk, state, _TOLERANCE, first=taken == 0, done=done)

        def going(carry: tuple[Array, Iterate, Array]) -> Array:
            return (carry[0] < STEPS) & ~carry[2].all() if stop_early else carry[0] < STEPS

        _, state, _ = lax.while_loop(
            going, step, (jnp.int32(0), at_start(point), jnp.zeros(point.shape[1], bool))
        )
        return jax.tree.map(lambda whole, part: whole.at[i].set(part), found, state.result)

    found = SearchResult(start, start[:, 0], start)
    return lax.fori_loop(0, n, search_chunk, found) if len(start) > 1 else search_chunk(jnp.int32(0), found)


def compiled_search(limit_states: LimitStates, cases: SearchCases, start: np.ndarray) -> SearchResult:
    """What `search` finds in `STEPS` steps. No case's answer depends on the other cases."""
    on_cpu, n = not on_accelerator(), start.shape[1]
    chunks, width = CPU_CASES if on_cpu else GPU_CASES
    limit_states = padded_table(limit_states)

    def search_from(first: int) -> SearchResult:
        count = min(chunks * width, n - first)

        def cut(field: np.ndarray) -> np.ndarray:
            """[chunk, ..., case], filled up with the first case."""
            whole = np.empty((*field.shape[:-1], chunks * width), field.dtype)
            whole[..., :count], whole[..., count:] = field[..., first : first + count], field[..., :1]
            return np.moveaxis(whole.reshape(*field.shape[:-1], chunks, width), -2, 0)

        filled = np.int32(-(-count // width))
        return search_chunks(limit_states, *jax.tree.map(cut, (cases, start)), filled, stop_early=on_cpu)

    def join(*parts: np.ndarray) -> np.ndarray:
        return np.concatenate([chunk for part in parts for chunk in part], axis=-1)[..., :n]

    return jax.tree.map(join, *overlapped(map(search_from, range(0, n, chunks * width))))


def padded_table(limit_states: LimitStates) -> LimitStates:
    """The same limit states, with a table of one of the few sizes that are compiled."""
    if not any(limit_states.arrays.structure.processes):
        return limit_states
    rows = len(limit_states.table)
    return limit_states._replace(
        table=np.pad(limit_states.table, [(0, padded_size(rows, _LEAST_TABLE_ROWS) - rows), (0, 0)])
    )
