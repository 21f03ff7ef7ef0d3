"""Yields that are a fitted curve, as many central banks publish, and so have no noise."""

from typing import NamedTuple

import numpy as np

from torchdns.numerics import Array
from torchdns.numerics.regressions import typical_move

# Svensson's curve has this many factors, and no model here has more.
_MOST_FACTORS = 4
# Over the yields' typical move: the least noise that the filter's arithmetic can tell from none,
# and the most that is put down to rounding.
_LEAST_NOISE, _MOST_ROUNDING = 1e-3, 0.1
# The dates that must remain to judge by, once each factor has had one.
_SPARE_DATES = 5


class ExactCurve(NamedTuple):
    """Every date's yields are a constant plus the same few shapes, to within `error`.

    Attributes:
        factors: The number of shapes.
        error: What they leave, as a deviation in percent.
        least_noise: The smallest deviation of noise that a likelihood can be computed with.
    """

    factors: int
    error: float
    least_noise: float

    @property
    def is_noiseless(self) -> bool:
        """Whether not even rounding stands in for noise."""
        return self.error < self.least_noise

    def __str__(self) -> str:
        if not self.factors:
            return "the yields are exactly constant"
        kind = {1: "1 factor", 3: "3 factors, as Nelson-Siegel is", 4: "4 factors, as Svensson is"}
        rounding = "" if self.is_noiseless else f", but for {100 * self.error:.2g} bp of rounding"
        return f"the yields are an exact curve of {kind.get(self.factors, '2 factors')}{rounding}"


def exact_curve(yields: Array) -> ExactCurve | None:
    """The fewest shapes that give the `(dates, maturities)` yields, if a few do."""
    block = _without_gaps(yields)
    dates, series = block.shape
    if dates <= _SPARE_DATES or not block.any():
        return None
    move, centred = typical_move(block), block - block.mean(0)
    least = _LEAST_NOISE * move
    enough = max(least, min(_rounding(block), _MOST_ROUNDING * move))
    squares = np.linalg.svd(centred, compute_uv=False) ** 2
    for factors in range(min(_MOST_FACTORS + 1, series, dates - _SPARE_DATES)):
        error = np.sqrt(squares[factors:].sum() / ((dates - 1 - factors) * (series - factors)))
        if error < enough:
            return ExactCurve(factors, float(error), least)
    return None


def _without_gaps(yields: Array) -> Array:
    """The complete dates. If those are few, the maturities with the most gaps are left out."""
    seen = ~np.isnan(yields)
    columns = np.argsort(-seen.sum(0), kind="stable")[: seen.any(0).sum()]
    complete = np.logical_and.accumulate(seen[:, columns], 1)
    count = max(int((4 * complete.sum(0) >= seen.any(1).sum()).sum()), _MOST_FACTORS + 1)
    block: Array = yields[complete[:, :count].all(1)][:, columns[:count]]
    return block


def _rounding(yields: Array) -> float:
    """A little over the deviation that rounding to the yields' last decimal leaves."""
    for decimals in range(8):
        units = yields * 10.0**decimals
        if np.abs(units - units.round()).max() < 1e-3:
            return 1.2 * 10.0**-decimals / 12**0.5
    return 0.0
