"""The rows for training on forecasts: the CRPS from every origin, and its gradient."""

from pathlib import Path
from typing import Any

import torch

import torchdns as td
from benchmarks import peers
from benchmarks.cases import SAME, Case, real, started
from benchmarks.embedded import begun, windows, with_inputs

HORIZONS = [1, 6, 12]


def crps_gradient(model: td.YieldCurveModel, yields: torch.Tensor) -> peers.Work:
    later = td.outcomes(yields, HORIZONS)

    def work() -> tuple[torch.Tensor, Any]:
        model.zero_grad()
        value = model.forecast_each(yields, HORIZONS).crps(later).nanmean()
        value.backward()
        decay = model.constrained["decay"].raw.grad if "decay" in model.constrained else None
        return value.detach(), decay

    return work


def simulated(count: int, dates: int) -> torch.Tensor:
    return td.demo_panel(dates + count).yields.unfold(0, dates, 1)[:count].mT.contiguous()


def default(folder: Path) -> Case:
    panel = td.demo_panel()
    model, yields = started(panel), windows(panel)
    return {
        "torchdns": crps_gradient(model, yields),
        "dynamax": peers.dynamax_crps(model, yields, HORIZONS),
    }, SAME


def adaptive(folder: Path) -> Case:
    model, yields = begun(td.AdaptiveNelsonSiegel, td.demo_panel()), simulated(16, 96)
    return {
        "its likelihood's gradient": with_inputs(model, yields),
        "its CRPS's": crps_gradient(model, yields),
    }, None


def scaling(kind: type[td.YieldCurveModel], count: int, dates: int) -> Case:
    model = begun(kind, td.demo_panel())
    sizes = (count, dates), (count, 10 * dates), (10 * count, dates)
    return {f"{n} × {t:,}": crps_gradient(model, simulated(n, t)) for n, t in sizes}, None


def backtest(folder: Path) -> Case:
    panel = real(folder, "us_monthly_1985_2023.csv")
    model = td.AdaptiveNelsonSiegel(panel.maturities)
    return {
        "one adaptive forecast": torch.no_grad()(lambda: model.forecast(panel.yields, 12)),
        "from 2000, method=None": lambda: td.backtest(model, panel, "2000-01", method=None),
    }, None


FORECASTS = {
    "CRPS gradient, default, 64 × 120 × 10": default,
    "CRPS gradient, adaptive, 16 × 96 × 10": adaptive,
    "CRPS gradient, scaling, default": lambda _: scaling(td.DynamicNelsonSiegel, 64, 120),
    "CRPS gradient, scaling, adaptive": lambda _: scaling(td.AdaptiveNelsonSiegel, 16, 96),
    "backtest of a trained model, US 1985-2023": backtest,
}
