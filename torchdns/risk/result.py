"""`Risk`: a book's value, its sensitivities, and its losses over paths and under scenarios."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchdns.curves.broken_line import BrokenLine
from torchdns.curves.zero_curve import ZeroCurve
from torchdns.data import CashFlows
from torchdns.data.labels import months_of
from torchdns.errors import FitWarning
from torchdns.numerics import Array
from torchdns.risk import sensitivities, text
from torchdns.risk.discounting import Discounting
from torchdns.risk.standards import Standard, standard_of


@dataclass(frozen=True, eq=False)
class Risk:
    """What `FitResult.risk` returns. Amounts are in the book's currency, and a loss is positive.

    Attributes:
        cash_flows: The book.
        curve: The market's zero curve today, through the last date's quotes.
        value: The book's value.
        duration: In years, for a parallel shift; NaN for a book that is worth nothing.
        convexity: In squared years.
        key_rates: By maturity, the loss if the zero yield there rises a basis point, and the rise
            fades toward the maturities on either side.
        factor_rates: By factor, the loss if it rises a basis point.
        horizon: In dates.
        level: Of the next two.
        value_at_risk: The loss that is not exceeded with that probability.
        expected_shortfall: The mean of the losses beyond it.
        losses: Each path's.
        basis: What the quotes were taken for.
        notes: What deserves a look before the figures are used.
        liability_curve: What discounts the liabilities, if `last_liquid` set it apart from `curve`.
        period: The horizon as a time, such as "1 year".
        scenarios: The shifts of the `standard`, if one was asked for.
    """

    cash_flows: CashFlows
    curve: ZeroCurve
    value: float
    duration: float
    convexity: float
    key_rates: "pd.Series[float]"
    factor_rates: "pd.Series[float]"
    horizon: int
    level: float
    value_at_risk: float
    expected_shortfall: float
    losses: Array
    basis: str
    notes: list[str]
    liability_curve: ZeroCurve | None = None
    period: str | None = None
    scenarios: pd.DataFrame | None = None

    @property
    def basis_point_value(self) -> float:
        """The loss if all zero yields rise a basis point: the sum of the key rates."""
        return float(self.key_rates.sum())

    @property
    def sides(self) -> pd.DataFrame:
        """For "assets" and "liabilities": the undiscounted `amount`, the `value`, the `duration`
        and the `basis_point_value`. Signs are the book's, so all but durations add up."""
        return sensitivities.by_side(self.cash_flows, self._curves)

    @property
    def funding_ratio(self) -> float:
        """The assets' value over that of the liabilities; NaN without liabilities."""
        return self._covered("value")

    @property
    def hedge_ratio(self) -> float:
        """The share of the liabilities' move, in a parallel shift, that the assets' move meets."""
        return self._covered("basis_point_value")

    def to_frame(self) -> pd.DataFrame:
        """A row per cash flow, with its `zero_yield` and its `value`."""
        book = self.cash_flows
        rates = self.curve.yields(book.months)
        if self.liability_curve is not None:
            rates = self.liability_curve.yields(book.months).where(book._is_owed(), rates)
        table = book.to_frame().assign(zero_yield=rates.numpy())
        discounts = np.exp(-table["zero_yield"] * table["months"] / 1200)
        return table.assign(value=table["amount"] * discounts)

    def stressed(self, shifts: "pd.Series[float]", *, liabilities: bool = False) -> ZeroCurve:
        """Today's curve under one scenario; see `losses_under`.

        Args:
            shifts: Points, by label or by months.
            liabilities: Whether to give the liabilities' curve, and not the market's.
        """
        shifts = shifts if isinstance(shifts, pd.Series) else pd.Series(shifts)
        curves = self._stressed(shifts, standard_of(shifts))
        return (curves.liabilities if liabilities else None) or curves.market

    def losses_under(self, scenarios: pd.DataFrame) -> "pd.Series[float]":
        """The loss under each column of shifts, in points by maturity.

        A shift holds at each of the table's maturities, is straight between them, and flat beyond.
        The scenarios of a standard, such as `FitResult.stress_scenarios` gives, follow its rules:
        they shift the curve as far as it is liquid, the level ones move the ultimate rate, and the
        standard sets the speed of extrapolation, before the shift and after.
        """
        standard, book = standard_of(scenarios), self.cash_flows
        before = self.value
        if standard is not None:
            before = float(self._curves.solved_again(standard.rule).value(book))
        losses = {}
        for name, shifts in scenarios.items():
            after = float(self._stressed(shifts, standard).value(book))
            losses[name] = (
                before if standard and name in standard.scenarios else self.value
            ) - after
        return pd.Series(losses, name="loss", dtype=float)

    def facts(self) -> dict[str, str]:
        """The headline figures as text, by label."""
        return text.facts(self)

    def money(self, amount: float, finer: int = 0) -> str:
        """An amount as text, to about seven digits of the book's size."""
        size = float(self.cash_flows.amounts.abs().sum())
        return f"{amount:z,.{max(0, 5 + finer - math.floor(math.log10(size or 1)))}f}"

    def summary(self) -> str:
        """The figures, and what was used of the book, as text to print."""
        return text.summary(self)

    def __repr__(self) -> str:
        return f"<Risk: value {self.money(self.value)}, at risk {text.value_at_risk(self)}>"

    @property
    def _curves(self) -> Discounting:
        return Discounting(self.curve, self.liability_curve)

    def _covered(self, column: str) -> float:
        held, owed = self.sides[column]
        return float(held / -owed) if owed else math.nan

    def _stressed(self, shifts: "pd.Series[float]", standard: Standard | None) -> Discounting:
        given = shifts.rename(months_of).sort_index()
        checked = ZeroCurve(given.index.to_numpy(), given.to_numpy())
        line, name = BrokenLine(checked.maturities, checked.rates), str(shifts.name)
        if standard is None or name not in standard.scenarios:
            self._warn_if_illiquid(given)
            return self._curves.shifted_throughout(line)
        extension = self.curve.extension
        move = standard.ultimate_move(name, extension.ultimate) if extension else 0.0
        return self._curves.shifted(line).solved_again(standard.rule, move)

    def _warn_if_illiquid(self, shifts: Any) -> None:
        if self.liability_curve is None or self.liability_curve.extension is None:
            return
        last = float(self.liability_curve.extension.maturities[-1])
        if shifts[shifts.index > last].any() and (self.cash_flows.liabilities.months > last).any():
            warnings.warn(
                f"shifts beyond last_liquid, {last / 12:g} years, move the assets alone, since the "
                "liabilities' curve is extrapolated again from there",
                FitWarning,
                stacklevel=4,
            )
