"""Lining other series up with a panel's dates."""

import numpy as np
import pandas as pd

from torchdns import limits
from torchdns.data.calendar import PERIOD_CODES, infer_frequency
from torchdns.errors import InputError, require_count


def align_by_period(series: pd.DataFrame, dates: pd.DatetimeIndex, lag: int) -> pd.DataFrame:
    """For each date, the series' last values in the period that lies `lag` periods before its own.

    Periods are the longer of the two frequencies. So 1 March meets 31 March in monthly data, and
    every day of a month meets that month's value. Daily and irregular series are matched by day,
    and their lag counts their own rows.
    """
    require_count("lag", lag, minimum=0, maximum=limits.LAGS)
    series = series.sort_index()
    index = pd.DatetimeIndex(series.index)
    frequencies = infer_frequency(dates), infer_frequency(index)
    period = next((name for name in reversed(PERIOD_CODES) if name in frequencies), "day")
    code = PERIOD_CODES[period]
    by_period = series.groupby(index.to_period(code)).last()
    if period == "day":
        aligned = by_period.shift(lag).reindex(dates.to_period(code))
    else:
        aligned = by_period.reindex(dates.to_period(code) - lag)
    if np.isnan(aligned.to_numpy(dtype=np.float64)).all():
        raise InputError(
            f"the covariates ({index[0]:%Y-%m-%d} to {index[-1]:%Y-%m-%d}) share no period with "
            f"the yields ({dates[0]:%Y-%m-%d} to {dates[-1]:%Y-%m-%d})"
        )
    return aligned.set_axis(dates)
