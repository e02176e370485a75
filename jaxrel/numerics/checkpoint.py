"""A file of partial results that survives a kill, and refuses to be resumed by other work.

Format 1 is a NumPy `.npz` archive without pickles. `_header` holds JSON with `format`, `format_version`,
`identity` and `checksum`; the other entries are the caller's arrays.
"""

import contextlib
import hashlib
import io
import json
import os
import time
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

FORMAT = "jaxrel-checkpoint"
FORMAT_VERSION = 1


def digest(*parts: Any) -> str:
    """A checksum of strings, numbers and arrays, in any nesting of lists, tuples and dicts."""
    total = hashlib.sha256()
    for path, leaf in jax.tree.flatten_with_path(parts)[0]:
        array = np.asarray(leaf)
        array = array.astype(str) if array.dtype == object else array
        total.update(f"{jax.tree_util.keystr(path)}{array.dtype}{array.shape}".encode())
        total.update(array.tobytes())
    return total.hexdigest()


class Checkpoint:
    """Saved arrays for the work that `identity` stands for. Only process 0 of a job writes."""

    def __init__(self, path: str | os.PathLike[str], identity: str, *, every: float = 2.0) -> None:
        self.path, self.identity, self.every = Path(path), identity, every
        self._saved = -float("inf")
        if self.path.is_dir() or not self.path.parent.is_dir():
            raise ValueError(f"checkpoint must name a file in an existing folder, not {self.path}.")

    def refuse(self, why: str) -> ValueError:
        return ValueError(
            f"The checkpoint {self.path} {why}. Delete it or name another file to start afresh."
        )

    def load(self) -> dict[str, np.ndarray] | None:
        """The saved arrays, or None if there is no file yet."""
        if not self.path.exists():
            return None
        try:
            with self.path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                arrays = {name: archive[name] for name in archive.files}
            header = json.loads(str(arrays.pop("_header")))
            kind, version = header["format"], int(header["format_version"])
        except (
            OSError,
            ValueError,
            KeyError,
            TypeError,
            EOFError,
            RuntimeError,
            OverflowError,
            zipfile.BadZipFile,
            zlib.error,
        ) as error:
            raise self.refuse("is damaged, or is not a jaxrel checkpoint") from error
        if kind == FORMAT and version > FORMAT_VERSION:
            raise self.refuse(f"has format version {version}, from a newer jaxrel")
        if kind != FORMAT or header.get("checksum") != digest(arrays):
            raise self.refuse("is damaged")
        if header.get("identity") != self.identity:
            raise self.refuse("belongs to another problem, key or setting")
        return arrays

    def due(self) -> bool:
        """Whether `every` seconds have passed since the last save."""
        return time.monotonic() - self._saved >= self.every

    def save(self, arrays: Mapping[str, Any]) -> None:
        """Replace the file, whole or not at all."""
        if jax.process_index() == 0:
            content: dict[str, Any] = {name: np.asarray(value) for name, value in arrays.items()}
            header = {"format": FORMAT, "format_version": FORMAT_VERSION, "identity": self.identity}
            content["_header"] = json.dumps(header | {"checksum": digest(content)})
            partial = self.path.with_name(self.path.name + ".partial")
            # Packed in memory, since a zip file that fails on a full disk complains again when it is collected.
            archive = io.BytesIO()
            np.savez(archive, **content)
            try:
                with partial.open("wb") as file:
                    file.write(archive.getbuffer())
                    file.flush()
                    os.fsync(file.fileno())
                partial.replace(self.path)
            except OSError as error:
                with contextlib.suppress(OSError):
                    partial.unlink()
                raise OSError(
                    error.errno,
                    f"The checkpoint {self.path} could not be saved ({error.strerror}). Mend that and "
                    "run again: the work resumes from the last save, if there was one.",
                ) from error
        self._saved = time.monotonic()
