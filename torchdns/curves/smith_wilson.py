"""Smith and Wilson's curve, which insurers extrapolate by.

```
d(t) = exp(-ωt) (1 + Σ_j H(t, u_j) q_j),    H = α min(t, u) - exp(-α max(t, u)) sinh(α min(t, u))
```

`q` fits the discount factors at the liquid maturities `u`, and forward rates tend to `ω`.
"""

import math
import warnings
from dataclasses import dataclass
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from torchdns import limits
from torchdns.curves.maturities import as_maturities
from torchdns.errors import DataWarning, InputError, require_length, require_positive
from torchdns.numerics.memory import require_memory
from torchdns.numerics.tensors import as_tensor

_LEAST_SPEED = 0.05 / 12
_SPEEDS_TRIED, _BISECTIONS = 80, 30
# In percent. No standard has an ultimate rate below this, and no decimal one is above it.
_LOWEST_ULTIMATE = 0.2


@dataclass(frozen=True, eq=False)
class SmithWilson:
    """What `smith_wilson` returns. Its methods are differentiable in the liquid `rates`.

    Attributes:
        maturities: The liquid ones, in months.
        rates: `(..., maturities)`, their zero yields.
        ultimate: The forward rate far out, in continuously compounded percent.
        speed: α, per month. EIOPA publishes 12 times that.
    """

    maturities: Tensor
    rates: Tensor
    ultimate: float
    speed: float

    def discount_factors(self, maturities: Any) -> Tensor:
        months = self._months(maturities)
        return (1 + self._weights() @ self._hearts(months).mT) * self._far(months)

    def yields(self, maturities: Any) -> Tensor:
        """Zero yields. They are NaN where too slow a speed has left a discount factor below 0."""
        months = self._months(maturities).clamp_min(1e-6)
        return self.ultimate - 1200 * (self._weights() @ self._hearts(months).mT).log1p() / months

    def forwards(self, maturities: Any) -> Tensor:
        """Instantaneous forward rates."""
        months = self._months(maturities)
        levels = 1 + self._weights() @ self._hearts(months).mT
        return self.ultimate - 1200 * self._slopes(months) / levels

    def value(self, months: Tensor, amounts: Tensor) -> Tensor:
        """`(...)`: what amounts that are paid so many months ahead are worth."""
        require_memory(f"{len(months):,} payments", (len(months), len(self.maturities)), months, 5)
        discounted = amounts * self._far(months)
        return discounted.sum() + self._weights() @ (discounted @ self._hearts(months))

    def _months(self, maturities: Any) -> Tensor:
        months = as_maturities(maturities, self.rates, distinct=False)
        shape = len(months), len(self.maturities) + math.prod(self.rates.shape[:-1])
        require_memory(f"Smith-Wilson at {len(months):,} maturities", shape, months, 5)
        return months

    def _far(self, months: Tensor) -> Tensor:
        return (months * self.ultimate / -1200).exp()

    def _hearts(self, months: Tensor) -> Tensor:
        t, u = self.speed * months.unsqueeze(-1), self.speed * self.maturities
        return t.minimum(u) + (-(t - u).abs()).exp() * (-2 * t.minimum(u)).expm1() / 2

    def _slopes(self, months: Tensor) -> Tensor:
        """Those of `d(t) exp(ωt)`, per month."""
        t, u = self.speed * months.unsqueeze(-1), self.speed * self.maturities
        near, far = (-(t - u).abs()).exp(), (-t - u).exp()
        return self._weights() @ (self.speed * (torch.where(t < u, 2 - near, near) - far) / 2).mT

    def _weights(self) -> Tensor:
        excess = ((self.ultimate - self.rates) * self.maturities / 1200).expm1()
        rows = excess.reshape(-1, len(self.maturities))
        return torch.linalg.solve(self._hearts(self.maturities), rows.mT).mT.reshape(excess.shape)


def smith_wilson(
    maturities: Any,
    yields: Any,
    ultimate: float,
    convergence: float,
    speed: float | None = None,
    *,
    tolerance: float = 0.01,
) -> SmithWilson:
    """A curve through these zero yields, whose forward rates tend to `ultimate`.

    EIOPA's rates are annually compounded: one of `r` percent is `100 ln(1 + r / 100)` here.

    Args:
        maturities: The liquid ones, in months.
        yields: `(..., maturities)`, in continuously compounded percent.
        ultimate: The ultimate forward rate, in the same unit.
        convergence: In months: where the forward rate must be within `tolerance` of it.
        speed: Per month, as a decay is. By default the least that converges in time, but at least
            0.05 a year: EIOPA's rule.
        tolerance: In points. EIOPA allows a basis point, and the ICS a tenth of one.
    """
    doubt_decimal(ultimate, stacklevel=3)
    return solved_curve(maturities, yields, ultimate, convergence, speed, tolerance)


def doubt_decimal(ultimate: Any, stacklevel: int) -> None:
    if isinstance(ultimate, Real) and 0 < abs(rate := float(ultimate)) < _LOWEST_ULTIMATE:
        warnings.warn(
            f"ultimate={rate:g} is in percent, and was read as {rate:g}%; for {100 * rate:g}%, "
            f"give {100 * rate:g}",
            DataWarning,
            stacklevel=stacklevel,
        )


def solved_curve(
    maturities: Any,
    yields: Any,
    ultimate: float,
    convergence: float,
    speed: float | None,
    tolerance: float,
) -> SmithWilson:
    """`smith_wilson`, for callers that solve many curves and have checked the unit once."""
    require_length("liquid maturities", maturities, limits.LIQUID_MATURITIES)
    rates = yields if isinstance(yields, Tensor) else as_tensor(yields, "yields")
    rates = rates.double()
    months = as_maturities(maturities, rates)
    if rates.shape[-1:] != months.shape or not (rates.isfinite().all() and (months > 0).all()):
        raise InputError(
            f"yields must have a number for each of {len(months)} maturities above 0, with no gap; "
            f"got shape {tuple(rates.shape)}"
        )
    if not (isinstance(ultimate, Real) and abs(ultimate) < 100):
        raise InputError(f"ultimate must be a rate in percent, such as 3.3; got {ultimate!r}")
    if require_positive("convergence", convergence) <= months.max():
        raise InputError(
            f"convergence={convergence:g} must be in months, beyond the last maturity, "
            f"{float(months.max()):g}"
        )
    require_memory(f"{len(months):,} liquid maturities", (len(months), len(months)), months, 5)
    if speed is None:
        require_positive("tolerance", tolerance)
        speed = _least_speed(months, rates.detach(), float(ultimate), convergence, tolerance)
    elif require_positive("speed", speed) >= 12 * _LEAST_SPEED:
        warnings.warn(
            f"speed={speed:g} is taken per month; divide one of EIOPA's by 12",
            DataWarning,
            stacklevel=3,
        )
    curve = SmithWilson(months, rates, float(ultimate), float(speed))
    if (curve.discount_factors(convergence) < 0).any():
        warnings.warn(
            f"speed={speed:g} is too slow for these yields, and leaves a negative discount factor "
            f"at {convergence:g} months; give a faster one",
            DataWarning,
            stacklevel=3,
        )
    return curve


def _least_speed(
    months: Tensor, rates: Tensor, ultimate: float, convergence: float, tolerance: float
) -> float:
    if rates.ndim > 1:
        raise InputError("the rule for the speed takes one curve; for a batch, give speed=")

    def converges(speed: float) -> bool:
        curve = SmithWilson(months, rates, ultimate, speed)
        gap = abs(float(curve.forwards(convergence)) - ultimate)
        return gap <= tolerance and float(curve.discount_factors(convergence)) > 0

    speeds = (_LEAST_SPEED * 1.1**step for step in range(_SPEEDS_TRIED))
    if math.isnan(high := next(filter(converges, speeds), math.nan)):
        raise InputError(
            f"no speed reaches the ultimate rate by convergence={convergence:g} months"
        )
    low = max(high / 1.1, _LEAST_SPEED)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (low, middle) if converges(middle) else (middle, high)
    return high
