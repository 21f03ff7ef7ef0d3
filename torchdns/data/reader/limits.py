"""How much the reader takes. Each limit is checked before the memory is spent."""

from torchdns.errors import ReadError

FILE_BYTES = 200_000_000
UNPACKED_BYTES = 1_000_000_000
MATURITIES = 1_000
# Columns of other things, such as flags and forward rates, may stand among the maturities.
SERIES = 20 * MATURITIES
CELLS = 50_000_000
# Dates, codes and maturities are looked for among the first so many columns.
SEARCHED = 100


def check_file_size(size: int) -> None:
    if size > FILE_BYTES:
        raise ReadError(f"the file is over the limit of {FILE_BYTES / 1e6:g} MB; split it")


def check_unpacked_size(size: int) -> None:
    if size > UNPACKED_BYTES:
        raise ReadError(
            f"the file unpacks to {size:,} bytes, over the limit of {UNPACKED_BYTES / 1e9:g} GB; "
            "save the yields alone, as CSV"
        )


def check_maturities(count: int) -> None:
    if count > MATURITIES:
        raise ReadError(f"{count:,} maturities are over the limit of {MATURITIES:,}; keep fewer")


def check_series(count: int) -> None:
    if count > SERIES:
        raise ReadError(
            f"{count:,} series are over the limit of {SERIES:,}, of which {MATURITIES:,} may be "
            "maturities; keep fewer"
        )


def check_cells(rows: int, columns: int) -> None:
    if rows * columns > CELLS:
        raise ReadError(
            f"{rows:,} rows by {columns:,} columns are over the limit of {CELLS / 1e6:g} million "
            "cells; keep fewer dates or maturities"
        )
