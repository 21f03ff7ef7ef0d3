"""Level, slope and curvature, by Diebold and Li's two steps and by the Kalman filter.

python examples/diebold_li.py [YIELDS.csv]
"""

import sys
from pathlib import Path

import pandas as pd

import torchdns as td

out = Path("runs/diebold_li")
out.mkdir(parents=True, exist_ok=True)
panel = td.read_yields(sys.argv[1]) if sys.argv[1:] else td.demo_panel(288)
print(panel.summary())

# Two steps: least squares on each date at a fixed decay, and then a VAR on those factors.
two_step = td.fit(td.DynamicNelsonSiegel(panel.maturities), panel, "two-step", decay=0.0609)
# One step: everything at once, the decay too, by maximum likelihood.
kalman = td.fit(td.DynamicNelsonSiegel(panel.maturities), panel)
results = {"two-step": two_step, "Kalman": kalman}

estimates = pd.DataFrame({name: own.parameters["estimate"] for name, own in results.items()})
print("\nEstimates", estimates[:4].round(4), sep="\n")

residuals = pd.DataFrame({name: 100 * own.residuals().std() for name, own in results.items()})
print("\nResidual deviations, in basis points", residuals.round(1).T.to_string(), sep="\n")

forecasts = pd.DataFrame({name: own.forecast(12).iloc[-1] for name, own in results.items()})
print("\nForecasts 12 dates ahead, in percent", forecasts.round(2).T.to_string(), sep="\n")

td.report.plot_factors(kalman).savefig(out / "factors.png")
td.report.plot_residuals(kalman).savefig(out / "residuals.png")
td.report.plot_fan(kalman).savefig(out / "forecast.png")
