"""How time grows with samples, inputs, components and devices; and start-up time and memory."""

import os
from typing import Any

import jax
import numpy as np

import jaxrel as rel
from benchmarks import burst
from benchmarks.peers import CORES
from benchmarks.timing import in_new_process, timed

Curves = dict[str, list[tuple[float, float]]]


def samples() -> Curves:
    """Seconds for Monte Carlo on the burst benchmark."""
    problem, key = burst.problem(), jax.random.key(0)
    sizes = [10**k for k in range(4, 9 if jax.default_backend() == "cpu" else 11)]
    return {
        "monte_carlo": [
            (n, timed(lambda n=n: rel.monte_carlo(problem, key=key, n=n), 0.2, 1).warm) for n in sizes
        ]
    }


def _total(x: dict[str, Any]) -> Any:
    return x["limit"] - sum(value.sum() for name, value in x.items() if name != "limit")


def dimensions() -> Curves:
    """Seconds for each input of each sample, for a sum of lognormals."""
    curves: Curves = {"one array": [], "separate inputs": []}
    for size in (10, 100, 1000):
        n, limit = 10**8 // size, size + 0.2 * np.sqrt(size)
        for name, inputs in {
            "one array": {"x": rel.LogNormal(mean=np.ones(size), cov=0.1)},
            "separate inputs": {f"x{i}": rel.LogNormal(mean=1.0, cov=0.1) for i in range(size)},
        }.items():
            problem = rel.Problem(_total, inputs | {"limit": limit})
            timing = timed(lambda p=problem, n=n: rel.monte_carlo(p, key=jax.random.key(0), n=n), 0.3, 2)
            curves[name].append((size, timing.warm / n / size))
            curves.setdefault(f"{name}, first call in seconds", []).append((size, timing.cold))
    return curves


def components() -> Curves:
    """Seconds for a series system of equally correlated components at beta 4."""
    curves: Curves = {"ieca": [], "auto": []}
    for m in (10, 100, 1000):
        beta, correlation = np.full(m, 4.0), 0.5 + 0.5 * np.eye(m)
        for method, curve in curves.items():
            call = lambda b=beta, c=correlation, method=method: rel.series_probability(b, c, method=method)
            curve.append((m, timed(call, 5.0).warm))  # long enough to be compiled
    return curves


_RATE = """
import os
if {cpu} and hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:{count}])
import jax, jaxrel
from benchmarks import burst, timing
n = 2**24 * {count} * (1 if {cpu} else 64)
print(timing.timed(lambda: jaxrel.monte_carlo(burst.problem(), key=jax.random.key(0), n=n)).warm / n)
"""


def devices() -> Curves:
    """Seconds a sample on 1, 2, 4, ... devices. On a CPU, a device is one core."""
    cpu = jax.default_backend() == "cpu"
    available, curve = CORES if cpu else jax.local_device_count(), []
    visible = os.environ.get("CUDA_VISIBLE_DEVICES", ",".join(map(str, range(available)))).split(",")
    for count in sorted({min(2**k, available) for k in range(available.bit_length() + 1)}):
        variables = (
            {"JAX_NUM_CPU_DEVICES": str(count)}
            if cpu
            else {"CUDA_VISIBLE_DEVICES": ",".join(visible[:count])}
        )
        curve.append((count, in_new_process(_RATE.format(cpu=cpu, count=count), variables)))
    return {"monte_carlo": curve}


_FIRST_CALL = """
import json, os, re, resource, sys, time
import equinox, jax
imported = time.perf_counter()
import jaxrel
start = time.perf_counter()
from benchmarks import burst
jax.block_until_ready({call})
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
if os.path.exists("/proc/self/status"):  # on Linux the figure above counts the parent's peak too
    peak = 1024 * int(re.search("VmHWM:(.*) kB", open("/proc/self/status").read())[1])
print(json.dumps([start - imported, time.perf_counter() - start, peak / 1e9]))
"""


def start_up(long_run: int | None) -> dict[str, float]:
    """Each figure is from a new process, and the least of three."""
    counting = "jaxrel.monte_carlo(burst.problem(), key=jax.random.key(0), n={})"
    figures = {}
    for name, call in {"form": "jaxrel.form(burst.problem())", "monte_carlo": counting.format(10**6)}.items():
        imported, first, _ = np.min([in_new_process(_FIRST_CALL.format(call=call)) for _ in range(3)], axis=0)
        figures[f"first call of {name}, s"] = float(first)
    figures["import, beyond JAX and Equinox, s"] = float(imported)
    if long_run:
        _, seconds, peak = in_new_process(_FIRST_CALL.format(call=counting.format(long_run)))
        figures |= {
            f"{long_run:.0e} samples, s": seconds,
            f"{long_run:.0e} samples, peak host memory in GB": peak,
        }
    return figures


PARTS = {"samples": samples, "dimensions": dimensions, "components": components, "devices": devices}
