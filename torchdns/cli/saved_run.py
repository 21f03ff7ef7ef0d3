"""The options of the verbs that look ahead from a run folder."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from jsonargparse import ArgumentParser, Namespace

from torchdns.cli.data_options import READER_OPTIONS, read_panel
from torchdns.cli.tables import check_file
from torchdns.errors import InputError, require_count

if TYPE_CHECKING:
    from torchdns.estimation import FitResult


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("run_dir", type=str, help="A folder written by fit or train.")
    group = parser.add_argument_group("Newer data")
    group.add_argument("--data", nargs="+", type=str, help="Newer yields to filter first.")
    group.add_argument("--resample", type=str | None, help="Bring them to the run's frequency.")
    group.add_argument("--resample_how", type=str, default="last", help="last or mean.")
    group.add_argument("--covariates", type=str | None, help="The covariates on their dates.")
    group.add_argument("--covariate_lag", type=int, default=0, help="As in the run.")
    for name, (kind, text) in READER_OPTIONS.items():
        group.add_argument(f"--{name}", type=kind, help=text)
    parser.add_argument("--horizon", type=int, default=12, help="The number of dates ahead.")
    parser.add_argument(
        "--future_covariates",
        type=str | None,
        help="For covariates in the mean: a file with a row per future date, or 'hold'.",
    )
    parser.add_argument("--out", type=str | None, help="Write the whole table to this CSV file.")
    parser.add_argument("--overwrite", action="store_true", help="Replace files that exist.")


def open_run(options: Namespace) -> tuple[FitResult, Any]:
    """The result, carried over any newer data; and the future covariates."""
    import pandas as pd

    from torchdns.data.covariates import align_by_period
    from torchdns.data.reading import read_series
    from torchdns.estimation import load

    check_file(options.out, options.overwrite)
    require_count("--horizon", options.horizon)
    result = load(options.run_dir)
    if options.data:
        newer = read_panel(
            Namespace(**{**vars(options), "start": None, "end": None, "maturities": None})
        )
        if unused := [label for label in newer.labels if label not in result.panel.labels]:
            print(f"The model has no {' '.join(unused)}, so those are left out.")
        known = [label for label in newer.labels if label not in unused]
        result = result.update(newer.select(maturities=known or None))
    last = str(result.sample.index[-1]).removesuffix(" 00:00:00")
    print(f"{type(result.model).__name__} on {result.sample.name}, up to {last}")
    if weight := result.details.get("random_walk_weight"):
        print(f"The random walk has the weight {weight:g} in forecasts, not in scenarios or paths.")
    if not result.converged:
        print(f"Its fit did not converge: {result.message}")

    covariates = options.future_covariates
    if covariates is None and result.sample.inputs:
        raise InputError(
            "this model has covariates in its mean: give --future_covariates FILE, or hold"
        )
    if covariates not in (None, "hold"):
        dates = pd.DatetimeIndex(result.sample.future_index(options.horizon))
        covariates = align_by_period(read_series(covariates), dates, options.covariate_lag)
    return result, covariates
