"""Models and data that several test files use."""

import numpy as np
import pandas as pd
import torch

import torchdns as td

MONTHS = [3, 12, 24, 60, 120, 360]

#: Every kind of model that needs no covariates, by a short name.
PLAIN = {
    "dns": lambda **k: td.DynamicNelsonSiegel(MONTHS, **k),
    "diagonal": lambda **k: td.DynamicNelsonSiegel(MONTHS, "diagonal", "diagonal", **k),
    "ar1": lambda **k: td.DynamicNelsonSiegel(MONTHS, noise="ar1", **k),
    "full-noise": lambda **k: td.DynamicNelsonSiegel(MONTHS, noise="full", **k),
    "random-walk": lambda **k: td.DynamicNelsonSiegel(MONTHS, level="random-walk", **k),
    "svensson": lambda **k: td.DynamicSvensson(MONTHS, **k),
    "afns": lambda **k: td.ArbitrageFreeNelsonSiegel(MONTHS, **k),
    "vasicek": lambda **k: td.Vasicek(MONTHS, **k),
    "correlated-vasicek": lambda **k: td.CorrelatedNoiseVasicek(MONTHS, white_noise_std=0.02, **k),
}
WITH_COVARIATES = {
    "covariates": lambda **k: td.DynamicNelsonSiegel(MONTHS, covariates=["growth"], **k),
    "yields-macro": lambda **k: td.YieldsMacro(MONTHS, ["growth"], **k),
}
ALL = PLAIN | WITH_COVARIATES


def panel_for(name, dates=60, gaps=0.05):
    """Simulated yields with gaps, and with a covariate if the model takes one."""
    whole = td.demo_panel(dates).select(maturities=MONTHS)
    rng = np.random.default_rng(1)
    yields = whole.yields.masked_fill(torch.tensor(rng.random(whole.yields.shape) < gaps), np.nan)
    panel = td.YieldPanel(yields, MONTHS, whole.dates, name=whole.name)
    if name not in WITH_COVARIATES:
        return panel
    growth = np.sin(np.arange(dates) / 7) + 0.2 * rng.normal(size=dates)
    return panel.with_covariates(pd.DataFrame({"growth": growth}, panel.dates))


def started(name, dates=60, gaps=0.05, **options):
    """`(model, observations, inputs)`, with the model a little away from its own start."""
    model, panel = ALL[name](**options), panel_for(name, dates, gaps)
    observations, inputs = model.arrange(panel.yields, panel.covariates)
    model.initialize(observations, **inputs)
    jiggle(model)
    return model, observations, inputs


def jiggle(model, size=0.05, seed=0):
    generator = torch.Generator().manual_seed(seed)
    with torch.no_grad():
        for raw in model.parameters():
            if raw.requires_grad:
                raw += size * torch.randn(raw.shape, generator=generator, dtype=raw.dtype)
    return model


def gradient(model, value):
    parts = torch.autograd.grad(value.sum(), [p for p in model.parameters() if p.requires_grad])
    return torch.cat([part.flatten() for part in parts])


class Fixed(td.KalmanFilter):
    """A model without parameters, around a given system."""

    def __init__(self, system, backend="auto"):
        super().__init__(backend)
        self.given = system

    def system(self):
        return self.given
