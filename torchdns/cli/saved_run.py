"""The options of the verbs that look ahead from a run folder."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from jsonargparse import ArgumentParser, Namespace

from torchdns.cli.data_options import FILE_OPTIONS, PREPARATION, read_panel
from torchdns.cli.tables import check_file
from torchdns.errors import InputError, require_count

if TYPE_CHECKING:
    from torchdns.estimation import FitResult


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("run_dir", type=str, help="A folder written by fit or train.")
    group = parser.add_argument_group("Newer data, prepared by default as the run's were")
    group.add_argument("--data", nargs="+", type=str, help="Newer yields to filter first.")
    for name, (kind, text) in FILE_OPTIONS.items():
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
    prepared = result.details.get("preparation", {})
    lag = prepared.get("covariate_lag") if options.covariate_lag is None else options.covariate_lag
    if prepared and (lag or 0) != (prepared["covariate_lag"] or 0):
        raise InputError(
            f"the run was fitted with --covariate_lag {prepared['covariate_lag'] or 0}, not {lag}"
        )
    for name in FILE_OPTIONS.keys() - {"covariate_lag"}:
        if options[name] is not None and not options.data:
            raise InputError(f"--{name} describes newer data, so it has no use without --data")
    if options.data:
        if result.panel.covariate_names and options.covariates is None:
            raise InputError("this run has covariates, so newer data need --covariates FILE")
        inherited = {name: prepared.get(name) for name in PREPARATION if options[name] is None}
        newer = read_panel(Namespace(**{**vars(options), **inherited, "maturities": None}))
        print(newer.summary())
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
        covariates = align_by_period(read_series(covariates), dates, lag or 0)
    return result, covariates
