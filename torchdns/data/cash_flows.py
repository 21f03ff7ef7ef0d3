"""`CashFlows`: a book of fixed payments, and its value on a curve."""

import copy
from collections.abc import Iterable
from itertools import compress
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchdns import limits
from torchdns.data.labels import LONGEST_MONTHS
from torchdns.errors import InputError, require_length
from torchdns.numerics.tensors import as_tensor


class CashFlows:
    """Fixed amounts: positive for assets, and negative for liabilities.

    Books can be added, subtracted and multiplied by a number or a tensor, which keeps its gradient.
    Payments of one day are never netted, so `assets` and `liabilities` stay apart. A negative
    multiple turns each into the other.

    Args:
        months: How far ahead each amount is paid.
        amounts: In any one currency.
        names: What each belongs to; or one name for all.
        date: The day that the months are counted from, if they were dates.
        notes: Sentences on what the reader used, left out and decided.
        owed: Whether each amount belongs to the liabilities, as a premium that lessens them does.
            By default the negative ones do.
    """

    # Also for a pickle from before books had sides.
    _owed: Tensor | None = None

    def __init__(
        self,
        months: Any,
        amounts: Any,
        names: str | Iterable[str] = "book",
        date: pd.Timestamp | None = None,
        notes: Iterable[str] = (),
        *,
        owed: Any = None,
    ) -> None:
        for given in (months, amounts):
            require_length("payments", given, limits.PAYMENTS)
        self.months, self.amounts = as_tensor(months, "months"), as_tensor(amounts, "amounts")
        if self.months.ndim != 1 or self.months.shape != self.amounts.shape:
            shapes = f"{tuple(self.months.shape)} and {tuple(self.amounts.shape)}"
            raise InputError(f"months and amounts must be lists of one length, got shapes {shapes}")
        if not len(self.months):
            raise InputError("the book is empty: it has no cash flow")
        is_outside = ~((self.months >= 0) & (self.months <= LONGEST_MONTHS))
        if is_outside.any():
            first = float(self.months[is_outside][0])
            problem = "is in the past" if first < 0 else "is not within 150 years"
            raise InputError(f"the cash flow at {first:g} months {problem}")
        is_blank = ~self.amounts.isfinite().cpu()
        if is_blank.any():
            first = float(self.months[is_blank][0])
            raise InputError(f"the amount at {first:g} months is blank or infinite")
        self.names = [names] * len(self.months) if isinstance(names, str) else [*map(str, names)]
        if len(self.names) != len(self.months):
            raise InputError(
                f"names must be one name, or {len(self.months)}; got {len(self.names)}"
            )
        self.date, self.notes = date, tuple(notes)
        if owed is not None:
            self._owed = as_tensor(owed, "owed").cpu() != 0
            if self._owed.shape != self.months.shape:
                shape = tuple(self._owed.shape)
                raise InputError(f"owed must be {len(self)} times True or False, got shape {shape}")

    @property
    def assets(self) -> "CashFlows":
        """The payments of what is held. It may be empty, and is then worth 0."""
        return self._part(~self._is_owed())

    @property
    def liabilities(self) -> "CashFlows":
        """The other payments, with their signs as in the book. It may be empty."""
        return self._part(self._is_owed())

    def _is_owed(self) -> Tensor:
        return (self.amounts < 0).cpu() if self._owed is None else self._owed

    def _part(self, is_kept: Tensor) -> "CashFlows":
        # A copy, since the constructor refuses an empty book.
        part = copy.copy(self)
        part.months, part.amounts = self.months[is_kept], self.amounts[is_kept]
        part.names = [*compress(self.names, is_kept.tolist())]
        part._owed = self._is_owed()[is_kept]
        return part

    def value(self, curve: Any) -> Tensor:
        """The present value, of the curve's batch shape. It is differentiable.

        Args:
            curve: A `ZeroCurve`, or anything with `yields(months)`, such as `fit_curve` and
                `smith_wilson` give; or a function from months to zero yields, `(..., months)`.
        """
        if not len(self):
            return CashFlows([12.0], self.amounts.new_zeros(1)).value(curve)
        if hasattr(curve, "value"):
            return curve.value(self.months, self.amounts)
        if not callable(function := getattr(curve, "yields", curve)):
            raise InputError(f"curve must be a ZeroCurve or a function, got {type(curve).__name__}")
        yields: Tensor = function(self.months)
        return (yields * self.months.to(yields) / -1200).exp() @ self.amounts.to(yields)

    def to_frame(self) -> pd.DataFrame:
        """A row per cash flow: its `name`, `months` and `amount`."""
        amounts = self.amounts.numpy(force=True)
        return pd.DataFrame({"name": self.names, "months": self.months.numpy(), "amount": amounts})

    def __add__(self, other: Any) -> "CashFlows":
        if isinstance(other, int) and other == 0:  # As `sum` begins.
            return self
        if not isinstance(other, CashFlows):
            return NotImplemented
        if len(dates := {self.date, other.date} - {None}) > 1:
            raise InputError("these books count their months from different days; read them again")
        if not len(self) and not len(other):
            return self
        months = torch.cat([self.months, other.months])
        amounts = torch.cat([self.amounts, other.amounts.to(self.amounts)])
        notes = dict.fromkeys([*self.notes, *other.notes])
        owed = torch.cat([self._is_owed(), other._is_owed()])
        names, date = self.names + other.names, next(iter(dates), None)
        return CashFlows(months, amounts, names, date, notes, owed=owed)

    def __mul__(self, size: float | Tensor) -> "CashFlows":
        if not len(self):
            return self
        amounts = self.amounts.to(size.device) if isinstance(size, Tensor) else self.amounts
        book = CashFlows(self.months, amounts * size, self.names, self.date, self.notes)
        book._owed = self._is_owed() ^ (torch.as_tensor(size) < 0).cpu()
        return book

    __radd__, __rmul__ = __add__, __mul__
    # So that a NumPy number on the left leaves the product to this class.
    __array_ufunc__ = None

    def __neg__(self) -> "CashFlows":
        return self * -1.0

    def __sub__(self, other: "CashFlows") -> "CashFlows":
        return self + -other

    def __len__(self) -> int:
        return len(self.months)

    def __repr__(self) -> str:
        if not len(self):
            return "<CashFlows: none>"
        years, names = float(self.months.max()) / 12, len(set(self.names))
        return f"<CashFlows: {len(self):,} of {names:,} names, to {years:.3g} years>"
