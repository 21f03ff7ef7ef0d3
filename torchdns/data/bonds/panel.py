"""`BondPanel`: the prices of a changing set of bonds, by date."""

import copy
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchdns.curves.bonds import BONDS, DAYS_A_MONTH, PAYMENTS
from torchdns.data import calendar
from torchdns.data.bonds.flows import FIRST_PERIOD, Flows, scheduled
from torchdns.data.labels import months_of
from torchdns.data.quantlib import BondConventions, Days, as_days
from torchdns.data.selecting import positions_of, rows_between
from torchdns.errors import InputError, counted

#: What a panel is made from.
GIVEN = ["date", "bond", "maturity", "coupon", "clean_price", "dirty_price"]
_USUAL_MATURITIES = (3, 6, 12, 24, 36, 60, 84, 120, 180, 240, 360, 600)


class BondPanel:
    """Prices of bonds with fixed coupons, as `read_bonds` returns them. Methods return new panels.

    A model is called on it as `model(bonds.yields, **bonds.inputs)`.

    Attributes:
        dates: One for each step of time, whether or not it has quotes.
        conventions: The coupons a year, the day count and the settlement.
        quoted: "dirty_price" if the source gave those, else "clean_price".
        name: Where the panel came from, as summaries and reports show it.
        notes: What the reader left out or decided, in plain sentences.
        doubts: Those of the notes that were warnings.
    """

    def __init__(
        self,
        quotes: pd.DataFrame,
        conventions: BondConventions,
        *,
        dates: pd.DatetimeIndex | None = None,
        quoted: str = "dirty_price",
        name: str = "bonds",
        notes: Iterable[str] = (),
        doubts: Iterable[str] = (),
    ) -> None:
        ordered = quotes.sort_values(["date", "maturity", "bond"], ignore_index=True)
        self._quotes, self._schedules = scheduled(ordered, conventions)
        if dates is None:
            dates = calendar.with_skipped_periods(pd.DatetimeIndex(ordered["date"].unique()))
        self.dates, self.conventions = dates.rename("date"), conventions
        self.quoted, self.name, self.notes, self.doubts = quoted, name, (*notes,), (*doubts,)

    def to_frame(self) -> pd.DataFrame:
        """A row per quote, by date and maturity, with both prices, `accrued` and `yield`.

        Yields are continuously compounded, over years of 365.25 days from settlement. Where
        a first coupon is odd, `accrual_date` and `first_coupon_date` follow.
        """
        period = [name for name in FIRST_PERIOD if name in self._quotes]
        return self._quotes[[*GIVEN, "accrued", "yield", *period]].copy()

    @property
    def maturities(self) -> Tensor:
        """The usual maturities that the bonds span: a choice of where to show the curve."""
        longest = self._months_to_run().max()
        count = max(4, int(np.searchsorted(_USUAL_MATURITIES, 1.05 * longest)))
        return torch.tensor(_USUAL_MATURITIES[:count], dtype=torch.float64)

    @property
    def frequency(self) -> calendar.Frequency:
        return calendar.infer_frequency(self.dates)

    @property
    def dt(self) -> float:
        """The years between dates."""
        return calendar.years_between(self.dates)

    @property
    def yields(self) -> Tensor:
        """`(dates, slots)`: each date's yields by ascending maturity, and then NaN."""
        return self._in_slots(["yield"], np.nan)

    @cached_property
    def inputs(self) -> dict[str, Tensor]:
        """What a model needs besides the `yields`; see `torchdns.curves.bonds`."""
        quotes, rows, slots = self._placed()
        counts, prices = (quotes["stop"] - quotes["first"]).to_numpy(), quotes["dirty_price"]
        before = pd.Series(counts).groupby(rows).cumsum().to_numpy() - counts
        payments = np.zeros((len(self), (before + counts).max(initial=1), 3))
        for flows in self._schedules.of(quotes):
            own = flows.rows.start + flows.quote
            places = before[own] + np.arange(len(own)) - own.searchsorted(own)
            shares = flows.amounts / prices.to_numpy()[own]
            payments[rows[own], places] = np.column_stack([slots[own], flows.days, shares])
        terms = self._in_slots(["yield", "duration"], 0.0)
        return {BONDS: terms, PAYMENTS: torch.from_numpy(payments).flatten(1)}

    def select(
        self, start: Any = None, end: Any = None, *, shortest: Any = 0, without: Any = ()
    ) -> "BondPanel":
        """Part of the panel.

        Args:
            start: The first date kept. "1994" and "1994-03" stand for their first day.
            end: The last date kept.
            shortest: Drop the quotes with less than this to run, such as "3M". Their yields are
                the noisiest, since a price's error is divided by the duration.
            without: The names of bonds to drop.
        """
        names = [without] if isinstance(without, str) else [str(name) for name in without]
        if unknown := set(names).difference(self._quotes["bond"].unique()):
            raise InputError(f"without names {min(unknown)!r}, which is none of the bonds")
        kept = (self._months_to_run() >= months_of(shortest)) & ~self._quotes["bond"].isin(names)
        if not kept.any():
            raise InputError(f"shortest={shortest!r} and without leave no quote")
        return self._part(self.dates[rows_between(self.dates, start, end)], kept)

    def extended(self, newer: "BondPanel") -> "BondPanel":
        """This panel up to the date on which `newer` begins, and `newer` from there on."""
        if newer.conventions != self.conventions:
            raise InputError(f"the new bonds have {newer.conventions}, the old {self.conventions}")
        if newer.dates[-1] < self.dates[-1]:
            raise InputError(f"the new bonds end on {newer.dates[-1]:%Y-%m-%d}, before the old do")
        old = self.to_frame()[self._quotes["date"] < newer.dates[0]]
        both = BondPanel(
            pd.concat([old, newer.to_frame()]).filter([*GIVEN, *FIRST_PERIOD]),
            self.conventions,
            quoted=self.quoted,
            name=f"{self.name} and {newer.name}",
            notes=dict.fromkeys([*self.notes, *newer.doubts]),
            doubts=dict.fromkeys([*self.doubts, *newer.doubts]),
        )
        if both.frequency != self.frequency:
            raise InputError(f"the new bonds must be {calendar.ADJECTIVES[self.frequency]} too")
        return both

    def summary(self) -> str:
        """A short account of what the panel holds, and of how it was read."""
        quotes, rows, _ = self._placed()
        counts, years = np.bincount(rows, minlength=len(self)), self._months_to_run() / 12
        lines = [
            self.name,
            f"{len(self)} {calendar.ADJECTIVES[self.frequency]} dates, "
            f"{self.dates[0]:%Y-%m-%d} to {self.dates[-1]:%Y-%m-%d}",
            f"{counted(len(quotes), self.quoted.replace('_', ' '))} of "
            f"{counted(quotes['bond'].nunique(), 'bond')}, {counts.min()} to {counts.max()} a "
            f"date, with {years.min():.2f} to {years.max():.1f} years to run",
            str(self.conventions),
        ]
        return "\n  ".join([*lines, *self.notes])

    def __len__(self) -> int:
        return len(self.dates)

    def __getitem__(self, rows: Any) -> "BondPanel":
        """Dates by position: a slice or a mask."""
        return self._part(self.dates[positions_of(rows, len(self))], True)

    def __repr__(self) -> str:
        return f"<BondPanel {self.summary()}>"

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "inputs"}

    # For results.

    def _by_bond(self, values: Tensor) -> pd.DataFrame:
        """`(dates, slots)` values with a column per bond."""
        quotes, rows, slots = self._placed()
        names = quotes.sort_values(["maturity", "bond"])["bond"].unique()
        table = np.full((len(self), len(names)), np.nan)
        columns = pd.Index(names, name="bond")
        table[rows, columns.get_indexer(pd.Index(quotes["bond"]))] = values.numpy(force=True)[
            rows, slots
        ]
        return pd.DataFrame(table, self.dates, columns)

    def _flows_by_date(self) -> Iterator[tuple[pd.Timestamp, Flows]]:
        for date, quotes in self._quotes.groupby("date"):
            yield from ((pd.Timestamp(str(date)), own) for own in self._schedules.of(quotes))

    def _part(self, dates: pd.DatetimeIndex, kept: Any) -> "BondPanel":
        part = copy.copy(self)
        quotes = self._quotes[self._quotes["date"].isin(dates) & kept]
        part.dates, part._quotes = dates, quotes.reset_index(drop=True)
        return part

    def _months_to_run(self) -> "pd.Series[float]":
        return (as_days(self._quotes["maturity"]) - self._quotes["settled"]) / DAYS_A_MONTH

    def _placed(self) -> tuple[pd.DataFrame, Days, Days]:
        """The quotes that have a price, and the row and the slot of each."""
        quotes = self._quotes[self._quotes["dirty_price"].notna()]
        rows = self.dates.get_indexer(pd.Index(quotes["date"]))
        return quotes, rows, np.arange(len(rows)) - rows.searchsorted(rows)

    def _in_slots(self, names: list[str], spare: float) -> Tensor:
        quotes, rows, slots = self._placed()
        table = np.full((len(self), slots.max(initial=0) + 1, len(names)), spare)
        table[rows, slots] = quotes[names]
        return torch.from_numpy(table).flatten(1)
