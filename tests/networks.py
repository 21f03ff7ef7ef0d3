"""Small networks for `with_network`."""

import torch
from torch import nn


class Volatility(nn.Module):
    """A GRU on the changes of its columns. With `steps`, it gives a scale for each of those."""

    def __init__(self, columns=6, steps=None, seed=0):
        super().__init__()
        self.steps = steps
        with torch.random.fork_rng():
            torch.manual_seed(seed)
            self.gru, self.head = nn.GRU(columns, 3, batch_first=True), nn.Linear(3, steps or 1)
        self.double()

    def forward(self, past):
        scales = self.head(self.gru(past.diff(dim=1))[0][:, -1]).exp()
        return {"shock_scale": scales.unsqueeze(-1) if self.steps else scales}
