"""Normal variates in single precision, which is what the sampling kernels of a joint run in.

A vector holds twice as many numbers in single precision, which is safe here for two reasons. Rare events are
reached by shifting the samples, never by waiting for them, and sums over blocks of samples are taken in float64.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.numerics.special import polynomial

SINGLE = np.float32
_LEAST_TAIL = 1e-37  # about the least normal float32

# Odeh and Evans (1974): good to 1.5e-8 for tail probabilities from 1e-20 to 1/2, with no branch.
_NUMERATOR = list(np.array([-0.32223243, -1.0, -0.34224209, -0.020423121, -0.45364221e-4], SINGLE))
_DENOMINATOR = list(np.array([0.099348463, 0.58858157, 0.53110346, 0.10353775, 0.38560701e-2], SINGLE))
# Press and others, Numerical Recipes: erfc to a relative error of 1.2e-7.
_ERFC = list(
    np.array(
        [
            -1.26551223,
            1.00002368,
            0.37409196,
            0.09678418,
            -0.18628806,
            0.27886807,
            -1.13520398,
            1.48851587,
            -0.82215223,
            0.17087277,
        ],
        SINGLE,
    )
)


def _score(tail: Array) -> Array:
    """The normal score that is exceeded with this probability, which is at most 1/2."""
    root = jnp.sqrt(-2 * jnp.log(tail))
    below = polynomial(_DENOMINATOR, root)
    return (root * below + polynomial(_NUMERATOR, root)) / below


def normal_from_bits(bits: Array) -> Array:
    """The normal quantile of 32 bits read as a fraction. Both tails keep all the bits, and reach 6.3."""
    signed = lax.bitcast_convert_type(bits, jnp.int32)
    tail = ((signed ^ (signed >> 31)).astype(SINGLE) + 0.5) * 2.0**-32
    return jnp.where(signed < 0, SINGLE(1), SINGLE(-1)) * _score(tail)


def normal_tail(score: Array) -> Array:
    """The probability of exceeding a score. XLA's own `erfc` does not vectorise."""
    x = jnp.abs(score) * 0.5**0.5
    t = 1 / (1 + 0.5 * x)
    tail = 0.5 * t * jnp.exp(polynomial(_ERFC, t) - x * x)
    return jnp.where(score > 0, tail, 1 - tail)


def _tails(low: Array, high: Array) -> tuple[Array, Array, Array]:
    """Whether an interval is nearer the lower tail, the probability beyond it, and its own probability."""
    flip = low + high < 0
    near, far = normal_tail(jnp.where(flip, -high, low)), normal_tail(jnp.where(flip, -low, high))
    return flip, far, jnp.where(high > low, jnp.maximum(near - far, 0), 0)


def normal_between(low: Array, high: Array) -> Array:
    """The probability of an interval, taken from the nearer tail so that nothing cancels."""
    return _tails(low, high)[2]


def normal_within(low: Array, high: Array, uniform: Array) -> tuple[Array, Array]:
    """A normal variate confined to an interval, and the probability of that interval."""
    flip, beyond, mass = _tails(low, high)
    tail = beyond + jnp.where(flip, uniform, 1 - uniform) * mass
    score = _score(jnp.maximum(jnp.minimum(tail, 1 - tail), _LEAST_TAIL))
    return jnp.clip(jnp.where(flip == (tail < 0.5), -score, score), low, high), mass
