"""A network that is trained on the CRPS learns what a covariate says of the volatility."""

from functools import partial

import numpy as np
import pandas as pd
import torch
from lightning.pytorch import Trainer
from torch import nn

import torchdns as td
from torchdns.training import ForecastModule, PanelDataModule

MONTHS, HORIZONS, KNOWN, DATES = np.array([3, 12, 36, 120]), [1, 3], 300, 600


class Stress(nn.Module):
    """It sees the yields too, and is not told which column matters."""

    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(len(MONTHS) + 1, 4), nn.Tanh(), nn.Linear(4, 1))

    def forward(self, past):
        features = torch.cat([past[:, -1, :-1] - past[:, 0, :-1], past[:, -1, -1:]], -1)
        return {"shock_scale": self.layers(features).exp()}


def simulated(seed):
    """A Nelson-Siegel curve whose shocks grow with the covariate of the date before."""
    rng, stress, factors = np.random.default_rng(seed), np.zeros(DATES), np.zeros((DATES, 3))
    for date in range(1, DATES):
        stress[date] = 0.8 * stress[date - 1] + 0.6 * rng.normal()
        shocks = 0.15 * np.exp(0.8 * stress[date - 1]) * rng.normal(size=3)
        factors[date] = 0.9 * factors[date - 1] + shocks
    decayed = np.exp(-0.06 * MONTHS)
    slope = (1 - decayed) / (0.06 * MONTHS)
    yields = 5 + factors @ np.stack([slope**0, slope, slope - decayed])
    dates = pd.date_range("1970-01-31", periods=DATES, freq="ME")
    panel = td.YieldPanel(yields + rng.normal(0, 0.02, yields.shape), MONTHS, dates)
    return panel.with_covariates(pd.DataFrame({"stress": stress}, dates))


def backtested(model, panel):
    adam = partial(torch.optim.Adam, lr=0.03)
    quiet = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    Trainer(accelerator="cpu", max_epochs=40, **dict.fromkeys(quiet, False)).fit(
        ForecastModule(model, HORIZONS, "crps", adam, starts=1),
        PanelDataModule(panel[:KNOWN], validation=0.2),
    )
    return td.backtest(model, panel, panel.dates[KNOWN], HORIZONS, method=None)


def compared(seed):
    """Both are trained alike, and scored on later dates."""
    torch.manual_seed(seed)
    panel, plain = simulated(seed), td.DynamicNelsonSiegel(MONTHS)
    network = td.with_network(plain, Stress(), context=2)
    return td.compare(
        {
            "plain": backtested(plain, panel.with_covariates(None)),
            "network": backtested(network, panel),
        }
    )


def test_the_network_beats_the_plain_model_out_of_sample():
    table = compared(seed=0)
    assert (table.loc["crps_ratio", "network"] < table.loc["crps_ratio", "plain"]).all()
    assert table.loc[("crps_dm_p_value", 1), "network"] < 0.05
