"""Refuse work that cannot fit in memory before it starts, and recognise memory that has run out."""

import contextlib
import errno
import math
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path

import jax

# The float64 values that one sample of a level takes. They are fitted to XLA's memory analysis with 2 to 50
# inputs, and to the peak memory of a buried pipe's subset simulation and cross-entropy.
_VALUES_PER_SAMPLE = 20
_VALUES_PER_INPUT = 3
_VALUES_PER_INPUT_AND_COMPONENT = 3.5

# How XLA, its allocators and kernels, Python's threads and the loader of libraries say that there is no memory.
_EXHAUSTED = re.compile(
    r"RESOURCE_EXHAUSTED|bad_alloc|out of memory|(cannot|failed to|unable to) allocate"
    r"|can't start new thread|failed to map segment|YNNPACK operation failed: error",
    re.IGNORECASE,
)
_PROCESS_PAGES = Path("/proc/self/statm")
_PROCESS_GROUPS = Path("/proc/self/cgroup")
_GROUP_TREE = Path("/sys/fs/cgroup")


def host_memory() -> float:
    """The bytes that this process may still take: of the machine, or under a container, job or `ulimit`."""
    if sys.platform == "win32":
        return math.inf
    import resource

    page = os.sysconf("SC_PAGE_SIZE")
    mapped = resident = data = 0
    with contextlib.suppress(OSError):  # only Linux tells
        mapped, resident, _, _, _, data, _ = (
            page * int(count) for count in _PROCESS_PAGES.read_text().split()
        )
    left = [limit - resident for limit in (page * os.sysconf("SC_PHYS_PAGES"), *_group_limits())]
    for kind, used in ((resource.RLIMIT_AS, mapped), (resource.RLIMIT_DATA, data)):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            left.append(limit - used)
    return max(min(left), 0)


def _group_limits() -> Iterator[int]:
    """The limits of this process's Linux control group and of those above it, in either version."""
    with contextlib.suppress(OSError):
        for line in _PROCESS_GROUPS.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if controllers in ("", "memory"):
                group, file = Path(name.lstrip("/")), "memory.limit_in_bytes" if controllers else "memory.max"
                for folder in (group, *group.parents):
                    with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
                        yield int((_GROUP_TREE / controllers / folder / file).read_text())


def require_memory(needed: float, what: str, cure: str, available: float | None = None) -> None:
    """Raise ValueError if `what` needs more bytes than are `available`, by default those of the host."""
    available = host_memory() if available is None else available
    if needed > available:
        raise ValueError(
            f"{what} would need about {needed / 1e9:,.1f} GB of memory, and there are "
            f"{available / 1e9:,.1f} GB. {cure}."
        )


def require_level_fits(n: int, inputs: int, *, components: int = 0, runs: int = 1, what: str = "n") -> None:
    """Refuse `n` samples a level, each of so many random `inputs`, unless `runs` such levels fit at once.

    `components` counts the normals of a mixture that is fitted to the level.
    """
    device = jax.local_devices()[0]
    if device.platform == "cpu":
        available = host_memory()
    else:  # each run has a device of its own
        available, runs = (device.memory_stats() or {}).get("bytes_limit", math.inf), 1
    per_input = _VALUES_PER_INPUT + _VALUES_PER_INPUT_AND_COMPONENT * components
    each = 8 * runs * (_VALUES_PER_SAMPLE + per_input * inputs)
    if n * each > available:
        cure = f"This method holds a whole level at once: keep n well below {available / each:.1e}"
        require_memory(n * each, f"{what} = {n:,}", cure, available)


def ran_out_of_memory(error: BaseException) -> bool:
    """Whether an error, of whatever type its library chose, means that memory has run out."""
    if isinstance(error, MemoryError) or (isinstance(error, OSError) and error.errno == errno.ENOMEM):
        return True
    if isinstance(error, ValueError):  # any other may quote the user's own words
        return str(error).startswith("RESOURCE_EXHAUSTED")
    return isinstance(error, RuntimeError | ImportError) and bool(_EXHAUSTED.search(str(error)))
