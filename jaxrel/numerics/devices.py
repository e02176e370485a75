"""Spreading independent tasks over cores, devices and the processes of a `jax.distributed` job."""

import io
import os
import pickle
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from queue import SimpleQueue
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

Task = TypeVar("Task")
Value = TypeVar("Value")

_ARRAY_PARTS = ("_reconstruct", "_frombuffer", "ndarray", "dtype", "scalar")


def workers(per_accelerator: int = 1) -> list[Any]:
    """One device for each thread that should drive work here.

    A fused loop uses one core, so CPU devices are listed as often as it takes to cover the cores.
    Any other device is listed `per_accelerator` times. A `jax.default_device` context is respected.
    """
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None:
        devices = jax.local_devices()
    else:
        devices = jax.local_devices(backend=chosen) if isinstance(chosen, str) else [chosen]
    if devices[0].platform != "cpu":
        return list(devices) * per_accelerator
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return [devices[i % len(devices)] for i in range(max(cores, len(devices)))]


def map_local(
    work: Callable[[Task], Value], tasks: Iterable[Task], per_accelerator: int = 1
) -> Iterator[Value]:
    """`work(task)` for each task, in order, as NumPy, on all the workers of this process.

    Each call runs with one worker's device as the default, so give jitted functions NumPy or
    uncommitted arguments. Only a few tasks are in flight at once, so memory stays constant.
    """
    devices = workers(per_accelerator)
    usual = jax.local_devices()[0]  # naming it would be a new key in the cache of compiled code
    free: SimpleQueue[Any] = SimpleQueue()
    for device in devices:
        free.put(device)

    def run(task: Task) -> Value:
        device = free.get()
        try:
            with jax.default_device(device if device != usual else None), jax.enable_x64(True):
                return jax.device_get(work(task))
        finally:
            free.put(device)

    pool = ThreadPoolExecutor(len(devices), thread_name_prefix="jaxrel")
    waiting: deque[Future[Value]] = deque()
    try:
        for task in tasks:
            waiting.append(pool.submit(run, task))
            if len(waiting) > 2 * len(devices):
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


class _DataOnly(pickle.Unpickler):
    """Reads arrays and the pytrees that hold them. It imports nothing, and calls no other function."""

    def find_class(self, module: str, name: str) -> Any:
        found = getattr(sys.modules.get(module), name, None)
        array_part = module.startswith("numpy") and name in _ARRAY_PARTS
        container = isinstance(found, type) and (
            issubclass(found, eqx.Module | dict) or hasattr(found, "_fields")
        )
        if not (array_part or container):
            raise ValueError(
                f"Only arrays and pytrees of them can pass between processes, not {module}.{name}."
            )
        return found


def gather(value: Value) -> list[Value]:
    """The value of every process of this job, in process order. All of them must call it."""
    if jax.process_count() == 1:
        return [value]
    from jax.experimental.multihost_utils import process_allgather

    data = np.frombuffer(pickle.dumps(value), np.uint8)
    sizes = np.asarray(process_allgather(np.int64(data.size)))
    rows = np.asarray(process_allgather(np.pad(data, (0, sizes.max() - data.size))))
    return [_DataOnly(io.BytesIO(row[:size].tobytes())).load() for row, size in zip(rows, sizes, strict=True)]


def require_same_job(identity: str) -> None:
    """Refuse to pool the results of processes that were given different work."""
    if len(set(gather(identity))) > 1:
        raise ValueError(
            "The processes of this jax.distributed job were given different problems, keys or settings. "
            "Every process must make the same call, and see the same checkpoint file if there is one."
        )


def map_global(
    work: Callable[[Task], Value], tasks: Iterable[Task], per_accelerator: int = 1
) -> Iterator[Value]:
    """`map_local` over all the processes of a job. Each must pass the same tasks, and gets every result."""
    count, me = jax.process_count(), jax.process_index()
    if count == 1:
        yield from map_local(work, tasks, per_accelerator)
        return
    source = iter(tasks)
    round_size = 8 * sum(gather(len(workers())))
    while batch := [task for _, task in zip(range(round_size), source, strict=False)]:
        shares = gather(list(map_local(work, batch[me::count], per_accelerator)))
        yield from (shares[i % count][i // count] for i in range(len(batch)))
