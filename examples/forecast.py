"""Forecast a curve, and judge the forecaster on the past.

python examples/forecast.py [YIELDS.csv]
"""

import sys
from pathlib import Path

import torchdns as td

out = Path("runs/forecast")
out.mkdir(parents=True, exist_ok=True)
# This simulated curve has momentum at its short end, as many real ones do.
panel = td.read_yields(sys.argv[1]) if sys.argv[1:] else td.data.demo_countries(1)[0]
if panel.frequency in ("day", "week"):
    panel = panel.resample("month")

model = td.AdaptiveNelsonSiegel(panel.maturities)
result = td.fit(model, panel)
forecast = result.forecast_distribution("2Y")
last = forecast.to_frame(level=0.9).loc[forecast.mean.index[-1]]
print("Two years ahead, with 90% intervals", last.drop(columns="horizon").round(2), sep="\n")
td.report.plot_fan(result, forecast).savefig(out / "fan.png")

# Go through the second half of the dates: refit each year, and forecast from each month.
tested = td.backtest(model, panel, horizons=["1M", "6M", "1Y"], refit_every=12)
scores = tested.averages[["rmse_ratio", "crps_ratio", "coverage_90"]]
print("\nA ratio below 1 beats the random walk", scores.round(3), sep="\n")
td.report.plot_skill(tested).savefig(out / "skill.png")
td.report.plot_calibration(tested).savefig(out / "calibration.png")
