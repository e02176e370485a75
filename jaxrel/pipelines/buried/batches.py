"""Small compiled kernels over many rows, where compiling would take far longer than running."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxrel.numerics.batching import map_batches, padded_batch
from jaxrel.numerics.tracing import quick_jit

_BATCH = 32


@functools.partial(quick_jit, static_argnums=0)
def _mapped(function: Callable[..., Any], fixed: Any, rows: list[Any]) -> Any:
    return jax.vmap(functools.partial(function, fixed))(*rows)


def run_batch(function: Callable[..., Any], fixed: Any, columns: Sequence[np.ndarray]) -> Any:
    """The first batch alone, which compiles what `in_batches` will use."""
    return _mapped(function, fixed, padded_batch(list(columns), 0, _BATCH))


def in_batches(function: Callable[..., Any], fixed: Any, *columns: np.ndarray) -> Any:
    """`function(fixed, *row)` for each row, on every core, device and process."""
    fixed = jax.device_get(fixed)
    return map_batches(lambda rows, _: _mapped(function, fixed, rows), list(columns), _BATCH)
