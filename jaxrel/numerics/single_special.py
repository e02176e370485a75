"""Float32 forms of the functions in `special`, with only the terms that float32 can hold.

XLA's own float32 logarithm vectorises on a CPU, but a sampler runs a fifth quicker with the one here.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from jax import Array, lax

from jaxrel.numerics import special
from jaxrel.numerics.host import xp

# Coefficients in rising powers, from tools/fit_special.py.
# fmt: off
_LOG = (
    0.9999999740937793, -0.49999997374480454, 0.33334194940048656, -0.25001266837996355, 0.19955799060196544,
    -0.16579836266049083, 0.1498068784041645, -0.14257762336344657, 0.08509975918560564,
)
_SINE = (3.1415926368290137, -5.167709677079436, 2.5500695805338354, -0.5982412284707423, 0.07755864012187734)
_TAIL_TOP = (
    0.5000000186571799, 0.47377275002036234, 0.21065498212877956, 0.05018938974197955, 0.005616024158239407,
)
_TAIL_BOTTOM = (
    1.0, 1.7454324397324943, 1.313939608453151, 0.5420902195060247, 0.12580643581527096, 0.01407728427173592,
)
# fmt: on

_SQRT_HALF_BITS = 0x3F3504F3
_TINY = float(np.finfo(np.float32).tiny)


def _polynomial(coefficients: Sequence[float], x: Array) -> Array:
    return special.polynomial([*np.array(coefficients, np.float32)], x)


def _split(x: Array) -> tuple[Array, Array]:
    """(e, f) with x = 2^e (1 + f) and 1 + f within a factor sqrt(2) of 1."""
    bits = lax.bitcast_convert_type(x, xp.int32)
    exponent = (bits - _SQRT_HALF_BITS) >> 23
    return exponent, lax.bitcast_convert_type(bits - (exponent << 23), xp.float32) - 1.0


def _join(exponent: Array, fraction: Array) -> Array:
    square = fraction * fraction  # the even and the odd terms are two short chains, which a CPU overlaps
    series = _polynomial(_LOG[::2], square) + fraction * _polynomial(_LOG[1::2], square)
    return exponent.astype(xp.float32) * math.log(2.0) + fraction * series


def log_positive(x: Array) -> Array:
    return special.by_platform(x, cpu=lambda x: _join(*_split(x)), default=xp.log)


def log(x: Array) -> Array:
    def cpu(x: Array) -> Array:
        edge = xp.where(x == 0, -xp.inf, xp.where(x > 0, x, xp.nan))
        return xp.where((x >= _TINY) & (x < xp.inf), _join(*_split(x)), edge)

    return special.by_platform(x, cpu=cpu, default=xp.log)


def log_share(share: Array, rest: Array) -> Array:
    def cpu(share: Array, rest: Array) -> Array:
        exponent, fraction = _split(share)
        return _join(exponent, xp.where(exponent == 0, -rest, fraction))

    def native(share: Array, rest: Array) -> Array:
        return xp.where(rest < share, xp.log1p(-rest), xp.log(share))

    return special.by_platform(share, rest, cpu=cpu, default=native)


def sin_pi(x: Array) -> Array:
    return x * _polynomial(_SINE, x * x)


def _scaled_tail(x: Array) -> Array:
    """Phi(-|x|) exp(x^2 / 2). The cap keeps the powers finite, far past where it could matter."""
    z = xp.minimum(xp.abs(x), 1e6)
    return _polynomial(_TAIL_TOP, z) / _polynomial(_TAIL_BOTTOM, z)


def ndtr(x: Array) -> Array:
    tail = _scaled_tail(x) * xp.exp(-0.5 * x * x)
    return xp.where(x > 0, 1.0 - tail, tail)


def log_ndtr(x: Array) -> Array:
    scaled, exponent = _scaled_tail(x), -0.5 * x * x
    tail = scaled * xp.exp(exponent)
    share, rest = xp.where(x > 0, 1.0 - tail, scaled), xp.where(x > 0, tail, 1.0 - scaled)
    return log_share(share, rest) + xp.where(x > 0, 0.0, exponent)


FORMS: dict[str, Callable[..., Array]] = {
    special.PREFIX + function.__name__: function
    for function in (log_positive, log, log_share, ndtr, log_ndtr)
}
"""By the name that the float64 function has in a program."""
