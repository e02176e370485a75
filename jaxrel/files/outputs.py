"""Write results so that they appear whole or not at all, and so that text stays text."""

import contextlib
import errno
import io
import os
import re
import secrets
import shutil
import signal
import tempfile
import threading
import traceback
from collections.abc import Iterable, Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from jaxrel.files.arguments import argument
from jaxrel.files.errors import InputError
from jaxrel.files.result_names import RECORD, SUPERSEDED

Columns = Mapping[str, Any]
"""A table to write: a header for each array or list. A pandas DataFrame serves too."""

_CHUNK_ROWS = 50_000
_SHEET_ROWS = 1_048_576
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)  # a full disk, a quota, a limit on a file's size


def check_folder(folder: str | PathLike[str], names: Iterable[str] = (), inputs: Iterable[Any] = ()) -> None:
    """Refuse, before any long work, a folder that cannot take the files `names` or would lose an input."""
    folder = Path(folder)
    nearest = next(p for p in (folder.absolute(), *folder.absolute().parents) if os.path.lexists(p))
    cure = f"Give {argument('out')} another folder"
    if not nearest.is_dir():
        raise InputError("is a file, not a folder", path=nearest, cure=cure)
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError("cannot be written to", path=nearest, cure=cure)
    sources = [Path(item) for item in inputs if item is not None and Path(item).exists()]
    for target in (folder / name for name in names):
        if target.is_dir():
            raise InputError("is a folder, where a result must go", path=target, cure=cure)
        if target.exists() and any(target.samefile(source) for source in sources):
            raise InputError("is an input, and a result would replace it", path=target, cure=cure)


@contextlib.contextmanager
def output_folder(folder: str | PathLike[str], *, supersede: Iterable[str] = ()) -> Iterator[Path]:
    """Yield an empty folder whose files move into `folder` together, if the block ends without error.

    Files already in `folder` under other names stay, except that those named in `supersede` move to its
    subfolder `superseded`: earlier results that would not match the new ones.
    """
    check_folder(folder)
    given, folder = folder, Path(folder).resolve()
    fresh = not folder.exists()
    work = (folder.parent if fresh else folder) / f".jaxrel-{secrets.token_hex(6)}"
    stage = work / "new"
    try:
        stage.mkdir(parents=True)
        yield stage
        names = sorted(os.listdir(stage), key=lambda name: (name == RECORD, name))
        check_folder(folder, names)
        for name in names:
            if (stage / name).is_file():
                with (stage / name).open("rb+") as file:
                    os.fsync(file.fileno())
        with _uninterrupted():
            if folder.exists():
                _swap_in(stage, folder, names, [n for n in supersede if n not in names])
            else:
                stage.rename(folder)
    except OSError as error:
        if error.errno not in _NO_ROOM:
            raise
        kept = "" if fresh else " Any earlier results are as they were."
        problem = f"{given}: the disk has no room for the results ({error.strerror}), so none were written."
        cure = f"Free some space, or give {argument('out')} another disk."
        raise OSError(error.errno, f"{problem}{kept} {cure}") from error
    finally:
        shutil.rmtree(work, ignore_errors=True)


def _swap_in(stage: Path, folder: Path, names: list[str], stale: list[str]) -> None:
    """Rename the new files into place, and undo it all if one rename fails."""
    old = stage.with_name("old")
    old.mkdir()
    moves = [(folder / name, folder / SUPERSEDED / name) for name in stale if (folder / name).is_file()]
    if moves:
        (folder / SUPERSEDED).mkdir(exist_ok=True)
    for name in names:
        if (folder / name).exists():
            try:
                os.link(folder / name, old / name)
            except OSError:  # a file system without hard links
                shutil.copy2(folder / name, old / name)
    moves += [(stage / name, folder / name) for name in names]
    for done, (source, target) in enumerate(moves):
        try:
            os.replace(source, target)
        except OSError as error:
            for before, after in reversed(moves[:done]):
                if before.parent == stage and (old / after.name).exists():
                    os.replace(old / after.name, after)
                else:
                    os.replace(after, before)
            if error.errno in _NO_ROOM:
                raise
            problem = f"cannot be replaced ({error.strerror}), so the earlier results were kept"
            raise InputError(problem, path=target, cure="Close any program that has it open") from None


@contextlib.contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C and termination back until the block has ended."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    held: list[int] = []
    kinds = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
    before = {kind: signal.signal(kind, lambda number, _: held.append(number)) for kind in kinds}
    try:
        yield
    finally:
        for kind, handler in before.items():
            signal.signal(kind, handler)
        for number in held:
            signal.raise_signal(number)


def write_csv(path: str | PathLike[str], columns: Columns) -> None:
    """Write UTF-8 CSV: floats to 12 digits, NaN as an empty cell, flags as `true` and `false`.

    Text that a spreadsheet would run as a formula gets an apostrophe, which `Column.labels` removes.
    """
    arrays = _arrays(columns)
    with open(path, "w", encoding="utf-8", newline="") as file:
        file.write(",".join(map(_csv_cell, arrays)) + "\n")
        for start in range(0, max(map(len, arrays.values()), default=0), _CHUNK_ROWS):
            chunk = [_csv_cells(array[start : start + _CHUNK_ROWS]) for array in arrays.values()]
            file.write("\n".join(map(",".join, zip(*chunk, strict=True))) + "\n")


def _arrays(columns: Columns) -> dict[str, np.ndarray]:
    # A list stays a list of objects, since NumPy would turn the numbers of a mixed one into text.
    return {str(k): np.array(v, object) if isinstance(v, list) else np.asarray(v) for k, v in columns.items()}


def _csv_cells(array: np.ndarray) -> list[str]:
    """Each distinct value is formatted once, which halves the time for a million features."""
    if array.dtype.kind in "fiu":
        distinct, index = np.unique(array, return_inverse=True)
        form = "{:.12g}" if array.dtype.kind == "f" else "{}"
        texts = [form.format(value) if value == value else "" for value in distinct.tolist()]
        return np.array(texts, object)[index].tolist()
    values = array.tolist()
    if len(set(map(type, values))) > 1:  # a dict would take True for 1
        return list(map(_csv_cell, values))
    return list(map({value: _csv_cell(value) for value in set(values)}.__getitem__, values))


def _csv_cell(value: Any) -> str:
    text = _inert(value)
    # A spreadsheet may be set to split at semicolons or tabs, and would find a formula after one.
    return '"' + text.replace('"', '""') + '"' if re.search(r'[,;"\t\n]', text) else text


def _inert(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    if value is None or isinstance(value, float):
        return "" if value is None or value != value else f"{value:.12g}"
    text = str(value).replace("\r", " ")
    if text.lstrip("' \t\n")[:1] in tuple("=+-@") and not re.fullmatch(r"-\d+(\.\d+)?", text):
        return "'" + text
    return text


def write_workbook(path: str | PathLike[str], sheets: Mapping[str, Columns]) -> None:
    """Write an .xlsx file, one table a sheet. Text is stored as text, never as a formula or a link."""
    import xlsxwriter
    from xlsxwriter.exceptions import FileCreateError, FileSizeError

    path, packed = Path(path), io.BytesIO()
    settings = {"strings_to_formulas": False, "strings_to_urls": False, "nan_inf_to_errors": True}
    # The rows wait in temporary files. Beside the workbook, they depend on no other disk and are never left.
    with tempfile.TemporaryDirectory(dir=path.parent, ignore_cleanup_errors=True) as scratch:
        book = xlsxwriter.Workbook(packed, settings | {"constant_memory": True, "tmpdir": scratch})
        try:
            bold = book.add_format({"bold": True, "bottom": 1})
            for title, columns in sheets.items():
                _write_sheet(book.add_worksheet(title), _arrays(columns), bold, path)
            book.close()
        except FileCreateError as error:
            (cause,) = error.args
            traceback.clear_frames(cause.__traceback__)  # lets the unfinished zip file close quietly, now
            raise cause from None
        except FileSizeError:
            raise InputError("would be larger than a workbook can be", path=path.name) from None
        finally:
            for file in (file for sheet in book.worksheets() for file in (sheet.fh, sheet.row_data_fh)):
                with contextlib.suppress(OSError):  # a full disk refuses the last rows once more
                    file.close()
    path.write_bytes(packed.getbuffer())


def _write_sheet(sheet: Any, arrays: dict[str, np.ndarray], bold: Any, path: Path) -> None:
    height = max(map(len, arrays.values()), default=0)
    if height >= _SHEET_ROWS:
        raise InputError(f"{height:,} rows do not fit on a sheet", path=path.name)
    for j, (header, array) in enumerate(arrays.items()):
        longest = max((len(_inert(value)) for value in array[:200].tolist()), default=0)
        sheet.set_column(j, j, min(max(len(header) + 4, longest + 2), 80))
        sheet.write_string(0, j, header, bold)
    for i, row in enumerate(zip(*(array.tolist() for array in arrays.values()), strict=True), 1):
        for j, value in enumerate(row):
            if isinstance(value, str):
                sheet.write_string(i, j, value)
            elif value is not None and value == value:
                sheet.write(i, j, value.item() if isinstance(value, np.generic) else value)
    sheet.freeze_panes(1, 0)
    sheet.autofilter(0, 0, height, max(len(arrays) - 1, 0))
