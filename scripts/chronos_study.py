"""The adaptive model against Chronos-2, the random walk and itself with a network, on month ends.

python scripts/chronos_study.py YIELDS.csv[@FIRST_DATE_TO_FORECAST]... --folder FOLDER

Chronos-2 needs pip install "torchdns[chronos]", and downloads its weights. The folder keeps each
rival's forecasts, and gets a chart per file. Delete a rival's subfolder to run it again.

Each figure is at 1, 6 and 12 months, averaged over maturities by their counts of forecasts, and
then over the files.
"""

import argparse
import hashlib
import re
from collections.abc import Callable, Sequence
from pathlib import Path

import chronos_forecaster
import crps_network
import numpy as np
import pandas as pd
from forecast_study import HEADER, print_row, read
from scipy.special import ndtri

import torchdns as td
from torchdns.evaluation import Backtest, score_forecasts

HORIZONS, SIGNIFICANCE = [1, 6, 12], 0.05
#: All the study's panels, for a rival that learns from them.
Pool = Sequence[td.YieldPanel]
Rival = Callable[[td.YieldPanel, str | None, Pool], Backtest]


def adaptive(panel: td.YieldPanel, start: str | None, pool: Pool = ()) -> Backtest:
    model = td.AdaptiveNelsonSiegel(panel.maturities)
    return td.backtest(model, panel, start, HORIZONS, refit_every=None)


def chronos(panel: td.YieldPanel, start: str | None, pool: Pool = ()) -> Backtest:
    return td.backtest(chronos_forecaster.forecaster(panel), panel, start, HORIZONS)


def random_walk(panel: td.YieldPanel, start: str | None, pool: Pool = ()) -> Backtest:
    """The walk that every ratio is over, as a function: its own ratios must come out as 1."""

    def quantiles(past: td.YieldPanel, horizon: int) -> dict[float, np.ndarray]:
        yields = past.to_frame()
        variance = (yields.diff() ** 2).ewm(alpha=0.06).mean().iloc[-1]
        std = np.sqrt(np.outer(np.arange(1, horizon + 1), variance))
        last = yields.iloc[-1].to_numpy()
        return {level: last + ndtri(level) * std for level in (0.05, 0.5, 0.95)}

    return td.backtest(quantiles, panel, start, HORIZONS)


def with_network(panel: td.YieldPanel, start: str | None, pool: Pool = ()) -> Backtest:
    """Trained once, on what all panels held on this one's first origin."""
    first_origin = random_walk(panel, start).forecasts["origin"].min()
    model = crps_network.train(pool or [panel], first_origin, HORIZONS)
    return td.backtest(model.with_maturities(panel.maturities), panel, start, HORIZONS, method=None)


# A further rival is one more entry. Each is tested against the first.
RIVALS: dict[str, Rival] = {
    "adaptive": adaptive,
    "Chronos-2": chronos,
    "random walk": random_walk,
    "with a network": with_network,
}


def kept_backtest(
    folder: Path, rival: str, name: str, panel: td.YieldPanel, start: str | None, pool: Pool = ()
) -> Backtest:
    """A rival's backtest, which is run only if the folder has none for these data and dates."""
    protocol = f"{panel.to_frame().to_csv()}{start}{HORIZONS}"
    if RIVALS[rival] is with_network:
        protocol += "".join(other.to_frame().to_csv() for other in pool)
    digest = hashlib.sha256(protocol.encode()).hexdigest()[:12]
    file = folder / re.sub(r"\W+", "-", rival.lower()) / f"{name}-{digest}.parquet"
    if not file.exists():
        file.parent.mkdir(parents=True, exist_ok=True)
        unfinished = file.with_suffix(".part")
        RIVALS[rival](panel, start, pool).forecasts.to_parquet(unfinished)
        unfinished.replace(file)
    forecasts = pd.read_parquet(file)
    return Backtest(score_forecasts(forecasts), forecasts, pd.DataFrame({"converged": []}))


def print_files(tables: dict[str, pd.DataFrame]) -> None:
    print(f"\n| CRPS ratio | {' | '.join(RIVALS)} |\n{'|---' * (len(RIVALS) + 1)}|")
    for name, table in tables.items():
        cells = []
        for rival in RIVALS:
            ratios, p_values = table[rival]["crps_ratio"], table[rival]["crps_dm_p_value"]
            marks = np.where(p_values < SIGNIFICANCE, "†", "")
            figures = [f"{ratio:.3f}{mark}" for ratio, mark in zip(ratios, marks, strict=True)]
            cells.append(", ".join(figures))
        print(f"| {' | '.join([name, *cells])} |")
    print(f"\n† Differs from {next(iter(RIVALS))}, by Diebold-Mariano at {SIGNIFICANCE:.0%}.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", nargs="+", type=read)
    parser.add_argument("--folder", type=Path, required=True)
    options = parser.parse_args()
    if len({name for name, _, _ in options.data}) < len(options.data):
        parser.error("two of the files have the same name; rename one")

    tables, pool = {}, [panel for _, panel, _ in options.data]
    for name, panel, start in options.data:
        tested = {
            rival: kept_backtest(options.folder, rival, name, panel, start, pool)
            for rival in RIVALS
        }
        tables[name] = td.compare(tested)
        td.report.plot_comparison(tested).savefig(options.folder / f"{name}.png")

    print(f"At {', '.join(map(str, HORIZONS))} months.\n\n{HEADER}")
    for rival in RIVALS:
        print_row(rival, *(table[rival].unstack("statistic") for table in tables.values()))
    print_files(tables)


if __name__ == "__main__":
    main()
