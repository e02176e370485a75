"""The arguments `key`, `n` and `progress`, in functions that also take `seed`, `samples` and the like."""

import inspect
import numbers
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxrel.numerics.progress import Progress
from jaxrel.numerics.random import check_key

SEEDS = 2**63
"""`jax.random.key` takes the seeds below this."""


def either(default: Any, **spellings: Any) -> tuple[Any, str]:
    """The value of an argument that has two names, and the name that it was given by.

    The first name is unused if it is None, and the second if it is at `default`.
    """
    (name, value), (other_name, other) = spellings.items()
    if value is None:
        return other, other_name
    if not np.array_equal(other, default):
        raise ValueError(f"Give {name} or {other_name}, not both.")
    return value, name


def read_seed(key: Array | None, seed: Any) -> int:
    """The seed that is meant. `key=jax.random.key(s)` is the same as `seed=s`."""
    value, name = either(0, key=key, seed=seed)
    if name == "key":
        check_key(value)
        return int.from_bytes(np.asarray(jax.random.key_data(value), ">u4").tobytes(), "big") % SEEDS
    if isinstance(seed, bool) or not isinstance(seed, numbers.Integral) or int(seed) < 0:
        raise ValueError(f"seed must be a whole number, at least 0, not {seed!r}.")
    return int(seed)


def counting_progress(progress: bool | Callable[..., object] | None) -> bool | Progress:
    """`progress` for `reporter`. A function that accepts a single argument is given the fraction done."""
    if not callable(progress):
        return bool(progress)
    try:
        inspect.signature(progress).bind(0.0)
    except TypeError:
        return progress
    except ValueError:  # some built-in functions have no signature
        pass
    return lambda done, total: progress(done / total)
