"""Simulated panels, for trying things without data."""

import numpy as np
import pandas as pd
import torch

from torchdns import limits
from torchdns.curves import nelson_siegel_loadings
from torchdns.curves.bonds import DAYS_A_MONTH
from torchdns.curves.surveys import Survey, mean_powers
from torchdns.data.bonds import BondPanel
from torchdns.data.bonds.flows import scheduled
from torchdns.data.panel import YieldPanel
from torchdns.data.quantlib import BondConventions
from torchdns.errors import require_count, require_within
from torchdns.kernels.arrays import PER_DAY
from torchdns.numerics import Array
from torchdns.numerics.memory import require_memory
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
_BOND_NOISE_STD, _SURVEY_NOISE_STD = 0.04, 0.2
_TERMS_IN_YEARS = [2, 5, 10, 30]
_NUMBERS_A_QUOTE = 40
_NOT_REAL = "These yields are simulated from a model. They are not market data."
_USUAL_MATURITIES = [1, *_MATURITIES]


def demo_panel(dates: int = 324, seed: int = 0, step: str = "ME") -> YieldPanel:
    """Simulated monthly yields at ten maturities, from a Dynamic Nelson-Siegel model of US yields.

    Args:
        dates: Their number, from January 1994.
        seed: The same seed gives the same panel.
        step: A frequency of pandas. The curve moves by a month's worth at each.
    """
    rng = np.random.default_rng(seed)
    curves = _factors(dates, rng) @ nelson_siegel_loadings(_MATURITIES, _DECAY).numpy().T
    return YieldPanel(
        curves + rng.standard_normal(curves.shape) * _NOISE_STD,
        _MATURITIES,
        _dates(dates, step),
        name="simulated demo panel",
        notes=[_NOT_REAL],
    )


def demo_surveys(dates: int = 324, seed: int = 0) -> pd.DataFrame:
    """Simulated quarterly surveys of the 3-month yield, for the `demo_panel` of these arguments."""
    rng, names = np.random.default_rng(seed), ["3M@5-7", "3M@11-13", "3M@1-120"]
    deviations, loadings = _factors(dates, rng) - _MEAN, nelson_siegel_loadings([3], _DECAY)[0]
    spans = tuple(Survey.named(name).steps(1 / 12) for name in names)
    rows = loadings @ mean_powers(torch.tensor(_TRANSITION, dtype=torch.float64), spans=spans)
    expected = loadings.numpy() @ _MEAN + deviations @ rows.numpy().T
    noise = np.random.default_rng([seed, 1]).normal(0, _SURVEY_NOISE_STD, expected.shape)
    return pd.DataFrame(expected + noise, _dates(dates), names).iloc[1::3]


def demo_bonds(dates: int = 120, bonds: int = 16, seed: int = 0, step: str = "ME") -> BondPanel:
    """Simulated prices of bonds of up to 30 years, on the curves of `demo_panel`.

    Args:
        dates: Their number, from January 1994.
        bonds: How many are quoted on a date. Each is replaced three months before it matures.
        seed: The same seed gives the same panel.
        step: A frequency of pandas. The curve moves by a month's worth at each.
    """
    require_count("bonds", bonds)
    require_count("dates", dates, maximum=limits.SIMULATED_DATES)
    require_within("dates times bonds", int(dates) * int(bonds), limits.SIMULATED_QUOTES)
    require_memory(f"{dates * bonds:,} quotes", (dates, bonds, _NUMBERS_A_QUOTE), None, 2)
    rng = np.random.default_rng(seed)
    factors, days = _factors(dates, rng), _dates(dates, step)
    months = days.to_numpy("datetime64[M]")
    row, line = np.indices((dates, bonds)).reshape(2, -1)
    term = 12 * np.resize(_TERMS_IN_YEARS, bonds)[line] - 3
    issue, age = np.divmod(
        months[row].astype(int) + (rng.uniform(size=bonds)[line] * term).astype(int), term
    )
    end = months[row] + (term + 3 - age)
    quotes = pd.DataFrame({"date": days[row], "maturity": end + np.timedelta64(14, "D")})
    quotes["bond"] = [f"B{one + 1}-{two}" for one, two in zip(line, issue, strict=True)]
    quotes["coupon"] = 1 + (3 * line + issue) % 9 / 2
    quotes["clean_price"], quotes["dirty_price"] = np.nan, 100.0

    conventions = BondConventions()
    table, schedules = scheduled(quotes, conventions)
    loadings = nelson_siegel_loadings(np.arange(12_000) / DAYS_A_MONTH, _DECAY).numpy()
    prices = []
    for flows in schedules.of(table):
        rates = np.einsum("pi,pi->p", loadings[flows.days], factors[row[flows.rows][flows.quote]])
        noise = rng.normal(0, _BOND_NOISE_STD, flows.quote[-1] + 1)[flows.quote]
        prices.append(flows.summed(flows.amounts * np.exp(-PER_DAY * flows.days * (rates + noise))))
    quotes["dirty_price"] = np.concatenate(prices)
    notes = [_NOT_REAL.replace("yields", "prices")]
    return BondPanel(quotes, conventions, name="simulated bonds", notes=notes)


def demo_countries(count: int = 12, seed: int = 0) -> list[YieldPanel]:
    """Simulated monthly curves to 2020, each with its own first date, maturities and scale.

    Their short ends have momentum, and their volatility wanders.

    Args:
        count: The number of curves.
        seed: The same seed gives the same curves, whatever their number.
    """
    require_count("count", count, maximum=limits.SIMULATED_PANELS)
    return [_country(number, np.random.default_rng([seed, number])) for number in range(count)]


def _factors(dates: int, rng: np.random.Generator) -> Array:
    require_count("dates", dates, maximum=limits.SIMULATED_DATES)
    A, L = np.array(_TRANSITION), np.array(_SHOCK_ROOT)
    deviations = np.empty((dates, 3))
    deviations[0] = np.linalg.cholesky(stationary_covariance(A, L @ L.T)) @ rng.standard_normal(3)
    for t in range(1, dates):
        deviations[t] = A @ deviations[t - 1] + L @ rng.standard_normal(3)
    return deviations + _MEAN


def _dates(dates: int, step: str = "ME") -> pd.DatetimeIndex:
    return pd.date_range("1994-01-31", periods=dates, freq=step, unit="us", name="date")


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
