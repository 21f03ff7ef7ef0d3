"""The reader's rows: how its time and memory grow with the length of a file."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

import torchdns as td
from benchmarks.peers import Work

LABELS = ["3M", "6M", "1Y", "2Y", "3Y", "5Y", "7Y", "10Y", "20Y", "30Y"]
SHAPES = ("wide", "long", "own dates")


def write(folder: Path, shape: str, dates: int) -> Path:
    """A CSV file of daily yields that drift, to four decimals."""
    rng = np.random.default_rng(0)
    level = 4 + np.sin(np.arange(dates) / 300)[:, None] + np.linspace(0, 2, len(LABELS))
    days = pd.bdate_range("1800", periods=dates, name="Date")
    frame = pd.DataFrame(rng.normal(level, 0.02).round(4), days, LABELS)
    if shape == "long":
        frame = frame.melt(var_name="Tenor", value_name="Yield", ignore_index=False)
    frame = frame.reset_index()
    if shape == "own dates":
        pairs = [frame.loc[10 * at :, ["Date", label]] for at, label in enumerate(LABELS)]
        frame = pd.concat([pair.reset_index(drop=True) for pair in pairs], axis=1)
    path = folder / f"{shape} {dates}.csv"
    frame.to_csv(path, index=False)
    return path


def scaling(folder: Path, shape: str) -> tuple[dict[str, Work], None]:
    # Arrow's own allocator keeps freed memory, which would hide most of a small file's peak.
    pa.set_memory_pool(pa.system_memory_pool())
    # The files last as long as the work that holds their folder.
    scratch = tempfile.TemporaryDirectory()

    def read(path: Path, holder: object) -> tuple[int]:
        return (len(td.read_yields(path)),)

    return {
        f"{dates:,} × {len(LABELS)}": partial(
            read, write(Path(scratch.name), shape, dates), scratch
        )
        for dates in (9000, 90_000)
    }, None


READING = {f"reading, scaling, {shape}": partial(scaling, shape=shape) for shape in SHAPES}
