"""Par yields in a panel: the notes that say so, and the bootstrap to zero yields."""

import numpy as np
import pandas as pd

from torchdns.curves.coupons import coupon_schedule
from torchdns.curves.maturities import maturity_label
from torchdns.errors import InputError
from torchdns.numerics import Array

PAR_NOTE = (
    "These are par yields, and models take yields for zero yields unless told: use quotes='par' "
    "(--model.quotes par), or bootstrap them with to_zero() (--to_zero)."
)
BOOTSTRAPPED = "Bootstrapped from par yields to zero yields"


def are_par(notes: tuple[str, ...]) -> bool:
    """Whether a panel's notes say that it holds par yields, from one of its files or from all."""
    return any(note.endswith(PAR_NOTE) for note in notes)


def are_bootstrapped(notes: tuple[str, ...]) -> bool:
    return any(note.startswith(BOOTSTRAPPED) for note in notes)


def bootstrap(par: Array, months: Array, dates: pd.DatetimeIndex, coupons: int) -> Array:
    """Continuously compounded zero yields in percent, in the cells that have a par yield."""
    zero = np.full_like(par, np.nan)
    patterns, pattern_of = np.unique(~np.isnan(par), axis=0, return_inverse=True)
    for index in np.flatnonzero(patterns.any(1)):
        rows, quoted = pattern_of.ravel() == index, patterns[index]
        schedule = coupon_schedule(tuple(months[quoted].tolist()), coupons)
        payments, last = np.array(schedule.months), schedule.last
        rates = _interpolated(months[quoted], par[np.ix_(rows, quoted)], payments) / 100
        losses = _discounts_less_one(rates, payments, 12 / coupons)
        if len(impossible := np.argwhere(~((losses > -1) & np.isfinite(losses)))):
            row, payment = impossible[0]
            raise InputError(
                f"the par yields of {dates[rows][row]:%Y-%m-%d} are impossible: they give "
                f"{maturity_label(payments[payment])} a discount factor of "
                f"{1 + losses[row, payment]:.3g}; correct that date, or check the yields' unit"
            )
        zero[np.ix_(rows, quoted)] = -1200 * np.log1p(losses[:, last]) / payments[last]
    return zero


def _interpolated(months: Array, yields: Array, wanted: Array) -> Array:
    """By cubics that never overshoot (PCHIP); below the shortest quote, along the tangent there."""
    from scipy.interpolate import PchipInterpolator

    if len(months) == 1:
        return yields.repeat(len(wanted), 1)
    curve = PchipInterpolator(months, yields, axis=1)
    below = np.minimum(wanted - months[0], 0)
    return curve(wanted - below) + curve(months[:1], 1) * below


@np.errstate(all="ignore")
def _discounts_less_one(rates: Array, payments: Array, period: float) -> Array:
    """Each bond is worth par, and all its payments but the last have been priced before it."""
    losses, annuities = np.empty_like(rates), np.empty_like(rates)
    for index, (rate, months) in enumerate(zip(rates.T, payments, strict=True)):
        accrual, earlier = min(months, period) / 12, np.zeros(1)
        if months > period + 1e-8:
            earlier = annuities[:, np.abs(payments - (months - period)).argmin()]
        losses[:, index] = -rate * (earlier + accrual) / (1 + rate * accrual)
        annuities[:, index] = earlier + accrual * (1 + losses[:, index])
    return losses
