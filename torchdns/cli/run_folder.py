"""The folder that `fit` and `train` write, and that the other verbs read."""

from __future__ import annotations

import shutil
import time
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from jsonargparse import ArgumentParser, Namespace

from torchdns.files import write_atomically, write_csv

if TYPE_CHECKING:
    from torchdns.estimation import FitResult

REPORT_FILE = "report.html"
_HORIZON = 12
# What an earlier run may have left that a new one does not always replace.
_LEFTOVERS = (REPORT_FILE, "tensorboard", "checkpoints")


def add_output_arguments(parser: ArgumentParser, report: bool = True) -> None:
    group = parser.add_argument_group("Output")
    group.add_argument(
        "--out", type=str | None, help="The folder to write; by default a new one under runs/."
    )
    group.add_argument(
        "--overwrite", action="store_true", help="Replace what an earlier run wrote there."
    )
    if report:
        group.add_argument("--no_report", action="store_true", help=f"Skip {REPORT_FILE}.")


def choose_folder(options: Namespace, name: str) -> Path:
    """The output folder, checked before any work is done. It is not created yet."""
    from torchdns.estimation.storage import check_destination

    if options.out is None:
        stem = f"runs/{name}-{time.strftime('%Y%m%d-%H%M%S')}"
        candidates = (Path(stem if count == 1 else f"{stem}-{count}") for count in range(1, 1000))
        return next(folder for folder in candidates if not folder.exists())
    check_destination(Path(options.out), options.overwrite, "--overwrite")
    return Path(options.out)


def clear_leftovers(folder: Path) -> None:
    """Remove an earlier run's extras. A folder that holds no run is someone else's."""
    for path in (folder / name for name in _LEFTOVERS if (folder / "config.yaml").exists()):
        shutil.rmtree(path) if path.is_dir() and not path.is_symlink() else path.unlink(
            missing_ok=True
        )


def write_config(folder: Path, options: Namespace, parser: ArgumentParser) -> None:
    """The options used, in a form that `--config` reads. Leave to overwrite is not inherited."""
    used = options.clone()
    used.update(Namespace(out=None, overwrite=False))
    files = [used.data] if isinstance(used.data, str) else used.data
    used.data = [str(Path(file).resolve()) for file in files]
    used.covariates = used.covariates and str(Path(used.covariates).resolve())
    if "ckpt_path" in used:
        used.ckpt_path = None
    folder.mkdir(parents=True, exist_ok=True)
    write_atomically(folder / "config.yaml", parser.dump(used))


def write_results(result: FitResult, folder: Path, options: Namespace) -> None:
    """Save the result with its tables and report, and print its summary."""
    if options.random_walk_weight:
        result.details["random_walk_weight"] = float(options.random_walk_weight)
    result.save(folder, overwrite=True)
    held = "hold" if result.sample.inputs else None
    forecast = result.forecast_distribution(_HORIZON, covariates=held)
    write_csv(folder / "parameters.csv", result.inference())
    write_csv(folder / "factors.csv", result.factors())
    write_csv(folder / "forecast.csv", forecast.mean)
    write_csv(folder / "forecast_intervals.csv", forecast.to_frame())
    if not options.no_report:
        from torchdns.report import write_report

        write_report(result, folder / REPORT_FILE)
    print(f"\n{result.summary()}")
    if held:
        print("The forecast holds the covariates at their last values.")
    if not result.converged:
        warnings.warn(f"not converged: {result.message}", stacklevel=1)
    print(f"\nWrote {folder}" + ("" if options.no_report else f"; open {folder / REPORT_FILE}"))
