"""The curves that discount the two sides of a book, and how they are extrapolated and shifted."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdns.curves.broken_line import BrokenLine
from torchdns.curves.maturities import maturity_label
from torchdns.curves.smith_wilson import doubt_decimal
from torchdns.curves.zero_curve import EIOPA_RULE, ConvergenceRule, ZeroCurve
from torchdns.data import CashFlows
from torchdns.data.labels import months_of
from torchdns.errors import InputError
from torchdns.risk.unit_slips import refuse_years

#: In months. Maturities that are a few days apart count as one.
GRACE = 0.25


class Discounting(NamedTuple):
    """The `market`'s curve; and that of the liabilities, if it leaves the market's earlier."""

    market: ZeroCurve
    liabilities: ZeroCurve | None = None

    def value(self, book: CashFlows) -> Tensor:
        if self.liabilities is None:
            return book.value(self.market)
        return book.assets.value(self.market) + book.liabilities.value(self.liabilities)

    def with_rates(self, rates: Tensor) -> "Discounting":
        return self._each(lambda curve: curve.with_rates(rates))

    def moving_at(self, maturities: Tensor) -> "Discounting":
        """The same curves, whose `rates` are those at these maturities."""
        return self._each(lambda curve: curve._moving_at(maturities))

    def shifted(self, shifts: BrokenLine) -> "Discounting":
        """Plus these points as far as each curve is liquid, and extrapolated at the same speed."""
        return self._each(lambda curve: curve._shifted(shifts))

    def shifted_throughout(self, shifts: BrokenLine) -> "Discounting":
        """As `shifted`, but the market's curve meets the shifts where it is extrapolated, too."""
        moved, wanted = self.shifted(shifts), self.market.yields(shifts.months) + shifts.points
        return moved._replace(market=moved.market._through(shifts.months, wanted))

    def solved_again(self, rule: ConvergenceRule, ultimate_move: float = 0.0) -> "Discounting":
        """With the speed that the rule gives each curve, toward an ultimate rate that may move."""

        def solved(curve: ZeroCurve) -> ZeroCurve:
            if (extension := curve.extension) is None:
                return curve
            ultimate = extension.ultimate + ultimate_move
            return curve._extended(extension.maturities, ultimate, curve._convergence, rule)

        return self._each(solved)

    def _each(self, change: Callable[[ZeroCurve], ZeroCurve]) -> "Discounting":
        liabilities = None if self.liabilities is None else change(self.liabilities)
        return Discounting(change(self.market), liabilities)


@dataclass(frozen=True)
class Extrapolation:
    """The arguments of `FitResult.risk` that say what lies beyond the quotes."""

    ultimate: float | None = None
    convergence: Any = None
    last_liquid: Any = None
    rule: ConvergenceRule = EIOPA_RULE

    def __post_init__(self) -> None:
        for name in ("convergence", "last_liquid"):
            if self.ultimate is None and (value := getattr(self, name)) is not None:
                raise InputError(
                    f"{name}={value!r} has no use without an ultimate forward rate; give one, "
                    "such as ultimate=3.25"
                )
        if self.last_liquid is not None:
            refuse_years("last_liquid", [self.last_liquid])
        doubt_decimal(self.ultimate, stacklevel=5)

    def of(self, curve: ZeroCurve, quoted: Tensor) -> Discounting:
        """The curves that follow this one as far as the `quoted` maturities, or `last_liquid`."""
        if self.ultimate is None:
            return Discounting(curve)
        quoted = quoted[quoted > 0]
        convergence = None if self.convergence is None else months_of(self.convergence)
        liquid = self._liquid(quoted)
        shorter = curve._extended(liquid, self.ultimate, convergence, self.rule)
        if liquid is quoted:
            return Discounting(shorter)
        if convergence is not None and convergence <= quoted[-1]:
            convergence = None  # It suits the liabilities alone.
        return Discounting(curve._extended(quoted, self.ultimate, convergence, self.rule), shorter)

    def _liquid(self, quoted: Tensor) -> Tensor:
        if self.last_liquid is None:
            return quoted
        last, longest = months_of(self.last_liquid), float(quoted[-1])
        if not max(12.0, float(quoted[0])) <= last <= longest + GRACE:
            raise InputError(
                f"last_liquid={self.last_liquid!r} must be a label or months, from "
                f"{maturity_label(max(12.0, float(quoted[0])))} to the longest quote, which has "
                f"{longest / 12:.3g} years to run"
            )
        if last > longest - GRACE:
            return quoted
        return torch.cat([quoted[quoted < last - GRACE], quoted.new_tensor([last])])
