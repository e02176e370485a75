"""The exponential distribution, and the extreme-value families, which are monotone functions of it."""

import abc
from types import SimpleNamespace
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from jax.typing import ArrayLike

from jaxrel.model.distributions.family import Family, Rules
from jaxrel.model.distributions.normal import mean_above_loc
from jaxrel.numerics import powers, special

_GUMBEL_STD = np.pi / np.sqrt(6.0)


class _FromExponential(Family):
    """x as a function of log E, with E a unit exponential. Both tails then keep their accuracy."""

    _rising: ClassVar[bool]  # whether x rises with E, which is then -log(sf); otherwise E is -log(cdf)

    @abc.abstractmethod
    def _value(self, log_e: Array) -> Array: ...

    @abc.abstractmethod
    def _log_e(self, x: Array) -> Array: ...

    def _from_tail(self, probability: ArrayLike, *, direct: bool) -> Array:
        probability = special.as_float(probability)
        return self._value(
            special.log(-(special.log(probability) if direct else special.log1p(-probability)))
        )

    def quantile(self, p: ArrayLike) -> Array:
        return self._from_tail(p, direct=not self._rising)

    def isf(self, q: ArrayLike) -> Array:
        return self._from_tail(q, direct=self._rising)

    def _from_uniform(self, p: Array) -> Array:
        return self._value(special.log_positive(-special.log_positive(1.0 - p if self._rising else p)))

    def _exponential(self, below: Array, above: Array) -> Array:
        """E, from the probabilities on the two sides of x."""
        return -(special.log_share(above, below) if self._rising else special.log_share(below, above))

    def _from_tails(self, below: Array, above: Array) -> Array:
        return self._value(special.log_positive(self._exponential(below, above)))

    def from_normal(self, u: ArrayLike) -> Array:
        u = special.as_float(u)
        return self._value(special.log(-special.log_ndtr(-u if self._rising else u)))

    def to_normal(self, x: ArrayLike) -> Array:
        e = jnp.exp(self._log_e(special.as_float(x)))
        u = jnp.where(e < 0.7, 1.0, -1.0) * special.ndtri(jnp.where(e < 0.7, -jnp.expm1(-e), jnp.exp(-e)))
        return u if self._rising else -u


class Gumbel(_FromExponential):
    """The Gumbel distribution of maxima: `mean` with `std` or `cov`, or `loc` and `scale`."""

    _natives = ("loc", "scale")
    _positive = ("scale",)
    _may_be_constant = True
    _rising = False

    @property
    def _sign(self) -> float:
        return 1.0 if self._rising else -1.0

    def _from_moments(self, given: SimpleNamespace) -> tuple[Any, ...]:
        scale = given.std / _GUMBEL_STD
        return given.mean + self._sign * np.euler_gamma * scale, scale

    def _moments(self) -> tuple[Array, Array]:
        p = self._p
        return p.loc - self._sign * np.euler_gamma * p.scale, _GUMBEL_STD * p.scale

    def _value(self, log_e: Array) -> Array:
        p = self._p
        return p.loc + self._sign * p.scale * log_e

    def _log_e(self, x: Array) -> Array:
        p = self._p
        return self._sign * (x - p.loc) / p.scale


class GumbelMin(Gumbel):
    """The Gumbel distribution of minima: `mean` with `std` or `cov`, or `loc` and `scale`."""

    _rising = True


class Exponential(_FromExponential):
    """`Exponential(mean=)` or `Exponential(rate=)`; above `loc`, which is 0 unless given.

    `mean` with `std` or `cov` sets `loc` too.
    """

    _natives = ("rate",)
    _defaults: ClassVar = {"loc": 0.0}
    _positive = ("rate",)
    _moment_forms = (("mean",), ("mean", "std"), ("mean", "cov"))
    _rising = True

    @property
    def _given(self) -> SimpleNamespace:
        given = super()._given
        if hasattr(given, "std"):
            if "loc" in self.parameters:
                raise ValueError("Exponential: mean and std already fix loc.")
            given.loc = given.mean - given.std
        return given

    @classmethod
    def _rules(cls, given: SimpleNamespace) -> Rules:
        yield from mean_above_loc(given)

    def _from_moments(self, given: SimpleNamespace) -> tuple[Any, ...]:
        return (1.0 / (given.mean - given.loc),)

    def _moments(self) -> tuple[Array, Array]:
        p = self._p
        return p.loc + 1 / p.rate, 1 / p.rate

    def _value(self, log_e: Array) -> Array:
        p = self._p
        return p.loc + jnp.exp(log_e) / p.rate

    def _from_uniform(self, p: Array) -> Array:
        native = self._p
        return native.loc - special.log_positive(1.0 - p) / native.rate

    def _from_tails(self, below: Array, above: Array) -> Array:
        p = self._p
        return p.loc + self._exponential(below, above) / p.rate

    def _log_e(self, x: Array) -> Array:
        p = self._p
        return special.log(jnp.maximum(x - p.loc, 0.0) * p.rate)


class _Power(_FromExponential):
    """x = loc + scale E^a, with a = 1 / shape if x rises with E and -1 / shape if it falls."""

    _natives = ("shape", "scale")
    _defaults: ClassVar = {"loc": 0.0}
    _positive = ("shape", "scale")

    def _exponent(self, shape: Array) -> Array:
        return (1.0 if self._rising else -1.0) / shape

    @classmethod
    def _rules(cls, given: SimpleNamespace) -> Rules:
        yield from mean_above_loc(given)
        if hasattr(given, "mean"):
            yield given.std <= powers.LARGEST_COV * (given.mean - given.loc), "the COV must be at most 10,000"

    def _from_moments(self, given: SimpleNamespace) -> tuple[Any, ...]:
        mean = given.mean - given.loc
        shape, unit_mean = (powers.weibull_shape if self._rising else powers.frechet_shape)(given.std / mean)
        return shape, mean / unit_mean

    def _moments(self) -> tuple[Array, Array]:
        p = self._p
        a = self._exponent(p.shape)
        log_mean, spread = _log_moments(a)
        mean = jnp.where(a > -1, p.scale * jnp.exp(log_mean), jnp.inf)
        return p.loc + mean, jnp.where(a > -0.5, mean * jnp.sqrt(jnp.expm1(spread)), jnp.inf)

    def _value(self, log_e: Array) -> Array:
        p = self._p
        return p.loc + p.scale * jnp.exp(self._exponent(p.shape) * log_e)

    def _log_e(self, x: Array) -> Array:
        p = self._p
        return special.log(jnp.maximum(x - p.loc, 0.0) / p.scale) / self._exponent(p.shape)


class Weibull(_Power):
    """`mean` with `std` or `cov`, or `shape` and `scale`; above `loc`, which is 0 unless given."""

    _rising = True


class Frechet(_Power):
    """The Fréchet distribution of maxima. It takes the keywords of `Weibull`."""

    _rising = False

    def _has_variance(self) -> bool:
        return bool(np.all(self.parameters.get("shape", np.inf) > 2))


# log(1 + cov^2) of E^a is the sum of (-1)^k zeta(k) (2^k - 2) a^k / k from k = 2.
_ZETA = (np.pi**2 / 6, 1.2020569031595942, np.pi**4 / 90, 1.03692775514337, np.pi**6 / 945, 1.008349277381923)
_SERIES = tuple((-1) ** k * zeta * (2**k - 2) / k for k, zeta in enumerate(_ZETA, start=2))


def _log_moments(a: Array) -> tuple[Array, Array]:
    """log(mean) and log(1 + cov^2) of E^a."""
    first, second = gammaln(1 + jnp.stack([a, 2 * a]))
    return first, jnp.where(jnp.abs(a) < 0.01, a * a * special.polynomial(_SERIES, a), second - 2 * first)
