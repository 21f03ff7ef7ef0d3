"""Forecasters against the random walk, on month ends, from an expanding window.

python scripts/forecast_study.py YIELDS.csv[@FIRST_DATE_TO_FORECAST]...

Models are refitted every five years. Each figure is averaged over maturities, by their counts of
forecasts, and then over the files that have more than 24 forecasts at its horizon.
"""

import argparse
from pathlib import Path
from typing import Any

import pandas as pd

import torchdns as td

MEASURES = ["rmse_ratio", "crps_ratio", "coverage_90"]
HORIZONS, REFIT_EVERY, LEAST_FORECASTS = [1, 6, 12, 24, 60, 120], 60, 25
HEADER = "| forecaster | RMSE ratio | CRPS ratio | inside 90% |\n|---|---|---|---|"


def read(argument: str) -> tuple[str, td.YieldPanel, str | None]:
    file, _, start = argument.partition("@")
    return Path(file).stem, td.read_yields(file), start or None


def averages(tested: td.evaluation.Backtest) -> pd.DataFrame:
    most = tested.scores["count"].groupby("horizon").max()
    return tested.averages.loc[most >= LEAST_FORECASTS, MEASURES]


def score(
    model: td.KalmanFilter, panel: td.YieldPanel, start: Any, **protocol: Any
) -> pd.DataFrame:
    targets = len(panel.select(start)) if start else len(panel) // 2
    horizons = [horizon for horizon in HORIZONS if horizon <= targets]
    return averages(td.backtest(model, panel, start, horizons, REFIT_EVERY, **protocol))


def print_row(name: str, *tables: pd.DataFrame) -> None:
    mean = pd.concat(tables).groupby("horizon").mean()
    cells = [", ".join(f"{value:.3f}" for value in mean[measure]) for measure in MEASURES]
    print(f"| {' | '.join([name, *cells])} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", nargs="+", type=read)
    files = parser.parse_args().data

    print(f"At {', '.join(map(str, HORIZONS))} months.\n\n{HEADER}")
    tables = []
    for name, panel, start in files:
        tables.append(score(td.AdaptiveNelsonSiegel(panel.maturities), panel, start))
        print_row(f"adaptive, {name}", tables[-1])
    print_row("adaptive", *tables)

    bare = dict.fromkeys(["lower_bound", "largest_move", "reversion_time", "smoothness"])
    others = {
        "adaptive, without its safeguards": (td.AdaptiveNelsonSiegel, bare, {}),
        "adaptive, never fitted": (td.AdaptiveNelsonSiegel, {}, {"method": None}),
        "configs/forecast.yaml": (
            td.DynamicNelsonSiegel,
            {"noise": "ar1", "level": "random-walk"},
            {"random_walk_weight": 0.5},
        ),
        "default DNS": (td.DynamicNelsonSiegel, {}, {}),
    }
    for name, (kind, settings, protocol) in others.items():
        tables = [
            score(kind(panel.maturities, **settings), panel, start, **protocol)
            for _, panel, start in files
        ]
        print_row(name, *tables)
