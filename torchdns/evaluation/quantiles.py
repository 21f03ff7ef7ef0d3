"""Scoring a forecast that is given as quantiles, which lie along axis 0."""

import numpy as np

from torchdns.errors import InputError, counted
from torchdns.numerics import Array

# A normal has no mass beyond this many deviations, even in float64.
_FAR = 40.0


class QuantileLaw:
    """The law that joins some quantiles by straight lines on normal probability paper.

    With `z` the standard normal's quantile at a level, its own is `intercept + slope z` on each
    segment between two given levels. The first and last segments go on for ever. So the quantiles
    of a normal law give back that law, and every integral below is exact.
    """

    def __init__(self, levels: Array, quantiles: Array) -> None:
        from scipy.special import ndtri

        knots = ndtri(levels).reshape(-1, *[1] * (quantiles.ndim - 1))
        self.slopes = np.diff(quantiles, axis=0) / np.diff(knots, axis=0)
        self.intercepts = quantiles[:-1] - self.slopes * knots[:-1]
        self.starts, self.ends = knots[:-1].copy(), knots[1:].copy()
        self.starts[0], self.ends[-1] = -_FAR, _FAR

    def quantile(self, level: float) -> Array:
        from scipy.special import ndtri

        z = ndtri(level)
        segment = np.searchsorted(self.ends.ravel(), z)
        return self.intercepts[segment] + self.slopes[segment] * z

    def mean(self) -> Array:
        mass, first, _ = _normal_moments(self.starts, self.ends)
        return (self.intercepts * mass + self.slopes * first).sum(0)

    def std(self) -> Array:
        mass, first, second = _normal_moments(self.starts, self.ends)
        offsets = self.intercepts - self.mean()
        squares = offsets**2 * mass + 2 * offsets * self.slopes * first + self.slopes**2 * second
        return np.sqrt(np.maximum(squares.sum(0), 0))

    def cdf(self, values: Array) -> Array:
        """Half of any mass that lies at the value itself counts as below it."""
        below, _, _ = _normal_moments(self.starts, self._crossings(values))
        return np.clip(below.sum(0), 0, 1)

    def crps(self, values: Array) -> Array:
        """Twice the pinball loss, integrated over all levels: `2 ∫ ([q > y] - Φ) (q - y) φ dz`."""
        from scipy.special import ndtr

        def weighted(z: Array) -> Array:
            """An antiderivative of `Φ (q - y) φ`."""
            of_z = ndtr(np.sqrt(2) * z) / (2 * np.sqrt(np.pi)) - _density(z) * ndtr(z)
            return offsets * ndtr(z) ** 2 / 2 + self.slopes * of_z

        offsets = self.intercepts - values
        mass, first, _ = _normal_moments(self._crossings(values), self.ends)
        above = offsets * mass + self.slopes * first
        return 2 * (above - weighted(self.ends) + weighted(self.starts)).sum(0)

    def _crossings(self, values: Array) -> Array:
        """The `z` that parts each segment into quantiles below `values` and above them."""
        from scipy.special import ndtr, ndtri

        middle = ndtri((ndtr(self.starts) + ndtr(self.ends)) / 2)
        is_atom = (self.slopes == 0) & (self.intercepts == values)
        with np.errstate(divide="ignore", invalid="ignore"):
            crossings = (values - self.intercepts) / self.slopes
        return np.where(is_atom, middle, np.clip(crossings, self.starts, self.ends))


def score_quantiles(
    levels: Array, quantiles: Array, actual: Array
) -> tuple[dict[str, Array], list[str]]:
    """The columns of `Backtest.forecasts` that these quantiles can give, and notes on all."""
    lowest, highest = levels[0], levels[-1]
    notes = ["log_score is NaN, since quantiles give no density"]
    if len(levels) >= 3 and lowest <= 0.25 and highest >= 0.75:
        law = QuantileLaw(levels, quantiles)
        columns = {
            "mean": law.mean(),
            "std": law.std(),
            "mixture_crps": law.crps(actual),
            "mixture_pit": law.cdf(actual),
        }
        notes.append(
            f"the mean, the CRPS and the calibration are those of a law that joins the "
            f"{len(levels)} quantiles, with normal tails below {lowest:g} and above {highest:g}"
        )
    elif 0.5 in levels:
        columns = {"mean": quantiles[levels.tolist().index(0.5)]}
        notes.append(
            "the median stands for the mean, and crps and the calibration are NaN, since they need "
            "three levels or more, from 0.25 or less to 0.75 or more"
        )
    else:
        raise InputError(
            f"it gave only {counted(len(levels), 'level')}, "
            f"{', '.join(f'{level:g}' for level in levels)}; give the median, 0.5, or three levels "
            "or more, from 0.25 or less to 0.75 or more"
        )
    if lowest <= 0.05 and highest >= 0.95:
        law = QuantileLaw(levels, quantiles)
        for name, level in (("lower", 0.05), ("upper", 0.95)):
            # A given quantile is kept to the last bit, since an outcome may lie just on it.
            is_given = levels == level
            columns[name] = quantiles[is_given][0] if is_given.any() else law.quantile(level)
    else:
        notes.append(
            f"coverage_90 is NaN, since it needs levels from 0.05 to 0.95, and the function's run "
            f"from {lowest:g} to {highest:g}"
        )
    return columns, notes


def _density(z: Array) -> Array:
    return np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)


def _normal_moments(start: Array, end: Array) -> tuple[Array, Array, Array]:
    """The integrals of `φ`, `z φ` and `z² φ` from `start` to `end`."""
    from scipy.special import ndtr

    mass = ndtr(end) - ndtr(start)
    second = mass + start * _density(start) - end * _density(end)
    return mass, _density(start) - _density(end), second
