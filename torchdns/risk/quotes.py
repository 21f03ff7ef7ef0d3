"""From a panel's quotes, whatever their convention, to the zero curves that value a book."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdns.curves.broken_line import BrokenLine
from torchdns.curves.maturities import maturity_label
from torchdns.curves.zero_curve import ZeroCurve
from torchdns.data import CashFlows, YieldPanel
from torchdns.data.conventions import TIMES_A_YEAR, continuous, labels
from torchdns.data.par_yields import (
    are_bootstrapped,
    are_par,
    bootstrap_coupons,
    bootstrapped_again,
    zero_yields,
    zero_yields_at_coupons,
)
from torchdns.errors import InputError, counted
from torchdns.kalman import KalmanFilter
from torchdns.numerics import Array
from torchdns.risk.discounting import GRACE, Discounting, Extrapolation


class Quotes(NamedTuple):
    """How a model's data become curves."""

    model: KalmanFilter
    panel: YieldPanel
    extrapolation: Extrapolation

    @property
    def coupons(self) -> int | None:
        """Those of the data, if they are par yields."""
        if are_bootstrapped(self.panel.notes):
            return None
        usual: int = getattr(self.model, "coupons", 2)
        if getattr(self.model, "quotes", None) == "par":
            return usual
        stated = [one for one in self.panel.conventions.values() if one.kind == "par"]
        if not (stated or are_par(self.panel.notes)):
            return None
        known = [str(one.compounding) for one in stated if one.compounding in TIMES_A_YEAR]
        return TIMES_A_YEAR[known[0]] if known else usual

    def zero_yields(self, quotes: Array) -> Array:
        """For `(rows, maturities)` quotes, with gaps where they have gaps."""
        if coupons := self.coupons:
            return zero_yields(quotes, self.panel.conventions, None, coupons)[0]
        columns = zip(quotes.T, self.panel.conventions.items(), strict=True)
        return np.column_stack(
            [
                continuous(column, months, stated.compounding or "continuous")
                for column, (months, stated) in columns
            ]
        )

    def today(self) -> Discounting:
        return self.curves(self.panel.yields[-1].numpy(), self.panel.dates[-1])

    def curves(self, quotes: Array, date: Any) -> Discounting:
        """Through those of one date's maturities that are quoted."""
        require_quotes(quotes, date)
        seen = ~np.isnan(quotes)
        months = self.panel.maturities[seen]
        if coupons := self.coupons:
            line = zero_yields_at_coupons(quotes, self.panel.conventions, coupons)
        elif coupons := bootstrap_coupons(self.panel.notes):
            line = bootstrapped_again(quotes[seen], months.numpy(), coupons)
        else:
            curve = ZeroCurve(months, self.zero_yields(quotes[None])[0, seen], date=date)
            return self.extrapolation.of(curve, months)
        curve = ZeroCurve._along(BrokenLine(*map(torch.from_numpy, line)), months, date)
        return self.extrapolation.of(curve, months)

    def quoted_maturities(self, today: Discounting) -> Tensor:
        return today.market.maturities

    def path_maturities(self, today: Discounting) -> Tensor:
        """Where `path_rates` are."""
        return today.market.maturities

    def path_rates(self, today: Discounting, quotes: Array) -> Tensor:
        """The zero yields of `(paths, maturities)` other quotes, where today has one."""
        seen = torch.isin(self.panel.maturities, today.market.maturities).numpy()
        rates = self.zero_yields(np.where(seen, quotes, np.nan))[:, seen]
        return torch.from_numpy(np.ascontiguousarray(rates))

    def basis(self) -> str:
        if coupons := self.coupons:
            return f"par yields with {counted(coupons, 'coupon')} a year, turned into zero yields"
        is_known = all(stated.kind == "zero" for stated in self.panel.conventions.values())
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
        return notes


def require_quotes(quotes: Array, date: Any) -> None:
    if np.isnan(quotes).all():
        raise InputError(f"{date:%Y-%m-%d} has no quote to value on; end the data before it")


def beyond_the_quotes(curve: ZeroCurve, book: CashFlows) -> list[str]:
    """A note, if cash flows lie beyond a curve that is not extrapolated."""
    longest = float(curve.maturities[-1])
    source = f"the longest quote is {maturity_label(longest)}, and its yield"
    return [] if curve.extension else beyond(longest, book, source)


def beyond(longest: float, book: CashFlows, source: str) -> list[str]:
    """A note that names what discounts the cash flows after so many months, if there are any."""
    if not (is_far := book.months > longest + GRACE).any():
        return []
    return [
        f"{source} also discounts {counted(int(is_far.sum()), 'cash flow')} beyond it, of up to "
        f"{float(book.months.max()) / 12:.3g} years; to extrapolate by Smith-Wilson, give an "
        "ultimate forward rate"
    ]
