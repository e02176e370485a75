"""Running a compiled function over many rows, in batches of one size so that it is compiled once."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from jaxrel.numerics.devices import map_global


def padded_batch(rows: Any, start: int, size: int) -> Any:
    """So many rows of each array of a pytree. Past the end, the last row is repeated."""
    return jax.tree.map(lambda column: column.take(np.arange(start, start + size), axis=0, mode="clip"), rows)


def map_batches(
    run: Callable[[Any, int], Any], rows: Any, size: int, spread: Callable[..., Iterable[Any]] = map_global
) -> Any:
    """The results for all the rows, as NumPy arrays.

    Args:
        run: takes a batch, and the count of its rows that are not padding. It returns a row of results for each.
        rows: a pytree of NumPy arrays of one length.
        spread: maps a function over the batches' starts; by default on every core, device and process.
    """
    total = len(jax.tree.leaves(rows)[0])
    parts = spread(
        lambda start: run(padded_batch(rows, start, size), min(size, total - start)), range(0, total, size)
    )
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[:total], *parts)
