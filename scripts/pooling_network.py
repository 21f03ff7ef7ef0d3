"""The network that `pooling_study.py` tries on top of the adaptive model.

It reads features without units, so one serves every curve. It nudges the drift and scales the
volatilities, and is trained through the filter.
"""

from functools import partial
from typing import Any

import torch
from lightning.pytorch import Trainer
from torch import Tensor, nn
from torch.nn.functional import pad

import torchdns as td
from torchdns.models.parts.market import Market
from torchdns.models.parts.recursions import carry_forward
from torchdns.training import LikelihoodModule, PanelDataModule

LAGS = (1, 3, 12)


class AdaptiveWithNetwork(td.AdaptiveNelsonSiegel):
    """Its last layer starts at zero, where it is exactly the adaptive model.

    It reads the past from the rows of each call, so give it whole panels rather than a state.
    """

    def __init__(self, maturities: Any, hidden: int = 16, **options: Any) -> None:
        super().__init__(maturities, **options)
        signed, unsigned = 3 * len(LAGS) + 2, 4
        last = nn.Linear(hidden, 6, bias=False)
        nn.init.zeros_(last.weight)
        self.network = nn.Sequential(nn.Linear(signed + unsigned, hidden), nn.Tanh(), last).double()

    def derive_inputs(
        self, observations: Tensor, inputs: dict[str, Tensor], memory: Tensor | None
    ) -> tuple[dict[str, Tensor], Tensor | None]:
        inputs, memory = super().derive_inputs(observations, inputs, memory)
        market = Market(*(inputs[name] for name in Market._fields))
        signed, unsigned = features(market)
        up, down = (self.network(torch.cat([sign * signed, unsigned], -1)) for sign in (1, -1))
        # The nudge is odd in the signed features, so that it cannot learn the long fall in yields.
        nudge, log_scales = (up - down)[..., :1], (up + down)[..., 1:] / 2
        fresh = market.ready * market.follows_quotes
        size = market.short_variances.mean(-1, keepdim=True).sqrt()
        scales = held(log_scales.tanh(), fresh).exp()
        return {
            **inputs,
            "mean_shift": pad(0.1 * fresh * size * nudge, (3, 0)),
            "shock_scale": scales[..., :4],
            "noise_scale": scales[..., 4:],
        }, memory


def features(market: Market) -> tuple[Tensor, Tensor]:
    """Recent changes and the curve's shape, over their volatility; and fast over slow variance."""
    factors = market.factor_covariances.unflatten(-1, (2, 9))[..., ::4]
    variances = torch.cat([factors, market.short_variances.unsqueeze(-1)], -1)
    fast, slow = variances.clamp_min(1e-30).unbind(-2)
    now, dates = market.last_factors, market.ready.shape[-2]
    changes = [(now - pad(now, (0, 0, lag, 0))[..., :dates, :]) / lag**0.5 for lag in LAGS]
    signed = (
        torch.stack([*changes, (now - market.usual_factors) / 6], -1) / slow[..., :3, None].sqrt()
    )
    # The level's distance from its mean is left out: it has no level to return to.
    signed = torch.cat([signed[..., 0, :-1], signed[..., 1:, :].flatten(-2)], -1)
    return signed.clamp(-4, 4) * market.ready, (fast / slow).log() * market.ready


def held(rows: Tensor, fresh: Tensor) -> Tensor:
    """`rows`, kept as they last were `fresh` through gaps and a forecast's dates."""
    flat, fresh = (part.reshape(-1, *part.shape[-2:]) for part in (rows, fresh))
    return carry_forward(0 * flat[:, :1], flat, fresh > 0)[:, 1:].view_as(rows)


def train(model: td.AdaptiveNelsonSiegel, panels: list[td.YieldPanel]) -> LikelihoodModule:
    """As configs/global.yaml does, from the model's own parameters."""
    module = LikelihoodModule(
        model, partial(torch.optim.Adam, lr=0.01), warm_start=True, patience=20
    )
    quiet = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    trainer = Trainer(accelerator="cpu", max_epochs=200, **dict.fromkeys(quiet, False))
    trainer.fit(module, PanelDataModule(panels, validation=0.2, batch_size=64))
    return module
