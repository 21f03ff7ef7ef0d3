"""Writing files so that a crash leaves the old one or the new one, and text stays text."""

from __future__ import annotations

import os
import uuid
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

StrPath = str | os.PathLike[str]
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_atomically(path: StrPath, content: bytes | str) -> None:
    """Replace `path` in one step. If that fails, the error names `path` and nothing has changed."""
    path = Path(path)
    data = content.encode() if isinstance(content, str) else content
    if path.exists() and not path.is_file():
        # A pipe or a device, such as standard output, is written to and never replaced.
        path.write_bytes(data)
        return
    path = path.resolve() if path.is_symlink() else path
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with partial.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, f"cannot write {path}: {error.strerror}") from None
    finally:
        if partial.exists():
            partial.unlink()


def write_csv(path: StrPath, frame: pd.DataFrame) -> None:
    """Write a table with its index. Text that a spreadsheet would run gets a leading apostrophe."""
    table = frame.reset_index(allow_duplicates=True)
    table.columns = table.columns.map(_defused)
    for position, dtype in enumerate(table.dtypes):
        if dtype.kind == "O":
            table.isetitem(position, table.iloc[:, position].map(_defused).to_numpy())
    write_atomically(path, table.to_csv(index=False, lineterminator="\n"))


def _defused(cell: Any) -> Any:
    risky = isinstance(cell, str) and (
        cell[:1] in _FORMULA_STARTS or cell.lstrip()[:1] in _FORMULA_STARTS
    )
    return f"'{cell}" if risky else cell
