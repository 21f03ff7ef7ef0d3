"""`ZeroCurve`: zero yields at some maturities, as a curve to value cash flows on."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchdns.curves.maturities import as_maturities
from torchdns.curves.smith_wilson import SmithWilson, smith_wilson
from torchdns.errors import InputError
from torchdns.numerics.memory import require_memory
from torchdns.numerics.tensors import as_tensor, values_can_be_checked

# So many curves and cash flows at a time keep their discount factors in cache.
_CURVES_AT_ONCE, _CELLS_AT_ONCE = 2048, 2**18
# EIOPA's, in months: forty years after the last liquid maturity, and no sooner than sixty.
_TO_CONVERGE, _EARLIEST = 480.0, 720.0


class ZeroCurve:
    """Straight lines between zero yields, and flat beyond their ends. It is differentiable.

    Args:
        maturities: In months, ascending.
        rates: `(..., maturities)`, in continuously compounded percent. Leading axes are a batch.
        ultimate: A forward rate to extrapolate to by `smith_wilson`, beyond the longest maturity.
        convergence: For that, in months; by default 40 years later, and at least 60.
        date: The day on which the curve holds, if it has one.
    """

    def __init__(
        self,
        maturities: Any,
        rates: Any,
        *,
        ultimate: float | None = None,
        convergence: float | None = None,
        date: Any = None,
    ) -> None:
        self.rates = (
            rates
            if isinstance(rates, Tensor) and rates.is_floating_point()
            else as_tensor(rates, "rates")
        )
        self.maturities, self.date = as_maturities(maturities, self.rates), date
        if (shape := tuple(self.rates.shape))[-1:] != self.maturities.shape:
            raise InputError(f"rates must have shape (..., {len(self.maturities)}), got {shape}")
        if values_can_be_checked(self.rates) and not (
            self.rates.isfinite().all() and (self.maturities.diff() > 0).all()
        ):
            raise InputError("a curve needs ascending maturities, each with a rate that is finite")
        self.extension: SmithWilson | None = None
        if ultimate is not None:
            liquid, default = (
                self.maturities > 0,
                max(float(self.maturities[-1]) + _TO_CONVERGE, _EARLIEST),
            )
            self.extension = smith_wilson(
                self.maturities[liquid], self.rates[..., liquid], ultimate, convergence or default
            )
        elif convergence is not None:
            raise InputError("convergence has no use without an ultimate forward rate")

    def with_rates(self, rates: Tensor) -> "ZeroCurve":
        """Other curves at the same maturities, extrapolated at the same speed."""
        other = ZeroCurve(self.maturities, rates, date=self.date)
        if own := self.extension:
            other.extension = replace(own, rates=other.rates[..., -len(own.maturities) :].double())
        return other

    def yields(self, maturities: Any) -> Tensor:
        months = as_maturities(maturities, self.rates, distinct=False)
        inside = self.rates @ self._weights(months)
        if self.extension is None:
            return inside
        return inside.where(months <= self.maturities[-1], self.extension.yields(months).to(inside))

    def value(self, months: Tensor, amounts: Tensor) -> Tensor:
        """`(...)`: what amounts that are paid so many months ahead are worth."""
        months, amounts = months.to(self.rates), amounts.to(self.rates)
        far: Tensor | float = 0.0
        if self.extension is not None:
            is_far = months > self.maturities[-1]
            far = self.extension.value(months[is_far].double(), amounts[is_far].double()).to(months)
            months, amounts = months[~is_far], amounts[~is_far]
        curves = self.rates.reshape(-1, len(self.maturities)).split(_CURVES_AT_ONCE)
        step, exposures = _CELLS_AT_ONCE // len(curves[0]), self._weights(months) * months / -1200
        blocks = list(zip(exposures.split(step, 1), amounts.split(step), strict=True))
        values = [sum((rates @ own).exp_() @ paid for own, paid in blocks) for rates in curves]
        return torch.cat(values).view(self.rates.shape[:-1]) + far  # type: ignore[arg-type]

    def _weights(self, months: Tensor) -> Tensor:
        """`(maturities, months)`: each yield's share in those between."""
        shape = len(self.maturities), len(months)
        require_memory(f"a curve at {len(months):,} maturities or payments", shape, months, 4)
        own = self.maturities.unsqueeze(-1)
        passed = ((months - own[:-1]) / own.diff(dim=0)).clamp(0, 1)
        ends = torch.ones_like(months)[None]
        return -torch.cat([ends, passed, 0 * ends]).diff(dim=0)
