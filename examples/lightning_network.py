"""A small network that learns the curve's volatility, trained through the filter by Lightning.

python examples/lightning_network.py [YIELDS.csv]
tensorboard --logdir runs
"""

import sys
from functools import partial
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

import torchdns as td
from torchdns.training import FigureLogger, LikelihoodModule, PanelDataModule, make_trainer


class LearnedVolatility(td.DynamicNelsonSiegel):
    """The network reads the sizes of the last six moves, and scales the next date's shocks."""

    def __init__(self, maturities: Tensor) -> None:
        super().__init__(maturities)
        self.network = nn.Sequential(nn.Linear(6, 4), nn.Tanh(), nn.Linear(4, 1)).double()
        # With its last layer at zero, training begins at the plain model.
        nn.init.zeros_(self.network[-1].weight)
        nn.init.zeros_(self.network[-1].bias)

    def derive_inputs(self, yields: Tensor, inputs: dict, memory: None) -> tuple[dict, None]:
        moves = yields.diff(dim=-2).abs().nanmean(-1).nan_to_num()
        # The padding shifts the moves, so that a date's input rests on earlier dates alone.
        recent = nn.functional.pad(moves, (7, -1)).unfold(-1, 6, 1)
        return {**inputs, "shock_scale": self.network(5 * recent).exp()}, memory


torch.manual_seed(0)
out = Path("runs/lightning_network")
# This simulated curve's volatility wanders.
panel = td.read_yields(sys.argv[1]) if sys.argv[1:] else td.data.demo_countries(1)[0]

model = LearnedVolatility(panel.maturities)
module = LikelihoodModule(model, partial(torch.optim.Adam, lr=0.01), starts=1, patience=30)
figures = FigureLogger(td.report.training_figures)
trainer = make_trainer(out, max_epochs=100, callbacks=[figures], enable_progress_bar=False)
# The last quarter of the dates is held out, and picks the epoch that is kept.
trainer.fit(module, PanelDataModule(panel, validation=0.25))

result = module.result()
trained = result.details["fitted_dates"]
plain = td.fit(td.DynamicNelsonSiegel(panel.maturities), panel[:trained], starts=1).model
print(f"Log-likelihood of the last {len(panel) - trained} dates")
for name, own in {"plain": plain, "with the network": model}.items():
    print(f"{name:<18}{own(panel.yields).log_likelihoods[trained:].sum():8.1f}")

scale = model.derive_inputs(panel.yields, {}, None)[0]["shock_scale"].detach()
figure = Figure(figsize=(9.6, 3), layout="constrained")
axes = figure.subplots()
axes.plot(panel.dates, scale)
axes.axvspan(panel.dates[trained], panel.dates[-1], color="grey", alpha=0.15, label="held out")
axes.set_ylabel("the network's multiple of the shocks")
axes.legend()
figure.savefig(out / "volatility.png")
