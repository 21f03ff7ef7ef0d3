"""Writing local files so that a failure leaves the old ones or the new, and text stays text."""

from __future__ import annotations

import errno
import os
import re
import time
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchdns.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

StrPath = str | os.PathLike[str]
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
# One letter is a drive. `Path` leaves a URL a single slash, and fsspec chains schemes with "::".
_URL = re.compile(r"([a-z][a-z0-9+.-]+::)*[a-z][a-z0-9+.-]+:[/\\]", re.IGNORECASE)
# In seconds. On Windows, a virus scanner or an indexer holds a new file for a moment.
_PAUSES = (0.01, 0.03, 0.1, 0.3, 0.6)


def is_url(path: StrPath) -> bool:
    return _URL.match(os.fspath(path)) is not None


def local_path(path: StrPath) -> Path:
    """`path` as a `Path`, which would take a URL for a folder named after its scheme."""
    if is_url(path):
        raise InputError(
            f"{path} is a URL, where a local path is needed; use one, and copy the files. Only "
            "checkpoints and logs may be remote"
        )
    return Path(path)


def write_atomically(path: StrPath, content: bytes | str) -> None:
    """Replace `path` in one step. If that fails, the error names `path` and nothing has changed."""
    write_together({local_path(path): content})


def write_together(contents: Mapping[Path, bytes | str]) -> None:
    """Replace all of these files or none, the first of them in one step. Text is UTF-8."""
    written: dict[Path, Path] = {}
    try:
        for path, content in contents.items():
            data = content.encode() if isinstance(content, str) else content
            if path.exists() and not path.is_file():
                # A pipe or a device, such as standard output, is written to and never replaced.
                path.write_bytes(data)
                continue
            target = path.resolve() if path.is_symlink() else path
            # Without the file's name: Lightning would take what a kill left for a checkpoint.
            written[target] = target.with_name(f".{_token()}.partial")
            with _naming(target), written[target].open("xb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
        replace_together(written)
    finally:
        for partial in written.values():
            with suppress(OSError):
                partial.unlink()


def replace_together(sources: Mapping[Path, Path | None]) -> None:
    """Move each source to its key, or with None remove that file: all of them, or none.

    The first file that has a source is replaced last and in one step, so it is never absent.
    """
    anchor = next((path for path, source in sources.items() if source), None)
    others = [path for path in sources if path != anchor]
    aside = {
        path: path.with_name(f".{_token()}.{path.name}.earlier")
        for path in others
        if path.is_file()
    }
    moves = [(path, path, hidden) for path, hidden in aside.items()]
    moves += [(path, new, path) for path in (*others, anchor) if path and (new := sources[path])]
    done: list[tuple[Path, Path]] = []
    try:
        for path, source, target in moves:
            with _naming(path):
                _move(source, target)
            done.append((source, target))
    except BaseException:
        _undo(done)
        raise
    for hidden in aside.values():
        with suppress(OSError):
            hidden.unlink()


def is_locked(path: Path) -> bool:
    """Whether another program holds the file open, so that Windows would not replace it."""
    try:
        _move(path, path)
    except PermissionError:
        return True
    return False


def spare_folder(folder: Path) -> Path:
    """A new folder in `folder`, for work that cannot take its place there yet.

    Files keep the access rights of where they were made, and `tempfile`'s are the owner's alone.
    """
    spare = folder / f"new-{_token()}"
    spare.mkdir(parents=True)
    return spare


def _move(source: Path, target: Path) -> None:
    for pause in _PAUSES:
        with suppress(PermissionError):
            source.replace(target)
            return
        time.sleep(pause)
    source.replace(target)


def _undo(moves: list[tuple[Path, Path]]) -> None:
    stuck = []
    for source, target in reversed(moves):
        try:
            # If the new file could not leave, the earlier one must not take its place.
            if source.exists():
                raise FileExistsError
            _move(target, source)
        except OSError:
            stuck.append(f"{target} to {source}")
    if stuck:
        raise OSError(
            errno.EIO, f"a replacement stopped halfway; to undo it, move {', '.join(stuck)}"
        )


def _token() -> str:
    return uuid.uuid4().hex[:8]


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    """Let an error name the user's file, and not a hidden one."""
    try:
        yield
    except OSError as error:
        raise type(error)(error.errno, f"cannot write {path}: {error.strerror or error}") from None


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
