"""What a GPU would be given for one list: how much of its work is useful, and how much stays with the host.

    python -m benchmarks.joint_layout LIST [--copies 8]

No GPU is used. The list, some copies of it end to end, is cut into a GPU's calls, and the CPU records the result of
each. It is then assessed again on a mock device that hands those results back. The mock takes the calls one after
another, in the CPU's time over a given factor. So the host's work and its overlap are real.
"""

import argparse
import contextlib
import dataclasses
import threading
import time
import types
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np

from benchmarks.peers import CORES
from benchmarks.tables import print_table
from benchmarks.timing import cpu_name, timed
from jaxrel.files.inspection import ListOptions, read_inspection
from jaxrel.pipelines import assess_joints
from jaxrel.pipelines.joints import assess
from jaxrel.pipelines.joints._kernel import batch, compiled_search, launch
from jaxrel.pipelines.joints._kernel.block import Task


def _on_the_cpu(arrays: Any, tables: Any, call: launch.Call) -> np.ndarray:
    """The sums of a GPU's call by the CPU's kernel, which is far quicker here and wants another order."""
    task = Task(*call.tasks[: call.count].T)
    order = np.lexsort((-task.size, task.block, task.label))
    order = np.append(order, np.arange(len(order), len(call.tasks)))
    sums = launch.run_in_turn(arrays, tables, call._replace(tasks=call.tasks[order], axes=call.axes[order]))
    return np.asarray(sums)[np.argsort(order)]


class MockDevice:
    """Runs a kernel the first time that it sees its arguments. After that it only takes `seconds` for each call."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self.results: dict[int, Any] = {}
        self.calls, self.tasks, self.pairs = 0, 0, 0
        self._free_at, self._lock = 0.0, threading.Lock()

    def start(self, key: np.ndarray, run: Callable[[], Any]) -> Callable[[], Any]:
        """Queue a call. What is returned waits for its result."""
        number = zlib.crc32(key.tobytes())
        if number not in self.results:
            self.results[number] = jax.device_get(run())
        with self._lock:
            self.calls += 1
            ready = self._free_at = max(self._free_at, time.perf_counter()) + self.seconds

        def wait() -> Any:
            time.sleep(max(ready - time.perf_counter(), 0))
            return self.results[number]

        return wait

    @contextlib.contextmanager
    def installed(self) -> Iterator[None]:
        search = compiled_search.search_chunks

        def sampling(arrays: Any, tables: Any, call: launch.Call) -> Any:
            self.tasks += int(call.count)
            self.pairs += int(Task(*call.tasks.T).size.sum())
            key = np.append(call.tasks, call.axes[:, 0, 4].view(np.int32))
            return self.start(key, lambda: _on_the_cpu(arrays, tables, call))

        def searching(limit_states: Any, cases: Any, start: Any, n: Any, **settings: Any) -> Any:
            key = np.append(cases.feature[0, 4, ::16], start[0, -6, ::16])
            return self.start(key, lambda: search(limit_states, cases, start, n, **settings))

        with (
            mock.patch.object(batch, "workers", lambda: [types.SimpleNamespace(platform="gpu")]),
            mock.patch(
                "jaxrel.numerics.devices.workers",
                lambda _: jax.devices()[:1] * assess.THREADS_PER_ACCELERATOR,
            ),
            mock.patch.object(launch, "run_side_by_side", sampling),
            mock.patch.object(compiled_search, "search_chunks", searching),
            mock.patch.object(batch, "jax", types.SimpleNamespace(device_get=lambda wait: wait())),
        ):
            yield


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("list", type=Path, help="with its pipe's data in its columns")
    parser.add_argument("--copies", type=int, default=8)
    options = parser.parse_args()
    once = read_inspection(options.list, ListOptions()).features
    copy = np.repeat(np.arange(options.copies), len(once))
    line = once.take(np.tile(np.arange(len(once)), options.copies))
    line = dataclasses.replace(line, joint=np.char.add(np.char.add(line.joint, "/"), copy.astype(str)))

    device = MockDevice()
    with device.installed(), mock.patch.object(launch, "Call", wraps=launch.Call) as made:
        assess_joints(once)
    calls, room = made.call_count, launch.GPU_ROOM
    print(f"{cpu_name()}, {CORES} cores. The list takes {calls} calls of the sampling kernel.")
    steps, tasks = device.pairs / (calls * room.pairs), device.tasks / (calls * room.tasks)
    print(
        f"{steps:.0%} of their feature steps are useful ({device.pairs:,}), and {tasks:.0%} of their tasks.\n"
    )

    cpu = timed(lambda: assess_joints(line), 0, 2).warm
    rows = [["the CPU", f"{cpu:.2f}", "1"]]
    with device.installed():
        device.calls = 0
        assess_joints(line)
        calls = device.calls
        for factor in (5, 10, 20, np.inf):
            device.seconds = cpu / factor / calls
            seconds = timed(lambda: assess_joints(line), 0).warm
            rows.append(
                [f"a mock device, {factor:g} times as fast", f"{seconds:.2f}", f"{cpu / seconds:.1f}"]
            )
    print_table([f"{len(line):,} features on", "Seconds", "Times as fast"], rows)


if __name__ == "__main__":
    main()
