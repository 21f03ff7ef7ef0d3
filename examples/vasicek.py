"""Vasicek's short-rate model, with white noise and with correlated noise (Wu and Liu 2011).

python examples/vasicek.py [YIELDS.csv]
"""

import sys
from pathlib import Path

import torchdns as td

out = Path("runs/vasicek")
out.mkdir(parents=True, exist_ok=True)
simulated = td.demo_panel(120).select(maturities=["3M", "6M", "1Y", "5Y"])
panel = td.read_yields(sys.argv[1]) if sys.argv[1:] else simulated

# A model in continuous time takes the years between dates.
models = {
    "white": td.Vasicek(panel.maturities, panel.dt),
    "correlated": td.CorrelatedNoiseVasicek(panel.maturities, panel.dt, white_noise_std=0.01),
}
results = {name: td.fit(model, panel) for name, model in models.items()}

# Correlated noise is a state, so its residuals are near 0. One-step errors are the fair test.
table = td.compare(results).loc[["log_likelihood", "aic", "one_step_rmse_bp"]]
print(table.round(1).to_string())

for name, result in results.items():
    ends = [panel.labels[0], panel.labels[-1]]
    td.report.plot_fit(result, ends, kind="one-step").savefig(out / f"{name}.png")
