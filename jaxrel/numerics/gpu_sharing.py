"""Giving each process of a `jax.distributed` job a GPU of its own, where several share a host.

Left alone, each would open all the GPUs that it sees and reserve three quarters of their memory.
"""

import contextlib
import hashlib
import os
import socket
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import jax

_CHOSEN_BY_USER = ("JAX_LOCAL_DEVICE_IDS", "JAX_CUDA_VISIBLE_DEVICES")
_DEVICE_FILES = Path("/dev")


def _count_gpus() -> int:
    """Those that this process sees, without opening them. 0 if there are none, or if that cannot be told."""
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    gpus = _DEVICE_FILES.glob("nvidia[0-9]*") if visible is None else filter(None, visible.split(","))
    return len(list(gpus))


def take_gpu(turn: int) -> None:
    """Keep JAX to the GPU of a host's process number `turn`. Call it before anything asks JAX for a device."""
    if not any(os.environ.get(name) for name in _CHOSEN_BY_USER):
        # A scheduler that binds one GPU to each task calls it number 0 in all of them.
        count = _count_gpus()
        jax.config.update("jax_cuda_visible_devices", str(turn % count if count else turn))


@contextlib.contextmanager
def present_on_host(job: str, count: int, index: int) -> Iterator[Callable[[], list[int]]]:
    """Marks process `index` of a job as present. Gives a function that lists those that are, on this host.

    JAX can ask the other processes only once it has opened the GPUs. So each holds a name among Linux's
    abstract sockets, which only this host sees and which ends with the process. Nothing is sent or read.
    """
    if sys.platform != "linux":  # JAX has CUDA nowhere else
        yield lambda: [index]
        return
    prefix = f"\0jaxrel-{hashlib.sha256(job.encode()).hexdigest()[:32]}-"

    def is_present(other: int) -> bool:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as look:
            return look.connect_ex(f"{prefix}{other}") == 0

    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as mark:
        with contextlib.suppress(OSError):  # an index that is given twice is the coordinator's to refuse
            mark.bind(f"{prefix}{index}")
        yield lambda: [other for other in range(count) if other == index or is_present(other)]
