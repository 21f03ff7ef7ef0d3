"""The law of each cell of many forecasts, with its quantiles and its scores."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from torchdns.errors import InputError
from torchdns.numerics.linalg import broadcast, root_of
from torchdns.numerics.soft_floor import SoftFloor
from torchdns.numerics.standard_laws import Normal, StudentT
from torchdns.numerics.tensors import Movable, as_tensor, values_can_be_checked

_BISECTIONS = 40


@dataclass(frozen=True)
class Marginals(Movable):
    """What `forecast_each` returns. Every result is `(..., dates, horizons, series)`.

    A cell's law is a normal, an even mixture of normals, or a Student's t that may pass through a
    floor. All is differentiable. A result is NaN where there is no forecast or no outcome, and such
    a cell adds nothing to a gradient.

    Attributes:
        means: Of the laws that are mixed, along a first axis, and before any floor.
        stds: Their standard deviations.
        degrees_of_freedom: Of the t; None for normals.
        floor: As in a `Forecast`, with a value for each cell.
        unknown: True where there were too few dates for a forecast; None if there is no such cell.
    """

    means: Tensor
    stds: Tensor
    degrees_of_freedom: int | None = None
    floor: SoftFloor | None = None
    unknown: Tensor | None = None

    def to(self, *args: Any, **options: Any) -> Self:
        moved = super().to(*args, **options)
        return moved if moved.unknown is None else replace(moved, unknown=moved.unknown.bool())

    @property
    def mean(self) -> Tensor:
        return self._masked(self._moments()[0])

    @property
    def std(self) -> Tensor:
        """Measurement noise included."""
        return self._masked(self._moments()[1])

    @property
    def median(self) -> Tensor:
        return self.quantile(0.5)

    def quantile(self, level: Any) -> Tensor:
        """For a list of levels, the result has a first axis for them."""
        levels = as_tensor(level, "level")
        if values_can_be_checked(levels) and not ((levels > 0) & (levels < 1)).all():
            raise InputError(f"a level must lie strictly between 0 and 1, got {level}")
        shape = *levels.shape, *[1] * (self.means.ndim - 1)
        return self.icdf(levels.reshape(shape))

    def icdf(self, levels: Tensor) -> Tensor:
        """The quantiles at levels that broadcast with the cells."""
        z = self._standard.icdf(levels).to(self.means, non_blocking=True)
        if len(self.means) > 1:
            return self._masked(self._mixture_quantiles(levels.to(z, non_blocking=True), z))
        values = self.means[0] + z * self.stds[0]
        return self._masked(values if self.floor is None else self.floor(values))

    def cdf(self, outcomes: Any) -> Tensor:
        """The probability of a value below each outcome."""
        values, missing = self._filled(outcomes)
        return torch.where(missing, math.nan, self._cdf(self._before_floor(values)))

    def log_score(self, outcomes: Any) -> Tensor:
        """The log density of each outcome by itself. Higher is better."""
        values, missing = self._filled(outcomes)
        before = self._before_floor(values)
        scores = self._log_density(before)
        if self.floor is not None:
            scores = scores - self.floor.slope(before).log()
        return torch.where(missing, math.nan, scores)

    def crps(self, outcomes: Any) -> Tensor:
        """The continuous ranked probability score, `E|X - y| - E|X - X'| / 2`. Lower is better."""
        standard, mean, std = self._standard, self.means.squeeze(0), self.stds.squeeze(0)
        if isinstance(standard, Normal) and len(self.means) == 1:
            return self._masked(standard.crps(self._checked(outcomes), mean, std))
        values, missing = self._filled(outcomes)
        if isinstance(standard, Normal):
            means, stds = self._against(values)
            distances = standard.mean_distance(values, means, stds).mean(0)
            scores = distances - _mean_spread(means, stds) / 2
        elif self.floor is None:
            scores = standard.crps(values - mean, std)
        else:
            scores = self.floor.crps(mean, std, standard, values)
        return torch.where(missing, math.nan, scores)

    def _moments(self) -> tuple[Tensor, Tensor]:
        """Only when asked for, since under a floor they cost more than all else."""
        if len(self.means) > 1:
            variances = self.stds.square().mean(0) + self.means.var(0, correction=0)
            return self.means.mean(0), root_of(variances)
        if self.floor is None or self.degrees_of_freedom is None:
            return self.means[0], self.stds[0]
        return self.floor.moments(self.means[0], self.stds[0], self.degrees_of_freedom)

    @property
    def _standard(self) -> Normal | StudentT:
        return Normal() if self.degrees_of_freedom is None else StudentT(self.degrees_of_freedom)

    def _masked(self, values: Tensor) -> Tensor:
        return values if self.unknown is None else values.masked_fill(self.unknown, math.nan)

    def _checked(self, outcomes: Any) -> Tensor:
        values, shape = as_tensor(outcomes, "outcomes", self.means), self.means.shape[1:]
        try:
            broadcast(values.shape, shape)
        except RuntimeError:
            raise InputError(
                f"the outcomes must have the forecasts' shape {tuple(shape)}, got "
                f"{tuple(values.shape)}; use td.outcomes with the same horizons"
            ) from None
        return values

    def _filled(self, outcomes: Any) -> tuple[Tensor, Tensor]:
        """The outcomes with 0 for NaN, which would spoil gradients; and where no score exists."""
        values = self._checked(outcomes)
        missing = values.isnan()
        filled = values.nan_to_num(0, math.inf, -math.inf)
        return filled, missing if self.unknown is None else missing | self.unknown

    def _against(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The means and the deviations, with room after their first axis for those of `values`."""
        spare = [1] * max(0, values.ndim + 1 - self.means.ndim)
        return self.means.unflatten(0, (-1, *spare)), self.stds.unflatten(0, (-1, *spare))

    def _before_floor(self, values: Tensor) -> Tensor:
        return values if self.floor is None else self.floor.inverse(values)

    def _cdf(self, values: Tensor) -> Tensor:
        means, stds = self._against(values)
        return self._standard.cdf((values - means) / stds).mean(0)

    def _log_density(self, values: Tensor) -> Tensor:
        means, stds = self._against(values)
        each = self._standard.log_density((values - means) / stds) - stds.log()
        return each.logsumexp(0) - math.log(len(each))

    def _mixture_quantiles(self, levels: Tensor, z: Tensor) -> Tensor:
        with torch.no_grad():
            means, stds = self._against(z)
            low, high = (means + z * stds).aminmax(dim=0)
            for _ in range(_BISECTIONS):
                middle = (low + high) / 2
                is_below = self._cdf(middle) < levels
                low, high = torch.where(is_below, middle, low), torch.where(is_below, high, middle)
            density = self._log_density(low).exp().clamp_min(torch.finfo(low.dtype).eps)
        # This step of Newton's is nearly 0, but carries the gradient.
        return low - (self._cdf(low) - levels) / density


def _mean_spread(means: Tensor, stds: Tensor) -> Tensor:
    """`E|X - X'|` for an even mixture of normals, from each pair of them."""
    from torch.utils.checkpoint import checkpoint

    def with_the_one_at(shift: int, means: Tensor, variances: Tensor) -> Tensor:
        stds = (variances + variances.roll(shift, 0)).sqrt()
        return Normal().mean_distance(means, means.roll(shift, 0), stds).mean(0)

    count, variances, total = len(means), stds.square(), torch.zeros_like(means[0])
    for shift in range(count // 2 + 1):
        work: Callable[..., Tensor] = functools.partial(with_the_one_at, shift)
        if torch.is_grad_enabled() and means.requires_grad:
            # To keep all the pairs for the backward pass would take gigabytes.
            work = functools.partial(checkpoint, work, use_reentrant=False)
        total = total + work(means, variances) * (1 if 2 * shift % count == 0 else 2)
    return total / count


def joined(laws: Sequence[Marginals], join: Callable[[list[Tensor], int], Tensor]) -> Marginals:
    """One law of several. `join` takes their like tensors, and the count of axes before cells."""
    first = laws[0]

    def cells(tensor_of: Callable[[Any], Tensor]) -> Tensor:
        return join([tensor_of(law).expand(law.means.shape[1:]) for law in laws], 0)

    floor = None
    if first.floor is not None:
        floor = SoftFloor(cells(lambda law: law.floor.start), cells(lambda law: law.floor.bound))
    return Marginals(
        join([law.means for law in laws], 1),
        join([law.stds.expand_as(law.means) for law in laws], 1),
        first.degrees_of_freedom,
        floor,
        None if first.unknown is None else cells(lambda law: law.unknown),
    )
