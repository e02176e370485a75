"""Reading a `correlation` argument into pairs of elements and their values."""

import math
import textwrap
from collections.abc import Iterable, Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.model.frames import as_named, frame_labels, in_order
from jaxrel.model.status import warn
from jaxrel.model.values import as_numbers, holds_imprecise
from jaxrel.numerics.tracing import has_tracers

Shapes = Mapping[str, tuple[int, ...]]


class Correlation(eqx.Module):
    """Correlations among the elements of the inputs `names`, laid end to end in the problem's order."""

    values: tuple[Any, ...]
    """One for each entry of `places`; or, if that is None, the whole matrix."""
    places: tuple[tuple[tuple[int, ...], tuple[int, ...]], ...] | None = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    in_normal_space: bool = eqx.field(static=True)

    @property
    def labels(self) -> list[str]:
        return list(_labels(dict(zip(self.names, self.shapes, strict=True))))

    def matrix(self) -> Array:
        """The matrix as it was given, in physical or in normal space."""
        if self.places is None:
            return 0.5 * (jnp.asarray(self.values[0]) + jnp.asarray(self.values[0]).T)
        size = sum(math.prod(shape) for shape in self.shapes)
        rows, columns = (np.concatenate([place[side] for place in self.places]) for side in (0, 1))
        values = [
            jnp.broadcast_to(jnp.ravel(value), len(place[0]))
            for value, place in zip(self.values, self.places, strict=True)
        ]
        source = np.ones((size, size), np.int32) - np.eye(size, dtype=np.int32)  # 0 picks a one, 1 a zero
        source[rows, columns] = source[columns, rows] = 2 + np.arange(rows.size)
        return jnp.concatenate([jnp.array([1.0, 0.0]), *values])[source]


def _labels(shapes: Shapes) -> dict[str, Any]:
    """The label of each element, such as "R" or "x[2]", with the key that names it in a dict of pairs."""
    return {
        f"{name}[{', '.join(map(str, index))}]" if shape else name: (name, *index) if shape else name
        for name, shape in shapes.items()
        for index in np.ndindex(shape)
    }


def read_correlation(given: Any, shapes: Shapes, *, in_normal_space: bool) -> Correlation | None:
    """`given` is a dict, a labelled frame or a bare matrix; `shapes` are those of the random inputs, in order."""
    what = "normal_correlation" if in_normal_space else "correlation"
    if isinstance(given, Correlation):
        if tuple(shapes.get(name) for name in given.names) != given.shapes:
            raise ValueError(
                f"The inputs {', '.join(given.names)} are correlated: keep them random, and their shapes."
            )
        return given
    if (labels := frame_labels(given, what)) is not None:
        given = _read_frame(given, labels, shapes, what)
    if not isinstance(given, Mapping):
        matrix = _read_matrix(given, sum(math.prod(shape) for shape in shapes.values()), what)
        return Correlation((matrix,), None, tuple(shapes), tuple(shapes.values()), in_normal_space)
    if not given:
        return None
    named = {name for pair in given for name in _names(pair, shapes, what)}
    names = tuple(name for name in shapes if name in named)
    elements, start = {}, 0
    for name in names:
        elements[name] = start + np.arange(math.prod(shapes[name])).reshape(shapes[name])
        start += elements[name].size
    values, places = [], []
    seen: set[frozenset[int]] = set()
    for pair, value in given.items():
        read = _read_group if _is_group(pair, value, elements, what) else _read_pair
        rows, columns, value = read(pair, value, elements, f"{what} of {pair}")
        cells = {frozenset(cell) for cell in zip(rows, columns, strict=True)}
        if cells & seen:
            raise ValueError(f"{what} of {pair} is given twice.")
        seen |= cells
        values.append(value)
        places.append((rows, columns))
    return Correlation(tuple(values), tuple(places), names, tuple(shapes[n] for n in names), in_normal_space)


def _read_frame(frame: Any, labels: list[Any], shapes: Shapes, what: str) -> Any:
    """A frame as a matrix in the problem's order if it covers every element, and else as a dict."""
    known = _labels(shapes)
    names = as_named(labels, known)
    unknown = [name for name in names if name not in known]
    if len(unknown) == len(labels) == len(known):
        warn(
            f"None of the labels of {what}, such as {labels[0]!r}, is the name of an input, so its rows are taken "
            f"in the order {_listed(known)}. Label it with those names."
        )
        return in_order(frame, labels)
    if unknown:
        raise ValueError(
            f"{what} is labelled {unknown[0]!r}, which is not among the random inputs: {_listed(known)}."
        )
    if len(labels) == len(known):
        label_of = dict(zip(names, labels, strict=True))
        return in_order(frame, [label_of[name] for name in known])
    return {tuple(known[name] for name in names): in_order(frame, labels)} if len(labels) > 1 else {}


def _listed(names: Iterable[str]) -> str:
    return textwrap.shorten(", ".join(names), 200, placeholder=" ...")


def warn_if_reordered(given: Any, correlation: Correlation, inputs: Mapping[str, Any]) -> None:
    """Warn if a bare matrix follows an order of the inputs that JAX may have changed.

    jit, vmap and grad sort the keys of a dict. Traced inputs in alphabetical order are the only sign of that.
    """
    if correlation.places is not None or given is correlation or frame_labels(given, "correlation"):
        return
    names = list(correlation.names)
    traced = [name for name in names if has_tracers(inputs[name])]
    if not (len(traced) > 1 and traced == sorted(traced)) and not (
        names == sorted(names) and has_tracers(inputs)
    ):
        return
    matrix = correlation.values[0]
    entries = matrix[np.triu_indices(len(matrix), 1)]
    if len(names) > 1 and entries.size > 1 and (has_tracers(entries) or np.ptp(entries) > 0):
        warn(
            f"The correlation matrix is read in the order {_listed(names)}, which may not be the order that you "
            "wrote: jit, vmap, grad and sweep sort the keys of a dict. Name its rows, as in "
            'correlation={("R", "G", "Q"): matrix}.'
        )


def _names(pair: Any, shapes: Shapes, what: str) -> list[str]:
    if not isinstance(pair, tuple) or len(pair) < 2:
        raise ValueError(
            f'{what} is keyed by pairs of inputs, such as ("R", "S"), or by the names of the rows of a matrix, '
            f"not by {pair!r}."
        )
    names = [side[0] if isinstance(side, tuple) and side else side for side in pair]
    for name in names:
        if name not in shapes:
            raise ValueError(
                f"{what} names {name!r}, which is not among the random inputs: {', '.join(shapes)}."
            )
    return names


def _places(key: tuple[Any, ...], elements: Mapping[str, np.ndarray], what: str) -> list[np.ndarray]:
    """Where the elements of each side of a key lie."""
    try:
        return [elements[side[0]][side[1:]] if isinstance(side, tuple) else elements[side] for side in key]
    except IndexError as error:
        raise ValueError(f"{what}: {error}.") from None


def _is_group(key: tuple[Any, ...], value: Any, elements: Mapping[str, np.ndarray], what: str) -> bool:
    """Whether a key names the rows of a matrix, and not a pair."""
    if len(key) > 2:
        return True
    first, second = _places(key, elements, f"{what} of {key}")
    shape = np.shape(_in_range(value, f"{what} of {key}"))
    return not np.array_equal(first, second) and shape == (first.size + second.size,) * 2


def _read_group(
    key: tuple[Any, ...], value: Any, elements: Mapping[str, np.ndarray], what: str
) -> tuple[tuple[int, ...], tuple[int, ...], Any]:
    """A matrix over the named inputs, or one value for all their pairs."""
    places = np.concatenate([np.ravel(side) for side in _places(key, elements, what)])
    if np.unique(places).size < places.size:
        raise ValueError(f"{what} names an input twice.")
    upper = np.triu_indices(places.size, 1)
    value = _in_range(_by_labels(value, places, elements, what), what)
    if np.ndim(value):
        value = _read_matrix(value, places.size, what)[upper]
    return tuple(places[upper[0]].tolist()), tuple(places[upper[1]].tolist()), value


def _by_labels(value: Any, places: np.ndarray, elements: Mapping[str, np.ndarray], what: str) -> Any:
    """A frame that is labelled with the elements at `places`, in their order. Other values stay as they are."""
    labels = frame_labels(value, what)
    if labels is None:
        return value
    known = list(_labels({name: own.shape for name, own in elements.items()}))
    wanted = [known[place] for place in places.ravel()]
    label_of = dict(zip(as_named(labels, wanted), labels, strict=True))
    if set(label_of) & set(wanted) and set(label_of) != set(wanted):
        raise ValueError(f"{what} is labelled {_listed(map(str, labels))}, and not {_listed(wanted)}.")
    return in_order(value, [label_of[name] for name in wanted] if set(label_of) == set(wanted) else labels)


def _read_pair(
    pair: tuple[Any, Any], value: Any, elements: Mapping[str, np.ndarray], what: str
) -> tuple[tuple[int, ...], tuple[int, ...], Any]:
    first, second = _places(pair, elements, what)
    if np.array_equal(first, second):
        value = _by_labels(value, first, elements, what)
    value = _in_range(value, what)
    if np.array_equal(first, second):  # within one array: one value for all pairs, or their matrix
        if np.size(first) < 2:
            raise ValueError(f"{what} pairs an input with itself.")
        upper = np.triu_indices(first.size, 1)
        if np.ndim(value):
            value = _read_matrix(value, first.size, what)[upper]
        first, second = first.ravel()[upper[0]], first.ravel()[upper[1]]
    try:
        first, second = np.broadcast_arrays(first, second)
        if np.ndim(value) and value.shape != first.shape:
            raise ValueError
    except ValueError:
        raise ValueError(f"{what}: the shapes of the two inputs and of the value do not match.") from None
    if np.any(first == second):
        raise ValueError(f"{what} pairs an element with itself.")
    return tuple(first.ravel().tolist()), tuple(second.ravel().tolist()), value


def _in_range(value: Any, what: str) -> Any:
    if holds_imprecise(value):
        raise ValueError(f"{what} must be crisp, not fuzzy.")
    value = as_numbers(value, what)
    if not has_tracers(value) and np.any(np.abs(value) > 1 + 1e-12):
        raise ValueError(f"{what} must lie from -1 to 1, not at {value.flat[np.argmax(np.abs(value))]:g}.")
    return value


def _read_matrix(value: Any, size: int, what: str) -> Any:
    matrix = _in_range(value, what)
    if matrix.shape != (size, size):
        raise ValueError(
            f"{what} must be a dict of pairs or a {size} by {size} matrix, one row for each random element "
            f"in order, not of shape {matrix.shape}."
        )
    if not has_tracers(matrix):
        if np.abs(matrix - matrix.T).max() > 1e-9:
            raise ValueError(f"{what} must be a symmetric matrix.")
        if np.abs(np.diag(matrix) - 1).max() > 1e-9:
            raise ValueError(f"{what} must have ones on its diagonal.")
    return matrix
