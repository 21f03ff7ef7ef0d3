"""Estimators, their results, and saving and loading those."""

from torchdns.estimation.curve_forecast import CurveForecast
from torchdns.estimation.fitting import fit
from torchdns.estimation.forecasts import Simulation
from torchdns.estimation.gibbs import GibbsPriors, GibbsResult
from torchdns.estimation.loading import load
from torchdns.estimation.regression_premia import ACMResult, acm
from torchdns.estimation.result import FitResult
from torchdns.estimation.static import StaticCurve, fit_curve
from torchdns.estimation.two_step import TwoStepResult

__all__ = [
    "ACMResult",
    "CurveForecast",
    "FitResult",
    "GibbsPriors",
    "GibbsResult",
    "Simulation",
    "StaticCurve",
    "TwoStepResult",
    "acm",
    "fit",
    "fit_curve",
    "load",
]
