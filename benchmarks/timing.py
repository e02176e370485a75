"""Timing a call cold and warm, here or in a process of its own."""

import compileall
import json
import os
import platform
import re
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from pathlib import Path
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
    cores: float
    """That this call kept busy: its CPU time over its seconds."""

    def __str__(self) -> str:
        return f"first call {self.cold:.2f} s, second {1e3 * self.second:,.0f} ms, quickest {1e3 * self.warm:,.1f} ms"


def cpu_name() -> str:
    """With its family, since a virtual machine may give only a brand, and with the vectors that XLA may use."""
    info = Path("/proc/cpuinfo")
    fields = (
        dict(re.findall(r"^(model name|cpu family|flags)\s*: (.*)", info.read_text(), re.M))
        if info.exists()
        else {}
    )
    if len(fields) < 3:
        return platform.processor() or platform.machine()
    limit = re.search(r"xla_cpu_max_isa=(\w+)", os.environ.get("XLA_FLAGS", ""))
    vectors = (
        f"XLA limited to {limit[1]}"
        if limit
        else f"{'with' if 'avx512f' in fields['flags'] else 'no'} AVX-512"
    )
    return f"{fields['model name']} (family {fields['cpu family']}, {vectors})"


def once(call: Callable[[], Any]) -> tuple[Any, float]:
    """The value of one call, and its seconds."""
    start = time.perf_counter()
    value = jax.block_until_ready(call())
    return value, time.perf_counter() - start


def timed(call: Callable[[], Any], seconds: float = 1.0, least: int = 3) -> Timing:
    """Repeats the call for about `seconds`, and at least `least` times."""
    value, cold = once(call)
    calls: list[tuple[float, float]] = []
    while len(calls) < least or sum(taken for taken, _ in calls) < seconds:
        before = time.process_time()
        calls.append((once(call)[1], time.process_time() - before))
    warm, cpu = min(calls)
    return Timing(value, cold, calls[0][0], warm, cpu / warm)


def compile_bytecode(package: Path) -> None:
    """As pip does on installing, so that no new process is timed while it compiles Python."""
    compileall.compile_dir(package, quiet=2)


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
