"""Par yields in a panel: the notes that say so, and the bootstrap to zero yields."""

import re

import numpy as np
import pandas as pd

from torchdns.curves.coupons import coupon_schedule
from torchdns.curves.maturities import maturity_label
from torchdns.data.conventions import (
    CONVERTS,
    TIMES_A_YEAR,
    Conventions,
    continuous,
    described,
    labels,
)
from torchdns.errors import InputError, counted
from torchdns.numerics import Array
from torchdns.numerics.memory import require_memory

PAR_NOTE = (
    "These are par yields, and models take yields for zero yields unless told: use quotes='par' "
    "(--model.quotes par), or bootstrap them with to_zero() (--to_zero)."
)
BOOTSTRAPPED = "Bootstrapped from par yields to zero yields"
# A gap between quotes is wide beyond these months, if its ends are also in this ratio. On the
# Federal Reserve's curves such gaps cost up to 10 bp or more, and 10Y to 20Y does not.
_WIDE, _WIDE_RATIO = 72, 2.5
_LEAST_DISCOUNT = 1e-9
# For undoing a bootstrap: the steps, and the points by which slopes are measured.
_NEWTON_STEPS, _NUDGE = 30, 1e-6


def are_par(notes: tuple[str, ...]) -> bool:
    """Whether a panel's notes say that it holds par yields, from one of its files or from all."""
    return any(note.endswith(PAR_NOTE) for note in notes)


def are_bootstrapped(notes: tuple[str, ...]) -> bool:
    return any(note.startswith(BOOTSTRAPPED) for note in notes)


def bootstrap_coupons(notes: tuple[str, ...]) -> int | None:
    """The coupons a year with which a panel was bootstrapped, if it was."""
    found = (re.match(rf"{BOOTSTRAPPED}, with (\d+) coupon", note) for note in notes)
    return next((int(match[1]) for match in found if match), None)


def outdated_by_bootstrap(note: str) -> bool:
    """Whether a note asks for a conversion, which the bootstrap has then made."""
    return note.endswith((PAR_NOTE, CONVERTS))


def zero_yields(
    quotes: Array, conventions: Conventions, dates: pd.DatetimeIndex | None, coupons: int
) -> tuple[Array, list[str], list[str]]:
    """The bootstrap of par yields and discount bills; its doubts of their kind, and of any gaps.

    Rows without `dates` are a model's paths. Where one is impossible, a payment is worth nothing.
    """
    par, bills, bonds = _as_par(quotes, conventions, coupons)
    doubts = _doubts_of_conventions(bonds, coupons)
    maturities = np.array(list(conventions))
    zero = _bootstrap(par, maturities, dates, coupons)
    for column, exact in bills.items():
        zero[:, column] = exact
    return zero, doubts, [] if dates is None else _doubts_of_gaps(par, maturities, dates)


def zero_yields_at_coupons(
    quotes: Array, conventions: Conventions, coupons: int
) -> tuple[Array, Array]:
    """One date's bootstrap: the months of every quoted bond's payments, and their zero yields."""
    seen, months = ~np.isnan(quotes), np.array(list(conventions))
    par, bills, bonds = _as_par(quotes[None], conventions, coupons)
    _doubts_of_conventions(bonds, coupons)  # It refuses yields that have been converted.
    payments, zeros, last = _at_payments(par[:, seen], months[seen], coupons)
    for column, place in zip(np.flatnonzero(seen).tolist(), last, strict=True):
        if column in bills:
            zeros[:, place] = bills[column]
    return payments, zeros[0]


def bootstrapped_again(zeros: Array, months: Array, coupons: int) -> tuple[Array, Array]:
    """`zero_yields_at_coupons` for the par yields that gave these zero yields."""
    schedule = coupon_schedule(tuple(months.tolist()), coupons)
    payments = np.array(schedule.months)
    losses = np.expm1(np.interp(payments, months, zeros) * payments / -1200)
    par = -100 * losses[schedule.last] / (schedule.accruals @ (1 + losses))
    # Newton's method, from the par yields of straight lines between the zero yields.
    nudges = np.vstack([np.zeros_like(par), _NUDGE * np.eye(len(par))])
    for _ in range(_NEWTON_STEPS):
        payments, found, last = _at_payments(par + nudges, months, coupons)
        misses = zeros - found[0, last]
        if np.abs(misses).max() < 1e-9:
            found[0, last] = zeros
            return payments, found[0]
        slopes = (found[1:, last] - found[0, last]).T / _NUDGE
        par = par + np.linalg.lstsq(slopes, misses, rcond=None)[0]
    raise InputError(
        f"no par yields give the bootstrapped zero yields {np.round(zeros, 2).tolist()}; correct "
        "them, or value on the par yields themselves, without to_zero"
    )


def _at_payments(par: Array, months: Array, coupons: int) -> tuple[Array, Array, Array]:
    """For rows without gaps: the payments' months, their zero yields, and each maturity's place."""
    schedule = coupon_schedule(tuple(months.tolist()), coupons)
    payments = np.array(schedule.months)
    rates = _interpolated(months, par, payments) / 100
    losses = np.fmax(_discounts_less_one(rates, payments, 12 / coupons), _LEAST_DISCOUNT - 1)
    zeros = -1200 * np.log1p(losses) / payments
    payments[schedule.last] = months  # The schedule rounds them.
    return payments, zeros, schedule.last


def _as_par(
    quotes: Array, conventions: Conventions, coupons: int
) -> tuple[Array, dict[int, Array], Conventions]:
    """All as par yields; the discount bills' zero yields, by column; the others' conventions."""
    par, bills, bonds = quotes.copy(), {}, {}
    for column, (months, stated) in enumerate(conventions.items()):
        if "discount" not in (stated.compounding, stated.converted_from):
            bonds[months] = stated
            continue
        bills[column] = continuous(quotes[:, column], months, str(stated.compounding))
        # The coupon at which a bond would earn as much.
        years = min(max(months, 1e-6) / 12, 1 / coupons)
        par[:, column] = 100 * np.expm1(bills[column] * years / 100) / years
    return par, bills, bonds


def _doubts_of_conventions(bonds: Conventions, coupons: int) -> list[str]:
    if converted := {months: own for months, own in bonds.items() if own.converted_from}:
        raise InputError(
            f"to_zero takes par yields as they are quoted, and {labels(converted)} have been "
            f"converted ({described(converted)}); start from the source, without compounding"
        )
    if zeros := [months for months, own in bonds.items() if own.kind == "zero"]:
        return [
            f"{labels(zeros)} are labelled as zero yields, but were bootstrapped as par yields; "
            "leave to_zero out, unless the label is wrong."
        ]
    other = {
        months: own
        for months, own in bonds.items()
        if own.compounding and TIMES_A_YEAR.get(own.compounding) != coupons
        if own.compounding != "simple" or months > 12 / coupons
    }
    if not other:
        return []
    return [
        f"The source says {described(other)}, but the bootstrap took "
        f"{counted(coupons, 'coupon')} a year, compounded as often; check coupons."
    ]


def _doubts_of_gaps(par: Array, months: Array, dates: pd.DatetimeIndex) -> list[str]:
    quoted = np.where(np.isnan(par), 0, months)
    before = np.pad(np.maximum.accumulate(quoted, axis=1), ((0, 0), (1, 0)))[:, :-1]
    is_wide = (quoted - before > _WIDE) & (quoted > _WIDE_RATIO * before)
    if not is_wide.any():
        return []
    row, column = np.unravel_index((is_wide * (quoted - before)).argmax(), par.shape)
    start, end = (maturity_label(float(own[row, column])) for own in (before, quoted))
    gap = f"between {start} and {end}" if before[row, column] else f"below {end}"
    return [
        f"The bootstrap bridged a wide gap between maturities on {is_wide.any(1).sum():,} of "
        f"{counted(len(dates), 'date')}, at most {gap} (first on {dates[row]:%Y-%m-%d}), so the "
        "zero yields beyond it may be 10 bp off or more; add maturities, or use quotes='par'."
    ]


def _bootstrap(par: Array, months: Array, dates: pd.DatetimeIndex | None, coupons: int) -> Array:
    """Continuously compounded zero yields in percent, in the cells that have a par yield."""
    zero = np.full_like(par, np.nan)
    patterns, pattern_of = (seen := ~np.isnan(par))[:1], np.zeros(len(par), np.intp)
    if (seen != patterns).any():
        patterns, pattern_of = np.unique(seen, axis=0, return_inverse=True)
    for index in np.flatnonzero(patterns.any(1)):
        rows, quoted = pattern_of.ravel() == index, patterns[index]
        schedule = coupon_schedule(tuple(months[quoted].tolist()), coupons)
        payments, last = np.array(schedule.months), schedule.last
        shape = int(rows.sum()), len(payments)
        require_memory(f"bootstrapping {shape[0]:,} curves", shape, None, 4)
        rates = _interpolated(months[quoted], par[np.ix_(rows, quoted)], payments) / 100
        losses = _discounts_less_one(rates, payments, 12 / coupons)
        if dates is None:
            losses = np.fmax(losses, _LEAST_DISCOUNT - 1)
        elif len(impossible := np.argwhere(~((losses > -1) & np.isfinite(losses)))):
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
    curve = PchipInterpolator(months, np.ascontiguousarray(yields.T))
    below = np.minimum(wanted - months[0], 0)
    return (curve(wanted - below) + curve(months[:1], 1) * below[:, None]).T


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
