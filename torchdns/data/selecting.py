"""Choosing a panel's rows, by date or by position."""

import re
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchdns.errors import InputError


def period_of(name: str, value: Any) -> pd.Period:
    """The year, month or day that a date argument stands for."""
    text = str(value).strip()
    try:
        if not isinstance(value, str | Real):
            return value if isinstance(value, pd.Period) else pd.Timestamp(value).to_period("D")
        # Only year-first forms: 01/02/2020 could be either of two days.
        if re.fullmatch(r"\d{4}(-?Q[1-4]|[-/]\d\d?([-/]\d\d?)?|\d{4})?", text):
            return pd.Period(text)
    except (ValueError, TypeError):
        pass
    raise InputError(f"{name}={value!r} is not a date; write 2020, 2020-08 or 2020-08-31")


def rows_between(dates: pd.DatetimeIndex, start: Any, end: Any) -> NDArray[np.bool_]:
    keep = np.ones(len(dates), dtype=bool)
    if start is not None:
        keep &= dates >= period_of("start", start).start_time
    if end is not None:
        keep &= dates <= period_of("end", end).end_time
    if not keep.any():
        raise InputError(f"no date lies between start={start!r} and end={end!r}; {span_of(dates)}")
    return keep


def positions_of(rows: Any, length: int) -> NDArray[np.intp]:
    if isinstance(rows, int | np.integer | str):
        raise InputError(f"a panel takes a slice or a mask of rows, got {rows!r}; see select()")
    positions = np.sort(np.arange(length)[rows])
    if len(positions) == 0 or (np.diff(positions) == 0).any():
        raise InputError("a panel needs at least one date, and each date only once")
    return positions


def span_of(dates: pd.DatetimeIndex) -> str:
    return f"the panel runs from {dates[0]:%Y-%m-%d} to {dates[-1]:%Y-%m-%d}"
