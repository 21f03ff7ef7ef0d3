"""Can any variant beat the random walk? RMSE ratios at 1, 6 and 12 dates, averaged over maturities.

Backtests begin at --trial. Forecasts from --start on are scored, and the earlier ones only serve
the last row, which takes at each origin the variant with the best record known by then.

python scripts/forecast_study.py YIELDS.csv [--trial 1992-01] [--start 2000-01]
"""

import argparse
from itertools import combinations

import pandas as pd

import torchdns as td
from torchdns.evaluation import score_forecasts

AR1, WALK = {"noise": "ar1"}, {"noise": "ar1", "level": "random-walk"}
VARIANTS = {
    "default": {},
    "shrinkage 300": {"shrinkage": 300},
    "AR(1) noise": AR1,
    **{f"AR(1) noise, shrinkage {n}": {**AR1, "shrinkage": n} for n in (100, 300, 1000, 3000)},
    "AR(1) noise, walking level": WALK,
    "AR(1) noise, walking level, shrinkage 300": {**WALK, "shrinkage": 300},
}
AVERAGES = [
    *combinations(["AR(1) noise", "AR(1) noise, walking level", "random walk"], 2),
    ("AR(1) noise", "AR(1) noise, walking level", "random walk"),
    ("AR(1) noise, shrinkage 100", "random walk"),
    ("AR(1) noise, shrinkage 300", "random walk"),
    ("AR(1) noise, walking level, shrinkage 300", "random walk"),
    ("AR(1) noise", "AR(1) noise, shrinkage 1000"),
]


def best_record_so_far(table: pd.DataFrame, means: pd.DataFrame) -> pd.Series:
    squared = means.sub(table["actual"], axis=0) ** 2
    chosen = pd.Series(index=table.index, dtype=float)
    for origin, rows in table.groupby("origin").groups.items():
        known = table["target"] <= origin
        totals = squared[known].groupby([table["horizon"], table["maturity"]]).sum()
        record = (totals.div(totals["random walk"], axis=0) ** 0.5).mean()
        chosen[rows] = means.loc[rows, record.idxmin() if known.any() else "random walk"]
    return chosen


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", nargs="+")
    parser.add_argument("--trial", default="1992-01")
    parser.add_argument("--start", default="2000-01")
    options = parser.parse_args()
    panel = td.read_yields(options.data)

    tables = {
        name: td.backtest(
            td.DynamicNelsonSiegel(panel.maturities, **settings), panel, options.trial
        ).forecasts
        for name, settings in VARIANTS.items()
    }
    table = tables["default"]
    means = pd.DataFrame({name: own["mean"] for name, own in tables.items()})
    means["random walk"] = table["random_walk"]
    for names in AVERAGES:
        means[" + ".join(names)] = means[list(names)].mean(axis=1)
    means["best record at each origin"] = best_record_so_far(table, means)

    scored = table["origin"] >= panel.dates[panel.dates < options.start][-1]
    ratios = {
        name: score_forecasts(table.assign(mean=mean)[scored])["rmse_ratio"]
        .groupby("horizon")
        .mean()
        for name, mean in means.drop(columns="random walk").items()
    }
    print(pd.DataFrame(ratios).T.round(3).to_string())
