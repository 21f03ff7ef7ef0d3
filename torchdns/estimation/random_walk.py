"""The random walk that forecasts are held against: today's value, with a variance that moves."""

import pandas as pd

from torchdns.numerics import Array

_DECAY = 0.94


def step_variances(values: Array) -> Array:
    """`(dates, series)`: a mean of the squared changes up to each date, with falling weights."""
    return (pd.DataFrame(values).diff() ** 2).ewm(alpha=1 - _DECAY).mean().to_numpy()
