"""The coupon dates of bonds that are quoted by their par yields."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchdns import limits
from torchdns.errors import require_within
from torchdns.numerics.memory import require_memory

#: In months. A bond of maturity 0 is priced as the limit of short ones.
INSTANT = 1e-9


class Schedule(NamedTuple):
    """`par = 100 (1 - d[last]) / (accruals @ d)`, for the discount factors `d` at `months`.

    Attributes:
        months: `(payments,)`, every date on which one of the bonds pays, ascending.
        accruals: `(bonds, payments)`, the years of interest that each payment holds, or 0.
        last: `(bonds,)`, the position of each bond's maturity among the payments.
    """

    months: tuple[float, ...]
    accruals: NDArray[np.float64]
    last: NDArray[Any]


@functools.lru_cache(maxsize=32)
def coupon_schedule(maturities: tuple[float, ...], coupons: int) -> Schedule:
    """Coupon dates are counted back from each maturity, so that only the first period is short."""
    period = 12 / coupons
    require_within("a par yield's maturity, in years,", max(maturities) / 12, limits.YEARS)
    payments = sum([_payments(months, period) for months in maturities])
    require_within("the number of the par bonds' payments", payments, limits.PAYMENTS)
    bonds = [
        [round(months - period * back, 10) for back in reversed(range(_payments(months, period)))]
        for months in [max(months, INSTANT) for months in maturities]
    ]
    months = sorted({date for dates in bonds for date in dates})
    require_memory(f"{len(bonds):,} par bonds' coupons", (len(bonds), len(months)), None, 3)
    accruals = [
        [min(date, period) / 12 if date in dates else 0.0 for date in months]
        for dates in map(set, bonds)
    ]
    last = [months.index(dates[-1]) for dates in bonds]
    return Schedule(tuple(months), np.array(accruals), np.array(last))


def _payments(months: float, period: float) -> int:
    return max(1, math.ceil(months / period - INSTANT))
