"""What QuantLib does for us: calendars, coupon schedules and accrued interest; and taking a curve.

It is imported on first use, and its global evaluation date is neither read nor set.
"""

import datetime
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchdns import limits
from torchdns.curves.bonds import DAYS_A_MONTH
from torchdns.curves.zero_curve import ZeroCurve
from torchdns.data.labels import months_of
from torchdns.data.selecting import period_of
from torchdns.errors import InputError, counted, require_choice, require_count
from torchdns.numerics import Array

#: Days since 1970.
Days = NDArray[np.int64]
_SERIAL_OF_1970 = 25569
_DAY_COUNTS = {
    "act/act": ("ActualActual", "ISMA"),
    "act/365": ("Actual365Fixed", None),
    "act/360": ("Actual360", None),
    "30/360": ("Thirty360", "BondBasis"),
    "30e/360": ("Thirty360", "European"),
}
# Calendars that need a market.
_MARKETS = {"UnitedStates": "GovernmentBond"}


class Payments(NamedTuple):
    """A bond's payments per 100; and on each of some days, the next one and the interest due."""

    days: Days
    amounts: Array
    next: Days
    accrued: Array


@dataclass(frozen=True)
class BondConventions:
    """See `read_bonds`."""

    coupons: int = 2
    day_count: str = "act/act"
    settlement_days: int = 0
    calendar: str | None = None

    def __post_init__(self) -> None:
        if self.coupons not in (1, 2, 3, 4, 6, 12):
            raise InputError(f"coupons must be 1, 2, 3, 4, 6 or 12 a year, got {self.coupons!r}")
        require_count(
            "settlement_days", self.settlement_days, minimum=0, maximum=limits.SETTLEMENT_DAYS
        )
        name = str(self.day_count).lower().replace("actual", "act")
        require_choice("day_count", name, _DAY_COUNTS)
        vars(self).update(
            coupons=int(self.coupons), day_count=name, settlement_days=int(self.settlement_days)
        )

    def __str__(self) -> str:
        lag = counted(self.settlement_days, f"{self.calendar or 'week'} day").replace("k d", "kd")
        when = f"after {lag}" if self.settlement_days else "the same day"
        return f"{counted(self.coupons, 'coupon')} a year, {self.day_count}, settled {when}"

    def settlement(self, trades: Days) -> Days:
        import QuantLib as ql

        kind = getattr(ql, self.calendar or "WeekendsOnly", None)
        if not (isinstance(kind, type) and issubclass(kind, ql.Calendar)):
            raise InputError(
                f"calendar={self.calendar!r} is none of QuantLib's, such as 'TARGET', 'Japan' or "
                "'UnitedStates'"
            )
        if not self.settlement_days:
            return trades
        calendar = _made(kind, _MARKETS.get(kind.__name__))
        places, distinct = pd.factorize(trades)
        later = [calendar.advance(_date(day), self.settlement_days, ql.Days) for day in distinct]
        return _days(later)[places]

    def payments(
        self, maturity: int, coupon: float, settled: Days, start: Any = None, first: Any = None
    ) -> Payments:
        """Coupon dates are counted back from the maturity, and keep to month ends if it is one.

        A regular coupon is the annual rate over the coupons a year. The day count decides only the
        accrued interest and an odd first coupon.

        Args:
            maturity: Its day.
            coupon: In percent a year.
            settled: The days on which the bond is bought.
            start: The date from which interest runs, if it is known.
            first: The date of the first coupon, if it is known.
        """
        if coupon == 0:
            return Payments(np.array([maturity]), np.array([100.0]), 0 * settled, 0.0 * settled)
        import QuantLib as ql

        # The first period is a stub, so it must end before any of the days.
        schedule = self._schedule(settled.min() - 400, maturity)
        odd = _odd_period(_days(list(schedule))[1:], settled.min(), start, first)
        if odd is not None:
            schedule = self._schedule(odd[0], maturity, _date(odd[1]))
        kind, variant = _DAY_COUNTS[self.day_count]
        leg = ql.FixedRateLeg(schedule, _made(getattr(ql, kind), variant), [100.0], [coupon / 100])
        coupons = [ql.as_coupon(flow) for flow in leg]
        days = _days([flow.date() for flow in coupons])
        amounts = np.full(len(days), coupon / self.coupons)
        if odd is not None:
            amounts[0] = coupons[0].amount()
        amounts[-1] += 100
        coming = days.searchsorted(settled, "right")
        pairs = zip(coming.tolist(), settled.tolist(), strict=True)
        accrued = np.array([coupons[at].accruedAmount(_date(day)) for at, day in pairs])
        return Payments(days, amounts, coming, accrued)

    def is_off_schedule(self, maturities: Any, dates: Any) -> NDArray[np.bool_]:
        """Whether each date is further from a coupon date than a holiday would move it."""
        period = 365.25 / self.coupons
        periods = np.asarray((maturities - dates) / np.timedelta64(1, "D")) / period
        return np.abs(periods - periods.round()) * period > 7

    def _schedule(self, start: int, maturity: int, *first: Any) -> Any:
        import QuantLib as ql

        end, period = _date(maturity), ql.Period(12 // self.coupons, ql.Months)
        rules = ql.NullCalendar(), ql.Unadjusted, ql.Unadjusted, ql.DateGeneration.Backward
        return ql.Schedule(_date(start), end, period, *rules, ql.Date.isEndOfMonth(end), *first)


def _odd_period(regular: Days, today: int, start: Any, first: Any) -> tuple[int, int] | None:
    """The days on which the first period begins and ends, if it is odd and not yet over."""
    if pd.notna(first):
        paid = regular[np.abs(regular - as_days(first)).argmin()]
    elif pd.notna(start) and as_days(start) < regular[-1]:
        paid = regular[regular > as_days(start)][0]
    else:
        return None
    if paid <= today:
        return None
    begun = as_days(start) if pd.notna(start) else regular[regular <= today][-1]
    if begun >= paid or begun == regular[regular < paid][-1]:
        return None
    return int(begun), int(paid)


def to_quantlib(curve: Any, date: Any = None, years: int = 100) -> Any:
    """A curve as QuantLib's `ZeroCurve`, with the same discount factor on every day.

    Args:
        curve: Anything with `yields(months)`, such as a result's `zero_curve` or a risk's
            `stressed` one; or a Series of zero yields by label, such as a row of `curves()`.
        date: The curve's own day. By default its `date`, or the Series's name.
        years: How far it reaches.
    """
    import QuantLib as ql

    if isinstance(curve, pd.Series):
        given = curve.dropna().rename(months_of).sort_index()
        curve = ZeroCurve(given.index.to_numpy(), given.to_numpy(), date=curve.name)
    if not isinstance(
        date := getattr(curve, "date", None) if date is None else date, str | datetime.date
    ):
        raise InputError(f"this curve needs a date, such as date='2024-12-31'; got {date!r}")
    require_count("years", years, maximum=limits.YEARS)
    first, days = as_days(period_of("date", date).end_time), np.arange(round(365.25 * years) + 1)
    rates = curve.yields(days / DAYS_A_MONTH).numpy(force=True) / 100
    if rates.ndim > 1 or not np.isfinite(rates).all():
        raise InputError(f"QuantLib takes one curve, with a finite yield for {years} years")
    dates = [_date(first + day) for day in days.tolist()]
    return ql.ZeroCurve(dates, rates.tolist(), ql.Actual36525())


def as_days(dates: Any) -> Days:
    return np.asarray(dates, dtype="datetime64[D]").astype(np.int64)


def _made(kind: Any, variant: str | None) -> Any:
    return kind() if variant is None else kind(getattr(kind, variant))


def _date(day: Any) -> Any:
    import QuantLib as ql

    try:
        return ql.Date(int(day) + _SERIAL_OF_1970)
    except RuntimeError:
        when = np.datetime64(int(day), "D")
        raise InputError(f"{when} lies outside QuantLib's years, 1901 to 2199") from None


def _days(dates: list[Any]) -> Days:
    return np.array([own.serialNumber() for own in dates]) - _SERIAL_OF_1970
