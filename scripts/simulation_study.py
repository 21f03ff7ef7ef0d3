"""Every estimator on simulated panels: a table and box plots.

python scripts/simulation_study.py [--panels 20] [--out DIR]
"""

import argparse
from pathlib import Path

from torchdns.evaluation import simulation_study
from torchdns.files import write_csv
from torchdns.report import plot_study

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--panels", type=int, default=20)
    parser.add_argument("--out", type=Path, default=Path("runs/simulation-study"))
    options = parser.parse_args()

    study = simulation_study(options.panels)
    by_estimator = study.groupby("estimator", sort=False)
    table = by_estimator.median().assign(converged=by_estimator["converged"].sum())
    print(f"Medians over {options.panels} simulated panels\n{table.round(3).to_string()}")

    options.out.mkdir(parents=True, exist_ok=True)
    write_csv(options.out / "study.csv", study)
    plot_study(study).savefig(options.out / "study.png", dpi=120)
    print(f"Wrote {options.out}")
