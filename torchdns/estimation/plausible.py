"""Which yields the data make plausible."""

from typing import NamedTuple

import numpy as np

from torchdns.numerics import Array

# A yield is plausible as far beyond the data's range as that is wide, and at least these points.
_LEAST_SLACK = 5.0


class DataRange(NamedTuple):
    """The lowest and the highest of the known yields."""

    low: float
    high: float

    @property
    def slack(self) -> float:
        return max(self.high - self.low, _LEAST_SLACK)

    def is_far(self, yields: Array) -> Array:
        """Also where a yield is not finite."""
        return np.asarray(~((yields > self.low - self.slack) & (yields < self.high + self.slack)))

    def __str__(self) -> str:
        return f"the data, which run from about {self.low:.3g}% to {self.high:.3g}%"
