"""What every distribution offers, derived from one function that a subclass supplies."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel.model.values import as_count
from jaxrel.numerics import special
from jaxrel.numerics.precision import require_x64
from jaxrel.numerics.programs import CONTINUOUS
from jaxrel.numerics.quadrature import NODES, WEIGHTS, adaptive_rule
from jaxrel.numerics.random import Stream, check_key
from jaxrel.numerics.roots import solve_increasing

_U_LIMIT = 37.5  # Phi(-37.5) is the last normal float64


class _Derived:
    """A read-only attribute that a subclass may redeclare as a field, which a property would forbid."""

    def __init__(self, compute: Callable[[Any], Array]) -> None:
        self.compute = compute

    def __get__(self, instance: Any, owner: type) -> Array:
        if instance is None:
            raise AttributeError
        return self.compute(instance)


class Distribution(eqx.Module):
    """A continuous distribution, or an array of independent ones if its parameters are arrays.

    To add one, declare the parameters as fields and define `quantile`. Define `isf` too if the upper
    tail matters beyond 1e-10; without it that tail ends at u = 8.2. Or define `from_normal` alone.

        class Pareto(Distribution):
            scale: float
            index: float

            def quantile(self, p):
                return self.isf(1 - p)

            def isf(self, q):
                return self.scale * q ** (-1 / self.index)

    The methods work elementwise. A field may also be a table, such as sorted observations: a sample has
    the shape of the quantile at one probability.
    """

    mean = _Derived(lambda self: self._moments()[0])
    std = _Derived(lambda self: self._moments()[1])
    cov = _Derived(lambda self: self.std / jnp.abs(self.mean))

    def __check_init__(self) -> None:
        if not (self._defines("quantile") or self._defines("from_normal")):
            raise ValueError(f"{type(self).__name__} must define quantile(p) or from_normal(u).")

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape of one sample."""
        leaves, structure = jax.tree.flatten(self)
        shapes = tuple(np.shape(leaf) for leaf in leaves)
        if self._is_built_in or not any(shapes):
            return np.broadcast_shapes(*shapes)
        try:
            return _sample_shape(structure, shapes, tuple(map(jnp.result_type, leaves)))
        except TypeError:  # a field or a method that JAX cannot trace, which serves outside an estimator
            return jnp.shape(self.from_normal(jnp.zeros(())))

    def quantile(self, p: ArrayLike) -> Array:
        """The value with probability p below it."""
        return self.from_normal(special.ndtri(p))

    def isf(self, q: ArrayLike) -> Array:
        """The value with probability q above it."""
        if self._defines("from_normal"):
            return self.from_normal(-special.ndtri(q))
        return self.quantile(1.0 - special.as_float(q))

    def from_normal(self, u: ArrayLike) -> Array:
        """The value whose probability is that of the standard normal u."""
        u = special.as_float(u)
        lower, upper = special.ndtr(jnp.where(u > 0, 0.0, u)), special.ndtr(jnp.where(u > 0, -u, 0.0))
        if not self._defines("isf"):
            upper = jnp.maximum(upper, 2.0**-53)
        return jnp.where(u > 0, self.isf(upper), self.quantile(lower))

    def to_normal(self, x: ArrayLike) -> Array:
        """The inverse of `from_normal`; infinite outside the support."""
        x = special.as_float(x)
        guess = jnp.zeros(np.broadcast_shapes(np.shape(x), self.batch_shape))
        u = solve_increasing(lambda u: self.from_normal(u) - x, guess, -_U_LIMIT, _U_LIMIT)
        return jnp.where(jnp.abs(u) > _U_LIMIT - 1e-6, u * jnp.inf, u)

    def cdf(self, x: ArrayLike) -> Array:
        return special.ndtr(self.to_normal(x))

    def sf(self, x: ArrayLike) -> Array:
        """1 - cdf, accurate in the upper tail."""
        return special.ndtr(-self.to_normal(x))

    def log_pdf(self, x: ArrayLike) -> Array:
        x = special.as_float(x)
        u, slope = jax.jvp(self.to_normal, (x,), (jnp.ones_like(x),))
        return jnp.where(jnp.isinf(u), -jnp.inf, special.normal_log_pdf(u) + jnp.log(slope))

    def pdf(self, x: ArrayLike) -> Array:
        return jnp.exp(self.log_pdf(x))

    def sample(self, key: Array, shape: int | tuple[int, ...] = ()) -> Array:
        """Random values, of shape `shape + batch_shape`."""
        require_x64()
        check_key(key)
        sizes: Any = (shape,) if np.ndim(shape) == 0 else shape
        shape = tuple(as_count(size, "shape", least=0) for size in sizes)
        return _sample(self, key, shape + self.batch_shape)

    # The engine's hooks. Built-in families override them.

    @property
    def _is_built_in(self) -> bool:
        """Whether the distribution is known to be continuous, with no field but elementwise parameters."""
        return type(self).__module__.startswith("jaxrel.")

    def _value_at(self, u: Array) -> Array:
        """`from_normal`, marked for `has_stairs` if it is known to be continuous."""
        with jax.named_scope(CONTINUOUS if self._is_built_in else "quantile"):
            return self.from_normal(u)

    @classmethod
    def _defines(cls, method: str) -> bool:
        return getattr(cls, method) is not getattr(Distribution, method)

    def _moments(self) -> tuple[Array, Array]:
        values = jax.vmap(self.from_normal)
        nodes, weights = (NODES, WEIGHTS) if self._is_built_in else adaptive_rule(values)
        x = values(nodes)
        mean = jnp.tensordot(weights, x, 1)
        return mean, jnp.sqrt(jnp.tensordot(weights, (x - mean) ** 2, 1))

    def _resolved(self) -> "Distribution":
        """The same distribution with whatever is costly in its parameters worked out."""
        return self

    def _for_sampling(self) -> "Distribution":
        """A resolved distribution in the form that is quickest over many samples."""
        return self

    def _valid(self) -> Array:
        """Whether the parameters make sense, for traced ones that the constructor could not check."""
        return jnp.all(self.from_normal(-1.0) <= self.from_normal(1.0))

    def _has_variance(self) -> bool:
        """Whether concrete parameters give a finite variance."""
        return True

    def _from_uniform(self, p: Array) -> Array:
        """`quantile` for p strictly between 0 and 1."""
        return self.quantile(p)

    def _from_tails(self, below: Array, above: Array) -> Array:
        """The value with these probabilities on its two sides, from the smaller. Neither is 0."""
        return jnp.where(below < above, self.quantile(below), self.isf(above))

    def _from_normal_for_single(self, u: Array) -> Array:
        """`from_normal`, by the formula that loses least when its arithmetic is rounded to float32."""
        return self.from_normal(u)

    def _for_single(self) -> "Distribution":
        """`_for_sampling` for float32, in which no root can be found to a tolerance."""
        return self._for_sampling()

    @property
    def _prefers_normal(self) -> bool:
        """Whether a normal is a cheaper source of samples than a uniform."""
        return not self._defines("quantile")


@functools.lru_cache(maxsize=256)
def _sample_shape(structure: Any, shapes: tuple[Any, ...], dtypes: tuple[Any, ...]) -> tuple[int, ...]:
    """The shape of a median. The shapes of the fields do not tell it, since some may be tables."""
    like = jax.tree.unflatten(structure, map(jax.ShapeDtypeStruct, shapes, dtypes))
    return jax.eval_shape(lambda distribution: distribution.from_normal(jnp.zeros(())), like).shape


@functools.partial(jax.jit, static_argnums=2)
def _sample(distribution: Distribution, key: Array, shape: tuple[int, ...]) -> Array:
    return distribution._resolved()._for_sampling()._from_uniform(Stream.from_key(key).uniforms(shape))
