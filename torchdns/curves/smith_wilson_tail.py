"""Smith and Wilson's curve beyond its last liquid maturity `u`, kept above 0.

```
d(t) = d(u) exp(-ωs) (1 - r (1 - exp(-αs))),    s = t - u,    r = (f(u) - ω) / α
```

`f(u)` is the forward rate there, and `r` the steepness. At a steepness over 1, discount factors end
up negative. So a curve that would pass a limit takes the faster speed `α` that keeps it there.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdns.curves.smith_wilson import SmithWilson
from torchdns.numerics.tensors import values_can_be_checked

_CELLS_AT_ONCE = 2**18


class Tail(NamedTuple):
    """`log_start` is `ln d(u) + ωu`. Each tensor has the batch's shape."""

    curve: SmithWilson
    log_start: Tensor
    steepness: Tensor
    speeds: Tensor

    def yields(self, months: Tensor) -> Tensor:
        """`(..., months)`, for months from `u` on."""
        faded = (self.speeds.unsqueeze(-1) * (self.curve.maturities[-1] - months)).expm1()
        logs = self.log_start.unsqueeze(-1) + (self.steepness.unsqueeze(-1) * faded).log1p()
        return self.curve.ultimate - 1200 * logs / months

    def value(self, months: Tensor, amounts: Tensor) -> Tensor:
        """`(...)`: what amounts that are paid so many months ahead, from `u` on, are worth."""
        discounted = amounts * (months * self.curve.ultimate / -1200).exp()
        back, speeds = self.curve.maturities[-1] - months, self.speeds.flatten()

        def faded_at(some: Tensor) -> Tensor:
            blocks = some.split(max(1, _CELLS_AT_ONCE // max(1, len(months))))
            return torch.cat([(block[:, None] * back).expm1() @ discounted for block in blocks])

        if values_can_be_checked(speeds):
            # Nearly all curves share one speed, and so one sum.
            is_faster = speeds > self.curve.speed
            shared = faded_at(speeds.new_tensor([self.curve.speed])).expand_as(speeds)
            faded = shared.masked_scatter(is_faster, faded_at(speeds[is_faster]))
        else:
            faded = faded_at(speeds)
        return self.log_start.exp() * (
            discounted.sum() + self.steepness * faded.view_as(self.speeds)
        )


def tail_of(curve: SmithWilson, limit: float | None) -> Tail:
    """`limit` is that of the steepness, between 0 and 1; None keeps the curve's speed."""
    last = curve.maturities[-1:]
    log_start = (curve.ultimate - curve.rates[..., -1]) * last[0] / 1200
    excess_forward = -curve._slopes(last)[..., 0] / log_start.exp()
    speeds = torch.full_like(excess_forward, curve.speed)
    if limit is not None:
        speeds = speeds.maximum(excess_forward / limit)
    return Tail(curve, log_start, excess_forward / speeds, speeds)
