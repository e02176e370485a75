"""Calling JAX code, such as a limit state or a distribution, on batches of samples from the host.

The code is traced once for each structure of its arguments, whatever the size of the batch, and its jaxpr is
evaluated by `program`. Anywhere else these functions just call it.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from jaxrel.numerics.host.context import HostCall, host_call, on_host
from jaxrel.numerics.host.lazy import Traced, kind_of
from jaxrel.numerics.host.program import Program

# What a method itself spends around a batch: on its bookkeeping, and on drawing each input of each sample.
_SECONDS_PER_BATCH = 3e-4
SECONDS_PER_INPUT = 4e-8


class _Traced(Traced):
    def __init__(
        self, function: Callable[..., Any], structure: Any, kinds: tuple[Any, ...], n_fixed: int
    ) -> None:
        super().__init__(function, structure, kinds)
        self._n_fixed = n_fixed

    @functools.cached_property
    def program(self) -> Program:
        return Program(self.closed, self._n_fixed)


_trace = functools.lru_cache(maxsize=512)(_Traced)


class _Prepared:
    """A function of (fixed, sample) with its first argument given."""

    def __init__(self, function: Callable[..., Any], fixed: Any, sample: Any, kinds: tuple[Any, ...]) -> None:
        self._fixed = fixed  # held, so that its id stays its own
        leaves, structure = jax.tree.flatten((fixed, sample))
        self._leaves = leaves[: len(leaves) - len(kinds)]
        self.traced = _trace(function, structure, (*map(kind_of, self._leaves), *kinds), len(self._leaves))

    @functools.cached_property
    def known(self) -> list[Any]:
        return self.traced.program.fix(self._leaves)


def _this_call() -> HostCall:
    call = host_call()
    assert call is not None
    return call


def _prepared(function: Callable[..., Any], fixed: Any, sample: Any, kinds: tuple[Any, ...]) -> _Prepared:
    call = _this_call()
    key = function, *map(id, fixed if type(fixed) is tuple else [fixed]), jax.tree.structure(sample), kinds
    if key not in call.prepared:
        call.prepared[key] = _Prepared(function, fixed, sample, kinds)
    return call.prepared[key]


def per_sample(function: Callable[[Any, Any], Any], fixed: Any, samples: Any) -> Any:
    """`function(fixed, sample)` for each sample. Samples and results lie along the last axis of every array.

    Args:
        function: a JAX function that closes over nothing. Whatever it needs comes in `fixed`.
        fixed: a pytree. Pass the same object, or a tuple of the same ones, and the host prepares it only once.
    """
    if not on_host():
        return jax.vmap(functools.partial(function, fixed), -1, -1)(samples)
    arrays = [np.asarray(leaf) for leaf in jax.tree.leaves(samples)]
    ready = _prepared(function, fixed, samples, tuple((x.shape[:-1], x.dtype, False) for x in arrays))
    call, program = _this_call(), ready.traced.program
    call.seconds += _SECONDS_PER_BATCH + program.seconds(arrays[0].shape[-1])
    call.seconds += SECONDS_PER_INPUT * sum(x.size for x in arrays)
    return jax.tree.unflatten(ready.traced.result_structure, program.run(ready.known, arrays))


def at_one_sample(function: Callable[[Any, Any], Any], fixed: Any, sample: Any) -> Any:
    """`per_sample` for a single array, which has no sample axis."""
    if not on_host():
        return function(fixed, sample)
    return jax.tree.map(lambda x: x[..., 0], per_sample(function, fixed, sample[..., None]))


def jaxpr_of(function: Callable[[Any, Any], Any], fixed: Any, sample: Any) -> ClosedJaxpr:
    """The program of `function(fixed, sample)`. Its last inputs are the sample's arrays."""
    if not on_host():
        return jax.make_jaxpr(functools.partial(function, fixed))(sample)
    return _prepared(function, fixed, sample, tuple(map(kind_of, jax.tree.leaves(sample)))).traced.closed
