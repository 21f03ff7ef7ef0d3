"""What each quote's buyer is paid, and the yield and the duration that the price then has."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchdns.data.quantlib import BondConventions, Days, as_days
from torchdns.kernels.arrays import PER_DAY
from torchdns.numerics import Array

# So many at a time bound the memory for their payments.
_QUOTES_AT_ONCE = 20_000
_NEWTON_STEPS = 50
#: The dates that bound an odd first coupon. Only some tables of quotes have them.
FIRST_PERIOD = ["accrual_date", "first_coupon_date"]


class Flows(NamedTuple):
    """The payments of the quotes `rows`, in order. `quote` counts from the first of those."""

    rows: slice
    quote: Days
    days: Days
    amounts: Array

    def summed(self, values: Array) -> Array:
        return np.bincount(self.quote, values)


class Schedules(NamedTuple):
    """All bonds' payments end to end. A quote has those from its `first` up to its `stop`."""

    days: Days
    amounts: Array

    def of(self, quotes: pd.DataFrame) -> Iterator[Flows]:
        """In days after settlement, and per 100."""
        for start in range(0, len(quotes), _QUOTES_AT_ONCE):
            own = quotes.iloc[rows := slice(start, start + _QUOTES_AT_ONCE)]
            first, stop, settled = (own[name].to_numpy() for name in ("first", "stop", "settled"))
            quote, starts = (
                np.arange(len(own)).repeat(stop - first),
                (stop - first).cumsum() - (stop - first),
            )
            places = np.arange(len(quote)) + (first - starts)[quote]
            amounts = self.amounts[places]
            amounts[starts] += own["odd_coupon"].to_numpy()
            yield Flows(rows, quote, self.days[places] - settled[quote], amounts)


def scheduled(given: pd.DataFrame, conventions: BondConventions) -> tuple[pd.DataFrame, Schedules]:
    """The quotes with both prices, `accrued`, `yield`, `duration` in days, and their payments.

    Where both prices are given, their difference prevails over the schedule's accrued interest,
    and the next coupon changes by as much. That is exact for an odd first coupon, and ex dividend.
    A bond without coupons repays 100 whatever has accrued.
    """
    settled, ends = conventions.settlement(as_days(given["date"])), as_days(given["maturity"])
    first, stop, accrued = np.empty_like(settled), np.empty_like(settled), np.empty(len(given))
    bonds, count = [], 0
    periods = given[FIRST_PERIOD] if FIRST_PERIOD[0] in given else given[[]]
    terms = [ends, given["coupon"].to_numpy(), *(as_days(periods[name]) for name in periods)]
    for rows in given.groupby(terms).indices.values():
        end, coupon = ends[rows[0]], given["coupon"].iat[rows[0]]
        period = [periods[name].iat[rows[0]] for name in periods]
        schedule = conventions.payments(end, coupon, settled[rows], *period)
        first[rows], accrued[rows] = count + schedule.next, schedule.accrued
        stop[rows] = count = count + len(schedule.days)
        bonds.append(schedule[:2])
    schedules = Schedules(*map(np.concatenate, zip(*bonds, strict=True)))

    clean, dirty = given["clean_price"], given["dirty_price"]
    odd = (dirty - clean - accrued).fillna(0)
    quotes = given.assign(
        clean_price=clean.fillna(dirty - accrued),
        dirty_price=dirty.fillna(clean + accrued),
        accrued=accrued + odd,
        odd_coupon=odd.where(given["coupon"] > 0, 0.0),
        settled=settled,
        first=first,
        stop=stop,
    )
    prices = quotes["dirty_price"].to_numpy()
    solved = [_yields(flows, prices[flows.rows]) for flows in schedules.of(quotes)]
    quotes["yield"], quotes["duration"] = np.concatenate(solved, 1)
    return quotes, schedules


@np.errstate(all="ignore")
def _yields(flows: Flows, prices: Array) -> tuple[Array, Array]:
    """Newton's method on the logarithm of the price, which is convex in the yield."""
    yields = np.zeros(len(prices))
    for _ in range(_NEWTON_STEPS):
        values = flows.amounts * np.exp(-PER_DAY * flows.days * yields[flows.quote])
        totals = flows.summed(values)
        durations = flows.summed(values * flows.days) / totals
        yields += (step := np.log(totals / prices) / (PER_DAY * durations))
        if not (np.abs(step) > 1e-10).any():
            break
    return yields, durations
