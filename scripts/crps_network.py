"""The adaptive model with a network, trained on the CRPS of a pool: a rival in `chronos_study.py`.

The network reads features without units, so one serves every curve. It scales the volatilities and
nudges the drift.
"""

from collections.abc import Sequence
from functools import partial

import pandas as pd
import torch
from lightning.pytorch import Trainer
from torch import Tensor, nn
from torch.nn.functional import pad

import torchdns as td
from torchdns.training import ForecastModule, PanelDataModule

# Each curve is shown to the network at these maturities.
MONTHS, CONTEXT, LAGS, HIDDEN = [3, 24, 120], 25, (1, 3, 12), 16
# In percent. It keeps the features of a curve that stands still finite.
LEAST_MOVE = 0.01


class Adjustments(nn.Module):
    """Its last layer starts at zero, where the model is exactly the adaptive one."""

    def __init__(self) -> None:
        super().__init__()
        features = len(MONTHS) * (len(LAGS) + 2)
        last = nn.Linear(HIDDEN, 6, bias=False)
        nn.init.zeros_(last.weight)
        self.layers = nn.Sequential(nn.Linear(features, HIDDEN), nn.Tanh(), last)

    def forward(self, past: Tensor) -> dict[str, Tensor]:
        squares = past.diff(dim=1).square() + LEAST_MOVE**2
        usual = squares.mean(1).sqrt()
        trends = [(past[:, -1] - past[:, -1 - lag]) / (usual * lag**0.5) for lag in LAGS]
        unrest = [(squares[:, -months:].mean(1).sqrt() / usual).log() for months in (3, 12)]
        up, down = (
            self.layers(torch.cat([sign * trend for trend in trends] + unrest, -1))
            for sign in (1, -1)
        )
        # The nudge is odd in the trends, so that it cannot learn the long fall in yields.
        nudge = pad(0.1 * usual[:, :1] * (up - down)[:, :1], (3, 0))
        scales = ((up + down)[:, 1:] / 2).tanh().exp()
        return {
            "mean_shift": torch.stack([nudge, torch.zeros_like(nudge)], 1),  # the first step alone
            "shock_scale": scales[:, :4],
            "noise_scale": scales[:, 4:],
        }


def train(
    pool: Sequence[td.YieldPanel], last: pd.Timestamp, horizons: list[int], epochs: int = 60
) -> td.AdaptiveNelsonSiegel:
    """On the pool's dates up to `last`, whose last fifth picks the epoch."""
    torch.manual_seed(0)
    known = [panel[: int(count)] for panel in pool if (count := (panel.dates <= last).sum()) >= 24]
    model = td.with_network(td.AdaptiveNelsonSiegel(MONTHS), Adjustments(), CONTEXT)
    model = model.with_maturities(known[0].maturities)
    adam = partial(torch.optim.Adam, lr=0.01)
    module = ForecastModule(model, horizons, "crps", adam, patience=10)
    quiet = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    trainer = Trainer(accelerator="cpu", max_epochs=epochs, **dict.fromkeys(quiet, False))
    trainer.fit(module, PanelDataModule(known, validation=0.2))
    return model
