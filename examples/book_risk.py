"""A book's risk, a hedge by gradient descent, and the insurers' scenarios.

python examples/book_risk.py [YIELDS.csv [BOOK.csv]]
"""

import sys
from pathlib import Path

import pandas as pd
import torch

import torchdns as td

out = Path("runs/book_risk")
out.mkdir(parents=True, exist_ok=True)
files = sys.argv[1:]
panel = td.read_yields(files[0]) if files else td.demo_panel(288)

# Pensions that are paid for 40 years, against a loan that is repaid in five.
pensions = td.CashFlows(range(12, 481, 12), [-50_000] * 40, "pensions")
book = pensions + td.CashFlows([60], [1_500_000], "loan")
if files[1:]:
    book = td.read_cash_flows(files[1], today=panel.dates[-1])

result = td.fit(td.AdaptiveNelsonSiegel(panel.maturities), panel)
# Rates are continuously compounded here, so an ultimate rate of 3.3% a year is 3.25.
options = {"horizon": "1M", "level": 0.99, "ultimate": 3.25}
risk = result.risk(book, key_rates=["2Y", "5Y", "10Y", "20Y", "30Y"], **options)
print(risk.summary())
td.report.plot_key_rates(risk).savefig(out / "key_rates.png")
td.report.plot_gains(risk).savefig(out / "gains.png")

# A value is differentiable, so an optimiser can find the bonds that keep it steadiest.
moves = result.simulate("1M", 2000, seed=1).yields[:, -1] - panel.yields[-1]
curves = risk.curve.with_rates(risk.curve.rates + moves[:, ~panel.yields[-1].isnan()])
bonds = [td.CashFlows([months], [1e6], f"{months // 12}-year zero") for months in (60, 120, 360)]
sizes = torch.zeros(3, dtype=torch.float64, requires_grad=True)
optimizer = torch.optim.Adam([sizes], lr=0.05)
for _ in range(300):
    optimizer.zero_grad()
    hedged = book + sum(size * bond for size, bond in zip(sizes, bonds, strict=True))
    hedged.value(curves).std().backward()
    optimizer.step()
after = result.risk(hedged, **options)
print(f"\nHedge with millions of 5, 10 and 30 years: {sizes.detach().numpy().round(2)}")
print(f"Value at risk falls from {risk.value_at_risk:,.0f} to {after.value_at_risk:,.0f}")

# The shocks of the Insurance Capital Standard, from its own model of these yields.
scenarios = result.stress_scenarios(last="30Y", standard="ics")
losses = pd.DataFrame(
    {"book": risk.losses_under(scenarios), "hedged": after.losses_under(scenarios)}
)
losses.loc["charge"] = losses.apply(td.insurers_charge)
print("\nLosses under the scenarios of the ICS", losses.round().astype(int), sep="\n")
td.report.plot_scenarios(risk, scenarios).savefig(out / "scenarios.png")
