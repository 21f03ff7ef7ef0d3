"""One-day 99% value at risk of four books, beside historical simulation.

python scripts/risk_study.py DAILY_YIELDS [FIRST_DATE]
"""

import sys

import pandas as pd

import torchdns as td


def bond(years: int) -> td.CashFlows:
    """100 of a bond that pays 3% a year, in two coupons."""
    months = range(6, 12 * years + 1, 6)
    return td.CashFlows(months, [1.5 + 100 * (own == months[-1]) for own in months])


def per_basis_point(years: int) -> td.CashFlows:
    """As much of that bond as loses 1 for a basis point, on a flat curve at 3%."""
    before, after = (float(bond(years).value(td.ZeroCurve([12], [own]))) for own in (3, 3.01))
    return bond(years) * (1 / (before - after))


BOOKS = {
    "ten-year bond": bond(10),
    "two-year bond": bond(2),
    "steepener": per_basis_point(2) - per_basis_point(10),
    "butterfly": 2 * per_basis_point(5) - per_basis_point(2) - per_basis_point(10),
}

if __name__ == "__main__":
    panel, start = td.read_yields(sys.argv[1]), sys.argv[2] if len(sys.argv) > 2 else "2015"
    model = td.AdaptiveNelsonSiegel(panel.maturities)
    scores = {
        name: td.backtest_risk(model, panel, own, start).scores for name, own in BOOKS.items()
    }
    print(pd.concat(scores).round(4).to_string())
