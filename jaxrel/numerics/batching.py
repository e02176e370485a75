"""Running a JAX function over many rows: compiled, in batches of one size so that it is compiled once; or lazily."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.numerics.chunks import sample_footprint
from jaxrel.numerics.devices import map_global
from jaxrel.numerics.host.lazy import USUAL_PATIENCE, Lazy, kind_of
from jaxrel.numerics.host.loops import allowance
from jaxrel.numerics.host.program import Listing
from jaxrel.numerics.host.steps import CACHED_ELEMENTS, with_batch_axis
from jaxrel.numerics.tracing import lean_jit

Spread = Callable[..., Iterable[Any]]
"""Maps a function over tasks, as `map_global` and `map_local` do."""

_FEWEST_ON_HOST = 32  # rows at once; NumPy's inner loops run over them


def map_batches(run: Callable[[Any, int], Any], rows: Any, size: int, spread: Spread = map_global) -> Any:
    """The results for all the rows, as NumPy arrays. The last batch is padded by repeating the last row.

    Args:
        run: takes a batch, and the count of its rows that are not padding. It returns a row of results for each.
        rows: a pytree of NumPy arrays of one length.
        spread: by default, the batches go to every core, device and process.
    """
    total = len(jax.tree.leaves(rows)[0])

    def work(start: int) -> Any:
        batch = jax.tree.map(lambda x: x.take(np.arange(start, start + size), axis=0, mode="clip"), rows)
        return run(batch, min(size, total - start))

    return _joined(spread(work, range(0, total, size)), total)


def _joined(parts: Iterable[Any], total: int) -> Any:
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[:total], *parts)


class RowKernel(NamedTuple):
    """A JAX function `function(fixed, row)`, and how to compile it. Equal kernels share their compiled code."""

    function: Callable[..., Any]
    jit: Callable[..., Any] = lean_jit
    in_turn: bool = False
    """Loop over a batch where otherwise it is vectorised, which suits a function with long loops."""
    finish: Callable[[Any], Any] = lambda results: results
    """Reduces the results of a batch, in NumPy."""
    patience: float = USUAL_PATIENCE
    """Raise it for a kernel that is not much quicker compiled, and lower it for one that is far quicker."""


class _Rows(Lazy):
    def __init__(self, kernel: RowKernel, structure: Any, kinds: tuple[Any, ...], n_fixed: int) -> None:
        super().__init__(kernel.jit, kernel.function, structure, kinds, patience=kernel.patience)
        self._kernel, self._n_fixed, self._compiled_sizes = kernel, n_fixed, set[int]()
        self._compiled = kernel.jit(self._batch)

    def _batch(self, fixed: list[Any], rows: list[Any], count: Any) -> list[Any]:
        one = functools.partial(self.evaluate, *fixed)
        if not self._kernel.in_turn:
            return jax.vmap(one)(*rows)

        def fill(i: Any, results: list[Any]) -> list[Any]:
            return [old.at[i].set(new) for old, new in zip(results, one(*(x[i] for x in rows)), strict=True)]

        empty = [jnp.zeros((len(rows[0]), *kind.shape), kind.dtype) for kind in self.closed.out_avals]
        return jax.lax.fori_loop(0, count, fill, empty)

    def _finish(self, results: Iterable[np.ndarray]) -> Any:
        return self._kernel.finish(jax.tree.unflatten(self.result_structure, results))

    @functools.cached_property
    def _listing(self) -> tuple[Listing, int]:
        """With the rows to take at once."""
        inputs = self.closed.jaxpr.invars
        width = sample_footprint(self.closed.jaxpr, inputs[self._n_fixed :]).width
        varying = [i >= self._n_fixed for i in range(len(inputs))]
        return Listing(self.closed, self._n_fixed, varying, width), max(
            4 * CACHED_ELEMENTS // width, _FEWEST_ON_HOST
        )

    def on_host(self, fixed: list[Any], rows: list[np.ndarray]) -> Any:
        (listing, size), total, parts = self._listing, len(rows[0]), []
        call = listing.given(list(map(with_batch_axis, fixed)))
        for start in range(0, total, size):
            count, before = min(size, total - start), allowance().left
            results = call([np.ascontiguousarray(np.moveaxis(x[start : start + size], 0, -1)) for x in rows])
            rows_first = (np.moveaxis(np.broadcast_to(x, (*x.shape[:-1], count)), -1, 0) for x in results)
            parts.append(self._finish(rows_first))
            allowance().require((before - allowance().left) * (total - start - count) / size)
        return _joined(parts, total)

    def compiled(self, fixed: list[Any], rows: list[np.ndarray], size: int, spread: Spread) -> Any:
        fixed = jax.device_get(fixed)  # free to go to any device

        def run(batch: list[np.ndarray], count: int) -> Any:
            return self._finish(np.asarray(x)[:count] for x in self._compiled(fixed, batch, np.int64(count)))

        def spread_the_rest(work: Callable[[int], Any], starts: range) -> list[Any]:
            """The first batch runs alone if it is the only one, or if two threads would both compile."""
            alone = int(len(starts) == 1 or size not in self._compiled_sizes)
            first = list(map(work, starts[:alone]))
            self._compiled_sizes.add(size)
            return [*first, *spread(work, starts[alone:])] if starts[alone:] else first

        return map_batches(run, rows, size, spread_the_rest)


_rows = functools.lru_cache(maxsize=256)(_Rows)


def map_rows(
    kernel: RowKernel,
    fixed: Any,
    rows: Any,
    size: int,
    spread: Spread = map_global,
    *,
    host_seconds: float = 0.0,
) -> Any:
    """The kernel at each row of a pytree of NumPy arrays: on the host, or once that is worth while by `map_batches`.

    `host_seconds` is the least time that the host would need. A job that is known to be too long is not begun there.
    """
    leaves, structure = jax.tree.flatten((fixed, rows))
    n_fixed = len(jax.tree.leaves(fixed))
    constants, columns = leaves[:n_fixed], leaves[n_fixed:]
    kinds = (*map(kind_of, constants), *((x.shape[1:], x.dtype, False) for x in columns))
    found = _rows(kernel, structure, kinds, n_fixed)
    results = found.try_host(lambda: found.on_host(constants, columns), host_seconds)
    return found.compiled(constants, columns, size, spread) if results is None else results
