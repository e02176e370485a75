"""Reading a labelled matrix, such as a pandas frame, by its labels and without importing pandas."""

import collections
from collections.abc import Collection
from typing import Any

import numpy as np


def _own_labels(axis: Any) -> list[Any] | None:
    """None for the numbers that an axis has by default."""
    labels = list(axis)
    return None if labels == list(range(len(labels))) else labels


def _axes(frame: Any) -> tuple[list[Any] | None, list[Any] | None]:
    """The labels of the rows and of the columns. An axis without labels has those of the other."""
    rows, columns = _own_labels(getattr(frame, "index", ())), _own_labels(frame.columns)
    return rows or columns, columns or rows


def frame_labels(value: Any, what: str) -> list[Any] | None:
    """The labels of a square frame. None if the value is no frame, or has no labels."""
    if not hasattr(value, "columns"):
        return None
    rows, columns = _axes(value)
    if rows is None or columns is None or value.shape[0] != value.shape[1]:
        return None
    if len(set(columns)) < len(columns):
        raise ValueError(f"{what} has the same label twice: {columns}.")
    if set(rows) != set(columns) and set(rows) & set(columns):
        raise ValueError(f"{what} must have the same labels on its rows, {rows}, and its columns, {columns}.")
    return columns


def in_order(frame: Any, labels: list[Any]) -> np.ndarray:
    """The values of a frame that has `frame_labels`, with its rows and columns in the order of `labels`."""
    rows, columns = (axis or [] for axis in _axes(frame))
    axes = rows if set(rows) == set(columns) else columns, columns
    places = [{label: place for place, label in enumerate(axis)} for axis in axes]
    values = np.asarray(frame)[np.ix_(*([place[label] for label in labels] for place in places))]
    return np.array(values.tolist())  # pandas's nullable numbers come as objects


def as_named(labels: list[Any], names: Collection[str]) -> list[Any]:
    """The names that the labels stand for, if all of them differ from the names in case or in spaces.

    If some labels are exact, the rest are left alone: q and Q may well be two loads.
    """

    def plain(label: Any) -> str:
        return "".join(str(label).split()).casefold()

    alike = collections.defaultdict(list)
    for name in names:
        alike[plain(name)].append(name)
    named = [alike[plain(label)][0] if len(alike[plain(label)]) == 1 else label for label in labels]
    return named if len(set(named)) == len(labels) and set(labels).isdisjoint(names) else labels


def aligned(matrix: Any, vector: Any, what: str, other: str) -> Any:
    """A matrix in the order of a vector, if both are labelled with the same names."""
    labels = frame_labels(matrix, what)
    if labels is None:
        return matrix
    wanted = _own_labels(vector.index) if hasattr(vector, "iloc") and vector.ndim == 1 else None
    if wanted is None or not set(wanted) & set(labels):
        return in_order(matrix, labels)
    if len(wanted) != len(labels) or set(wanted) != set(labels):
        raise ValueError(f"{what} is labelled {labels}, but {other} is labelled {wanted}.")
    return in_order(matrix, wanted)
