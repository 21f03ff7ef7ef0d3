"""Yield-curve models as PyTorch modules."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchdns.errors import DataWarning, FilterError, FitWarning, InputError, ReadError
from torchdns.moved import forward_moved_modules
from torchdns.version import __version__ as __version__

if TYPE_CHECKING:
    from torchdns.curves import ZeroCurve
    from torchdns.curves.smith_wilson import smith_wilson
    from torchdns.data import (
        BondPanel,
        CashFlows,
        YieldPanel,
        demo_panel,
        read_bonds,
        read_cash_flows,
        read_yields,
        to_quantlib,
    )
    from torchdns.estimation import FitResult, acm, fit, fit_curve, insurers_charge, load
    from torchdns.evaluation import (
        backtest,
        backtest_risk,
        check_model,
        compare,
        describe,
        diagnose,
    )
    from torchdns.kalman import KalmanFilter, StateSpace, outcomes
    from torchdns.models import (
        AdaptiveNelsonSiegel,
        ArbitrageFreeNelsonSiegel,
        CorrelatedNoiseVasicek,
        DynamicNelsonSiegel,
        DynamicSvensson,
        NeuralNelsonSiegel,
        ShadowRateNelsonSiegel,
        Vasicek,
        YieldCurveModel,
        YieldsMacro,
        with_network,
    )

__all__ = [
    "AdaptiveNelsonSiegel",
    "ArbitrageFreeNelsonSiegel",
    "BondPanel",
    "CashFlows",
    "CorrelatedNoiseVasicek",
    "DataWarning",
    "DynamicNelsonSiegel",
    "DynamicSvensson",
    "FilterError",
    "FitResult",
    "FitWarning",
    "InputError",
    "KalmanFilter",
    "NeuralNelsonSiegel",
    "ReadError",
    "ShadowRateNelsonSiegel",
    "StateSpace",
    "Vasicek",
    "YieldCurveModel",
    "YieldPanel",
    "YieldsMacro",
    "ZeroCurve",
    "acm",
    "backtest",
    "backtest_risk",
    "check_model",
    "compare",
    "demo_panel",
    "describe",
    "diagnose",
    "fit",
    "fit_curve",
    "insurers_charge",
    "load",
    "outcomes",
    "read_bonds",
    "read_cash_flows",
    "read_yields",
    "smith_wilson",
    "to_quantlib",
    "with_network",
]

# Names load on first use, so that `torchdns --help` starts without torch.
_HOMES = ("kalman", "curves", "models", "data", "estimation", "evaluation")
_PACKAGES = (*_HOMES, "layers", "training", "report")

forward_moved_modules()


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return import_module(f"torchdns.{name}")
    if name in __all__:
        for home in _HOMES:
            package = import_module(f"torchdns.{home}")
            if name in package.__all__:
                globals()[name] = getattr(package, name)
                return globals()[name]
    raise AttributeError(f"module 'torchdns' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__, *_PACKAGES})
