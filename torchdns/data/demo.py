"""Simulated panels, for trying things without data."""

import numpy as np
import pandas as pd

from torchdns.curves import nelson_siegel_loadings
from torchdns.data.panel import YieldPanel
from torchdns.errors import require_count
from torchdns.numerics import Array
from torchdns.numerics.regressions import stationary_covariance

# Published maximum-likelihood estimates for US Treasury yields, monthly, 1993 to 2020.
_MATURITIES = [3, 6, 12, 24, 36, 60, 84, 120, 240, 360]
_DECAY = 0.0456
_MEAN = [4.35486, -2.35135, -1.87201]
_TRANSITION = [
    [0.98903, 0.0025, 0.00374],
    [-0.02014, 0.93378, 0.05828],
    [0.02555, 0.02398, 0.92883],
]
_SHOCK_ROOT = [[0.25785, 0, 0], [-0.24548, 0.20475, 0], [0.00352, -0.13988, 0.69513]]
_NOISE_STD = [0.14203, 0, 0.07404, 0.06073, 0, 0.06436, 0.06501, 0.05757, 0.2064, 0.19054]
_NOT_REAL = "These yields are simulated from a model. They are not market data."
_USUAL_MATURITIES = [1, *_MATURITIES]


def demo_panel(dates: int = 324, seed: int = 0) -> YieldPanel:
    """Simulated monthly yields at ten maturities, from a Dynamic Nelson-Siegel model of US yields.

    Args:
        dates: The number of months, from January 1994.
        seed: The same seed gives the same panel.
    """
    require_count("dates", dates)
    rng = np.random.default_rng(seed)
    A, L = np.array(_TRANSITION), np.array(_SHOCK_ROOT)
    stationary = stationary_covariance(A, L @ L.T)
    deviations = np.empty((dates, 3))
    deviations[0] = np.linalg.cholesky(stationary) @ rng.standard_normal(3)
    for t in range(1, dates):
        deviations[t] = A @ deviations[t - 1] + L @ rng.standard_normal(3)
    curves = (deviations + _MEAN) @ nelson_siegel_loadings(_MATURITIES, _DECAY).numpy().T
    return YieldPanel(
        curves + rng.standard_normal(curves.shape) * _NOISE_STD,
        _MATURITIES,
        pd.date_range("1994-01-31", periods=dates, freq="ME", unit="us"),
        name="simulated demo panel",
        notes=[_NOT_REAL],
    )


def demo_countries(count: int = 12, seed: int = 0) -> list[YieldPanel]:
    """Simulated monthly curves to 2020, each with its own first date, maturities and scale.

    Their short ends have momentum, and their volatility wanders.

    Args:
        count: The number of curves.
        seed: The same seed gives the same curves, whatever their number.
    """
    require_count("count", count)
    return [_country(number, np.random.default_rng([seed, number])) for number in range(count)]


def _country(number: int, rng: np.random.Generator) -> YieldPanel:
    dates, scale = int(rng.integers(120, 361)), rng.uniform(0.3, 1.5)
    months = np.sort(rng.choice(_USUAL_MATURITIES, rng.integers(4, 11), replace=False))

    def persistent(root: float, shocks: Array) -> Array:
        for t in range(1, dates):
            shocks[t] += root * shocks[t - 1]
        return shocks

    volatility = np.exp(persistent(0.95, rng.normal(0, 0.1, (dates, 1))))
    shocks = volatility * (rng.standard_normal((dates, 3)) @ np.array(_SHOCK_ROOT).T)
    shocks[:, 1:2] += persistent(0.85, volatility * rng.normal(0, 0.06, (dates, 1)))
    factors = _MEAN + persistent(0.99, shocks)
    noise = persistent(0.95, volatility * rng.normal(0, 0.03, (dates, len(months))))
    return YieldPanel(
        scale * (factors @ nelson_siegel_loadings(months, _DECAY).numpy().T + noise),
        months,
        pd.period_range(end="2020-12", periods=dates, freq="M"),
        name=f"simulated country {number + 1}",
        notes=[_NOT_REAL],
    )
