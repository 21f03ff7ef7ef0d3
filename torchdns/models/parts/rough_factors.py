"""A start from bonds, of which a date may have too few for least squares of its own."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdns.curves.bonds import durations_in_months
from torchdns.kalman import StateSpace
from torchdns.kalman.backends import log_likelihood, run_smoother
from torchdns.numerics import Array
from torchdns.numerics.linalg import matvec
from torchdns.numerics.regressions import typical_move
from torchdns.numerics.tensors import as_tensor

# In percent: how far the first factors may be from the data's mean.
_WIDE = 10.0


class RoughFactors:
    """Factors that are random walks, with each bond's yield taken for a zero yield at its duration.

    Args:
        yields: `(..., dates, slots)`. A batch is laid end to end.
        bonds: The input of that name.
        shapes: From months and a decay to loadings.
    """

    def __init__(
        self, yields: Tensor, bonds: Tensor, shapes: Callable[[Tensor, Tensor], Tensor]
    ) -> None:
        months = durations_in_months(bonds).expand_as(yields)
        self._yields, self._months = (own.detach().cpu().flatten(0, -2) for own in (yields, months))
        self._shapes, self.move = shapes, typical_move(self._yields.numpy())

    def humps(self) -> list[float]:
        """Maturities at which the curvature may peak."""
        low, high = np.quantile(self._months[~self._yields.isnan()].numpy(), [0.05, 0.95])
        return np.geomspace(low, high, 9).tolist()

    def likelihood(self, decay: Any) -> float:
        return float(log_likelihood(self._system(decay), self._yields, "auto"))

    def at(self, decay: Any) -> tuple[Array, Array]:
        """The smoothed factors, and the residuals."""
        system = self._system(decay)
        factors = run_smoother(system, self._yields, "auto").means
        return factors.numpy(), (self._yields - matvec(system.design, factors)).numpy()

    def _system(self, decay: Any) -> StateSpace:
        months = self._months
        design = self._shapes(months.unsqueeze(-1), as_tensor(decay, "decay", months))[..., 0, :]
        unit = torch.eye(design.shape[-1], dtype=months.dtype)
        return StateSpace(
            transition=unit,
            shock_cov=self.move**2 * unit,
            design=design,
            noise_var=months.new_full(months.shape[-1:], self.move**2 / 4),
            initial_mean=unit[0] * self._yields.nanmean(),
            initial_cov=_WIDE**2 * unit,
            time_varying={"design"},
        )
