"""Odd first coupons among quotes: those that a file states, and those that its accruals show."""

import numpy as np
import pandas as pd

from torchdns.data.bonds.flows import scheduled
from torchdns.data.quantlib import BondConventions
from torchdns.data.reader.account import Account, first_few, quoted
from torchdns.data.reader.records import Records

# As a share of a coupon: more than rounding, or a day of another day count.
_TOLERANCE = 0.02


def with_stated(
    quotes: pd.DataFrame, records: Records, conventions: BondConventions, account: Account
) -> pd.DataFrame:
    """The quotes with the dates of their first period, if any was quoted within it."""
    first = pd.Series(records.optional_dates("first_coupon_date"), quotes.index)
    is_ahead = (first > quotes["date"]) & (quotes["coupon"] > 0)
    is_off = is_ahead & conventions.is_off_schedule(quotes["maturity"], first)
    if is_off.any():
        account.doubt(
            f"The {records.header('first_coupon_date')!r} of {_names(quotes, is_off)} is no whole "
            f"number of periods before the maturity, and was not used; check coupons."
        )
    if not (is_used := is_ahead & ~is_off).any():
        return quotes
    start = pd.Series(records.optional_dates("accrual_date"), quotes.index)
    is_open = is_used & start.isna() & (quotes["clean_price"] + quotes["dirty_price"]).isna()
    if is_open.any():
        account.doubt(
            f"The first coupon of {_names(quotes, is_open)} was taken to be for whole periods; "
            "give accrual_date or accrued if it is not."
        )
    return quotes.assign(accrual_date=start.where(is_used), first_coupon_date=first.where(is_used))


def with_evident(
    quotes: pd.DataFrame, conventions: BondConventions, account: Account
) -> pd.DataFrame:
    """Interest that accrues past a coupon date shows that nothing was paid on it."""
    if (quotes["clean_price"] + quotes["dirty_price"]).isna().all():
        return quotes
    table, schedules = scheduled(quotes, conventions)
    table["paid"] = schedules.days[table["first"]].astype("datetime64[D]").astype("datetime64[us]")
    # What the next payment holds beyond one coupon, in coupons.
    table["excess"] = table["odd_coupon"] * conventions.coupons / table["coupon"]
    periods = table.groupby(["bond", "paid"], as_index=False)["excess"].median()
    before = periods.groupby("bond")["excess"].shift()
    is_long = (periods["excess"] > _TOLERANCE) & (
        (periods["excess"] - before - 1).abs() < _TOLERANCE
    )
    if not is_long.any():
        return quotes
    first = quotes["bond"].map(periods[is_long].groupby("bond")["paid"].min())
    first = first.where(first > quotes["date"])
    account.note(
        f"The accrued interest of {_names(quotes, first.notna())} shows a long first coupon."
    )
    if "first_coupon_date" in quotes:
        return quotes.assign(first_coupon_date=quotes["first_coupon_date"].fillna(first))
    return quotes.assign(accrual_date=np.datetime64("NaT", "us"), first_coupon_date=first)


def _names(quotes: pd.DataFrame, flagged: "pd.Series[bool]") -> str:
    return first_few([quoted(name) for name in quotes["bond"][flagged].unique()])
