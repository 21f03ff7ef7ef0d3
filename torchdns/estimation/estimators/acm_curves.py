"""A panel's yields at every month of maturity, for `acm`, and what had to be filled in."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from torchdns.curves import nelson_siegel_loadings
from torchdns.curves.maturities import maturity_label
from torchdns.data import YieldPanel
from torchdns.errors import InputError
from torchdns.numerics import Array
from torchdns.numerics.regressions import cross_sections

FACTORS = 5
_SHORTEST_NEEDED, _LONGEST_NEEDED, _LONGEST = 12, 60, 120
# Two Nelson-Siegel curves with one level. Their span is closed under the ageing of a bond, so the
# regressions on returns can price it; a spline's is not, and gave several times the pricing errors.
_DECAYS = (0.15, 0.04)
# Away from quotes five shapes swing wildly, so there they are tied to stand-ins: at one month
# without a quote up to `_BILL` months, and between quotes with none within a factor of `_NEAR`.
_BILL, _NEAR, _BETWEEN = 3.5, 2.05, (6.0, 12.0, 24.0, 36.0)
# In months. A slope over less than this is mostly noise.
_LEAST_BASE = 12


class MonthlyCurves(NamedTuple):
    """`(dates, months)` yields at 1, 2, 3, ... months, and what a user should know of them."""

    yields: Array
    concerns: list[str]


def monthly_curves(panel: YieldPanel) -> MonthlyCurves:
    """As far as the panel's reach. A date with too few quotes is NaN."""
    seen = ~panel.yields.isnan().all(0)
    months, yields = panel.maturities[seen].numpy(), panel.yields[:, seen].numpy()
    # Longer yields would bend the curve away from the part that is wanted.
    count = int(np.searchsorted(months, _LONGEST - 0.5)) + 1
    months, yields = months[:count], yields[:, :count]
    quoted = ~np.isnan(yields)
    usable = (
        (quoted.sum(1) >= FACTORS)
        & quoted[:, months < _SHORTEST_NEEDED + 0.5].any(1)
        & quoted[:, months > _LONGEST_NEEDED - 0.5].any(1)
    )
    needed = f"{FACTORS} a date up to 10Y, from 1Y or less to 5Y or more"
    if not usable.any():
        raise InputError(
            f"too few maturities: acm needs {needed}; the panel has "
            f"{' '.join(panel.labels[:12])}, and {quoted.sum(1).max()} of use on a date"
        )
    wanted = np.arange(1.0, min(round(months[-1]), _LONGEST) + 1)
    knots = np.array([1, *_BETWEEN, wanted[-1]])
    stand_ins = np.full((len(yields), len(knots)), np.nan)
    for row in np.flatnonzero(usable):
        stand_ins[row] = _stand_ins(months[quoted[row]], yields[row, quoted[row]], knots)
    points = np.where(usable[:, None], np.column_stack([yields, stand_ins]), np.nan)
    curves = cross_sections(points, _shapes(np.append(months, knots))) @ _shapes(wanted).T
    if np.isin(wanted, months).all():
        own = yields[:, np.isin(months, wanted)]
        curves = np.where(np.isnan(own) | np.isnan(curves), curves, own)

    priced = ~np.isnan(curves[:, 0])
    filled, last = ~np.isnan(stand_ins) & priced[:, None], maturity_label(wanted[-1])
    gaps = {
        "yields of 3M or less are missing {}, so the short rate is extrapolated, and every premium "
        "rests on that: its level may be off by half a point; add bill yields": filled[:, 0],
        "the quoted maturities leave a wide gap {}, so the premia rest on yields that were filled "
        "in; add maturities": filled[:, 1:-1].any(1),
        f"yields near {last} are missing {{}}, so the long premia rest on yields that were filled "
        "in; add it, or leave out the longest maturities": filled[:, -1],
        f"the premia are NaN {{}}, for want of maturities: acm needs {needed}": ~priced,
    }
    concerns = [text.format(_on(panel.dates, rows)) for text, rows in gaps.items() if rows.any()]
    return MonthlyCurves(curves, concerns)


def _stand_ins(months: Array, yields: Array, knots: Array) -> Array:
    """One date's yields at the knots by rules that cannot swing; NaN where its quotes will do."""
    values = np.interp(np.log(knots), np.log(months.clip(1e-3)), yields)
    far = np.abs(np.log(months.clip(1e-3)[:, None] / knots)).min(0) > np.log(_NEAR)
    needed = far & (months[0] < knots) & (knots < months[-1])
    needed[0] = months[0] > _BILL
    if needed[0]:
        # The short end goes on in a straight line.
        other = np.searchsorted(months, months[0] + _LEAST_BASE - 0.5)
        slope = (yields[other] - yields[0]) / (months[other] - months[0])
        values[0] = yields[0] + slope * (knots[0] - months[0])
    if months[-1] < knots[-1] - 0.5:
        # The long end keeps the last forward rate.
        other = np.searchsorted(months, months[-1] - _LEAST_BASE + 0.5) - 1
        growth = months * yields
        forward = (growth[-1] - growth[other]) / (months[-1] - months[other])
        values[-1] = (growth[-1] + forward * (knots[-1] - months[-1])) / knots[-1]
        needed[-1] = True
    return np.where(needed, values, np.nan)


def _shapes(months: Array) -> Array:
    first, second = nelson_siegel_loadings(months, _DECAYS).numpy()
    return np.column_stack([first, second[:, 1:]])


def _on(dates: pd.DatetimeIndex, rows: Array) -> str:
    if rows.all():
        return "throughout"
    first, last = (f"{own:%Y-%m-%d}" for own in dates[rows][[0, -1]])
    return f"on {first}" if first == last else f"on {rows.sum():,} dates from {first} to {last}"
