"""The inner loop of fuzzy reliability: what it returns, and how any crisp estimator serves as one."""

import abc
import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.fuzzy.variants import Kernel, Variants
from jaxrel.methods.registry import find_estimator
from jaxrel.model.problem import Problem
from jaxrel.model.result import Result
from jaxrel.model.status import Status

NOTHING = -1e6
"""The score of a variant in which nothing failed, below that of any probability."""
_UNREACHED = [status.code for status in (Status.NO_FAILURES, Status.LEVEL_LIMIT, Status.PLATEAU)]


class Scores(NamedTuple):
    """What the search sees of each variant."""

    value: np.ndarray
    """ln pf; about `NOTHING` if nothing failed, and NaN if it is unknown."""
    noise: np.ndarray
    """Its standard error."""
    doubt: np.ndarray
    """An upper bound whose logarithm is below this is in doubt, for the reason `code`. Else -inf."""
    code: np.ndarray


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
    def settle(self, case: np.ndarray, point: np.ndarray, outermost: np.ndarray) -> Estimates:
        """For the answer. `outermost` marks the variants that end a case's range, to be checked harder."""


def is_unreached(code: np.ndarray) -> np.ndarray:
    return np.isin(code, _UNREACHED)


def as_row(result: Any) -> tuple[Any, ...]:
    """The fields of `Estimates` from one crisp result, and then its calls."""
    if not isinstance(result, Result) or np.ndim(result.pf):
        raise ValueError(f"estimator must return one jaxrel result, not {type(result).__name__}.")
    interval = getattr(result, "interval", (result.pf, result.pf))
    return result.pf, getattr(result, "cov", 0.0), *interval, result.status.code, result.n_evals


@dataclasses.dataclass(frozen=True)
class _Call:
    """An estimator with its settings. Equal ones share their compiled code."""

    estimator: Callable[..., Any]
    settings: tuple[tuple[str, Any], ...]
    sampled: bool

    def __call__(self, problem: Problem, key: Array, label: Array) -> tuple[Array, ...]:
        folded = jax.random.key_data(jax.random.fold_in(key, label))
        data = jnp.where(label == 0, jax.random.key_data(key), folded)
        keys = {"key": jax.random.wrap_key_data(data, impl=jax.random.key_impl(key))} if self.sampled else {}
        return tuple(map(jnp.asarray, as_row(self.estimator(problem, **keys, **dict(self.settings)))))

    def __hash__(self) -> int:
        return hash((id(self.estimator), tuple(name for name, _ in self.settings)))

    def __eq__(self, other: object) -> bool:
        plain = lambda x: repr(x) if isinstance(x, int | float | str | None) else id(x)
        mark = lambda call: (id(call.estimator), [(name, plain(x)) for name, x in call.settings])
        return isinstance(other, _Call) and mark(self) == mark(other)


class Given(Inner):
    """A crisp estimator. The answer uses the caller's own key, as a crisp call would."""

    def __init__(self, variants: Variants, key: Array, estimator: Any, settings: Mapping[str, Any]) -> None:
        name, estimator = find_estimator(estimator, "estimator")
        signature = inspect.signature(estimator)
        self._sampled = "key" in signature.parameters
        try:
            signature.bind(None, **settings, **({"key": key} if self._sampled else {}))
        except TypeError as error:
            raise ValueError(f"{name} does not suit these settings: {error}.") from None
        self._variants = variants
        self._key = key if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) else jax.random.wrap_key_data(key)
        self._kernel = Kernel(_Call(estimator, tuple(sorted(settings.items())), self._sampled), in_turn=True)

    def _run(self, case: np.ndarray, point: np.ndarray, label: int) -> Estimates:
        *fields, calls = self._variants.run(
            self._kernel, 16, case, point, shared=(self._key, np.uint32(label))
        )
        self._variants.spend(case, calls)
        return Estimates(*fields)

    def score(self, case: np.ndarray, point: np.ndarray) -> Scores:
        found = self._run(case, point, 1)
        value = _value(found)
        noise = np.where(np.isfinite(found.cov), found.cov, 0.0)
        return Scores(value, noise, np.where(np.isnan(value), np.inf, -np.inf), found.code)

    def compare(self, case: np.ndarray, point: np.ndarray) -> np.ndarray:
        runs = [_value(self._run(case, point, label)) for label in range(2, 10 if self._sampled else 3)]
        with np.errstate(invalid="ignore"):
            return np.logaddexp.reduce(runs, axis=0)

    def settle(self, case: np.ndarray, point: np.ndarray, outermost: np.ndarray) -> Estimates:
        found = self._run(case, point, 0)
        underflow = (found.pf == 0) & (found.code == Status.OK.code)
        return found._replace(pf=np.where(underflow, np.finfo(float).tiny, found.pf))


def _value(found: Estimates) -> np.ndarray:
    nothing = (found.pf == 0) | (np.isnan(found.pf) & is_unreached(found.code))
    return np.where(nothing, NOTHING, np.log(np.where(nothing, 1.0, found.pf)))
