"""The engine: linear Gaussian systems, and the filter, smoother and forecasts on them."""

from torchdns.kalman.distribution import PanelDistribution
from torchdns.kalman.module import KalmanFilter
from torchdns.kalman.outputs import FilterOutput, FilterState, Forecast, Paths, SmootherOutput
from torchdns.kalman.system import StateSpace

__all__ = [
    "FilterOutput",
    "FilterState",
    "Forecast",
    "KalmanFilter",
    "PanelDistribution",
    "Paths",
    "SmootherOutput",
    "StateSpace",
]
