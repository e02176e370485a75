"""What an inner loop tells the outer search."""

import abc
from collections.abc import Iterable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxrel.model.result import Result
from jaxrel.model.status import Status

NO_FAILURE_SCORE = -1e6
"""The score of a variant in which nothing failed, below that of any probability."""
_UNREACHED = [status.code for status in (Status.NO_FAILURES, Status.LEVEL_LIMIT, Status.PLATEAU)]

Rows = TypeVar("Rows", bound=Any)


class Scores(NamedTuple):
    """What the search sees of each variant."""

    value: np.ndarray
    """ln pf; about `NO_FAILURE_SCORE` if nothing failed, and NaN if it is unknown."""
    noise: np.ndarray
    """Its standard error."""
    doubt: np.ndarray
    """The logarithm of a probability that this score could not account for; -inf if there is none."""
    code: np.ndarray
    """The status code that says why: NaN in g, or poor weights."""


class Estimates(NamedTuple):
    """The final word on each variant. `low` and `high` are its 95 % interval."""

    pf: np.ndarray
    cov: np.ndarray
    low: np.ndarray
    high: np.ndarray
    code: np.ndarray


class Inner(abc.ABC):
    """Within one method every variant gets the same random numbers. The three methods share none."""

    @abc.abstractmethod
    def score(self, case: np.ndarray, point: np.ndarray) -> Scores:
        """Cheaply, for the search."""

    @abc.abstractmethod
    def compare(self, case: np.ndarray, point: np.ndarray) -> np.ndarray:
        """The value of `score` again, more precisely, to decide between close rivals."""

    @abc.abstractmethod
    def estimate(self, case: np.ndarray, point: np.ndarray, outermost: np.ndarray) -> Estimates:
        """For the answer. `outermost` marks the variants that end a case's range, to be checked harder."""


def joined(parts: Iterable[Rows]) -> Rows:
    """The rows of several named tuples of arrays, as one."""
    first, *others = parts
    return first._make(map(np.concatenate, zip(first, *others, strict=True)))


def saw_failures(score: np.ndarray) -> np.ndarray:
    """Whether a score is the logarithm of a probability. Those about `NO_FAILURE_SCORE` are far below any."""
    return score > NO_FAILURE_SCORE / 2


def is_unreached(code: np.ndarray) -> np.ndarray:
    return np.isin(code, _UNREACHED)


def as_row(result: Any) -> tuple[Any, ...]:
    """The fields of `Estimates` from one crisp result, and then its calls."""
    if not isinstance(result, Result) or np.ndim(result.pf):
        raise ValueError(f"estimator must return one jaxrel result, not {type(result).__name__}.")
    interval = getattr(result, "interval", (result.pf, result.pf))
    return result.pf, getattr(result, "cov", 0.0), *interval, result.status.code, result.n_evals
