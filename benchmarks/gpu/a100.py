"""Compiling a function for an A100, which needs JAX's CUDA plugin and `ptxas` but no card."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
from jax.experimental import topologies

from benchmarks.gpu.counting import Counts, count

_DESCRIPTION = Path(__file__).with_name("a100.txtpb")


class A100:
    """Stands in for the device, where jaxrel sizes its work by one."""

    platform = "gpu"
    threads = 108 * 2048
    """That it runs at once: its multiprocessors, times the threads of each."""

    @staticmethod
    def memory_stats() -> dict[str, int]:
        """JAX takes three quarters of the card."""
        return {"bytes_limit": 3 * 42_298_834_944 // 4}


class Compiled(NamedTuple):
    memory: int
    """Bytes on the device: arguments, results and temporaries."""
    counts: Counts
    text: str
    """The optimised program, as XLA prints it."""


@functools.cache
def _sharding() -> jax.sharding.Sharding:
    card = topologies.get_topology_desc(
        "a100", "cuda", target_config=_DESCRIPTION.read_text(), topology="1x1x1"
    )
    return jax.sharding.SingleDeviceSharding(card.devices[0])


def compile_for_a100(function: Callable[..., Any], *arguments: Any, loop: str | None = None) -> Compiled:
    """Compile `function(*arguments)`, and count what the card would do.

    Args:
        function: JAX code. While it is traced, `jax.default_backend()` answers "gpu".
        arguments: pytrees of arrays, numbers or `jax.ShapeDtypeStruct`s. Only their shapes and types are used.
        loop: the name of a Python function. One turn of its loop is counted, and not the whole call.
    """
    shapes = jax.tree.map(
        lambda like: jax.ShapeDtypeStruct(like.shape, like.dtype, sharding=_sharding()),
        jax.eval_shape(lambda *a: a, *arguments),
    )
    jax.clear_caches()  # a trace that was made for the CPU must not be used again
    with mock.patch.object(jax, "default_backend", return_value="gpu"):
        lowered = jax.jit(function).lower(*shapes)
    compiled = lowered.compile()
    sizes, text = compiled.memory_analysis(), compiled.as_text()
    held = sizes.argument_size_in_bytes + sizes.output_size_in_bytes - sizes.alias_size_in_bytes
    return Compiled(held + sizes.temp_size_in_bytes, count(text, loop), text)
