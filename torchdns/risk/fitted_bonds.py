"""From a fit to bonds to the zero curves that value a book. They are the model's own."""

from typing import Any, NamedTuple

import pandas as pd
import torch
from torch import Tensor

from torchdns.curves.bonds import DAYS_A_MONTH
from torchdns.curves.broken_line import BrokenLine
from torchdns.curves.zero_curve import ZeroCurve
from torchdns.data import BondPanel, CashFlows
from torchdns.data.labels import LONGEST_MONTHS
from torchdns.models import YieldCurveModel
from torchdns.numerics import Array
from torchdns.risk.discounting import Discounting, Extrapolation
from torchdns.risk.paths import require_curves
from torchdns.risk.quotes import beyond

# In months. A move of the curve is smooth enough to be straight between these.
_MOVING_AT = (
    *(0, 1, 3, 6, 9, 12, 18, 24, 30),
    *range(36, 121, 12),
    *range(144, 361, 24),
    *(420, 480, 600, 900, 1200, 1800),
)


class FittedBonds(NamedTuple):
    """As `Quotes`, for the filtered `factors` of the bonds' last date.

    No figure depends on the model's maturities, which only say where the curve's `rates` are.
    """

    model: YieldCurveModel
    bonds: BondPanel
    factors: Array
    extrapolation: Extrapolation

    @property
    def longest(self) -> float:
        """The months to run of the longest bond that has a price on the last date."""
        table = self.bonds.to_frame()
        priced = table[table["dirty_price"].notna()]
        last = priced[priced["date"] == priced["date"].max()]
        return pd.Timedelta((last["maturity"] - last["date"]).max()).days / DAYS_A_MONTH

    def today(self) -> Discounting:
        return self.extrapolation.of(self._curve(), self._liquid())

    def ahead(self, forecast: BrokenLine, date: Any) -> Discounting:
        """For the zero yields that are expected at `forecast_maturities`."""
        curve = self._curve()._moving_at(forecast.months).with_rates(forecast.points)
        curve.date = date
        return self.extrapolation.of(curve._moving_at(self._shown()), self._liquid())

    def forecast_maturities(self) -> Tensor:
        moving = torch.tensor(_MOVING_AT, dtype=torch.float64)
        spanned = moving[: 1 + int((moving < max(self.longest, 360)).sum())]
        return torch.cat([spanned, self._shown()]).unique()

    def quoted_maturities(self, today: Discounting) -> Tensor:
        """Those that stand for the bonds: 3 and 6 months, and whole years to about the longest."""
        years = range(12, int(self.longest) + 7, 12)
        return today.market.maturities.new_tensor([3, 6, *years])

    def path_maturities(self, today: Discounting) -> Tensor:
        return today.market.maturities.new_tensor(_MOVING_AT)

    def path_rates(self, today: Discounting, factors: Array) -> Tensor:
        """For `(paths, factors)`. A single bond's noise is no part of the curve, then as today."""
        require_curves(len(factors), len(_MOVING_AT))
        return self._yields(factors, self.path_maturities(today))

    def basis(self) -> str:
        return "the model's zero curve, filtered from bonds' prices"

    def notes(self, curve: ZeroCurve, book: CashFlows) -> list[str]:
        source = f"the longest bond has {self.longest / 12:.3g} years to run, and the model's curve"
        return [] if curve.extension else beyond(self.longest, book, source)

    def _curve(self) -> ZeroCurve:
        """Exact on every day that a bond reaches, and at every month after."""
        days = torch.arange(round(self.longest * DAYS_A_MONTH) + 1).double() / DAYS_A_MONTH
        months = torch.arange(LONGEST_MONTHS + 1).double()
        knots = torch.cat([days, months, self._shown()]).unique()
        line = BrokenLine(knots, self._yields(self.factors, knots))
        return ZeroCurve._along(line, self._shown(), self.bonds.dates[-1])

    def _liquid(self) -> Tensor:
        """Whole years, and the longest bond."""
        longest = torch.tensor([self.longest], dtype=torch.float64)
        years = torch.arange(12, LONGEST_MONTHS, 12).double()
        return torch.cat([years[years < longest - 6], longest])

    def _shown(self) -> Tensor:
        return torch.tensor(sorted(self.model.hyperparameters["maturities"]), dtype=torch.float64)

    @torch.no_grad()
    def _yields(self, factors: Array, months: Tensor) -> Tensor:
        return self.model.yields(factors, months).cpu().double()
