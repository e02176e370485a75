"""The gamma and beta distributions, whose quantiles need a root finder."""

import abc
import math
from types import SimpleNamespace
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel.model.distributions.base import Distribution
from jaxrel.model.distributions.family import Family, Rules
from jaxrel.model.distributions.normal import mean_above_loc, mean_within_bounds
from jaxrel.numerics import incomplete, special

_TABLE_STEP = 1 / 32
_TABLE_REACH = 21.0
_LARGEST_TABLED = 64  # elements of an array-valued input; each costs 1,345 roots


class _Implicit(Family):
    """x as a function of t = log x or logit x, which `numerics.incomplete` maps to a normal."""

    _law: ClassVar[incomplete.Law]

    @abc.abstractmethod
    def _shapes(self) -> tuple[Array, ...]: ...

    @abc.abstractmethod
    def _value(self, t: Array) -> Array: ...

    @abc.abstractmethod
    def _t(self, x: Array) -> Array: ...

    def from_normal(self, u: ArrayLike) -> Array:
        return self._value(incomplete.from_normal(self._law, special.as_float(u), *self._shapes()))

    def to_normal(self, x: ArrayLike) -> Array:
        return incomplete.to_normal(self._law, self._t(special.as_float(x)), *self._shapes())

    def _for_sampling(self) -> Distribution:
        return self if math.prod(self._table_shape) > _LARGEST_TABLED else self._tabled()

    def _for_single(self) -> Distribution:
        return self._tabled()

    @property
    def _table_shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*(np.shape(s) for s in self._shapes()))

    def _tabled(self) -> Distribution:
        shape = self._table_shape
        u = np.arange(-_TABLE_REACH, _TABLE_REACH + _TABLE_STEP, _TABLE_STEP).reshape(-1, *[1] * len(shape))
        t, slope = jax.jvp(
            lambda u: incomplete.from_normal(self._law, u, *self._shapes()),
            (u,),
            (np.full_like(u, _TABLE_STEP),),
        )
        return _Tabled(self, jnp.moveaxis(t, 0, -1).ravel(), jnp.moveaxis(slope, 0, -1).ravel(), shape)


class _Tabled(Distribution):
    """t by cubic interpolation, which is a hundred times as quick as a root and moves u by under 1e-7."""

    exact: _Implicit
    values: Array
    slopes: Array
    table_shape: tuple[int, ...] = eqx.field(static=True)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.exact.batch_shape

    def from_normal(self, u: ArrayLike) -> Array:
        tables = math.prod(self.table_shape)
        length = self.values.size // tables
        position = (special.as_float(u) + _TABLE_REACH) / _TABLE_STEP
        cell = jnp.clip(jnp.floor(position), 0, length - 2)
        i = cell.astype(jnp.int32) + length * np.arange(tables, dtype=np.int32).reshape(self.table_shape)
        t0, t1, d0, d1 = (jnp.take(a, i + k, mode="clip") for a in (self.values, self.slopes) for k in (0, 1))
        s = position - cell
        cubic = t0 + s * (d0 + s * (3 * (t1 - t0) - 2 * d0 - d1 + s * (2 * (t0 - t1) + d0 + d1)))
        return self.exact._value(jnp.where(s < 0, t0 + s * d0, jnp.where(s > 1, t1 + (s - 1) * d1, cubic)))

    def to_normal(self, x: ArrayLike) -> Array:
        return self.exact.to_normal(x)


class Gamma(_Implicit):
    """`mean` with `std` or `cov`, or `shape` and `scale`; above `loc`, which is 0 unless given."""

    _natives = ("shape", "scale")
    _defaults: ClassVar = {"loc": 0.0}
    _positive = ("shape", "scale")
    _law = incomplete.GAMMA

    @classmethod
    def _rules(cls, given: SimpleNamespace) -> Rules:
        yield from mean_above_loc(given)

    def _from_moments(self, given: SimpleNamespace) -> tuple[Any, ...]:
        mean = given.mean - given.loc
        return (mean / given.std) ** 2, given.std**2 / mean

    def _moments(self) -> tuple[Array, Array]:
        p = self._p
        return p.loc + p.shape * p.scale, jnp.sqrt(p.shape) * p.scale

    def _shapes(self) -> tuple[Array, ...]:
        return (self._p.shape,)

    def _value(self, t: Array) -> Array:
        p = self._p
        return p.loc + p.scale * jnp.exp(t)

    def _t(self, x: Array) -> Array:
        p = self._p
        return special.log(jnp.maximum(x - p.loc, 0.0) / p.scale)


class Beta(_Implicit):
    """`mean` with `std` or `cov`, or the shapes `a` and `b`; on `low` to `high`, 0 to 1 unless given."""

    _natives = ("a", "b")
    _defaults: ClassVar = {"low": 0.0, "high": 1.0}
    _positive = ("a", "b")
    _law = incomplete.BETA

    @classmethod
    def _rules(cls, given: SimpleNamespace) -> Rules:
        yield from mean_within_bounds(given)
        if hasattr(given, "mean"):
            room = (given.mean - given.low) * (given.high - given.mean)
            yield given.std**2 < room, "the variance must be below (mean - low) (high - mean)"

    def _from_moments(self, given: SimpleNamespace) -> tuple[Any, ...]:
        left, right = given.mean - given.low, given.high - given.mean
        total = left * right / given.std**2 - 1
        return total * left / (left + right), total * right / (left + right)

    def _moments(self) -> tuple[Array, Array]:
        p = self._p
        width, total = p.high - p.low, p.a + p.b
        return p.low + width * p.a / total, width * jnp.sqrt(p.a * p.b / (total + 1)) / total

    def _shapes(self) -> tuple[Array, ...]:
        p = self._p
        return p.a, p.b

    def _value(self, t: Array) -> Array:
        p = self._p
        distance = (p.high - p.low) * jax.nn.sigmoid(jnp.where(t > 0, -t, t))
        return jnp.where(t > 0, p.high - distance, p.low + distance)

    def _t(self, x: Array) -> Array:
        p = self._p
        return special.log(jnp.maximum(x - p.low, 0.0)) - special.log(jnp.maximum(p.high - x, 0.0))
