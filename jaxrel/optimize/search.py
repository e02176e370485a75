"""What the searches share: the box of designs, the ranking of points, and the result."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.model.compiled import Compiled
from jaxrel.model.result import ByName, Outcome, show, summary
from jaxrel.model.status import Status, select_status
from jaxrel.model.values import as_numbers
from jaxrel.numerics.precision import require_x64
from jaxrel.numerics.tracing import has_tracers


class Box(eqx.Module):
    """The designs between two bounds, as the unit cube. A design has the form of the bounds."""

    lower: Any
    upper: Any
    integer: Any
    names: tuple[str, ...] | None = eqx.field(static=True)
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    @classmethod
    def of(cls, lower: Any, upper: Any, integer: Any = False) -> "Box":
        require_x64()
        names = tuple(lower) if isinstance(lower, Mapping) else None
        if isinstance(upper, Mapping) != (names is not None) or (names and set(names) != set(upper)):
            raise ValueError("lower and upper must both be numbers or arrays, or dicts with the same names.")
        if isinstance(integer, Mapping) and not integer.keys() <= set(names or ()):
            raise ValueError(f"integer names {', '.join(integer)}, which the bounds must all name too.")
        rows, shapes = [], []
        for name in (None,) if names is None else names:
            flags = integer.get(name, False) if isinstance(integer, Mapping) else integer
            if np.asarray(flags).dtype != bool:
                raise ValueError(
                    f"integer must be True or False, for all variables or for each; got {flags!r}."
                )
            low, high = (as_numbers(x if name is None else x[name], "A bound") for x in (lower, upper))
            try:
                shapes.append(np.broadcast_shapes(low.shape, high.shape, np.shape(flags)))
            except ValueError:
                raise ValueError(
                    f"The bounds have the shapes {low.shape} and {high.shape}, and integer {np.shape(flags)}."
                ) from None
            rows.append((low, high, flags))
        if not sum(map(math.prod, shapes)):
            raise ValueError("The bounds are empty: there is nothing to choose.")
        xp: Any = jnp if has_tracers(rows) else np
        low, high, whole = (
            xp.concatenate(
                [xp.broadcast_to(x, shape).ravel() for x, shape in zip(column, shapes, strict=True)]
            )
            for column in zip(*rows, strict=True)
        )
        box = cls(
            xp.where(whole, xp.ceil(low), low),
            xp.where(whole, xp.floor(high), high),
            whole,
            names,
            tuple(shapes),
        )
        if xp is np and not (
            np.isfinite(low).all() and np.isfinite(high).all() and np.all(box.lower <= box.upper)
        ):
            between = ", with a whole number between those of an integer" if whole.any() else ""
            raise ValueError(
                f"lower and upper must be finite and in order{between}; got {show(low)} and {show(high)}."
            )
        return box

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def valid(self) -> Array:
        return jnp.all((self.lower <= self.upper) & jnp.isfinite(self.upper - self.lower))

    def flat(self, unit: Any) -> Any:
        """The values at points of the unit cube, the last axis. Each whole number gets an equal stretch."""
        xp: Any = jnp if has_tracers((self, unit)) else np
        x = self.lower + unit * (self.upper - self.lower + self.integer)
        x = xp.where(self.integer, xp.floor(x), x)
        return xp.where(x > self.upper, self.upper, x)  # not `minimum`, which halves the slope at the bound

    def design(self, unit: Any) -> Any:
        """`flat` in the form of the bounds."""
        x, ends = self.flat(unit), np.cumsum([0, *map(math.prod, self.shapes)])
        parts = [x[..., ends[i] : ends[i + 1]].reshape(x.shape[:-1] + s) for i, s in enumerate(self.shapes)]
        return parts[0] if self.names is None else ByName(zip(self.names, parts, strict=True))


class Goal(eqx.Module):
    """An objective with its constraints."""

    objective: Compiled
    constraints: Compiled | None

    @classmethod
    def of(cls, f: Callable[[Any], Any], constraints: Callable[[Any], Any] | None) -> "Goal":
        if not callable(f) or not (constraints is None or callable(constraints)):
            raise ValueError(
                "The objective, and constraints if given, must each be one function of a design."
            )
        return cls(Compiled(f), None if constraints is None else Compiled(constraints))

    def score(self, x: Any) -> tuple[Array, Array]:
        """The violation and the value of one design, by which it is ranked. NaN ranks last."""
        value = jnp.asarray(self.objective(x), jnp.float64)
        if value.size != 1:
            raise ValueError(f"The objective must return one number, not an array of shape {value.shape}.")
        violation = jnp.float64(0)
        if self.constraints is not None:
            limits = self.constraints(x)
            parts = [jnp.ravel(c) for c in (limits if isinstance(limits, list | tuple) else [limits])]
            if any(part.dtype == bool for part in parts):
                raise ValueError(
                    "constraints must return numbers that are at most 0 where met, not truth values."
                )
            violation = jnp.concatenate([violation[None], *parts]).max()
        unknown = jnp.isnan(violation) | jnp.isnan(value.reshape(()))
        return jnp.where(unknown, jnp.inf, violation), jnp.where(unknown, jnp.inf, value.reshape(()))


class Optimum(eqx.Module, Outcome):
    """The best design found. `ok` says that the search settled on a feasible one, not that none is better."""

    x: Any
    value: Array
    violation: Array
    """By how much the worst constraint is missed; 0 if all are met."""
    n_evals: Array
    n_steps: Array
    status: Status

    _title: ClassVar[str] = "Optimum"

    def _lines(self) -> Iterator[tuple[str, str]]:
        named = self.x if isinstance(self.x, Mapping) else {"x": self.x}
        yield from ((name, show(x, ".6g")) for name, x in named.items())
        yield "value", show(self.value, ".6g")
        if np.any(self.violation):
            yield "violation", show(self.violation)

    def __repr__(self) -> str:
        if has_tracers(self) or not eqx.is_array(self.value):
            return f"{type(self).__name__}(traced)"
        rows = [*self._lines(), ("calls", show(self.n_evals, ",")), ("status", str(self.status))]
        return summary(self._title, rows)


def verdict(valid: Any, violation: Any, value: Any, settled: Any) -> Status:
    """The status of a search from its best point."""
    return select_status(
        (jnp.logical_not(valid), Status.INVALID_INPUT),
        (~(jnp.isfinite(value) & jnp.isfinite(violation)), Status.NO_VALUE),
        (violation > 0, Status.NOT_FEASIBLE),
        (jnp.logical_not(settled), Status.SEARCH_LIMIT),
    )
