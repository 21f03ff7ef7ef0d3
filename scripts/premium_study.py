"""The filtered ten-year term premium, with and without surveys, against a published one.

python scripts/premium_study.py PAR_YIELDS.csv SURVEYS PUBLISHED.csv

The yields are taken from 1990 on. "Real time" refits every three years on the past alone.
"""

import sys

import pandas as pd

import torchdns as td


def premium(result: td.FitResult) -> pd.Series:
    return result.term_premium("10Y", kind="filtered")["10Y"].to_period("M")


def fitted(panel: td.YieldPanel) -> td.FitResult:
    return td.fit(td.DynamicNelsonSiegel(panel.maturities, surveys=panel.survey_names), panel)


def in_real_time(panel: td.YieldPanel) -> pd.Series:
    parts = []
    for year in range(2000, panel.dates[-1].year + 1, 3):
        result = fitted(panel.select(end=year - 1)).update(panel.select(year, year + 2))
        parts.append(premium(result)[str(year) :])
    return pd.concat(parts)


if __name__ == "__main__":
    alone = td.read_yields(sys.argv[1]).select("1990").to_zero()
    published = pd.read_csv(sys.argv[3], index_col=0, parse_dates=True).iloc[:, 0].to_period("M")
    print("| premium | RMSE, bp | mean error, bp | correlation |\n|---|--:|--:|--:|")
    for name, panel in {
        "yields alone": alone,
        "with surveys": alone.with_surveys(sys.argv[2]),
    }.items():
        for when, own in {"": premium(fitted(panel)), ", real time": in_real_time(panel)}.items():
            errors = 100 * (own - published).dropna()
            figures = (
                f"{(errors**2).mean() ** 0.5:.0f} | {errors.mean():.0f} | {own.corr(published):.3f}"
            )
            print(f"| {name}{when} | {figures} |")
