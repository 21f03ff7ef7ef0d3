"""The options of the verbs that look ahead, from a run folder or straight from yield files."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jsonargparse import ArgumentParser, Namespace

from torchdns.cli.options.data import FILE_OPTIONS, PREPARATION, read_panel
from torchdns.cli.options.model import or_none
from torchdns.cli.tables import check_csv_file
from torchdns.errors import FitWarning, InputError

if TYPE_CHECKING:
    from torchdns.data import YieldPanel
    from torchdns.estimation import FitResult


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "source",
        nargs="*",
        default=[],
        type=str,
        help="Yield files, to which the adaptive model is fitted; or a folder of fit or train.",
    )
    group = parser.add_argument_group("Data; after a run, prepared by default as its own were")
    group.add_argument(
        "--data",
        nargs="+",
        type=str,
        help="Newer yields; for an adaptive run, any curve.",
    )
    for name, word in (("start", "first"), ("end", "last")):
        group.add_argument(f"--{name}", type=str | int | None, help=f"The {word} date to keep.")
    for name, (kind, text) in FILE_OPTIONS.items():
        group.add_argument(f"--{name}", type=kind, help=text)
    parser.add_argument(
        "--horizon", type=int | str, default=12, help="Dates ahead, or a time such as 6M or 5Y."
    )
    parser.add_argument(
        "--lower_bound",
        type=float | str | None,
        help="Of the adaptive model's soft floor: auto, a number in percent, or none.",
    )
    parser.add_argument(
        "--future_covariates",
        type=str | None,
        help="For covariates in the mean: a file with a row per future date, or 'hold'.",
    )
    parser.add_argument("--out", type=str | None, help="Write the whole table to this CSV file.")
    parser.add_argument("--overwrite", action="store_true", help="Replace files that exist.")


def names_a_run(options: Namespace) -> bool:
    """Whether the source is a saved run, or one of its files, rather than yields."""
    from torchdns.estimation.storage import FACTS_FILE

    paths = [Path(name) for name in options.source]
    runs = [
        path
        for path in paths
        if path.is_dir() or path.suffix in (".safetensors", ".ckpt") or path.name == FACTS_FILE
    ]
    if runs and len(paths) > 1:
        raise InputError(f"{runs[0]} is a run, so give newer yields after --data")
    return bool(runs)


def open_run(options: Namespace) -> tuple[FitResult, Any]:
    """The result to look ahead from, and the future covariates. The horizon becomes a count."""
    import pandas as pd

    from torchdns.data.covariates import align_by_period
    from torchdns.data.reader import read_series
    from torchdns.kalman.horizons import as_time, dates_in

    check_csv_file(options.out, options.overwrite)
    if as_time(options.horizon) is None:
        dates_in(options.horizon, None, "--horizon")
    result = _carried_on(options) if names_a_run(options) else _fitted(options)
    options.horizon = result.sample.dates_in(options.horizon, "--horizon")
    last = str(result.sample.index[-1]).removesuffix(" 00:00:00")
    print(f"{type(result.model).__name__} on {result.sample.name}, up to {last}")
    if weight := result.details.get("random_walk_weight"):
        print(f"The random walk has the weight {weight:g} in forecasts, not in scenarios or paths.")
    if not result.converged:
        print(f"Its fit did not converge: {result.message}")
    for note in result.notes:
        print(f"Note: {note}.")

    covariates = options.future_covariates
    if covariates is None and "covariates" in result.sample.inputs:
        raise InputError(
            "this model has covariates in its mean: give --future_covariates FILE, or hold"
        )
    if covariates not in (None, "hold"):
        dates = pd.DatetimeIndex(result.sample.future_index(options.horizon))
        lag = result.details.get("preparation", options).get("covariate_lag")
        covariates = align_by_period(read_series(covariates), dates, lag or 0)
    return result, covariates


def _fitted(options: Namespace) -> FitResult:
    """The adaptive model, fitted to the source's yields."""
    from torchdns.estimation import fit
    from torchdns.models import AdaptiveNelsonSiegel

    given = options.source[0] if options.source else "the simulated panel"
    for name in ("data", "covariates", "future_covariates", "surveys"):
        if options[name]:
            raise InputError(f"--{name} goes with a run folder, and {given} is none")
    panel = read_panel(Namespace(**{**vars(options), "data": options.source, "maturities": None}))
    print(panel.summary(), flush=True)
    model = AdaptiveNelsonSiegel(panel.maturities)
    if options.lower_bound is not None:
        model.lower_bound = or_none(options.lower_bound)
    with warnings.catch_warnings():
        # They are printed below, as a saved run's are.
        warnings.simplefilter("ignore", FitWarning)
        return fit(model, panel)


def _carried_on(options: Namespace) -> FitResult:
    """The saved result, carried over any newer data."""
    from torchdns.estimation import load

    if options.lower_bound is not None:
        raise InputError("a run keeps its own bound; give --model.lower_bound to fit or train")
    result = load(options.source[0])
    prepared = result.details.get("preparation", {})
    lag = prepared.get("covariate_lag") if options.covariate_lag is None else options.covariate_lag
    if prepared and (lag or 0) != (prepared["covariate_lag"] or 0):
        raise InputError(
            f"the run was fitted with --covariate_lag {prepared['covariate_lag'] or 0}, not {lag}"
        )
    for name in {"start", "end", *FILE_OPTIONS} - {"covariate_lag"}:
        if options[name] is not None and not options.data:
            raise InputError(f"--{name} describes newer data, so it has no use without --data")
    if options.data:
        if result.sample.bonds is not None:
            raise InputError("this run is of bonds, so it takes no newer yields; fit it again")
        if result.panel.covariate_names and options.covariates is None:
            raise InputError("this run has covariates, so newer data need --covariates FILE")
        inherited = {name: prepared.get(name) for name in PREPARATION if options[name] is None}
        newer = read_panel(Namespace(**{**vars(options), **inherited, "maturities": None}))
        print(newer.summary())
        return _over(result, newer)
    return result


def _over(result: FitResult, newer: YieldPanel) -> FitResult:
    if _is_another_curve(result, newer):
        print("The run's parameters are applied to this curve alone.")
        return result.apply(newer)
    if unused := [label for label in newer.labels if label not in result.panel.labels]:
        print(f"The model has no {' '.join(unused)}, so those are left out.")
    known = [label for label in newer.labels if label not in unused]
    return result.update(newer.select(maturities=known or None))


def _is_another_curve(result: FitResult, newer: YieldPanel) -> bool:
    """Whether the run is for any curve; or else can be, and these yields are not its own."""
    from torchdns.estimation.sample import fits_any_curve

    if not fits_any_curve(result.snapshot):
        return False
    own, other = result.panel.to_frame(), newer.to_frame()
    # Revisions are smaller than a date's move, and another market's differences larger.
    disagrees = (own - other).abs().median().median() > own.diff().abs().median().median()
    is_wider = len(newer) >= result.snapshot.least_dates and not set(other) <= set(own)
    return "panels" in result.details or disagrees or is_wider
