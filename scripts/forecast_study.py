"""Forecasters against the random walk, on month ends, from an expanding window refitted yearly.

python scripts/forecast_study.py YIELDS.csv[@FIRST_DATE_TO_FORECAST]...

Each figure is at 1, 6 and 12 months, averaged over maturities, and then over files.
"""

import argparse
from pathlib import Path

import pandas as pd

import torchdns as td

MEASURES = ["rmse_ratio", "crps_ratio", "coverage_90"]
HEADER = "| forecaster | RMSE ratio | CRPS ratio | inside 90% |\n|---|---|---|---|"


def read(argument: str) -> tuple[str, td.YieldPanel, str | None]:
    file, _, start = argument.partition("@")
    return Path(file).stem, td.read_yields(file), start or None


def averages(tested: td.evaluation.Backtest) -> pd.DataFrame:
    return tested.scores[MEASURES].groupby("horizon").mean()


def print_row(name: str, *tables: pd.DataFrame) -> None:
    mean = pd.concat(tables).groupby("horizon").mean()
    cells = [", ".join(f"{value:.3f}" for value in mean[measure]) for measure in MEASURES]
    print(f"| {' | '.join([name, *cells])} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", nargs="+", type=read)
    files = parser.parse_args().data

    print(HEADER)
    tables = []
    for name, panel, start in files:
        tables.append(
            averages(td.backtest(td.AdaptiveNelsonSiegel(panel.maturities), panel, start))
        )
        print_row(f"adaptive, {name}", tables[-1])
    print_row("adaptive", *tables)

    others = {
        "adaptive, never fitted": (td.AdaptiveNelsonSiegel, {}, {"method": None}),
        "configs/forecast.yaml": (
            td.DynamicNelsonSiegel,
            {"noise": "ar1", "level": "random-walk"},
            {"random_walk_weight": 0.5},
        ),
        "default DNS": (td.DynamicNelsonSiegel, {}, {}),
    }
    for name, (kind, settings, protocol) in others.items():
        tests = [
            td.backtest(kind(panel.maturities, **settings), panel, start, **protocol)
            for _, panel, start in files
        ]
        print_row(name, *map(averages, tests))
