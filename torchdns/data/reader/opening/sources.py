"""Opening a source as a table. A file's first bytes decide its format, whatever its name says."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from torchdns.data.reader import limits
from torchdns.data.reader.account import Account
from torchdns.data.reader.opening.decoding import decode
from torchdns.data.reader.opening.delimited import read_text
from torchdns.data.reader.opening.foreign_formats import refuse_foreign
from torchdns.data.reader.opening.frames import PARQUET_MARK, read_frame, read_parquet
from torchdns.data.reader.opening.table import Table
from torchdns.data.reader.opening.workbooks import XLS_MARK, XLSX_MARK, read_workbook
from torchdns.data.reader.options import Options
from torchdns.errors import ReadError
from torchdns.files import local_path


def name_of(source: Any) -> str:
    if isinstance(source, pd.DataFrame):
        return "DataFrame"
    if not isinstance(source, str | os.PathLike):
        raise ReadError(
            f"the source must be a path, a DataFrame or a list of them, got {type(source).__name__}"
        )
    return Path(source).name or str(source)


def open_tables(source: Any, options: Options, account: Account) -> list[Table]:
    """One table; or one for each sheet, if each sheet is a maturity."""
    if isinstance(source, pd.DataFrame):
        return [read_frame(source)]
    path = local_path(source)
    content = _content(path)
    if content.startswith((XLSX_MARK, XLS_MARK, PARQUET_MARK)):
        tables = _open_binary(content, options, account)
    else:
        refuse_foreign(content, path)
        if options.sheet is not None:
            account.note(f"sheet={options.sheet!r} was not used: this is a text file.")
        tables = [read_text(decode(content))]
    return [replace(table, file=path.stem) for table in tables]


def _content(path: Path) -> bytes:
    try:
        with path.expanduser().open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            limits.check_file_size(size)
            # A pipe has no size until it has been read.
            content = file.read(size or limits.FILE_BYTES + 1)
    except FileNotFoundError:
        raise ReadError(f"no such file: {path}") from None
    except ReadError:
        raise
    except (OSError, ValueError, RuntimeError) as error:
        raise ReadError(f"cannot be opened: {getattr(error, 'strerror', error)}") from None
    limits.check_file_size(len(content))
    return content


def _open_binary(content: bytes, options: Options, account: Account) -> list[Table]:
    is_parquet = content.startswith(PARQUET_MARK)
    try:
        return [read_parquet(content)] if is_parquet else read_workbook(content, options, account)
    except ReadError:
        raise
    # On a damaged file these libraries raise anything from KeyError to zlib.error.
    except Exception as error:
        kind = "Parquet file" if is_parquet else "workbook"
        cause = f"{type(error).__name__}: {error}"[:120]
        raise ReadError(f"the {kind} is damaged or locked ({cause!r}); save it again") from error
