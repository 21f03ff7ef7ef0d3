"""The filter between an encoder and a head, in a plain torch loop.

The encoder reads the size of the last move and scales the next shocks. The head reads the filtered
factors and predicts the next change of the longest yield. One loss trains all three.

python scripts/embed.py [YIELDS.csv]
"""

import sys

import torch
from torch import Tensor, nn

import torchdns as td


class Stack(nn.Module):
    def __init__(self, curve_model: td.DynamicNelsonSiegel) -> None:
        super().__init__()
        self.encoder = nn.Sequential(nn.Linear(1, 8), nn.Tanh(), nn.Linear(8, 1))
        self.filter = curve_model
        self.head = nn.Linear(3, 1)
        # With these at zero, the stack begins as the plain model beside a random walk.
        for weight in (*self.encoder[-1].parameters(), *self.head.parameters()):
            nn.init.zeros_(weight)

    def forward(self, yields: Tensor) -> tuple[Tensor, Tensor]:
        """Each date's negative log density per maturity, and the squared error of the head."""
        moves = yields.diff(dim=0, prepend=yields[:1]).nan_to_num()
        # A date's shocks may depend only on earlier dates.
        last_size = nn.functional.pad(moves.abs().mean(1, keepdim=True), (0, 0, 1, -1))
        out = self.filter(yields, shock_scale=self.encoder(last_size).exp())
        errors = moves[1:, -1] - self.head(out.means[:-1] - self.filter.mean)[:, 0]
        return -out.log_likelihoods[1:] / yields.shape[1], errors.square()


if __name__ == "__main__":
    torch.manual_seed(0)
    panel = td.read_yields(sys.argv[1:]) if sys.argv[1:] else td.demo_panel()
    split = len(panel) * 4 // 5
    plain = td.fit(td.DynamicNelsonSiegel(panel.maturities), panel[:split], starts=1)
    stack = Stack(plain.model).double()
    optimizer = torch.optim.Adam(stack.parameters(), lr=0.003)

    print(f"{panel.name}\nstep  training loss  held-out loss")
    for step in range(201):
        losses = sum(stack(panel.yields))
        if step % 50 == 0:
            print(f"{step:4}{losses[: split - 1].mean():15.4f}{losses[split - 1 :].mean():15.4f}")
        optimizer.zero_grad()
        losses[: split - 1].mean().backward()
        optimizer.step()
