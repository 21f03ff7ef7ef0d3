"""Formats that are not read: naming each, and the way to export it."""

import bz2
import gzip
import io
import lzma
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torchdns.errors import ReadError

_BY_PANDAS = "open it with pandas.{} and pass the DataFrame, or save that with to_csv"
# Each format's name, first bytes, endings (for versions without a mark), and the way out.
_FORMATS: list[tuple[str, tuple[bytes, ...], tuple[str, ...], str]] = [
    (
        "a MATLAB file",
        (b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT"),
        (".mat",),
        "in MATLAB, export a table of dates and yields with writetable(T, 'yields.csv')",
    ),
    (
        "an R data file",
        (b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n", b"X\n\0\0\0"),
        (".rda", ".rdata", ".rds"),
        "in R, open it with load or readRDS, and export it with "
        "write.csv(as.data.frame(x), 'yields.csv')",
    ),
    ("a Stata file", (b"<stata_dta>",), (".dta",), "in Stata, run: export delimited yields.csv"),
    ("an SPSS file", (b"$FL2", b"$FL3"), (".sav",), "in SPSS, save it as CSV"),
    ("a SAS file", (), (".sas7bdat", ".xpt"), _BY_PANDAS.format("read_sas")),
    ("an EViews workfile", (), (".wf1", ".wf2"), "in EViews, run: wfsave(type=text) yields.csv"),
    ("an HDF5 file", (b"\x89HDF",), (), _BY_PANDAS.format("read_hdf")),
    ("a Feather file", (b"ARROW1",), (), _BY_PANDAS.format("read_feather")),
    ("a pickle", (), (".pkl", ".pickle"), "if you trust it, " + _BY_PANDAS.format("read_pickle")),
    ("a NumPy array", (b"\x93NUMPY",), (), "pass it to YieldPanel, with its maturities and dates"),
    ("a PDF", (b"%PDF-",), (), "copy its table to a spreadsheet, and save that as CSV"),
]
_UNPACKERS: dict[bytes, Callable[[io.BytesIO], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}


def refuse_foreign(content: bytes, path: Path) -> None:
    """Raise if the file is in a format that is known, but not read."""
    head = content[:64]
    unpacker = next((own for mark, own in _UNPACKERS.items() if head.startswith(mark)), None)
    if unpacker is not None:
        # R compresses what it saves.
        try:
            with unpacker(io.BytesIO(content)) as unpacked:
                head = unpacked.read(64)
        except (OSError, EOFError, lzma.LZMAError, zlib.error):
            pass
    # A text file is read whatever its name says.
    ending = path.suffix.lower() if unpacker or b"\0\0" in content[:1000] else ""
    for name, marks, endings, way_out in _FORMATS:
        if head.startswith(marks) or ending in endings:
            raise ReadError(f"it is {name}, which is not read; {way_out}")
    if unpacker is not None:
        raise ReadError("it is compressed; unpack it first")
