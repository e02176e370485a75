"""Pareto dominance between rows of objectives, all of which are minimised."""

import numpy as np


def dominates(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Entry [i, j] tells whether `first[i]` is no worse than `second[j]` in any objective, and better in one."""
    no_worse = np.ones((len(first), len(second)), bool)
    better = np.zeros_like(no_worse)
    for own, other in zip(first.T, second.T, strict=True):
        no_worse &= own[:, None] <= other
        better |= own[:, None] < other
    return no_worse & better


def non_dominated(values: np.ndarray) -> np.ndarray:
    """For each row, whether no other row dominates it. Equal rows do not dominate each other."""
    return np.count_nonzero(dominates(values, values), axis=0) == 0
