"""A small network adjusts the volatility. It is trained on the CRPS, backtested, saved and served.

python examples/lightning_network.py [YIELDS.csv]
tensorboard --logdir runs
"""

import sys
from functools import partial
from pathlib import Path

import torch
from torch import Tensor, nn

import torchdns as td
from torchdns.training import FigureLogger, ForecastModule, PanelDataModule, make_trainer

HORIZONS = [1, 6, 12]


class Volatility(nn.Module):
    """It reads the sizes of the last six moves, and scales the next date's shocks."""

    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(6, 4), nn.Tanh(), nn.Linear(4, 1))
        # With its last layer at zero, training begins at the plain model.
        nn.init.zeros_(self.layers[-1].weight)
        nn.init.zeros_(self.layers[-1].bias)

    def forward(self, past: Tensor) -> dict[str, Tensor]:
        moves = past.diff(dim=1).abs().mean(-1)  # past is (batch, 7 dates, maturities)
        return {"shock_scale": self.layers(5 * moves).exp()}


def build(maturities: Tensor) -> td.KalmanFilter:
    return td.with_network(td.AdaptiveNelsonSiegel(maturities), Volatility().double(), context=7)


def train(model: td.KalmanFilter, panel: td.YieldPanel, folder: Path) -> None:
    adam = partial(torch.optim.Adam, lr=0.01)
    module = ForecastModule(model, HORIZONS, "crps", adam, patience=10)
    figures = FigureLogger(td.report.training_figures)
    trainer = make_trainer(folder, max_epochs=40, callbacks=[figures], enable_progress_bar=False)
    # The last quarter of these dates is held out, and picks the epoch that is kept.
    trainer.fit(module, PanelDataModule(panel, validation=0.25))


torch.manual_seed(0)
out = Path("runs/lightning_network")
# This simulated curve's volatility wanders.
panel = td.read_yields(sys.argv[1]) if sys.argv[1:] else td.data.demo_countries(1)[0]
known = 3 * len(panel) // 4

# Training and testing. The last quarter of all dates has no part in training.
models = {"plain": td.AdaptiveNelsonSiegel(panel.maturities), "network": build(panel.maturities)}
tested = {}
for name, model in models.items():
    train(model, panel[:known], out / name)
    tested[name] = td.backtest(model, panel, panel.dates[known], HORIZONS, method=None)
print(f"On the last {len(panel) - known} dates")
print(td.compare(tested).loc[["crps_ratio", "coverage_90"]].round(3))
td.report.plot_comparison(tested).savefig(out / "comparison.png")

# Serving, from the saved run. It has the weights and the data, but not the network's code.
saved = td.load(out / "network", model=build(panel.maturities))
from_the_run = saved.update(panel[known:-1]).forecast_distribution(1).std.iloc[0]

# Serving, a date at a time. The state holds all that the filter and the network need of the past.
served = saved.model.eval()
with torch.no_grad():
    state = served(saved.panel.yields).state
    for row in panel.yields[known:-1]:
        state = served(row[None], state=state).state
    from_the_state = served.forecast(None, 1, state=state).std[0]

maturity = tested["network"].forecasts["maturity"].iloc[-1]
deviations = {
    "backtest": tested["network"].forecasts["std"].iloc[-1],
    "saved run": from_the_run[maturity],
    "streamed state": from_the_state[panel.labels.index(maturity)],
}
print(f"\nThe standard deviation of the last forecast of {maturity}")
for name, deviation in deviations.items():
    print(f"{name:<16}{deviation:.10f}")
