"""The normal and Student's t with mean 0 and variance 1, as differentiable torch functions."""

import math
from typing import Any

import torch
from torch import Tensor

from torchdns.numerics.tensors import is_traced

_NEWTON_STEPS = 8
# Under this angle the t's closed form loses its digits, and this many terms of a series have them.
_SMALL_ANGLE, _TERMS = 0.3, 14
_HALF_SPREAD = 1 / math.sqrt(math.pi)


class Normal:
    def cdf(self, z: Tensor) -> Tensor:
        return torch.special.erfc(z * -math.sqrt(0.5)) / 2

    def icdf(self, levels: Tensor) -> Tensor:
        return torch.special.ndtri(levels)

    def log_density(self, z: Tensor) -> Tensor:
        return -(z.square() + math.log(2 * math.pi)) / 2

    def crps(self, outcomes: Tensor, means: Tensor, std: Tensor) -> Tensor:
        """Of the law with these moments. It is NaN, and has no slope, where an outcome is NaN."""
        if is_traced():
            return _normal_crps(outcomes, means, std)
        return _NormalCrps.apply(*torch.broadcast_tensors(outcomes, means, std))

    def mean_distance(self, values: Tensor, means: Tensor, std: Tensor) -> Tensor:
        """`E |X - values|`, for a normal `X` with these moments."""
        return self.crps(values, means, std) + _HALF_SPREAD * std


def _normal_slopes(z: Tensor) -> tuple[Tensor, Tensor]:
    """The CRPS is `errors (2 Φ - 1) + std (2 φ - 1 / √π)`, and the brackets are its slopes too."""
    exponents = torch.addcmul(z.new_full((), math.log(2 / math.pi) / 2), z, z, value=-0.5)
    # Fresh memory costs as much as the arithmetic, but autograd needs the exponentials as they are.
    densities = exponents.exp_().clone() if torch.is_grad_enabled() else exponents.exp_()
    return (z * math.sqrt(0.5)).erf_(), densities.sub_(_HALF_SPREAD)


def _normal_crps(outcomes: Tensor, means: Tensor, std: Tensor) -> Tensor:
    missing = outcomes.isnan()
    errors = outcomes.masked_fill(missing, 0) - means
    by_error, by_std = _normal_slopes(errors / std)
    return (errors * by_error + std * by_std).masked_fill(missing, math.nan)


class _NormalCrps(torch.autograd.Function):
    """As one operation: autograd would work out at length terms that cancel."""

    @staticmethod
    def forward(ctx: Any, outcomes: Tensor, means: Tensor, std: Tensor) -> Tensor:
        z = (outcomes - means).div_(std)
        by_error, by_std = _normal_slopes(z)
        scores = z.mul_(by_error).add_(by_std).mul_(std)
        missing = outcomes.isnan()
        ctx.save_for_backward(outcomes, means, std, missing, by_error, by_std)
        return scores

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, Tensor, Tensor]:
        outcomes, means, std, missing, by_error, by_std = ctx.saved_tensors
        if torch.is_grad_enabled():
            by_error, by_std = _normal_slopes((outcomes.masked_fill(missing, 0) - means) / std)
        to_outcomes = (upstream * by_error).masked_fill_(missing, 0)
        to_std = (upstream * by_std).masked_fill_(missing, 0)
        if ctx.needs_input_grad[0]:
            return to_outcomes, -to_outcomes, to_std
        return None, to_outcomes.neg_(), to_std


class StudentT:
    """With a whole number `ν` of degrees of `freedom`, at least 3.

    With `z = -√(ν - 2) cot(angle)`, the density of the angle is a multiple of `sin^(ν - 1)`.
    """

    def __init__(self, freedom: int) -> None:
        self.freedom, self._unit = freedom, math.sqrt(freedom - 2)
        self._area = math.exp(_log_beta(0.5, freedom / 2))

    def cdf(self, z: Tensor) -> Tensor:
        return self._below(self.angles(z))

    def icdf(self, levels: Tensor) -> Tensor:
        is_upper = levels > 0.5
        tails = torch.where(is_upper, 1 - levels, levels)
        # This root of the tail's probability is nearly the angle itself, so Newton's steps suit it.
        power, multiple = 1 / self.freedom, self.freedom * self._area
        wanted = (multiple * tails.masked_fill(tails == 0, 0.5)) ** power
        angles = wanted
        for _ in range(_NEWTON_STEPS):
            found = (multiple * self._below(angles)) ** power
            angles = angles + (wanted - found) * (found / angles.sin()) ** (self.freedom - 1)
        distances = (self._unit / angles.tan()).masked_fill(tails == 0, math.inf)
        return torch.where(is_upper, distances, -distances)

    def log_density(self, z: Tensor) -> Tensor:
        spread = (z / self._unit).square().log1p()
        return -(self.freedom + 1) / 2 * spread - math.log(self._area * self._unit)

    def crps(self, errors: Tensor, std: Tensor) -> Tensor:
        """Of the law with this deviation, for outcomes that are `errors` above its mean."""
        nu, z = self.freedom, errors / std
        tail = self.log_density(z).exp() * (nu - 2 + z.square()) / (nu - 1)
        half_spread = 2 * self._unit / (nu - 1) * math.exp(_log_beta(0.5, nu - 0.5)) / self._area**2
        levels = self._closed_form(self.angles(z))
        return errors * (2 * levels - 1) + std * (2 * tail - half_spread)

    def angles(self, z: Tensor) -> Tensor:
        return torch.atan2(torch.full_like(z, self._unit), -z)

    def _below(self, angles: Tensor) -> Tensor:
        sines, series = angles.sin(), torch.zeros_like(angles)
        squares = sines.square()
        for k in reversed(range(_TERMS)):
            series = series * squares + math.comb(2 * k, k) / 4**k / (self.freedom + 2 * k)
        in_the_tail = series * sines**self.freedom / self._area
        return torch.where(angles < _SMALL_ANGLE, in_the_tail, self._closed_form(angles))

    def _closed_form(self, angles: Tensor) -> Tensor:
        """The integral of `sin^(ν - 1)` up to each angle, by parts, over its whole."""
        sines, cosines = angles.sin(), angles.cos()
        integral = angles if self.freedom % 2 else 1 - cosines
        for n in range(3 - self.freedom % 2, self.freedom, 2):
            integral = ((n - 1) * integral - cosines * sines ** (n - 1)) / n
        return integral / self._area


def _log_beta(a: float, b: float) -> float:
    return math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b)
