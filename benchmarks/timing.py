"""Timing a call cold and warm, here or in a process of its own."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax

UNTIL_COMPILED = 20.0
"""Seconds of repeated calls, within which a plain call has moved from NumPy to compiled code."""


class Timing(NamedTuple):
    value: Any
    cold: float
    """Seconds for the first call."""
    second: float
    """Seconds for the next, which may run in NumPy still."""
    warm: float
    """The least of the later calls."""

    def __str__(self) -> str:
        return f"first call {self.cold:.2f} s, second {1e3 * self.second:,.0f} ms, quickest {1e3 * self.warm:,.1f} ms"


def once(call: Callable[[], Any]) -> tuple[Any, float]:
    """The value of one call, and its seconds."""
    start = time.perf_counter()
    value = jax.block_until_ready(call())
    return value, time.perf_counter() - start


def timed(call: Callable[[], Any], seconds: float = 1.0, least: int = 3) -> Timing:
    """Repeats the call for about `seconds`, and at least `least` times."""
    value, cold = once(call)
    times: list[float] = []
    while len(times) < least or sum(times) < seconds:
        times.append(once(call)[1])
    return Timing(value, cold, times[0], min(times))


def in_new_process(code: str, environment: Mapping[str, str] | None = None) -> Any:
    """Runs code, without JAX's persistent cache, and reads its last line of output as JSON."""
    variables = {
        **os.environ,
        "JAX_ENABLE_COMPILATION_CACHE": "false",
        "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
    }
    output = subprocess.check_output(
        [sys.executable, "-c", code], env={**variables, **(environment or {})}, text=True
    )
    return json.loads(output.splitlines()[-1])
