"""Training any `KalmanFilter` with Lightning."""

from torchdns.training.callbacks import FigureLogger, PanelLossLogger, ParameterLogger, ResultSaver
from torchdns.training.checkpoints import AtomicCheckpointIO
from torchdns.training.data import PanelDataModule
from torchdns.training.forecast_module import ForecastModule
from torchdns.training.module import LikelihoodModule
from torchdns.training.trainer import make_trainer

__all__ = [
    "AtomicCheckpointIO",
    "FigureLogger",
    "ForecastModule",
    "LikelihoodModule",
    "PanelDataModule",
    "PanelLossLogger",
    "ParameterLogger",
    "ResultSaver",
    "make_trainer",
]
