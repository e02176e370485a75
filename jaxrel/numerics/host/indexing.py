"""JAX's indexing operations in NumPy. As in `rules`, every array has a last axis for the samples.

Each of them reads or writes windows of an array, which start at places that are known only at run time.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.lax import GatherScatterMode

Rule = Callable[..., Any]


class _Windows:
    """Where in the flattened array each element of the windows lies.

    Args:
        array: the shape of the array.
        windows: the shape of the windows together.
        own: for each of their axes that runs within a window, the axis of the array that it runs along.
        paired: the same for those axes that number the windows and also run along an axis of the array.
        started: the axes of the array for which a start is given.
    """

    def __init__(
        self,
        array: Sequence[int],
        windows: Sequence[int],
        own: dict[int, int],
        paired: dict[int, int],
        started: Sequence[int],
    ) -> None:
        self._strides = [math.prod(array[axis + 1 :]) for axis in range(len(array))]
        self._windows, self._along = windows, own | paired
        sizes = {axis: windows[i] for i, axis in own.items()}
        self._last_starts = np.array([array[axis] - sizes.get(axis, 1) for axis in started], int)[:, None]
        self._start_strides = np.array([self._strides[axis] for axis in started], int)[:, None]
        self._shape = (*(1 if i in own else size for i, size in enumerate(windows)), -1)

    @functools.cached_property
    def _offsets(self) -> np.ndarray:
        grid = np.indices((*self._windows, 1), sparse=True)
        return sum((grid[i] * self._strides[axis] for i, axis in self._along.items()), grid[-1])

    def places(self, starts: np.ndarray) -> np.ndarray:
        """A window that would stick out is moved inside. The starts of one window lie along the last axis but one."""
        inside = np.minimum(np.maximum(starts.astype(np.int64, copy=False), 0), self._last_starts)
        return (inside * self._start_strides).sum(axis=-2).reshape(self._shape) + self._offsets

    def fit(self, starts: np.ndarray) -> np.ndarray:
        return np.all((starts >= 0) & (starts <= self._last_starts), axis=-2).reshape(self._shape)


def _read(array: np.ndarray, places: np.ndarray) -> np.ndarray:
    flat = array.reshape(-1, array.shape[-1])
    return flat[places[..., 0]] if places.shape[-1] == 1 else flat[places, np.arange(flat.shape[1])]


def _write(array: np.ndarray, places: np.ndarray, values: np.ndarray, combine: np.ufunc | None) -> np.ndarray:
    """A copy with the values at their places. Those whose place is -1 are dropped."""
    count = max(array.shape[-1], places.shape[-1], values.shape[-1])
    flat = np.zeros((array[..., 0].size + 1, count), array.dtype)
    flat[:-1] = array.reshape(-1, array.shape[-1])
    if combine is None:
        flat[places, np.arange(count)] = values
    else:
        combine.at(flat, (places, np.arange(count)), values)
    return flat[:-1].reshape(*array.shape[:-1], count)


def _windows_of(array: Any, windows: Any, numbers: Any) -> _Windows:
    """From the dimension numbers of a gather or a scatter, whose fields correspond."""
    within, collapsed, started, batched, numbering_batched = numbers
    spanned = [axis for axis in range(array.ndim) if axis not in (*collapsed, *batched)]
    numbering = [i for i in range(windows.ndim) if i not in within]
    paired = {numbering[i]: axis for i, axis in zip(numbering_batched, batched, strict=True)}
    return _Windows(array.shape, windows.shape, dict(zip(within, spanned, strict=True)), paired, started)


def _gather(types: list[Any], *, dimension_numbers: Any, mode: Any, fill_value: Any, **_: Any) -> Rule:
    windows = _windows_of(types[0], types[-1], dimension_numbers)
    if mode != GatherScatterMode.FILL_OR_DROP:
        return lambda x, starts: _read(x, windows.places(starts))
    filler = np.asarray(fill_value).astype(types[0].dtype)
    return lambda x, starts: np.where(windows.fit(starts), _read(x, windows.places(starts)), filler)


def _scatter(
    combine: np.ufunc | None, types: list[Any], *, dimension_numbers: Any, mode: Any, **_: Any
) -> Rule:
    windows = _windows_of(types[0], types[2], dimension_numbers)

    def scatter(x: np.ndarray, starts: np.ndarray, values: np.ndarray) -> np.ndarray:
        places = windows.places(starts)
        if mode != GatherScatterMode.CLIP:
            places = np.where(windows.fit(starts), places, -1)
        return _write(x, np.broadcast_to(places, (*values.shape[:-1], places.shape[-1])), values, combine)

    return scatter


def _set(types: list[Any], *, update_jaxpr: Any, **settings: Any) -> Rule | None:
    """`x.at[i].apply(f)` is the same operation, with a function of its own."""
    return _scatter(None, types, **settings) if update_jaxpr is None or not update_jaxpr.eqns else None


def _one_window(array: Any, window: Any) -> Callable[..., np.ndarray]:
    axes = range(array.ndim)
    windows = _Windows(array.shape, window.shape, {axis: axis for axis in axes}, {}, axes)
    return lambda starts: windows.places(np.stack(np.broadcast_arrays(*starts)))


def _dynamic_slice(types: list[Any], **_: Any) -> Rule | None:
    places = _one_window(types[0], types[-1])
    return (lambda x, *starts: _read(x, places(starts))) if types[0].ndim else None


def _dynamic_update_slice(types: list[Any], **_: Any) -> Rule | None:
    places = _one_window(types[0], types[1])
    return (lambda x, values, *starts: _write(x, places(starts), values, None)) if types[0].ndim else None


INDEXING: dict[str, Callable[..., Rule | None]] = {
    "gather": _gather,
    "scatter": _set,
    "scatter-add": functools.partial(_scatter, np.add),
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
}
"""Each makes a rule from the types of all the operands and the result, and the equation's parameters."""
