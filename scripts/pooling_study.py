"""Does pooling curves help, and does a network? Models trained up to a year, scored after it.

python scripts/pooling_study.py MONTH_ENDS.csv... [--end 2009]

Each figure is at 1, 6 and 12 months, averaged over maturities, and then over the files that go on
after that year. The network's is also a mean over three seeds.
"""

import argparse
import logging
import warnings
from typing import Any

import pandas as pd
import torch
from forecast_study import HEADER, averages, print_row
from pooling_network import AdaptiveWithNetwork, train

import torchdns as td

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", nargs="+", type=td.read_yields)
    parser.add_argument("--end", type=int, default=2009)
    options = parser.parse_args()
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="lightning")
    torch.set_num_threads(1)

    past = {panel.name: panel.select(end=options.end) for panel in options.data}
    scored = [panel for panel in options.data if panel.dates[-1].year > options.end + 1]
    short = [panel.select(start=options.end - 2) for panel in scored]

    def score(model: Any, panel: td.YieldPanel, **protocol: Any) -> pd.DataFrame:
        own = model.with_maturities(panel.maturities)
        return averages(td.backtest(own, panel, options.end + 1, **protocol))

    def pooled(kind: type = td.AdaptiveNelsonSiegel, without: str = "") -> Any:
        panels = [panel for name, panel in past.items() if name != without]
        return train(kind(panels[0].maturities), panels).model

    print(HEADER)
    fresh, shared = td.AdaptiveNelsonSiegel([12]), pooled()
    print_row("per country, refitted yearly", *(score(fresh, panel) for panel in scored))
    print_row("pooled", *(score(shared, panel, method=None) for panel in scored))
    others = {panel.name: pooled(without=panel.name) for panel in scored}
    print_row("pooled, left out", *(score(others[p.name], p, method=None) for p in scored))

    tables = []
    for seed in range(3):
        torch.manual_seed(seed)
        network = pooled(AdaptiveWithNetwork)
        tables += [score(network, panel, method=None) for panel in scored]
    print_row("pooled, with the network", *tables)
    print_row("three years, fitted alone", *(score(fresh, p, refit_every=None) for p in short))
    print_row("three years, left out", *(score(others[p.name], p, method=None) for p in short))
