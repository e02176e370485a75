"""The normal distribution, and those made from it."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrel.model.distributions.base import Distribution
from jaxrel.model.distributions.family import Family, Rules
from jaxrel.numerics import special


class Normal(Family):
    """`Normal(mean=, std=)` or `Normal(mean=, cov=)`. A std of 0 makes a constant."""

    _natives = ("mean", "std")
    _may_be_constant = True

    def _from_moments(self, given: SimpleNamespace) -> tuple[Any, ...]:
        return given.mean, given.std

    def _moments(self) -> tuple[Array, Array]:
        return self._p.mean, self._p.std

    def from_normal(self, u: ArrayLike) -> Array:
        p = self._p
        return p.mean + p.std * special.as_float(u)

    def to_normal(self, x: ArrayLike) -> Array:
        p = self._p
        return (special.as_float(x) - p.mean) / p.std


class LogNormal(Family):
    """`mean` with `std` or `cov`, or `mu` and `sigma` of the logarithm; above `loc`, which is 0 unless given."""

    _natives = ("mu", "sigma")
    _defaults: ClassVar = {"loc": 0.0}
    _positive = ("sigma",)
    _may_be_constant = True

    @classmethod
    def _rules(cls, given: SimpleNamespace) -> Rules:
        yield from mean_above_loc(given)

    def _from_moments(self, given: SimpleNamespace) -> tuple[Any, ...]:
        mean = given.mean - given.loc
        ratio = given.std / mean
        variance = jnp.log1p(ratio**2)
        tiny = ratio < 1e-8  # there sigma is the ratio, and the root would have no derivative at 0
        return jnp.log(mean) - 0.5 * variance, jnp.where(
            tiny, ratio, jnp.sqrt(jnp.where(tiny, 1.0, variance))
        )

    def _moments(self) -> tuple[Array, Array]:
        p = self._p
        mean = jnp.exp(p.mu + 0.5 * p.sigma**2)
        return p.loc + mean, mean * jnp.sqrt(jnp.expm1(p.sigma**2))

    def from_normal(self, u: ArrayLike) -> Array:
        p = self._p
        return p.loc + jnp.exp(p.mu + p.sigma * special.as_float(u))

    def _from_normal_for_single(self, u: Array) -> Array:
        p = self._p
        return p.loc + jnp.exp(p.mu) * jnp.exp(p.sigma * u)  # a large mu would take the digits of the sum

    def to_normal(self, x: ArrayLike) -> Array:
        p = self._p
        return (special.log(jnp.maximum(special.as_float(x) - p.loc, 0.0)) - p.mu) / p.sigma


def mean_above_loc(given: SimpleNamespace) -> Rules:
    if hasattr(given, "mean"):
        yield given.mean > given.loc, "mean must be above the lower bound loc, which is 0 unless given"


def mean_within_bounds(given: SimpleNamespace) -> Rules:
    yield given.low < given.high, "low must be below high"
    if hasattr(given, "mean"):
        yield (given.low < given.mean) & (given.mean < given.high), "mean must lie between low and high"


class TruncatedNormal(Family):
    """A normal cut off at `low`, `high` or both.

    Give `mu` and `sigma` of the normal before the cut, or `mean` with `std` or `cov` of what remains.
    """

    _natives = ("mu", "sigma")
    _defaults: ClassVar = {"low": -np.inf, "high": np.inf}
    _positive = ("sigma",)

    @classmethod
    def _rules(cls, given: SimpleNamespace) -> Rules:
        yield from mean_within_bounds(given)
        if not hasattr(given, "mean"):
            near = (given.low < given.mu + 30 * given.sigma) & (given.high > given.mu - 30 * given.sigma)
            yield near, "the bounds must come within 30 sigma of mu"
        else:
            sigma = _truncated_natives(given)[1]
            yield sigma > 0, "no truncated normal has so large a std within these bounds"

    def _from_moments(self, given: SimpleNamespace) -> tuple[Any, ...]:
        return _truncated_natives(given)

    def _frame(self) -> tuple[SimpleNamespace, Array, Array, Array]:
        """The parameters, the standardised bounds, and the probability between them."""
        p = self._p
        a, b = (_standardise(bound, p.mu, p.sigma) for bound in (p.low, p.high))
        return p, a, b, _between(a, b)

    def _moments(self) -> tuple[Array, Array]:
        return Distribution._moments(self._resolved())

    def from_normal(self, u: ArrayLike) -> Array:
        return self._from_normal(u, lambda _: 1e-5)

    def _from_normal_for_single(self, u: Array) -> Array:
        return self._from_normal(u, lambda bound: 0.02 / jnp.maximum(jnp.abs(bound), 1.0))

    def _from_normal(self, u: ArrayLike, reach: Callable[[Array], Any]) -> Array:
        """`reach(bound)` is how far from a standardised bound a series is more accurate than the quantile."""
        p, a, b, mass = self._frame()
        u = special.as_float(u)
        below, above = mass * special.ndtr(u), mass * special.ndtr(-u)
        left, right = special.ndtr(a) + below, special.ndtr(-b) + above
        z = jnp.where(left < right, 1.0, -1.0) * special.ndtri(jnp.where(left < right, left, right))
        # Next to a bound, z has lost the distance from it. A series in the tail's probability has not.
        up, near_low = _step_from_bound(a, below, reach(a))
        down, near_high = _step_from_bound(-b, above, reach(b))
        x = jnp.where(near_high, jnp.where(near_high, p.high, 0.0) - p.sigma * down, p.mu + p.sigma * z)
        return jnp.where(near_low, jnp.where(near_low, p.low, 0.0) + p.sigma * up, x)

    def to_normal(self, x: ArrayLike) -> Array:
        p, a, b, mass = self._frame()
        x = jnp.clip(special.as_float(x), p.low, p.high)
        z = (special.as_float(x) - p.mu) / p.sigma
        below = _between(a, z, -_standardise(p.low, x, p.sigma))
        above = _between(z, b, _standardise(p.high, x, p.sigma))
        return jnp.where(below < above, 1.0, -1.0) * special.ndtri(
            jnp.where(below < above, below, above) / mass
        )


def _truncated_natives(given: SimpleNamespace) -> tuple[Array, Array]:
    reach = 40 * given.std
    low, high = jnp.maximum(given.low - given.mean, -reach), jnp.minimum(given.high - given.mean, reach)
    mu, sigma = _match_moments(low / given.std, high / given.std)
    return given.mean + given.std * mu, given.std * sigma


def _standardise(bound: Array, origin: Array, sigma: Array) -> Array:
    """(bound - origin) / sigma, with an infinite bound at a distance that has no probability and no gradient."""
    finite = jnp.isfinite(bound)
    return jnp.where(finite, (jnp.where(finite, bound, 0.0) - origin) / sigma, jnp.sign(bound) * 1e3)


def _between(a: Array, b: Array, width: Array | None = None) -> Array:
    """Phi(b) - Phi(a) without cancellation."""
    width = b - a if width is None else width
    middle, sign = 0.5 * (a + b), jnp.where(a + b > 0, -1.0, 1.0)
    narrow = width * special.normal_pdf(middle) * (1 + (middle**2 - 1) * width**2 / 24)
    return jnp.where(width < 1e-4, narrow, sign * (special.ndtr(sign * b) - special.ndtr(sign * a)))


def _step_from_bound(a: Array, probability: Array, reach: Any) -> tuple[Array, Array]:
    """The step above a that holds `probability`, and whether it is short enough for the series."""
    density = special.normal_pdf(a)
    near = probability < reach * density
    s = jnp.where(near, probability, 0.0) / jnp.where(near, density, 1.0)
    return s * (1 + s * (a / 2 + s * (1 + 2 * a * a) / 6)), near


@jax.jit
@jnp.vectorize
def _match_moments(low: Array, high: Array) -> tuple[Array, Array]:
    """mu and sigma that give mean 0 and std 1 on [low, high], or NaN.

    The density is exp(a y - b y^2), whose log-integral is convex in (a, b): damped Newton steps converge.
    """
    nodes, weights = np.polynomial.legendre.leggauss(160)
    y = 0.5 * (high + low) + 0.5 * (high - low) * nodes
    terms = jnp.stack([y, 1 - y * y])

    def step(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        share = jax.nn.softmax(state[0] @ terms + np.log(weights))
        error = terms @ share
        (h00, h01), (_, h11) = (terms * share) @ terms.T - jnp.outer(error, error)
        move = jnp.array([h11 * error[0] - h01 * error[1], h00 * error[1] - h01 * error[0]]) / (
            h00 * h11 - h01**2
        )
        return state[0] - move / (1 + 4 * jnp.abs(move @ error)), jnp.abs(error).sum()

    (a, b), error = lax.fori_loop(0, 40, step, (jnp.array([0.0, 0.5]), jnp.float64(0)))
    b = jnp.where((error < 1e-9) & (jnp.abs(a) < 30 * jnp.sqrt(2 * jnp.abs(b))) & (b > 0), b, jnp.nan)
    return a / (2 * b), lax.rsqrt(2 * b)
