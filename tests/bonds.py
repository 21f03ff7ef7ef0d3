"""Bonds on QuantLib's dates, priced on Nelson-Siegel curves written out by hand."""

import numpy as np
import pandas as pd
import QuantLib as ql

DAY_COUNTS = {
    "act/act": ql.ActualActual(ql.ActualActual.ISMA),
    "act/365": ql.Actual365Fixed(),
    "act/360": ql.Actual360(),
    "30/360": ql.Thirty360(ql.Thirty360.BondBasis),
    "30e/360": ql.Thirty360(ql.Thirty360.European),
}


def date(day):
    day = pd.Timestamp(day)
    return ql.Date(day.day, day.month, day.year)


def bond(maturity, coupon, coupons=2, day_count="act/act", lag=0, issue=None, first=None):
    end = date(maturity)
    schedule = ql.Schedule(
        date(issue) if issue else end - ql.Period(60, ql.Years),
        end,
        ql.Period(12 // coupons, ql.Months),
        ql.NullCalendar(),
        ql.Unadjusted,
        ql.Unadjusted,
        ql.DateGeneration.Backward,
        ql.Date.isEndOfMonth(end),
        date(first) if first else ql.Date(),
    )
    return ql.FixedRateBond(lag, 100, schedule, [coupon / 100], DAY_COUNTS[day_count])


def zero_yields(months, factors, decay):
    u = decay * np.asarray(months)
    slope = -np.expm1(-u) / u
    return factors[0] + factors[1] * slope + factors[2] * (slope - np.exp(-u))


def paid(flow, instrument):
    """QuantLib lets the day count change a regular coupon, and no issuer does."""
    coupon = ql.as_coupon(flow)
    if coupon is None or coupon.accrualStartDate() == instrument.startDate():
        return flow.amount()
    return 100 * coupon.rate() / instrument.frequency()


def quote(instrument, day, factors, decay, lag=0, error=0.0):
    """The clean and the dirty price, with `error` points added to the curve."""
    settled = ql.WeekendsOnly().advance(date(day), lag, ql.Days) if lag else date(day)
    flows = [(flow.date() - settled, paid(flow, instrument)) for flow in instrument.cashflows()]
    days, amounts = np.array([own for own in flows if own[0] > 0]).T
    rates = zero_yields(days / 30.4375, factors, decay) + error
    dirty = amounts @ np.exp(-rates * days / 36525)
    return dirty - instrument.accruedAmount(settled), dirty


def market(factors, decay=0.05, noise=0.0, count=12, lag=0, seed=0, **conventions):
    """Weekly quotes from 2010 on, of bonds that mature one after another."""
    rng, rows = np.random.default_rng(seed), []
    ends = pd.Timestamp("2010-06-04") + pd.to_timedelta(np.geomspace(30, 9000, count).round(), "D")
    terms = [(f"B{at}", end, at % 5 * 1.25) for at, end in enumerate(ends)]
    instruments = [bond(end, coupon, **conventions) for _, end, coupon in terms]
    for day, own in zip(
        pd.date_range("2010-01-08", periods=len(factors), freq="7D"), factors, strict=True
    ):
        for (name, end, coupon), instrument in zip(terms, instruments, strict=True):
            if (end - day).days > 60:
                prices = quote(instrument, day, own, decay, lag, rng.normal(0, noise))
                rows.append((day, name, end, coupon, *prices))
    names = ["date", "bond", "maturity", "coupon", "clean_price", "dirty_price"]
    return pd.DataFrame(rows, columns=names)


def wandering(dates, seed=0):
    return [4, -2, 1] + np.random.default_rng(seed).normal(0, 0.1, (dates, 3)).cumsum(0)
