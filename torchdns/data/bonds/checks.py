"""Quotes that cannot be right, and bonds that seem not to belong on the others' curve."""

from typing import Any

import numpy as np
import pandas as pd

from torchdns.data.bonds.flows import scheduled
from torchdns.data.quantlib import BondConventions, as_days
from torchdns.data.reader.account import Account, first_few, quoted
from torchdns.errors import ReadError, counted
from torchdns.numerics import Array

# Per 100; as a multiple of all that a bond has yet to pay; and in percent.
_LEAST_PRICE, _MOST_OF_PAID, _MOST_COUPON = 2.0, 3.0, 100.0
# In percent: the yields that a long strip may have.
_LEAST_YIELD, _MOST_YIELD = -0.5, 40.0
# In percent. Smaller coupons may be decimals, and a file of only the smallest is taken for those.
_SMALL_COUPON, _TINY_COUPON = 0.25, 0.1
# Per 100: more than rounding, between a file's accrued interest and the schedule's.
_ODD = 0.011
# From its neighbours, in points and in usual distances: a bond over its life, and a single quote.
_FAR_BOND, _FAR_QUOTE = (0.25, 8), (1.5, 40)
_AS_DECIMALS = "write 5% as 5; or give coupon_unit='decimal', or 'percent' if they are that small"


def refuse_impossible(quotes: pd.DataFrame, conventions: BondConventions) -> None:
    settled = conventions.settlement(as_days(quotes["date"]))
    for own in _first(quotes, as_days(quotes["maturity"]) <= settled):
        raise ReadError(
            f"{_place(own)} has matured: its maturity, {own.maturity:%Y-%m-%d}, is not after its "
            "settlement; remove the row, or correct the date"
        )
    for own in _first(quotes, ~quotes["coupon"].between(0, _MOST_COUPON)):
        problem = "no coupon" if np.isnan(own.coupon) else f"a coupon of {own.coupon:g}"
        raise ReadError(f"{_place(own)} has {problem}; give it in percent a year, and 0 for a bill")
    prices = quotes.assign(price=quotes[["clean_price", "dirty_price"]].min(axis=1))
    for own in _first(prices, prices["price"] <= 0):
        raise ReadError(
            f"{_place(own)} has a price of {own.price:g}; correct it, or empty it if it is missing"
        )
    paid = 100 + quotes["coupon"] * (quotes["maturity"] - quotes["date"]).dt.days / 365
    is_high = (highest := quotes[["clean_price", "dirty_price"]].max(axis=1)) > _MOST_OF_PAID * paid
    prices["price"] = prices["price"].mask(is_high, highest)
    is_low = (prices["price"] < _LEAST_PRICE) & ~_is_cheap_strip(prices)
    if (is_high | is_low).any():
        (quote,) = _first(prices, is_high | is_low)
        face = 1 if quote.price < _LEAST_PRICE else 1000
        raise ReadError(
            f"{_place(quote)} has a price of {quote.price:g}, which looks like one per {face:,}; "
            f"prices are per 100, so correct it, or give face={face} if all are so"
        )
    refuse_repeats(quotes)


def _is_cheap_strip(prices: pd.DataFrame) -> "pd.Series[bool]":
    """Whether a zero-coupon bond's yield is more plausible with its price per 100 than per 1."""
    years, price = (prices["maturity"] - prices["date"]).dt.days / 365.25, prices["price"]
    per_100, per_1 = 100 * np.log(100 / price) / years, 100 * np.log(1 / price) / years
    # The current yield, and the pull to par.
    rough = (100 * prices["coupon"] / price + per_100).where(price >= _LEAST_PRICE)
    others = rough.groupby(prices["date"]).transform("median").fillna(rough.median())
    is_nearer = (per_100 - others).abs() < (per_1 - others).abs()
    is_alone = others.isna() & (per_1 < _LEAST_YIELD) & (per_100 < _MOST_YIELD)
    return (prices["coupon"] == 0) & (is_nearer | is_alone)


def refuse_repeats(quotes: pd.DataFrame) -> None:
    for own in _first(quotes, quotes.duplicated(["date", "bond"])):
        (other,) = _first(quotes, (quotes["date"] == own.date) & (quotes["bond"] == own.bond))
        raise ReadError(f"{_place(own)} repeats the quote in {_row(other)}; remove one")


def judge(
    quotes: pd.DataFrame, conventions: BondConventions, may_be_decimals: bool, account: Account
) -> None:
    """What shows only once the quotes have yields."""
    quotes = quotes if quotes["source"].nunique() > 1 else quotes.drop(columns="source")
    _doubt_changed_terms(quotes, account)
    quotes = quotes[quotes["dirty_price"].notna()]
    quotes = quotes.assign(distance=_distances(quotes))
    if may_be_decimals:
        _refuse_decimals(quotes, conventions, account)
    is_odd = quotes["odd_coupon"].abs() > _ODD
    for own in _first(quotes, is_odd):
        is_usual = is_odd.sum() > 0.3 * (quotes["coupon"] > 0).sum()
        (account.doubt if is_usual else account.note)(
            f"The accrued interest of {counted(int(is_odd.sum()), 'quote')}, first in "
            f"{_place(own)}, is not that of {conventions}. It was kept, and the next coupon "
            "changed to match" + ("; check those conventions." if is_usual else ".")
        )
    _doubt_far_bonds(quotes, account)


def _doubt_changed_terms(quotes: pd.DataFrame, account: Account) -> None:
    """A name such as "3M bill", whose maturity moves on at every date, is no mistake."""
    alike = quotes.groupby(["bond", "maturity", "coupon"])["row"].transform("size")
    most, rows = (alike.groupby(quotes["bond"]).transform(how) for how in ("max", "size"))
    for own in _first(quotes, (alike < most) & (2 * most > rows)):
        account.doubt(f"In {_place(own)}, the maturity or the coupon is not the bond's usual one.")


def _refuse_decimals(quotes: pd.DataFrame, conventions: BondConventions, account: Account) -> None:
    coupons = quotes["coupon"]
    if not (small := (coupons > 0) & (coupons <= _SMALL_COUPON)).any():
        return
    (first,), only_small = _first(quotes, small), coupons.max() <= _SMALL_COUPON
    # As decimals they would leave yields that lie much nearer to their neighbours'.
    near = quotes[quotes["date"].isin(quotes["date"][small].unique()[:200])]
    other = near.assign(coupon=near["coupon"].mask(small, 100 * near["coupon"]))
    other.loc[other["from_clean"], "dirty_price"] = np.nan
    other.loc[~other["from_clean"], "clean_price"] = np.nan
    both = near.assign(scaled=_distances(scheduled(other, conventions)[0]))[small.loc[near.index]]
    groups = (
        both[["distance", "scaled"]]
        .abs()
        .groupby(np.zeros(len(both)) if only_small else both["bond"])
    )
    given, scaled = (groups.transform("mean")[name] for name in ("distance", "scaled"))
    found = _first(both, (given > 0.1) & (scaled < given / 2))
    for own in found or ([first] if coupons.max() < _TINY_COUPON else []):
        raise ReadError(
            f"{_place(own)} has a coupon of {own.coupon:g}, which seems to be in decimals; "
            + _AS_DECIMALS
        )
    if only_small:
        account.doubt(
            f"No coupon is over {coupons.max():g}%. If they are decimals, {_AS_DECIMALS}."
        )


def _doubt_far_bonds(quotes: pd.DataFrame, account: Account) -> None:
    usual = quotes["distance"].abs().median()
    if np.isnan(usual):
        return
    by_bond = quotes.groupby("bond")["distance"].median().sort_values(key=abs, ascending=False)
    far = by_bond[by_bond.abs() > max(_FAR_BOND[0], _FAR_BOND[1] * usual)]
    if len(far):
        names = first_few(
            [f"{quoted(str(name))} ({100 * own:+.0f} bp)" for name, own in far.items()]
        )
        account.doubt(
            f"Far from the neighbours on the curve, as a callable or inflation-linked bond would "
            f"be: {names}. They were kept; drop them with select(without=...), or --without."
        )
    is_far = quotes["distance"].abs() > max(_FAR_QUOTE[0], _FAR_QUOTE[1] * usual)
    for own in _first(quotes, is_far := is_far & ~quotes["bond"].isin(far.index)):
        account.doubt(
            f"Far from the neighbours on the curve: {counted(int(is_far.sum()), 'quote')}, first "
            f"in {_place(own)}, by {100 * own.distance:+.0f} bp. They were kept; check the prices."
        )


@np.errstate(all="ignore")
def _distances(quotes: pd.DataFrame) -> "pd.Series[float]":
    """Each yield less the nearer of two guesses, from its date's four neighbours by duration.

    One is their median, which a stray among them leaves alone. The other follows a steep curve.
    """
    ordered = quotes.sort_values(["date", "duration"])
    dates = ordered.groupby("date")["yield"]
    place, count = dates.cumcount().to_numpy(), dates.transform("size").to_numpy()
    own, y, x = (
        np.arange(len(ordered)),
        ordered["yield"].to_numpy(),
        np.sqrt(ordered["duration"].to_numpy()),
    )
    window = (own - place + (place - 2).clip(0, (count - 5).clip(0)))[:, None] + np.arange(4)
    near = (window + (window >= own[:, None])).clip(0, len(own) - 1)
    guesses: list[Array] = [np.median(y[near], 1)]
    nearest = np.argsort(np.abs(x[near] - x[:, None]), 1)[:, :2]
    a, b = np.take_along_axis(near, nearest, 1).T
    # Two bonds of nearly one duration say little of the slope.
    guesses.append(y[a] + (y[b] - y[a]) * ((x - x[a]) / (x[b] - x[a])).clip(-3, 3))
    level, line = (y - guess for guess in guesses)
    distances = np.where(np.abs(line) < np.abs(level), line, level)
    # At its ends a curve may turn by as much as the neighbours differ; at the short end, by more.
    slack = np.ptp(y[near], 1) * (3 * (place == 0) + (place == count - 1))
    distances -= distances.clip(-slack, slack)
    return pd.Series(np.where(count >= 5, distances, np.nan), ordered.index)


def _first(quotes: pd.DataFrame, flagged: Any) -> list[Any]:
    """The flagged quote of the lowest row, if there is one."""
    return list(quotes[flagged].nsmallest(1, "row").itertuples())


def _row(quote: Any) -> str:
    return f"row {quote.row}" + (f" of {quote.source}" if hasattr(quote, "source") else "")


def _place(quote: Any) -> str:
    return f"{_row(quote)} ({quoted(quote.bond)} on {quote.date:%Y-%m-%d})"
