"""Quantiles and proper scores of the laws that forecasts have, cell by cell."""

from typing import NamedTuple

import numpy as np
import torch

from torchdns.numerics import Array
from torchdns.numerics.soft_floor import SoftFloor
from torchdns.numerics.standard_laws import StudentT

_BISECTIONS = 40
# The trapezoid rule converges fast on so smooth a function: these points span 8 deviations a side.
_GRID = np.linspace(0, 1, 161)
_ANGLES = 48


class Law(NamedTuple):
    """An even mixture, along axis 0, of laws with these means and standard deviations.

    They are normal where `freedom` is infinite, and else Student's t. Only normals are mixed.
    """

    means: Array
    stds: Array
    freedom: Array | float = np.inf

    def cdf(self, values: Array) -> Array:
        return self._standard_cdf(self._standardised(values)).mean(0)

    def quantile(self, level: float | Array) -> Array:
        from scipy.special import ndtri, stdtrit

        standard = np.where(self._normal, ndtri(level), stdtrit(self._nu, level))
        each = self.means + standard * self._scales
        low, high = each.min(0), each.max(0)
        for _ in range(_BISECTIONS if len(each) > 1 else 0):
            middle = (low + high) / 2
            below = self.cdf(middle) < level
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        return (low + high) / 2

    def log_density(self, values: Array) -> Array:
        each = self._standard_log_density(self._standardised(values)) - np.log(self._scales)
        with np.errstate(invalid="ignore"):
            return np.logaddexp.reduce(each) - np.log(len(each))

    def crps(self, values: Array) -> Array:
        """The continuous ranked probability score, `E|X - y| - E|X - X'| / 2`."""
        z, nu = self._standardised(values), self._nu
        tail = np.exp(self._standard_log_density(z)) * np.where(
            self._normal, 1, (nu + z**2) / (nu - 1)
        )
        distances = self._scales * (z * (2 * self._standard_cdf(z) - 1) + 2 * tail)
        return distances.mean(0) - self._half_spread()

    def _half_spread(self) -> Array:
        from scipy.special import betaln

        if len(self.means) > 1:
            low, high = (self.means - 8 * self.stds).min(0), (self.means + 8 * self.stds).max(0)
            shares = np.stack([self.cdf(low + point * (high - low)) for point in _GRID])
            return (shares * (1 - shares)).sum(0) * (high - low) * _GRID[1]
        nu = self._nu
        betas = np.exp(betaln(0.5, nu - 0.5) - 2 * betaln(0.5, nu / 2))
        standard = np.where(self._normal, 1 / np.sqrt(np.pi), 2 * np.sqrt(nu) / (nu - 1) * betas)
        return standard * self._scales[0]

    @property
    def _normal(self) -> Array:
        return np.isinf(np.asarray(self.freedom))

    @property
    def _nu(self) -> Array:
        """The freedom, with any finite stand-in where the t's formulas are not used."""
        return np.where(self._normal, 3.0, self.freedom)

    @property
    def _scales(self) -> Array:
        # A certain value is the limit of a narrow law.
        return np.maximum(self.stds * np.sqrt(1 - 2 / self.freedom), 1e-100)

    def _standardised(self, values: Array) -> Array:
        return (values - self.means) / self._scales

    def _standard_cdf(self, z: Array) -> Array:
        from scipy.special import ndtr, stdtr

        if self._normal.all():
            return ndtr(z)
        if isinstance(self.freedom, int) and self.freedom > 2:
            # Its closed form is many times as fast.
            scaled = torch.tensor(z * np.sqrt(1 - 2 / self.freedom))
            return StudentT(self.freedom).cdf(scaled).numpy()
        return np.where(self._normal, ndtr(z), stdtr(self._nu, z))

    def _standard_log_density(self, z: Array) -> Array:
        from scipy.special import betaln

        nu = self._nu
        student = -betaln(0.5, nu / 2) - (np.log(nu) + (nu + 1) * np.log1p(z**2 / nu)) / 2
        return np.where(self._normal, -(z**2 + np.log(2 * np.pi)) / 2, student)


class FlooredLaw(NamedTuple):
    """The law of `floor(x)`, for a single law of `x`."""

    base: Law
    floor: SoftFloor

    def cdf(self, values: Array) -> Array:
        return self.base.cdf(self._before(values))

    def quantile(self, level: float | Array) -> Array:
        return self.floor(torch.tensor(self.base.quantile(level))).numpy()

    def log_density(self, values: Array) -> Array:
        before = self._before(values)
        return self.base.log_density(before) - np.log(self._slope(before))

    def crps(self, values: Array) -> Array:
        """The integral of `(F - [y ≤ x])² dx`: the base's, less what the floor squeezes out.

        That part lies under the floor's start, and is integrated on either side of the outcome.
        """
        before, start = self._before(values), self.floor.start.numpy()
        mean, scale = self.base.means[0], self.base._scales[0]
        top = np.arctan((start - mean) / scale)
        split = np.minimum(np.arctan((before - mean) / scale), top)
        nodes, weights = np.polynomial.legendre.leggauss(_ANGLES)
        shares, crps = (nodes.reshape(-1, *[1] * mean.ndim) + 1) / 2, self.base.crps(before)
        for low, high, step in ((-np.pi / 2, split, 0), (split, top, 1)):
            z = np.tan(low + shares * (high - low))
            squeezed = (1 - self._slope(mean + scale * z)) * scale * (1 + z**2)
            squares = (self.base._standard_cdf(z) - step) ** 2
            crps = crps - np.tensordot(weights, squares * squeezed, 1) * (high - low) / 2
        return crps

    def _before(self, values: Array) -> Array:
        return self.floor.inverse(torch.tensor(values)).numpy()

    def _slope(self, before: Array) -> Array:
        return self.floor.slope(torch.tensor(before)).numpy()
