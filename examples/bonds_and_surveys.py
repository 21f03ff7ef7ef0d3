"""From bond prices to zero curves, and from surveys to term premia.

python examples/bonds_and_surveys.py [PRICES.csv [ZERO_YIELDS.csv SURVEYS.csv]]
"""

import sys
from pathlib import Path

import pandas as pd

import torchdns as td

out = Path("runs/bonds_and_surveys")
out.mkdir(parents=True, exist_ok=True)
files = sys.argv[1:]

# Give your own market's coupons a year, day count and days to settlement.
bonds = td.read_bonds(files[0], 2, "act/act", 0) if files else td.data.demo_bonds(96)
print(bonds.summary())
result = td.fit(td.DynamicNelsonSiegel(bonds.maturities, noise="common"), bonds)
print("\nZero yields", result.curves().tail(2).round(2).to_string(), sep="\n")

prices = result.price()
today = prices[prices["date"] == bonds.dates[-1]].set_index("bond")
cheapest = today.nlargest(3, "error_bp")[["quote", "price", "error_bp"]]
print("\nThe cheapest bonds on the last date", cheapest.round(2), sep="\n")
td.report.plot_bond_curves(result, prices).savefig(out / "curves.png")
td.report.plot_bond_errors(result, prices).savefig(out / "errors.png")

# Yields alone hardly show the rate that they will return to. Forecasters say it.
panel = td.read_yields(files[1]) if files[1:] else td.demo_panel(288)
both = panel.with_surveys(files[2] if files[1:] else td.data.demo_surveys(288))
fits = {
    "yields alone": td.fit(td.DynamicNelsonSiegel(panel.maturities), panel),
    "with surveys": td.fit(
        td.DynamicNelsonSiegel(both.maturities, surveys=both.survey_names), both
    ),
}
table = {
    name: {
        "mean level": own.parameters.at["mean[level]", "estimate"],
        "its standard error": own.parameters.at["mean[level]", "std_error"],
        "last ten-year premium": own.term_premium("10Y").iat[-1, 0],
    }
    for name, own in fits.items()
}
print("", pd.DataFrame(table).round(2), sep="\n")
td.report.plot_surveys(fits["with surveys"]).savefig(out / "surveys.png")
td.report.plot_term_premium(fits["with surveys"]).savefig(out / "premia.png")
