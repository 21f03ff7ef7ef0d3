"""Estimators, their results, and saving and loading those."""

from torchdns.estimation.estimators.acm import ACMResult, acm
from torchdns.estimation.estimators.gibbs import GibbsPriors
from torchdns.estimation.estimators.static import StaticCurve, fit_curve
from torchdns.estimation.fitting import fit
from torchdns.estimation.loading import load
from torchdns.estimation.results.curve_forecast import CurveForecast
from torchdns.estimation.results.forecasts import Simulation
from torchdns.estimation.results.gibbs import GibbsResult
from torchdns.estimation.results.result import FitResult
from torchdns.estimation.results.two_step import TwoStepResult
from torchdns.risk.result import Risk
from torchdns.risk.standards import insurers_charge

__all__ = [
    "ACMResult",
    "CurveForecast",
    "FitResult",
    "GibbsPriors",
    "GibbsResult",
    "Risk",
    "Simulation",
    "StaticCurve",
    "TwoStepResult",
    "acm",
    "fit",
    "fit_curve",
    "insurers_charge",
    "load",
]
