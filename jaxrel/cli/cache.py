"""Keep compiled code between runs of the commands."""

import contextlib
import glob
import os
import re
import tempfile
import warnings
import zlib
from pathlib import Path
from typing import Any

import platformdirs

_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '(?P<function>[^']+)'")


def cache_folder() -> Path | None:
    """The folder for compiled code; None if the cache is turned off or cannot be written to."""
    chosen = os.environ.get("JAXREL_CACHE_DIR", os.environ.get("JAX_COMPILATION_CACHE_DIR"))
    if chosen == "":
        return None
    try:
        folder = (
            Path(chosen).expanduser() if chosen else platformdirs.user_cache_path("jaxrel", appauthor=False)
        )
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # whoever can write here can run code
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):
        return None
    return folder


def use_compilation_cache() -> None:
    """Turn on JAX's persistent cache. Without one a run compiles again, and is otherwise the same."""
    import jax

    from jaxrel.numerics.saved_programs import save_programs_in

    folder = cache_folder()
    jax.config.update("jax_compilation_cache_dir", None if folder is None else str(folder))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)  # JAX skips those under 1 s
    save_programs_in(folder)
    if folder is not None:
        _replace_damaged_entries(folder)


def _replace_damaged_entries(folder: Path) -> None:
    """Delete each entry that JAX fails to read, so that it stores the code which it compiles next.

    JAX never overwrites an entry, and tells of a damaged one only by a warning.
    """
    show_others = warnings.showwarning

    def show(message: Warning | str, *details: Any, **more: Any) -> None:
        if unreadable := _UNREADABLE.match(str(message)):
            _delete_damaged(folder, unreadable["function"])
        else:
            show_others(message, *details, **more)

    warnings.showwarning = show
    warnings.filterwarnings("always", message=_UNREADABLE.pattern)
    warnings.filterwarnings("ignore", message="Error writing persistent compilation cache")


def _delete_damaged(folder: Path, function: str) -> None:
    """The warning names a function, which may have several entries. If all look whole, all must go."""
    entries = list(folder.glob(f"{glob.escape(function)}-*-cache"))
    for entry in [entry for entry in entries if not _unpacks(entry)] or entries:
        with contextlib.suppress(OSError):
            entry.unlink()


def _unpacks(entry: Path) -> bool:
    try:
        zlib.decompress(entry.read_bytes())
    except (OSError, zlib.error):
        return False
    return True
