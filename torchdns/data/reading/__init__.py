"""Reading plain wide CSV files: dates in the first column, a column per maturity."""

from pathlib import Path
from typing import Any

import pandas as pd

from torchdns.data.labels import parse_label
from torchdns.data.panel import YieldPanel
from torchdns.errors import ReadError


def read_series(source: Any) -> pd.DataFrame:
    """A table of numbers by date."""
    if isinstance(source, pd.DataFrame):
        frame = source
    elif not Path(source).is_file():
        raise ReadError(f"{source}: no such file")
    else:
        frame = pd.read_csv(source, index_col=0, float_precision="round_trip")
    slashes = "/" in str(frame.index[0])
    return frame.set_axis(pd.to_datetime(frame.index, format="%m/%d/%y" if slashes else "ISO8601"))


def read_yields(source: Any) -> YieldPanel:
    """Read a panel of yields in percent."""
    source = source[0] if isinstance(source, list) else source
    frame = read_series(source).dropna(how="all")
    months = {name: parse_label(str(name)) for name in frame.columns}
    if None in months.values() or not months:
        raise ReadError("no maturity columns: expected labels such as 3M or 10Y")
    name = "DataFrame" if isinstance(source, pd.DataFrame) else Path(source).name
    return YieldPanel(frame, list(months.values()), frame.index, name=name)
