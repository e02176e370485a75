"""Keeping a kernel's compiled program on disk under its arguments' shapes, so that a later process need not trace it.

JAX's own cache finds a program by its text, and to write that out again takes as long as assessing a short list.
This one cannot see what a function reaches outside the package, so only the commands turn it on.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import re
import tempfile
import threading
import uuid
import zlib
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

from jaxrel.numerics.tracing import is_traced, single_thread_jit

_FORMAT_VERSION = 1
_folder: Path | None = None


def save_programs_in(folder: Path | None) -> None:
    """Turn the saving on, or off. Whoever can write to the folder can run code in this process."""
    global _folder
    _folder = folder


def saved_jit(function: Callable[..., Any], **settings: Any) -> Callable[..., Any]:
    """`single_thread_jit`, with the programs for a CPU saved. Every keyword of a call must be static."""
    kernel = single_thread_jit(function, **settings)
    loaded: dict[str, Any] = {}
    locks: defaultdict[str, threading.Lock] = defaultdict(threading.Lock)

    def compile_afresh(*arguments: Any, **static: Any) -> Any:
        """Under a name that JAX's cache cannot hold, since a program from there is saved without its code."""
        renamed = functools.wraps(function)(lambda *args, **kwargs: function(*args, **kwargs))
        renamed.__name__ += f"_{uuid.uuid4().hex}"
        return single_thread_jit(renamed, **settings).lower(*arguments, **static).compile()  # type: ignore[attr-defined]

    @functools.wraps(function)
    def call(*arguments: Any, **static: Any) -> Any:
        if _folder is None or is_traced() or jax.default_backend() != "cpu" or jax.device_count() > 1:
            return kernel(*arguments, **static)
        leaves, structure = jax.tree.flatten(arguments)
        signature = repr((structure, [(np.shape(x), np.result_type(x).name) for x in leaves], static))
        with locks[signature]:
            if signature not in loaded:
                key = hashlib.sha256((_surroundings() + signature).encode()).hexdigest()
                path = _folder / f"{function.__name__}-{key}.program"
                loaded[signature] = _read(path) or _write(
                    path, compile_afresh(*arguments, **static), arguments
                )
        return loaded[signature](*arguments)

    return call


@functools.cache
def _surroundings() -> str:
    """All else that a program depends on: the package's source, the libraries, their settings and the processor."""
    source = hashlib.sha256()
    for file in sorted(Path(__file__).parents[1].rglob("*.py")):
        source.update(file.read_bytes())
    info = Path("/proc/cpuinfo")
    flags = re.search(r"^(flags|Features).*", info.read_text(), re.MULTILINE) if info.exists() else None
    processor = platform.machine(), flags[0] if flags else platform.node()
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_")))
    versions = _FORMAT_VERSION, jax.__version__, jaxlib.__version__, np.__version__, platform.python_version()
    return repr((source.hexdigest(), versions, settings, processor))


def _read(path: Path) -> Any:
    """The program, or None if it is missing or cannot be used. zlib's checksum shows any damage."""
    from jax.experimental.serialize_executable import deserialize_and_load

    try:
        return deserialize_and_load(*pickle.loads(zlib.decompress(path.read_bytes())))
    except Exception:
        return None


def _write(path: Path, program: Any, arguments: tuple[Any, ...]) -> Any:
    """Save the program, if its file can be written and then runs. Return it in any case."""
    from jax.experimental.serialize_executable import serialize

    with contextlib.suppress(Exception), tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        draft = Path(scratch) / path.name
        draft.write_bytes(zlib.compress(pickle.dumps(serialize(program)), 1))
        jax.block_until_ready(_read(draft)(*arguments))
        draft.replace(path)
    return program
