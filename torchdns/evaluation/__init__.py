"""Judging data, fits and forecasts."""

from torchdns.evaluation.backtesting import Backtest, backtest
from torchdns.evaluation.comparison import compare
from torchdns.evaluation.description import Description, describe
from torchdns.evaluation.diagnostics import diagnose
from torchdns.evaluation.model_checks import check_model
from torchdns.evaluation.risk_backtesting import RiskBacktest, backtest_risk
from torchdns.evaluation.scores import score_forecasts
from torchdns.evaluation.study import simulation_study

__all__ = [
    "Backtest",
    "Description",
    "RiskBacktest",
    "backtest",
    "backtest_risk",
    "check_model",
    "compare",
    "describe",
    "diagnose",
    "score_forecasts",
    "simulation_study",
]
