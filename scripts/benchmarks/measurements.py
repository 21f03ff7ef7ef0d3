"""The rows for bond prices and surveys."""

from pathlib import Path

import torchdns as td
from benchmarks import peers
from benchmarks.cases import Case, Missing, real, started


def bond_fit(bonds: td.BondPanel) -> peers.Work:
    return lambda: td.fit(td.DynamicNelsonSiegel(bonds.maturities, noise="common"), bonds)


def fits(folder: Path) -> Case:
    prices, answers = folder / "bonds/brazil_weekly.csv", folder / "fed/spf_surveys.csv"
    if not (prices.exists() and answers.exists()):
        raise Missing(f"no {prices.name} or no {answers.name}")
    panel = real(folder, "us_monthly_1993_2020.csv")
    both = real(folder, "us_monthly_1985_2023.csv").select("1990").to_zero().with_surveys(answers)
    return {
        "statsmodels, US monthly": peers.statsmodels_fit(started(panel), panel.yields),
        "Brazilian bonds": bond_fit(td.read_bonds(prices)),
        "US yields and surveys": lambda: td.fit(
            td.DynamicNelsonSiegel(both.maturities, surveys=both.survey_names), both
        ),
    }, None


def scaling(folder: Path) -> Case:
    sizes = (100, 20), (1000, 20), (100, 200)
    return {f"{n:,} × {m}": bond_fit(td.data.demo_bonds(n, m)) for n, m in sizes}, None


MEASUREMENTS = {
    "fit, bonds and surveys": fits,
    "fit, scaling, dates × bonds": scaling,
}
