"""Yield-curve models. Each assembles a system from layers and curves, and computes a start."""

from importlib import import_module
from pkgutil import iter_modules

from torchdns.models.adaptive import AdaptiveNelsonSiegel
from torchdns.models.arbitrage_free import ArbitrageFreeNelsonSiegel
from torchdns.models.base import MODELS as MODELS
from torchdns.models.base import Curve, Dynamics, YieldCurveModel
from torchdns.models.nelson_siegel import DynamicNelsonSiegel
from torchdns.models.network import with_network
from torchdns.models.neural import NeuralNelsonSiegel
from torchdns.models.parts.explaining import Exhibit
from torchdns.models.shadow_rate import ShadowRateNelsonSiegel
from torchdns.models.svensson import DynamicSvensson
from torchdns.models.vasicek import CorrelatedNoiseVasicek, Vasicek
from torchdns.models.yields_macro import YieldsMacro

# A model enters `MODELS` by its class's `name`, so a new file here needs no line anywhere else.
for _module in iter_modules(__path__):
    import_module(f"{__name__}.{_module.name}")

__all__ = [
    "AdaptiveNelsonSiegel",
    "ArbitrageFreeNelsonSiegel",
    "CorrelatedNoiseVasicek",
    "Curve",
    "DynamicNelsonSiegel",
    "DynamicSvensson",
    "Dynamics",
    "Exhibit",
    "NeuralNelsonSiegel",
    "ShadowRateNelsonSiegel",
    "Vasicek",
    "YieldCurveModel",
    "YieldsMacro",
    "with_network",
]
