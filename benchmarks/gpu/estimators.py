"""Every estimator, on the burst benchmark."""

import functools
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
import numpy as np

import jaxrel as rel
from benchmarks import burst
from benchmarks.gpu.a100 import A100
from benchmarks.gpu.kernel import Kernel
from jaxrel.methods.registry import ESTIMATORS
from jaxrel.numerics import chunks, driver

CHUNK_MEMORY = A100.memory_stats()["bytes_limit"] / 4
"""What the manual promises that a chunk of samples stays within."""

_SEARCHES = ("form", "sorm")
_WITHOUT_N = (*_SEARCHES, "estimate")
_BATCH = 2**18  # problems or chains: a little more than the card has threads

Estimator = Callable[..., Any]


def chunk_loop(estimator: Estimator, **options: Any) -> tuple[Any, ...]:
    """The loop that a plain call of a sampler gives the card, with the chunk that it would choose there."""
    with mock.patch.object(driver, "run", wraps=driver.run) as run:
        estimator(burst.problem(), key=jax.random.key(0), **options)
    sampler = jax.device_put(run.call_args.args[0])
    chunk = chunks.chunk_size(chunks.footprint(lambda index: sampler.sums(index, index >= 0)), A100)
    budget = driver.Budget(n=2**40, chunk=chunk)
    return (lambda sampler, most: driver.run(sampler, budget, most)), sampler, np.int64(0)


def _whole_call(name: str, n: int = 10_000) -> tuple[Any, ...]:
    if name in _SEARCHES:
        return ESTIMATORS[name], burst.problem()
    options = {} if name in _WITHOUT_N else {"n": n}
    return (lambda p, key: ESTIMATORS[name](p, key=key, **options)), burst.problem(), jax.random.key(0)


def _forms() -> tuple[Any, ...]:
    return jax.vmap(lambda year: rel.form(burst.problem(year)).beta), np.zeros(_BATCH)


def _subsets(count: int) -> tuple[Any, ...]:
    def pf(key: jax.Array) -> jax.Array:
        return rel.subset_simulation(burst.problem(), key=key, n=10_000).pf

    return jax.vmap(pf), jax.random.split(jax.random.key(0), count)


def kernels() -> Iterator[Kernel]:
    partial = functools.partial
    level = partial(Kernel, "subset-simulation", loop="run_levels", most_waits=1)
    yield level("a level of 10,000", partial(_whole_call, "subset-simulation"), most_launches=160)
    yield level(
        f"a level of {10 * _BATCH:,}",
        partial(_whole_call, "subset-simulation", 10 * _BATCH),
        memory_limit=2e9,
    )
    yield level("a level of 256 runs of 10,000", partial(_subsets, 256))
    step = partial(Kernel, "form", loop="descend", most_launches=24, most_waits=1)
    yield step("a step", partial(_whole_call, "form"))
    yield step(f"a step of {_BATCH:,} problems", _forms)
    for name, estimator in ESTIMATORS.items():
        if name not in (*_WITHOUT_N, "subset-simulation"):
            build = partial(chunk_loop, estimator, n=50_000 if name == "monte-carlo" else 2000)
            yield Kernel(name, "a chunk of samples", build, loop="_range_sums", memory_limit=CHUNK_MEMORY)
    for name in ESTIMATORS:
        yield Kernel(name, "a whole call under jit", partial(_whole_call, name))
