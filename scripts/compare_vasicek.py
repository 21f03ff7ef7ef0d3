"""White against serially correlated noise in Vasicek's model, after Wu and Liu (2011).

python scripts/compare_vasicek.py [YIELDS.csv] [--out DIR]
"""

import argparse
from pathlib import Path

import torchdns as td
from torchdns.files import write_csv
from torchdns.report import plot_fit

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", nargs="*")
    parser.add_argument("--out", type=Path, default=Path("runs/vasicek-comparison"))
    options = parser.parse_args()
    panel = (
        td.read_yields(options.data)
        if options.data
        else td.demo_panel(120).select(maturities=["3M", "6M", "1Y", "5Y"])
    )

    models = {
        "white": td.Vasicek(panel.maturities, panel.dt),
        "correlated": td.CorrelatedNoiseVasicek(panel.maturities, panel.dt, white_noise_std=0.01),
    }
    results = {name: td.fit(model, panel) for name, model in models.items()}
    table = td.compare(results)
    print(panel.summary(), table.round(2).to_string(), sep="\n\n")
    print("\nCorrelated noise is a state, so its filtered residuals are small by construction.")

    options.out.mkdir(parents=True, exist_ok=True)
    write_csv(options.out / "comparison.csv", table)
    for name, result in results.items():
        plot_fit(result, panel.labels, kind="filtered").savefig(
            options.out / f"{name}.png", dpi=120
        )
    print(f"Wrote {options.out}")
