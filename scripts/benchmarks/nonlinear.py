"""The rows for par quotes and the lower bound: each beside the linear models."""

from functools import partial
from pathlib import Path

import torchdns as td
from benchmarks import peers
from benchmarks.cases import Case, gradient, real, started

KINDS = {
    "par quotes": partial(td.DynamicNelsonSiegel, quotes="par"),
    "lower bound": td.ShadowRateNelsonSiegel,
}


def at_its_start(kind: type[td.YieldCurveModel], panel: td.YieldPanel) -> peers.Work:
    model = kind(panel.maturities)
    model.initialize(panel.yields)
    return gradient(model, panel.yields)


def gradients(folder: Path) -> Case:
    panel = real(folder, "us_monthly_1993_2020.csv")
    linear = {"default": td.DynamicNelsonSiegel, "arbitrage-free": td.ArbitrageFreeNelsonSiegel}
    return {name: at_its_start(kind, panel) for name, kind in (linear | KINDS).items()}, None


def whole_fit(folder: Path, name: str, file: str) -> Case:
    panel = real(folder, file)
    return {
        "statsmodels, linear": peers.statsmodels_fit(started(panel), panel.yields),
        name: lambda: td.fit(KINDS[name](panel.maturities), panel, progress=False),
    }, None


def scaling(folder: Path, name: str) -> Case:
    """The US months, there and back again, so that every length is as often at the bound."""
    panel = real(folder, "us_monthly_1993_2020.csv")
    model = KINDS[name](panel.maturities)
    model.initialize(panel.yields)
    lap = panel.yields[[*range(len(panel)), *reversed(range(len(panel)))]]
    panels = [lap.repeat(laps, 1) for laps in (1, 10, 100)]
    return {f"{len(own):,} × 10": gradient(model, own) for own in panels}, None


NONLINEAR = {
    "gradient, nonlinear, US monthly": gradients,
    "fit, par quotes, US 1993-2020": partial(
        whole_fit, name="par quotes", file="us_monthly_1993_2020.csv"
    ),
    "fit, lower bound, US 1993-2020": partial(
        whole_fit, name="lower bound", file="us_monthly_1993_2020.csv"
    ),
    "fit, lower bound, US 1985-2023": partial(
        whole_fit, name="lower bound", file="us_monthly_1985_2023.csv"
    ),
    **{f"gradient, scaling, {name}": partial(scaling, name=name) for name in KINDS},
}
