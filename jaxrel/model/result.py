"""What estimators return."""

from collections.abc import Iterable, Iterator
from typing import Any, ClassVar, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.model.status import Status, warn
from jaxrel.numerics.tracing import has_tracers, is_traced


@jax.tree_util.register_pytree_with_keys_class
class ByName(dict[str, Any]):
    """A dict that keeps the order of the inputs through jit. `np.asarray` gives its values end to end."""

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], tuple[str, ...]]:
        return [(jax.tree_util.DictKey(name), value) for name, value in self.items()], tuple(self)

    def tree_flatten(self) -> tuple[Any, tuple[str, ...]]:
        return self.values(), tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], values: Any) -> "ByName":
        return cls(zip(names, values, strict=True))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.concatenate([np.ravel(value) for value in self.values()], dtype=dtype)

    def __jax_array__(self) -> Array:
        return jnp.concatenate([jnp.ravel(value) for value in self.values()])


def show(value: Any, form: str = ".4g") -> str:
    """A number or a shortened array, on one line."""
    text = np.array2string(
        np.asarray(value),
        threshold=6,
        edgeitems=2,
        formatter={"all": lambda x: format(x, form)},
        separator=", ",
    )
    return " ".join(text.split())


class Outcome:
    """The base of every result that has a `status`: of estimators, searches, fuzzy analyses and assessments."""

    _title: ClassVar[str] = "Result"

    @property
    def ok(self) -> Any:
        """Whether the result can be trusted; an array for a batch."""
        return self.status == Status.OK  # type: ignore[attr-defined]


def summary(title: str, rows: Iterable[tuple[str, str]]) -> str:
    """A printed result: its title, and its labelled rows in two columns."""
    rows = list(rows)
    width = max(len(label) for label, _ in rows)
    return "\n".join([title, *(f"  {label:<{width}}  {text}" for label, text in rows)])


class Result(eqx.Module, Outcome):
    """A failure probability, its reliability index, the calls of g it took, and whether to trust it."""

    pf: Array
    beta: Array
    n_evals: Array
    status: Status

    def _lines(self) -> Iterator[tuple[str, str]]:
        """The rows of the printed summary. A subclass adds its own."""
        yield "pf", show(self.pf)
        yield "beta", show(self.beta, ".4f")

    def __repr__(self) -> str:
        if has_tracers(self) or not eqx.is_array(self.pf):
            return f"{type(self).__name__}(traced)"
        rows = [*self._lines(), ("calls of g", show(self.n_evals, ",")), ("status", str(self.status))]
        return summary(self._title, rows)


class SamplingResult(Result):
    """A result with the COV of its estimate and a 95 % `interval`, (low, high)."""

    cov: Array
    interval: tuple[Array, Array]

    def _lines(self) -> Iterator[tuple[str, str]]:
        yield from super()._lines()
        yield "cov", show(self.cov, ".3g")
        yield "95 % interval", f"{show(self.interval[0])} to {show(self.interval[1])}"


AnyResult = TypeVar("AnyResult", bound=Outcome)


def warn_unless_ok(result: AnyResult) -> AnyResult:
    """The last step of a public estimator: an untraced call warns, at the caller's line."""
    status: Status = result.status  # type: ignore[attr-defined]
    if not is_traced() and np.any(np.asarray(status.code)):
        warn(f"{result._title} is not ok: {status}.")
    return result
