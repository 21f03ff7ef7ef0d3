"""`ZeroCurve`: zero yields at some maturities, as a curve to value cash flows on."""

import copy
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdns.curves.broken_line import BrokenLine
from torchdns.curves.maturities import as_maturities
from torchdns.curves.smith_wilson import SmithWilson, doubt_decimal, solved_curve
from torchdns.curves.smith_wilson_tail import tail_of
from torchdns.errors import InputError
from torchdns.numerics.memory import require_memory
from torchdns.numerics.tensors import as_tensor, values_can_be_checked

# So many curves and cash flows at a time keep their discount factors in cache.
_CURVES_AT_ONCE, _CELLS_AT_ONCE = 2048, 2**18
# In months: no rule asks for convergence sooner.
_EARLIEST = 720.0


class ConvergenceRule(NamedTuple):
    """So many `months` after the last liquid maturity, the gap is at most `tolerance` points."""

    months: float
    tolerance: float


EIOPA_RULE = ConvergenceRule(480.0, 0.01)


class ZeroCurve:
    """Straight lines between zero yields, and flat beyond their ends. It is differentiable.

    A result's curve may also have a fixed shape between and beyond its maturities, which par yields
    or bonds gave it. A change of the `rates` then moves it by straight lines.

    Args:
        maturities: In months, ascending.
        rates: `(..., maturities)`, in continuously compounded percent. Leading axes are a batch.
        ultimate: A forward rate to extrapolate to by `smith_wilson`, beyond the longest maturity.
        convergence: For that, in months; by default 40 years later, and at least 60.
        date: The day on which the curve holds, if it has one.
    """

    # Added to the straight lines; and to the extrapolated part.
    _shape: BrokenLine | None = None
    _tail_shift: BrokenLine | None = None
    # As it was given.
    _convergence: float | None = None
    # For curves that keep another's speed: see `tail_of`.
    _steepest: float | None = None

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
            doubt_decimal(ultimate, stacklevel=3)
            self._extend(self.maturities[self.maturities > 0], ultimate, convergence, EIOPA_RULE)
        elif convergence is not None:
            raise InputError("convergence has no use without an ultimate forward rate")

    def with_rates(self, rates: Tensor) -> "ZeroCurve":
        """Other curves at the same maturities, extrapolated at the same speed.

        One whose last forward rate is so high that its discount factors would come near 0, or pass
        it, takes a faster speed.
        """
        other = ZeroCurve(self.maturities, rates, date=self.date)
        other._shape, other._tail_shift = self._shape, self._tail_shift
        if extension := self.extension:
            liquid = other._liquid_rates(extension.maturities)
            other.extension = replace(extension, rates=liquid.double())
            other._convergence, other._steepest = self._convergence, self._steepest
            if other._steepest is None:
                # Half way to 1, so that small moves keep the speed.
                steepness = float(tail_of(extension, None).steepness.detach().max())
                other._steepest = (1 + max(steepness, 0.5)) / 2
        return other

    def yields(self, maturities: Any) -> Tensor:
        months = as_maturities(maturities, self.rates, distinct=False)
        inside = self._inside(months)
        if self.extension is None:
            return inside
        last = self.extension.maturities[-1]
        beyond = tail_of(self.extension, self._steepest).yields(months.double().clamp_min(last))
        if self._tail_shift is not None:
            beyond = beyond + self._tail_shift.at(months)
        return inside.where(months <= last, beyond.to(inside))

    def value(self, months: Tensor, amounts: Tensor) -> Tensor:
        """`(...)`: what amounts that are paid so many months ahead are worth."""
        months, amounts = months.to(self.rates), amounts.to(self.rates)
        far: Tensor | float = 0.0
        if self.extension is not None:
            is_far = months > self.extension.maturities[-1]
            later = months[is_far].double()
            paid_later = _discounted(later, amounts[is_far].double(), self._tail_shift)
            far = tail_of(self.extension, self._steepest).value(later, paid_later).to(months)
            months, amounts = months[~is_far], amounts[~is_far]
        amounts = _discounted(months, amounts, self._shape)
        curves = self.rates.reshape(-1, len(self.maturities)).split(_CURVES_AT_ONCE)
        step, exposures = _CELLS_AT_ONCE // len(curves[0]), self._weights(months) * months / -1200
        blocks = list(zip(exposures.split(step, 1), amounts.split(step), strict=True))
        values = [sum((rates @ own).exp_() @ paid for own, paid in blocks) for rates in curves]
        return torch.cat(values).view(self.rates.shape[:-1]) + far  # type: ignore[arg-type]

    # From here to `_extend`, each takes one curve and no batch.

    @classmethod
    def _along(cls, line: BrokenLine, maturities: Tensor, date: Any) -> "ZeroCurve":
        """The curve of the line's yields, with its `rates` at these maturities."""
        curve = cls(maturities, line.at(maturities), date=date)
        knots = torch.cat([line.months, maturities]).unique()
        straight = BrokenLine(curve.maturities, curve.rates).at(knots)
        curve._shape = BrokenLine(knots, line.at(knots) - straight)
        return curve

    def _moving_at(self, maturities: Tensor) -> "ZeroCurve":
        """The same curve, with its `rates` at other maturities."""
        maturities = maturities.to(self.rates)
        if torch.equal(maturities, self.maturities):
            return self
        knots = self.maturities if self._shape is None else self._shape.months.to(self.rates)
        line = BrokenLine(knots, self._inside(knots))
        moved, other = ZeroCurve._along(line, maturities, self.date), copy.copy(self)
        other.maturities, other.rates, other._shape = moved.maturities, moved.rates, moved._shape
        return other

    def _shifted(self, shifts: BrokenLine) -> "ZeroCurve":
        """Plus these points up to the last liquid maturity, and extrapolated at the same speed."""
        moving = self._moving_at(shifts.months)
        return moving.with_rates(moving.rates + shifts.points)._moving_at(self.maturities)

    def _through(self, months: Tensor, yields: Tensor) -> "ZeroCurve":
        """With its extrapolated part bent, to meet those of these yields that lie in it."""
        if self.extension is None or months[-1] <= self.extension.maturities[-1]:
            return self
        last, other = self.extension.maturities[-1:], copy.copy(self)
        months, yields, other._tail_shift = months[months > last], yields[months > last], None
        gaps = torch.cat([torch.zeros_like(last), yields - other.yields(months)])
        other._tail_shift = BrokenLine(torch.cat([last, months]), gaps)
        return other

    def _extended(
        self, liquid: Tensor, ultimate: float, convergence: float | None, rule: ConvergenceRule
    ) -> "ZeroCurve":
        """Extrapolated from its yields at the `liquid` maturities, at the speed of the rule."""
        other = copy.copy(self)
        other._extend(liquid, ultimate, convergence, rule)
        return other

    def _extend(
        self, liquid: Tensor, ultimate: float, convergence: float | None, rule: ConvergenceRule
    ) -> None:
        if not len(liquid):
            raise InputError("an ultimate forward rate needs a yield at a maturity above 0")
        end = convergence or max(float(liquid[-1]) + rule.months, _EARLIEST)
        self.extension = solved_curve(
            liquid, self._liquid_rates(liquid), ultimate, end, None, rule.tolerance
        )
        self._convergence, self._steepest, self._tail_shift = convergence, None, None

    def _liquid_rates(self, liquid: Tensor) -> Tensor:
        # A slice saves nothing for autograd, so the curve can serve several backward passes.
        if torch.equal(liquid.to(self.maturities), self.maturities[-len(liquid) :]):
            return self.rates[..., -len(liquid) :]
        return self._inside(liquid)

    def _inside(self, months: Tensor) -> Tensor:
        """The yields, if nothing were extrapolated."""
        months = months.to(self.rates)
        straight = self.rates @ self._weights(months)
        return straight if self._shape is None else straight + self._shape.at(months)

    def _weights(self, months: Tensor) -> Tensor:
        """`(maturities, months)`: each yield's share in those between."""
        shape = len(self.maturities), len(months)
        require_memory(f"a curve at {len(months):,} maturities or payments", shape, months, 4)
        own = self.maturities.unsqueeze(-1)
        passed = ((months - own[:-1]) / own.diff(dim=0)).clamp(0, 1)
        ends = torch.ones_like(months)[None]
        return -torch.cat([ends, passed, 0 * ends]).diff(dim=0)


def _discounted(months: Tensor, amounts: Tensor, yields: BrokenLine | None) -> Tensor:
    return amounts if yields is None else amounts * (yields.at(months) * months / -1200).exp()
