"""The inner loop that runs a crisp estimator of the user's choice."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.fuzzy._inner.interface import NO_FAILURE_SCORE, Estimates, Inner, Scores, as_row, is_unreached
from jaxrel.fuzzy._inner.variants import Variants
from jaxrel.methods.registry import find_estimator
from jaxrel.model.problem import Problem
from jaxrel.model.status import Status
from jaxrel.numerics.batching import RowKernel
from jaxrel.numerics.tracing import tuned_jit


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


class EstimatorInner(Inner):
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
        self._kernel = RowKernel(
            _Call(estimator, tuple(sorted(settings.items())), self._sampled), tuned_jit, in_turn=True
        )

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

    def estimate(self, case: np.ndarray, point: np.ndarray, outermost: np.ndarray) -> Estimates:
        found = self._run(case, point, 0)
        underflow = (found.pf == 0) & (found.code == Status.OK.code)
        return found._replace(pf=np.where(underflow, np.finfo(float).tiny, found.pf))


def _value(found: Estimates) -> np.ndarray:
    nothing = (found.pf == 0) | (np.isnan(found.pf) & is_unreached(found.code))
    return np.where(nothing, NO_FAILURE_SCORE, np.log(np.where(nothing, 1.0, found.pf)))
