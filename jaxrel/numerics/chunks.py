"""How many samples to hold at once, and how many to hand a worker."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

from jaxrel.numerics.programs import inner_programs

_MARK = 1021  # a batch size that no other dimension is likely to have


class Footprint(NamedTuple):
    """What one sample takes, read from the program of a batch."""

    width: int
    """Elements in its largest intermediate array."""
    cost: int
    """Elements in all of them: roughly, its arithmetic."""


def footprint(batch: Callable[[jax.Array], Any]) -> Footprint:
    """The footprint of a function of a vector of sample indices."""
    return _measure(jax.make_jaxpr(batch)(jax.ShapeDtypeStruct((_MARK,), jnp.int64)).jaxpr)


def sample_footprint(jaxpr: Any, sample: Any) -> Footprint:
    """The footprint of a program for one sample, whose arrays are the variables `sample`."""
    varying, width, cost = set(sample), 1, 1
    for equation in jaxpr.eqns:
        if not any(atom in varying for atom in equation.invars if not isinstance(atom, Literal)):
            continue
        varying.update(equation.outvars)
        sizes = [getattr(out.aval, "size", 1) for out in equation.outvars]
        inner = [sample_footprint(part, part.invars) for part in inner_programs(equation)]
        width = max([width, *sizes, *(part.width for part in inner)])
        cost += sum(sizes) + _repeats(equation) * max((part.cost for part in inner), default=0)
    return Footprint(width, cost)


def _repeats(equation: Any) -> int:
    """The turns of a loop, taken as ten if they are not known in advance."""
    return equation.params.get("length", 10 if equation.primitive.name == "while" else 1)


def _measure(jaxpr: Any) -> Footprint:
    width = cost = 1
    for equation in jaxpr.eqns:
        shapes = [getattr(out.aval, "shape", ()) for out in equation.outvars]
        sizes = [math.prod(shape) // _MARK for shape in shapes if _MARK in shape]
        inner = [_measure(part) for part in inner_programs(equation)]
        width = max([width, *sizes, *(part.width for part in inner)])
        cost += sum(sizes) + _repeats(equation) * max((part.cost for part in inner), default=0)
    return Footprint(width, cost)


def _power_of_two(x: float, low: int, high: int) -> int:
    return min(max(1 << max(int(x), 1).bit_length() - 1, low), high)


def chunk_size(sample: Footprint, device: Any = None) -> int:
    """Samples in one pass of a kernel: within the cache of a CPU, or a share of an accelerator's memory."""
    device = jax.local_devices()[0] if device is None else device
    if device.platform == "cpu":
        return _power_of_two(min(2**17 / sample.width, 2**27 / sample.cost), 8, 2**15)
    memory = (device.memory_stats() or {}).get("bytes_limit", 2**32)
    # Allow for 64 live arrays of the largest size, or for every intermediate if that is less, in a quarter of it.
    return _power_of_two(memory / 4 / (8 * min(64 * sample.width, sample.cost)), 8, 2**24)


def block_size(sample: Footprint, chunk: int, total: int) -> int:
    """Samples in one task: enough tasks to keep the workers busy, each from some milliseconds to a tenth of a second.

    It does not depend on the number of workers, so that sums of floats do not either.
    """
    most = _power_of_two(2**33 / sample.cost / chunk, 8, 256)
    return chunk * _power_of_two(max(total / 64, min(total / 4, 2**28 / sample.cost)) / chunk, 1, most)
