"""What `fit` and `train` make of a result."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from jsonargparse import Namespace

from torchdns.cli.options.data import PREPARATION
from torchdns.cli.runs.run_folder import CURVES_FILE, PRICES_FILE, REPORT_FILE
from torchdns.files import write_csv

if TYPE_CHECKING:
    from torchdns.estimation import FitResult


def write_results(result: FitResult, folder: Path, options: Namespace) -> None:
    """Save the result, with its tables and its report."""
    from torchdns.estimation.results.forecasts import STANDARD_HORIZON, held

    result.details["preparation"] = {name: options[name] for name in PREPARATION}
    if options.random_walk_weight:
        result.details["random_walk_weight"] = float(options.random_walk_weight)
    result.save(folder, overwrite=True)
    forecast = result.forecast_distribution(STANDARD_HORIZON, covariates=held(result.sample))
    write_csv(folder / "parameters.csv", result.inference())
    write_csv(folder / "factors.csv", result.factors())
    write_csv(folder / "forecast.csv", forecast.mean)
    write_csv(folder / "forecast_intervals.csv", forecast.to_frame())
    if result.sample.bonds is not None:
        write_csv(folder / CURVES_FILE, result.panel.to_frame())
        write_csv(folder / PRICES_FILE, result.price().set_index("date"))
    if not options.no_report:
        from torchdns.report import write_report

        write_report(result, folder / REPORT_FILE)


def announce(result: FitResult, folder: Path, options: Namespace) -> None:
    print(f"\n{result.summary()}")
    if result.sample.bonds is not None:
        print(f"To forecast the zero curves: torchdns forecast {folder / CURVES_FILE}")
    if "covariates" in result.sample.inputs:
        print("The forecast holds the covariates at their last values.")
    if not result.converged:
        warnings.warn(f"not converged: {result.message}", stacklevel=1)
    announce_folder(folder, options)


def announce_folder(folder: Path, options: Namespace) -> None:
    print(f"\nWrote {folder}" + ("" if options.no_report else f"; open {folder / REPORT_FILE}"))
