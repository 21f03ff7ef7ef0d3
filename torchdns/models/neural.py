"""Dynamic Nelson-Siegel whose means and volatilities a small recurrent network drives."""

from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchdns import limits
from torchdns.errors import InputError, require_count
from torchdns.models.nelson_siegel import DynamicNelsonSiegel
from torchdns.models.parts.recursions import carry_forward
from torchdns.numerics.linalg import broadcast, concatenate
from torchdns.numerics.memory import require_memory
from torchdns.numerics.regressions import column_means, typical_move

# Scales stay within exp(±3), so that one bad step cannot make the filter singular.
_LOG_SCALE_LIMIT = 3.0
# cuDNN refuses longer sequences.
_MOST_DATES = 65_535


class NeuralNelsonSiegel(DynamicNelsonSiegel, name="neural"):
    """A GRU reads past yields and sets each date's `mean_shift`, `shock_scale` and `noise_scale`.

    Its output layer starts at zero, where the model is exactly `DynamicNelsonSiegel`. It sees only
    earlier dates, so the likelihood is exact. After an empty row it holds its last output, and so
    forecasts beyond one step keep the means and volatilities of the first.

    Args:
        maturities: In months, in the order of the data's columns.
        hidden_size: The width of the GRU.
        seed: For the GRU's first weights.
        **options: As for `DynamicNelsonSiegel`.
    """

    centre: Tensor
    scales: Tensor
    takes_bonds = False
    special_methods = ()

    def __init__(
        self, maturities: Any, *, hidden_size: int = 8, seed: int = 0, **options: Any
    ) -> None:
        super().__init__(maturities, **options)
        require_count("hidden_size", hidden_size, maximum=limits.HIDDEN_SIZE)
        require_memory(f"hidden_size={hidden_size:,}", (3 * hidden_size, hidden_size), None, 2)
        self.hyperparameters.update(hidden_size=hidden_size, seed=seed)
        series = len(self.series_names)
        self.register_buffer("centre", torch.zeros(series, dtype=torch.float64))
        self.register_buffer("scales", torch.ones(2, dtype=torch.float64))

        # Built without storage, since torch would draw first weights from the global generator.
        unplaced: dict[str, Any] = {"dtype": torch.float64, "device": "meta"}
        self.network = nn.GRU(3 * series, hidden_size, batch_first=True, **unplaced)
        self.head = nn.Linear(hidden_size, 2 * len(self.factor_names) + 1, **unplaced)
        generator, bound = torch.Generator().manual_seed(seed), hidden_size**-0.5
        for weight in self.network.to_empty(device="cpu").parameters():
            nn.init.uniform_(weight, -bound, bound, generator=generator)
        for weight in self.head.to_empty(device="cpu").parameters():
            nn.init.zeros_(weight)

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        # cuDNN has no backward pass in evaluation mode. Without dropout the modes are the same.
        self.network.train()
        return self

    def initialize(self, observations: Any, covariates: Any = None, **inputs: Any) -> None:
        super().initialize(observations, covariates, **inputs)
        yields = self._data_for_start(observations)
        centre, move = column_means(yields), typical_move(yields)
        spread = max(float(np.sqrt(np.nanmean((yields - centre) ** 2))), move)
        self.centre.copy_(torch.from_numpy(centre))
        self.scales.copy_(torch.tensor([spread, move], dtype=torch.float64))

    def derive_inputs(
        self, observations: Tensor, inputs: dict[str, Tensor], memory: Tensor | None
    ) -> tuple[dict[str, Tensor], Tensor | None]:
        outputs, memories = self._read(observations, memory)
        factors = len(self.factor_names)
        shift, log_scale = outputs.split([factors, factors + 1], -1)
        scale = (_LOG_SCALE_LIMIT * (log_scale / _LOG_SCALE_LIMIT).tanh()).exp()
        return {
            **inputs,
            "mean_shift": shift * self.scales[1] + inputs.get("mean_shift", 0.0),
            "shock_scale": scale[..., :-1] * inputs.get("shock_scale", 1.0),
            "noise_scale": scale[..., -1:] * inputs.get("noise_scale", 1.0),
        }, memories[..., -1, :].clone()

    def _memory_by_date(
        self, observations: Tensor, inputs: dict[str, Tensor], memory: Tensor | None
    ) -> Tensor:
        return self._read(observations, memory)[1]

    def _read(self, observations: Tensor, memory: Tensor | None) -> tuple[Tensor, Tensor]:
        """The network's outputs before each row, and the memory after it."""
        *batch, dates, series = observations.shape
        if series != len(self.centre):
            raise InputError(f"the data must have {len(self.centre)} columns, got {series}")
        widths = [self.network.hidden_size, series, self.head.out_features]
        if memory is None:
            memory = observations.new_zeros(*batch, sum(widths))
            memory[..., widths[0] : widths[0] + series] = torch.nan
        batch = list(broadcast(tuple(batch), memory.shape[:-1]))
        hidden, last_row, last_output = (
            memory.expand(*batch, -1).reshape(-1, 1, sum(widths)).split(widths, -1)
        )
        y = observations.expand(*batch, -1, -1).reshape(-1, dates, series)

        filled = carry_forward(last_row, y, ~y.isnan())
        levels = (filled[:, 1:] - self.centre).nan_to_num() / self.scales[0]
        changes = filled.diff(dim=1).nan_to_num() / self.scales[1]
        features = torch.cat([levels, changes, changes.abs()], -1).asinh()
        hidden, pieces = hidden.transpose(0, 1).contiguous(), []
        for piece in features.split(_MOST_DATES, 1):
            states, hidden = self.network(piece, hidden)
            pieces.append(states)
        states = concatenate(pieces, -2)
        outputs = carry_forward(last_output, self.head(states), ~y.isnan().all(-1, keepdim=True))
        memories = torch.cat([states, filled[:, 1:], outputs[:, 1:]], -1)
        return outputs[:, :-1].reshape(*batch, dates, -1), memories.reshape(*batch, dates, -1)
