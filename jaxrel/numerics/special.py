"""Special functions that vectorise on a CPU and keep their relative accuracy in the tails.

XLA's CPU backend calls a scalar library routine for a float64 logarithm or sine, which stops the whole
fused loop from vectorising. The versions here are plain arithmetic; other platforms keep the native one.
Each has a derivative rule, so autodiff never sees the bit manipulation or an unused branch.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrel.numerics.host import (
    on_host,
    xp,
)

# Coefficients in rising powers, from tools/fit_special.py.
# fmt: off
_LOG_TOP = (
    1.0, 2.7298224832122946, 2.75280590534567, 1.2510634842093364, 0.24714334782466738,
    0.016247120286731156, 8.057112443833253e-05,
)
_LOG_BOTTOM = (
    1.0, 3.229822483212294, 4.034383813618483, 2.441647896614531, 0.7306283123956137, 0.09697676770505723,
    0.004007999951069856,
)
_SINE = (
    3.1415926535897927, -5.167712780049753, 2.550164039859758, -0.5992645287752849, 0.08214587825182912,
    -0.007370361044587664, 0.00046597753966745733, -2.1122865974926816e-05,
)
_TAIL_TOP = (
    0.49999999999999983, 0.80114296468951, 0.6327368846070857, 0.3173744668114463, 0.110471039450782,
    0.02758491877629835, 0.004945160752458596, 0.0006165338531786415, 4.896238643546721e-05,
    1.921671762080644e-06,
)
_TAIL_BOTTOM = (
    1.0, 2.4001704901818264, 2.680532746626683, 1.8393809020384504, 0.8616423213609802,
    0.2890600483874104, 0.07068092474171256, 0.012518410266583258, 0.0015502381054205306,
    0.00012273050223254522, 4.816916773391323e-06,
)
_CENTRE_TOP = (
    3.460893689505728, 171.35019003319235, 3316.9748536163765, 31900.40830260395, 160419.2003790995,
    408122.9024454526, 468086.9511988612, 185362.53196175667, 11215.83675198146,
)
_CENTRE_BOTTOM = (
    1.0, 52.780450437108605, 1104.5143674880449, 11707.874298006922, 66738.2608041087, 200965.8530947839,
    293655.8543464467, 172321.08920402257, 25492.72664554208,
)
_OUTER_TOP = (
    1.4660547737013727, 4.824721588905984, 6.237727171907635, 4.245848356928028, 1.6919677119891725,
    0.4097954932479279, 0.05988722988235659, 0.005022711087688592, 0.0002189184746417531,
    4.173472075053567e-06, 2.4178436282391517e-08,
)
_OUTER_BOTTOM = (
    1.0, 2.13022269977173, 1.863304685616862, 0.869854019063558, 0.23535392648964906,
    0.037303474961935486, 0.0033159300960618784, 0.00015011044042474085, 2.923334965224329e-06,
    1.7096702937047038e-08,
)
# fmt: on

PREFIX = "jaxrel_"
"""Of the names that these functions have in a program, by which `narrowing` knows them."""

_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
_TINY = 2.2250738585072014e-308
_LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)


def as_float(x: ArrayLike) -> Array:
    return xp.asarray(x, dtype=xp.float64)


def _with_derivative(*rules: Any) -> Callable[[Callable[..., Array]], Callable[..., Array]]:
    """Compile y = f(x), with `rule(dx, y, x)` as its derivative. Each further argument has a rule too, or None."""

    def decorate(function: Callable[..., Array]) -> Callable[..., Array]:
        wrapped = jax.custom_jvp(function)
        wrapped.defjvps(*rules)
        wrapped.__name__ = PREFIX + function.__name__  # type: ignore[attr-defined]
        compiled = jax.jit(wrapped)  # outermost: a bare custom_jvp under jit rejects NumPy arrays from vmap
        return functools.wraps(function)(lambda *x: (function if on_host() else compiled)(*x))

    return decorate


def polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """Horner's rule, with the coefficients in rising powers."""
    add, multiply = (operator.add, operator.mul) if on_host() else (lax.add, lax.mul)  # quicker to trace
    total = multiply(x, coefficients[-1])
    for c in coefficients[-2:0:-1]:
        total = multiply(add(total, c), x)
    return add(total, coefficients[0])


def by_platform(*operands: Array, cpu: Callable[..., Array], default: Callable[..., Array]) -> Array:
    """NumPy's own functions are quick, so the host takes the `default`."""
    return default(*operands) if on_host() else lax.platform_dependent(*operands, cpu=cpu, default=default)


def _split(x: Array) -> tuple[Array, Array]:
    """(e, f) with x = 2^e (1 + f) and 1 + f within a factor sqrt(2) of 1."""
    bits = lax.bitcast_convert_type(x, xp.int64)
    exponent = lax.shift_right_arithmetic(bits - _SQRT_HALF_BITS, xp.int64(52))
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), xp.float64)
    return exponent.astype(xp.int32).astype(xp.float64), mantissa - 1.0


def _join(exponent: Array, fraction: Array) -> Array:
    # XLA ends a fused loop at a quotient that is used twice, so the usual series in f / (2 + f) is slower.
    ratio = fraction * polynomial(_LOG_TOP, fraction) / polynomial(_LOG_BOTTOM, fraction)
    return exponent * math.log(2.0) + ratio


def _log_edges(x: Array, value: Array) -> Array:
    edge = xp.where(x == 0, -xp.inf, xp.where(x > 0, xp.inf, xp.nan))
    return xp.where((x >= _TINY) & (x < xp.inf), value, edge)


def _log1p_cpu(x: Array) -> Array:
    exponent, fraction = _split(1.0 + x)
    return _log_edges(1.0 + x, _join(exponent, xp.where(exponent == 0, x, fraction)))


@_with_derivative(lambda dx, y, x: dx / x)
def log_positive(x: Array) -> Array:
    """The logarithm of a float64 known to be positive and finite. Other values give nonsense."""
    return by_platform(x, cpu=lambda x: _join(*_split(x)), default=xp.log)


@_with_derivative(lambda dx, y, x: dx / x)
def log(x: ArrayLike) -> Array:
    """The natural logarithm."""
    return by_platform(as_float(x), cpu=lambda x: _log_edges(x, _join(*_split(x))), default=xp.log)


@_with_derivative(lambda dx, y, x: dx / (1.0 + x))
def log1p(x: ArrayLike) -> Array:
    """log(1 + x), accurate for small x."""
    return by_platform(as_float(x), cpu=_log1p_cpu, default=xp.log1p)


@_with_derivative(lambda dx, y, share, rest: dx / share, None)
def log_share(share: Array, rest: Array) -> Array:
    """The logarithm of a probability above 0, accurate near 1 too, given the `rest` that it lacks of 1."""
    return xp.where(rest < share, log1p(-rest), log_positive(share))


@_with_derivative(lambda dx, y, x: dx * xp.pi * sin_pi(0.5 - xp.abs(x)))
def sin_pi(x: Array) -> Array:
    """sin(pi x) for |x| <= 1/2."""
    return by_platform(x, cpu=lambda x: x * polynomial(_SINE, x * x), default=lambda x: xp.sin(xp.pi * x))


def power(x: ArrayLike, a: ArrayLike) -> Array:
    """x^a for x > 0, and 0 for x = 0 with a > 0."""
    return xp.exp(a * log(x))


def normal_log_pdf(x: ArrayLike) -> Array:
    return -0.5 * as_float(x) ** 2 - _LOG_SQRT_2PI


def normal_pdf(x: ArrayLike) -> Array:
    return xp.exp(normal_log_pdf(x))


def _scaled_tail(x: Array) -> Array:
    """Phi(-|x|) exp(x^2 / 2). The cap keeps the powers finite, far past where it could matter."""
    z = xp.minimum(xp.abs(x), 1e20)
    return polynomial(_TAIL_TOP, z) / polynomial(_TAIL_BOTTOM, z)


@_with_derivative(lambda dx, y, x: dx * normal_pdf(x))
def ndtr(x: ArrayLike) -> Array:
    """The standard normal distribution function."""
    x = as_float(x)
    tail = _scaled_tail(x) * xp.exp(-0.5 * x * x)
    return xp.where(x > 0, 1.0 - tail, xp.where(x == 0, 0.5, tail))


@_with_derivative(lambda dx, y, x: dx * xp.exp(normal_log_pdf(x) - y))
def log_ndtr(x: ArrayLike) -> Array:
    """log Phi(x), with full relative accuracy on both sides."""
    x = as_float(x)
    scaled, exponent = _scaled_tail(x), -0.5 * x * x
    tail = scaled * xp.exp(exponent)

    def cpu(scaled: Array, tail: Array, upper: Array) -> Array:  # one logarithm serves both sides
        twos, fraction = _split(xp.where(upper, 1.0 - tail, scaled))
        return _join(twos, xp.where(upper & (twos == 0), -tail, fraction))

    def native(scaled: Array, tail: Array, upper: Array) -> Array:
        return xp.where(upper, xp.log1p(-tail), xp.log(scaled))

    return by_platform(scaled, tail, x > 0, cpu=cpu, default=native) + xp.where(x > 0, 0, exponent)


@_with_derivative(lambda dx, y, x: dx * xp.exp(-normal_log_pdf(y)))
def ndtri(p: ArrayLike) -> Array:
    """The standard normal quantile, in two ranges like Wichura (1988). An upper tail is -ndtri(q)."""
    p = as_float(p)
    centred, tail = p - 0.5, xp.minimum(p, 1.0 - p)
    t = 0.1875 - centred * centred
    r = xp.sqrt(-log_positive(tail)) - 1.625
    top = xp.where(t > 0, centred * polynomial(_CENTRE_TOP, t), xp.sign(centred) * polynomial(_OUTER_TOP, r))
    bottom = xp.where(t > 0, polynomial(_CENTRE_BOTTOM, t), polynomial(_OUTER_BOTTOM, r))
    inside = (tail >= _TINY) & (tail > 0)  # the first is always true once it is rounded to float32
    return xp.where(inside, top / bottom, xp.where(tail >= 0, centred * xp.inf, xp.nan))


def chi_tail(radius: Array, dimension: int) -> Array:
    """P(|u| > radius) for standard normals u, as the finite sum that a whole number of dimensions gives."""
    half = xp.maximum(0.5 * radius**2, 1e-300)[..., None]
    powers = np.arange(dimension % 2 / 2, dimension / 2 - 0.25)
    terms = xp.exp(powers * log(half) - half - np.array([math.lgamma(k + 1) for k in powers]))
    return terms.sum(axis=-1) + (2 * ndtr(-xp.abs(radius)) if dimension % 2 else 0.0)
