"""From a panel's quotes, whatever their convention, to the zero curves that value a book."""

from typing import Any, NamedTuple

import numpy as np
import torch

from torchdns.curves.maturities import maturity_label
from torchdns.curves.zero_curve import ZeroCurve
from torchdns.data import CashFlows, YieldPanel
from torchdns.data.conventions import TIMES_A_YEAR, continuous, labels
from torchdns.data.par_yields import are_bootstrapped, are_par, zero_yields
from torchdns.errors import InputError, counted
from torchdns.kalman import KalmanFilter
from torchdns.numerics import Array

# In months. A bond that matures a few days after the last maturity is not extrapolated.
_GRACE = 0.25


class Valuer(NamedTuple):
    """How a model's data become curves. `extension` has the options of `ZeroCurve`."""

    model: KalmanFilter
    panel: YieldPanel
    extension: dict[str, Any]

    @property
    def coupons(self) -> int | None:
        """Those of the data, if they are par yields."""
        if are_bootstrapped(self.panel.notes):
            return None
        own: int = getattr(self.model, "coupons", 2)
        if getattr(self.model, "quotes", None) == "par":
            return own
        stated = [one for one in self.panel.conventions.values() if one.kind == "par"]
        if not (stated or are_par(self.panel.notes)):
            return None
        return next(
            (
                TIMES_A_YEAR[str(one.compounding)]
                for one in stated
                if one.compounding in TIMES_A_YEAR
            ),
            own,
        )

    def zero_yields(self, quotes: Array) -> Array:
        """For `(rows, maturities)` quotes, with gaps where they have gaps."""
        if coupons := self.coupons:
            return zero_yields(quotes, self.panel.conventions, None, coupons)[0]
        columns = zip(quotes.T, self.panel.conventions.items(), strict=True)
        return np.column_stack(
            [
                continuous(own, months, stated.compounding or "continuous")
                for own, (months, stated) in columns
            ]
        )

    def curve(self, quotes: Array, date: Any) -> ZeroCurve:
        """Through those of one date's maturities that are quoted."""
        if not (seen := ~np.isnan(quotes)).any():
            raise InputError(f"{date:%Y-%m-%d} has no quote to value on; end the data before it")
        rates = self.zero_yields(quotes[None])[0, seen]
        return ZeroCurve(self.panel.maturities[seen], rates, date=date, **self.extension)

    def moved(self, curve: ZeroCurve, quotes: Array) -> ZeroCurve:
        """The curves of `(paths, maturities)` other quotes, through the same maturities."""
        seen = torch.isin(self.panel.maturities, curve.maturities).numpy()
        rates = self.zero_yields(np.where(seen, quotes, np.nan))[:, seen]
        return curve.with_rates(torch.from_numpy(np.ascontiguousarray(rates)))

    def basis(self) -> str:
        if coupons := self.coupons:
            return f"par yields with {counted(coupons, 'coupon')} a year, turned into zero yields"
        is_known = all(own.kind == "zero" for own in self.panel.conventions.values())
        return "zero yields" if is_known else "taken for zero yields, since the data do not say"

    def notes(self, curve: ZeroCurve, book: CashFlows) -> list[str]:
        """What the value on this curve rests on, beyond the quotes."""
        notes = beyond_the_quotes(curve, book)
        lately = self.panel.maturities[~self.panel.yields[-12:].isnan().all(0)]
        if len(lacking := lately[~torch.isin(lately, curve.maturities)]):
            notes.append(
                f"{curve.date:%Y-%m-%d} has no quote for {labels(lacking.tolist())}, so the "
                "curve does without"
            )
        if book.date is not None and book.date != curve.date.normalize():
            notes.append(
                f"the book counts its months from {book.date:%Y-%m-%d}, and has not aged since"
            )
        return notes


def beyond_the_quotes(curve: ZeroCurve, book: CashFlows) -> list[str]:
    """A note, if cash flows lie beyond a curve that is not extrapolated."""
    longest = float(curve.maturities[-1])
    if curve.extension or not (far := book.months > longest + _GRACE).any():
        return []
    return [
        f"the longest quote is {maturity_label(longest)}, and its yield also discounts "
        f"{counted(int(far.sum()), 'cash flow')} beyond it, of up to "
        f"{float(book.months.max()) / 12:.3g} years; to extrapolate by Smith-Wilson, give an "
        "ultimate forward rate"
    ]
