"""A batched study on every core and device."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.model.compiled import Compiled
from jaxrel.model.result import Result, warn_unless_ok
from jaxrel.model.values import as_count
from jaxrel.numerics.batching import map_batches
from jaxrel.numerics.checkpoint import digest
from jaxrel.numerics.devices import gather, map_global, require_same_job, workers
from jaxrel.numerics.precision import require_x64
from jaxrel.numerics.progress import Progress, check_progress, reporter
from jaxrel.numerics.tracing import is_traced, tuned_jit

_LARGEST_BATCH = {"cpu": 1024}  # its arrays stay in cache, and one slow member holds up few others


def sweep(
    function: Callable[..., Any],
    *values: Any,
    batch_size: int | None = None,
    progress: bool | Progress = False,
) -> Any:
    """`jax.vmap(function)(*values)`, compiled, in batches spread over all cores, devices and processes.

    Memory follows `batch_size`, not the number of values. The answer is made of NumPy arrays. Define
    `function` once and reuse it, or it is compiled again.

    Args:
        values: arrays, keys or pytrees of them, each with the same length of first axis.
        batch_size: members computed at once by one worker.
        progress: True prints to standard error. A function is called with the members done and their total.
    """
    require_x64()
    values = tuple(
        np.asarray(v) if isinstance(v, list | range) and all(map(np.isscalar, v)) else v for v in values
    )
    lengths = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(values)}
    if len(lengths) != 1 or lengths & {(), (0,)}:
        raise ValueError(
            f"sweep needs values whose first axes have one length above 0, not {sorted(lengths)}."
        )
    (count,) = lengths.pop()
    size = None if batch_size is None else min(as_count(batch_size, "batch_size"), count)
    check_progress(progress)
    if is_traced():
        return jax.lax.map(lambda row: function(*row), values, batch_size=size or count)
    if size is None:
        hands = sum(gather(len(workers())))
        rounds = -(-count // (hands * _LARGEST_BATCH.get(workers()[0].platform, 2**16)))
        size = -(-count // (hands * rounds))
    leaves, structure = jax.tree.flatten(values)
    kinds = [jax.random.key_impl(leaf) if _is_key(leaf) else None for leaf in leaves]
    arrays = [np.asarray(jax.random.key_data(leaf) if _is_key(leaf) else leaf) for leaf in leaves]
    if jax.process_count() > 1:
        require_same_job(digest(arrays, size, getattr(function, "__qualname__", "")))
    compiled = jax.device_get(Compiled(function))
    with reporter(progress, "members") as report:

        def spread(work: Callable[[int], Any], starts: range) -> Iterator[Any]:
            for start, part in zip(starts, map_global(work, starts), strict=True):
                report(min(start + size, count), count)
                yield part

        result = map_batches(
            lambda rows, _: _batch(compiled, rows, structure, tuple(kinds)), arrays, size, spread
        )
    return warn_unless_ok(result) if isinstance(result, Result) else result


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _apply(compiled: Compiled, arrays: list[Any], structure: Any, kinds: tuple[Any, ...]) -> Any:
    pairs = zip(arrays, kinds, strict=True)
    leaves = [array if kind is None else jax.random.wrap_key_data(array, impl=kind) for array, kind in pairs]
    return jax.vmap(lambda *member: compiled(*member))(*jax.tree.unflatten(structure, leaves))


_batch = tuned_jit(_apply, static_argnums=(2, 3))
