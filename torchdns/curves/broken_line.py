"""`BrokenLine`: a function of maturity, given at some maturities."""

from typing import NamedTuple

import torch
from torch import Tensor


class BrokenLine(NamedTuple):
    """Straight between its `points` at ascending `months`, and flat beyond their ends."""

    months: Tensor
    points: Tensor

    def at(self, months: Tensor) -> Tensor:
        knots, points = self.months.to(months), self.points.to(months)
        if len(knots) == 1:
            return points.expand_as(months)
        right = torch.searchsorted(knots, months.detach().contiguous()).clamp(1, len(knots) - 1)
        left = right - 1
        share = ((months - knots[left]) / (knots[right] - knots[left])).clamp(0, 1)
        return torch.lerp(points[left], points[right], share)
