"""Making each row one step of real time, and doubting dates that allow no such step."""

import numpy as np
import pandas as pd

from torchdns.data import calendar
from torchdns.data.reader import limits
from torchdns.data.reader.account import Account, first_days
from torchdns.data.reader.values.grid import Grid
from torchdns.data.reader.values.yield_units import Values

# Irregular dates pass for equal steps while no gap is this many times another's usual size.
_UNEVEN = 3


def with_regular_steps(grid: Grid, account: Account) -> tuple[pd.DatetimeIndex, Values]:
    """Drop holidays and empty ends, and give each other step that was skipped an empty row."""
    dates, values = pd.DatetimeIndex(grid.dates), grid.values
    keep = np.asarray(~np.isnan(values).all(axis=1))
    if not grid.keeps_empty_rows:
        span = np.maximum.accumulate(keep) & np.maximum.accumulate(keep[::-1])[::-1]
        if calendar.infer_frequency(dates[span]) not in ("day", "irregular"):
            keep = span
        dates, values = dates[keep], values[keep]

    every, step = calendar.with_skipped_periods(dates), calendar.finest_step(dates)
    empty = np.setdiff1d(grid.dates[~keep], every.to_numpy(), assume_unique=True)
    account.left_out("date", [str(day)[:10] for day in empty], "no quotes")
    if len(every) > len(dates):
        limits.check_cells(len(every), values.shape[1])
        added = every.difference(dates).to_numpy()
        said = f"Added a missing row for each skipped {step}: {first_days(added)}"
        if len(added) > len(dates):
            account.doubt(
                f"{said}. That is {len(added):,} of {len(every):,} rows; check the dates, and "
                "consider selecting a part or resampling."
            )
        else:
            account.note(f"{said}.")
        values = pd.DataFrame(values, dates).reindex(every).to_numpy()
    elif step == "irregular" and len(dates) > 5:
        gaps = np.diff(dates.to_numpy()) / np.timedelta64(1, "D")
        if not gaps.max() / _UNEVEN < np.median(gaps) < gaps.min() * _UNEVEN:
            account.doubt(
                f"The dates are from {gaps.min():.3g} to {gaps.max():.0f} days apart, but models "
                "take each row as one equal step; resample them."
            )
    return every, values
