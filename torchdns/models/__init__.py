"""Yield-curve models. Each assembles a system from layers and curves, and computes a start."""

from torchdns.models.adaptive import AdaptiveNelsonSiegel
from torchdns.models.arbitrage_free import ArbitrageFreeNelsonSiegel
from torchdns.models.base import Curve, Dynamics, YieldCurveModel
from torchdns.models.nelson_siegel import DynamicNelsonSiegel
from torchdns.models.neural import NeuralNelsonSiegel
from torchdns.models.shadow_rate import ShadowRateNelsonSiegel
from torchdns.models.svensson import DynamicSvensson
from torchdns.models.vasicek import CorrelatedNoiseVasicek, Vasicek
from torchdns.models.yields_macro import YieldsMacro

# By the name that the command line and saved files use.
MODELS: dict[str, type[YieldCurveModel]] = {
    "dns": DynamicNelsonSiegel,
    "adaptive": AdaptiveNelsonSiegel,
    "svensson": DynamicSvensson,
    "afns": ArbitrageFreeNelsonSiegel,
    "shadow-rate": ShadowRateNelsonSiegel,
    "yields-macro": YieldsMacro,
    "vasicek": Vasicek,
    "correlated-vasicek": CorrelatedNoiseVasicek,
    "neural": NeuralNelsonSiegel,
}

__all__ = [
    "AdaptiveNelsonSiegel",
    "ArbitrageFreeNelsonSiegel",
    "CorrelatedNoiseVasicek",
    "Curve",
    "DynamicNelsonSiegel",
    "DynamicSvensson",
    "Dynamics",
    "NeuralNelsonSiegel",
    "ShadowRateNelsonSiegel",
    "Vasicek",
    "YieldCurveModel",
    "YieldsMacro",
]
