"""Printing tables, and guarding the files that they go to."""

from typing import Any

from torchdns.errors import InputError
from torchdns.files import local_path

_OTHER_FORMATS = (".xlsx", ".xls", ".ods", ".parquet", ".feather", ".npz", ".npy", ".zip", ".gz")


def show(title: str, table: Any, digits: int = 3) -> None:
    text = table.to_string(float_format=lambda value: f"{value:z.{digits}f}", na_rep="-")
    print(f"\n{title}\n{text}")


def check_file(path: str | None, overwrite: bool) -> None:
    if path is not None and local_path(path).is_file() and not overwrite:
        raise InputError(f"{path} already exists; choose another name, or pass --overwrite")


def check_csv_file(path: str | None, overwrite: bool) -> None:
    """The same for `--out`, whose name must not promise another format."""
    if path is not None and (suffix := local_path(path).suffix.lower()) in _OTHER_FORMATS:
        raise InputError(f"--out writes CSV, not {suffix}; end the name {path} in .csv")
    check_file(path, overwrite)


def check_second_file(options: Any, name: str) -> None:
    """The same for the option `name`, which writes beside `--out`."""
    if (path := getattr(options, name)) is not None and path == options.out:
        raise InputError(f"--out and --{name} must be different files")
    check_file(path, options.overwrite)
