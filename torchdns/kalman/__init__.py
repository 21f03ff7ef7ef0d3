"""The engine: linear Gaussian systems, and the filter, smoother and forecasts on them."""

from torchdns.kalman.distribution import PanelDistribution
from torchdns.kalman.marginals import Marginals
from torchdns.kalman.module import KalmanFilter
from torchdns.kalman.origins import outcomes
from torchdns.kalman.outputs import FilterOutput, FilterState, Forecast, Paths, SmootherOutput
from torchdns.kalman.system import StateSpace

__all__ = [
    "FilterOutput",
    "FilterState",
    "Forecast",
    "KalmanFilter",
    "Marginals",
    "PanelDistribution",
    "Paths",
    "SmootherOutput",
    "StateSpace",
    "outcomes",
]
