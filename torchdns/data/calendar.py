"""The rhythm of a panel's dates: their frequency, their periods, and the dates that come next."""

from itertools import pairwise
from typing import Literal, cast

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchdns.errors import InputError, counted

Frequency = Literal["day", "week", "month", "quarter", "year", "irregular"]

PERIOD_CODES = {"day": "D", "week": "W", "month": "M", "quarter": "Q", "year": "Y"}
ADJECTIVES = {
    "day": "daily",
    "week": "weekly",
    "month": "monthly",
    "quarter": "quarterly",
    "year": "yearly",
    "irregular": "irregular",
}
# In days. Longer than any run of holidays, so a longer break in daily data is a gap.
_LONGEST_CLOSURE = 14
# So many equal steps in a row are no chance.
_A_WHILE = 8
# Weekends and holidays can bring a period's last quote this many days forward.
_DAYS_OF_GRACE = {"week": 1, "month": 5, "quarter": 5, "year": 5}
_MONTHS = {"month": 1, "quarter": 3, "year": 12}
# Days come last: in a short panel, a month that was cut short also leaves a gap of a day or two.
_GAP_IN_DAYS: dict[Frequency, tuple[int, int]] = {
    "week": (6, 8),
    "month": (26, 35),
    "quarter": (86, 96),
    "year": (360, 370),
    "day": (1, 3),
}


def infer_frequency(dates: pd.DatetimeIndex) -> Frequency:
    """The step that most neighbouring dates are apart. Some periods may be skipped."""
    gaps = np.diff(dates.to_numpy()) / np.timedelta64(1, "D")
    if len(gaps) == 0:
        return "irregular"
    for frequency, (low, high) in _GAP_IN_DAYS.items():
        if np.mean((gaps >= low) & (gaps <= high)) >= 0.5:
            # Two quotes in one period mean that the period is not the step.
            if frequency == "week":
                clash = gaps.min() < 2
            else:
                clash = dates.to_period(PERIOD_CODES[frequency]).has_duplicates
            if not clash:
                return frequency
    # Where most steps skip a month, the dates still keep to their place in the month.
    low, high = _GAP_IN_DAYS["month"]
    if low <= gaps.min() <= high and gaps.mean() < 3 * high and np.ptp(dates.day) <= 5:
        return "irregular" if dates.to_period("M").has_duplicates else "month"
    return "irregular"


def years_between(dates: pd.DatetimeIndex) -> float:
    """The step in years: 1/252 for business days, and the mean gap for irregular dates."""
    frequency = infer_frequency(dates)
    if frequency == "day":
        return 1 / 365 if len(_trading_days(dates)) == 7 else 1 / 252
    if frequency == "irregular":
        return (dates[-1] - dates[0]) / pd.Timedelta(days=365.25) / max(len(dates) - 1, 1)
    return 1 / 52 if frequency == "week" else _MONTHS[frequency] / 12


def require_in_calendar(dates: pd.DatetimeIndex, horizon: int) -> None:
    if dates[-1].year + horizon * years_between(dates) > 9990:
        raise InputError(f"horizon={horizon} reaches beyond the calendar")


def future_dates(
    dates: pd.DatetimeIndex, horizon: int, from_last: bool = False
) -> pd.DatetimeIndex:
    """The next `horizon` dates. Daily data skip weekdays that they never use, but no holiday.

    They keep the dates' usual place in the week or month; or else are whole steps `from_last`.
    """
    frequency, last = infer_frequency(dates), dates[-1]
    require_in_calendar(dates, horizon)
    steps = range(1, horizon + 1)
    if frequency == "day":
        open_days, days = _trading_days(dates), pd.date_range(last, periods=7 * horizon + 1)[1:]
        future = list(days[days.day_of_week.isin(open_days)][:horizon])
    elif frequency == "week":
        anchor = last if from_last else _due(dates, frequency)
        future = [anchor + pd.Timedelta(weeks=step) for step in steps]
    elif frequency == "irregular":
        gap = pd.Timedelta(days=years_between(dates) * 365.25)
        gap = gap.round("D") if gap >= pd.Timedelta(days=1) else gap.round("s")
        future = [last + step * gap for step in steps]
    elif from_last:
        future = [last + pd.DateOffset(months=step * _MONTHS[frequency]) for step in steps]
    else:
        first, length = _anchor(dates, frequency), _MONTHS[frequency]
        future = [date_in_month(dates, first + step * length) for step in steps]
    return pd.DatetimeIndex(future, name=dates.name).as_unit(dates.unit)


def ends_early(dates: pd.DatetimeIndex) -> bool:
    """Whether the last week, month, quarter or year stops well before the others do."""
    frequency = infer_frequency(dates)
    if frequency not in _DAYS_OF_GRACE or len(dates) < 3:
        return False
    return (_due(dates, frequency) - dates[-1].normalize()).days > _DAYS_OF_GRACE[frequency]


def unfinished_note(dates: pd.DatetimeIndex, from_last: bool) -> list[str]:
    """What to say if the last period is unfinished, and future dates are or are not `from_last`."""
    if not ends_early(dates):
        return []
    step, last, days = infer_frequency(dates), dates[-1], (dates[-1] - dates[-2]).days
    labels = "" if from_last else f", though their rows are dated by the {step}s that they fall in"
    return [
        f"the last {step} is unfinished: it ends on {last:%Y-%m-%d}, only {counted(days, 'day')} "
        f"after the date before it. Forecasts are for whole {step}s from that day{labels}, and a "
        f"backtest does not score it; to leave it out, end the data on {dates[-2]:%Y-%m-%d}"
    ]


def finest_step(dates: pd.DatetimeIndex) -> Frequency:
    """The dates' frequency; or, where it changes, the finest that they keep for a while."""
    frequency = infer_frequency(dates)
    if frequency != "irregular":
        return frequency
    gaps = np.diff(dates.to_numpy()) / np.timedelta64(1, "D")
    for step, code in PERIOD_CODES.items():
        low, high = _GAP_IN_DAYS[cast(Frequency, step)]
        if _in_a_run((gaps >= low) & (gaps <= high), _A_WHILE).any():
            return "irregular" if dates.to_period(code).has_duplicates else cast(Frequency, step)
    return "irregular"


def with_skipped_periods(dates: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Sorted dates, with one added for each that their finest step skips, except for holidays."""
    frequency = finest_step(dates)
    added: list[pd.Timestamp] = []
    if frequency == "day":
        added = list(_skipped_days(dates))
    elif frequency == "week":
        for before, after in pairwise(dates):
            weeks = round((after - before) / pd.Timedelta(weeks=1))
            added += [before + pd.Timedelta(weeks=step) for step in range(1, weeks)]
    elif frequency in _MONTHS:
        periods = dates.to_period(PERIOD_CODES[frequency])
        offset = (_anchor(dates, frequency).month - 1) % _MONTHS[frequency]
        skipped = pd.period_range(periods[0], periods[-1]).difference(periods)
        added = [date_in_month(dates, period.asfreq("M", "start") + offset) for period in skipped]
    if not added:
        return dates
    every = dates.append(pd.DatetimeIndex(added, name=dates.name).as_unit(dates.unit))
    return pd.DatetimeIndex(every).sort_values()


def date_in_month(dates: pd.DatetimeIndex, month: pd.Period) -> pd.Timestamp:
    """The day of `month` that `dates` would use: its end, its start, or their usual day."""
    day = int(np.median(dates[-24:].day))
    day = 1 if day <= 3 else month.days_in_month if day >= 26 else day
    return month.start_time + pd.Timedelta(days=day - 1)


def _skipped_days(dates: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """The trading days in each break that is too long for holidays, or that comes every week."""
    days = dates.to_numpy().astype("datetime64[D]")
    gaps = np.diff(days).astype(np.int64)
    is_break = (gaps > _LONGEST_CLOSURE) | _in_a_run(gaps >= 6, 3)
    open_days = _trading_days(dates[1:][gaps <= 3])
    if len(open_days) < 4:  # Quotes on Tuesdays and Thursdays are not a day apart.
        is_break, open_days = gaps > 1, list(range(5))
    if not is_break.any():
        return dates[:0]
    every = np.arange(days[0], days[-1])
    skipped = pd.DatetimeIndex(every[np.repeat(is_break, gaps) & ~np.isin(every, days)])
    return skipped[skipped.day_of_week.isin(open_days)]


def _in_a_run(flags: NDArray[np.bool_], length: int) -> NDArray[np.bool_]:
    """The flags that are among at least `length` in a row."""
    runs = np.cumsum(~flags)
    return flags & (np.bincount(runs, weights=flags)[runs] >= length)


def _due(dates: pd.DatetimeIndex, frequency: Frequency) -> pd.Timestamp:
    """The day on which the last period would have been quoted, but for a holiday or a cut."""
    if frequency != "week":
        return date_in_month(dates, _anchor(dates, frequency))
    usual = np.bincount(dates[-26:].day_of_week).argmax()
    return dates[-1] + pd.Timedelta(days=int(usual - dates[-1].day_of_week))


def _anchor(dates: pd.DatetimeIndex, frequency: Frequency) -> pd.Period:
    """The month that the last date stands for, even if its quarter or year was cut short."""
    length = _MONTHS[frequency]
    usual = int(np.bincount((dates[-8:].month - 1) % length).argmax())
    return dates[-1].to_period("M") + (usual - (dates[-1].month - 1) % length)


def _trading_days(dates: pd.DatetimeIndex) -> list[int]:
    recent = dates[-260:]
    counts = np.bincount(recent.day_of_week, minlength=7)
    used = [day for day in range(7) if counts[day] > counts.max() / 3]
    return used if len(recent) >= 15 else sorted({0, 1, 2, 3, 4, *used})
