"""The last look that fits, forecasts and premia get, and that new data get under old parameters."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import pandas as pd
import torch

from torchdns.data import BondPanel, YieldPanel
from torchdns.data.conventions import described
from torchdns.data.par_yields import are_bootstrapped
from torchdns.errors import FilterError, FitWarning, InputError
from torchdns.estimation.plausible import DataRange
from torchdns.estimation.results.one_step import predictions, worse_than_no_change
from torchdns.estimation.sample import Sample
from torchdns.kalman import KalmanFilter
from torchdns.models import YieldCurveModel
from torchdns.numerics import Array

# The share of cells at either end that is left out of the range, since bad cells would stretch it.
_TRIMMED = 0.01
# A standard error is implausible at this multiple of the slack.
_WIDEST = 3.0
# Over the longest bond: up to here, a curve is hardly extrapolated.
_REACH = 1.25
_CAUSES = (
    "look for a bad cell or a change of unit in the data, and at the fit's notes; "
    "or choose a model with fewer parameters"
)


def check(
    what: str,
    values: pd.DataFrame,
    model: KalmanFilter,
    sample: Sample,
    std: pd.DataFrame | None = None,
    given: Array | None = None,
) -> None:
    """Refuse a result that is not finite, and warn of one that the data do not make plausible.

    Args:
        what: Its name, such as "forecast".
        values: By date and series. For a yield-curve model, all but its macro series are rates.
        model: What gave it.
        sample: The data.
        std: Its standard errors.
        given: A scenario's cells, which are plausible by decree.
    """
    for name, table in ((what, values), (f"standard error of the {what}", std)):
        if table is not None and (lost := ~np.isfinite(table.to_numpy())).any():
            raise InputError(f"the {name} {_place(table, lost)} is not finite; {_CAUSES}")
    for doubt in _implausible(what, values, model, sample, std, given):
        warnings.warn(doubt, FitWarning, stacklevel=4)


def are_near(means: Array, stds: Array, yields: Array) -> Array:
    """For many origins, whether `check` surely passes `(origins, steps, series)` forecasts.

    `yields` has each origin's own row.
    """
    slack = DataRange(0, 0).slack
    low = np.fmin.reduce(yields, -1).reshape(-1, 1, 1) - slack
    high = np.fmax.reduce(yields, -1).reshape(-1, 1, 1) + slack
    return np.asarray(((means > low) & (means < high) & (stds <= _WIDEST * slack)).all((1, 2)))


@torch.no_grad()
def concerns(model: KalmanFilter, sample: Sample) -> list[str]:
    """All that deserves a look, in the data and in what the model makes of them."""
    notes = sample.doubts()
    if isinstance(model, YieldCurveModel) and sample.bonds is not None:
        return (
            notes
            + model.concerns()
            + model.concerns_with(sample.observations)
            + _unspanned(model, sample.bonds)
        )
    if isinstance(model, YieldCurveModel):
        with naming_dates(sample):
            expected = predictions(model, sample)
        notes += worse_than_no_change(model, sample, expected) + model.concerns()
        if model.quotes == "par" and sample.panel is not None:
            notes += _no_par_yields(sample.panel)
        notes += model.concerns_with(sample.observations)
        # Until a date has been seen, a forecast is only the prior's.
        started = (~sample.observations.isnan()).any(-1).cumsum(0).numpy() > model.least_dates
        notes += _implausible("one-step forecast", expected[started], model, sample)
    if model._input_network is not None and "covariates" in sample.inputs:
        notes += _stale_covariates(
            sample.inputs["covariates"], model._input_network.covariate_names
        )
    empty = sample.observations.isnan().all(0).tolist()
    never = [name for name, unseen in zip(sample.columns, empty, strict=True) if unseen]
    if never and getattr(model, "noise", None) != "common":
        notes.append(f"{', '.join(never)} was never observed, so its noise is not estimated")
    return notes


def unheard(notes: Sequence[str], earlier: Sequence[str]) -> list[str]:
    """The notes that say more than the earlier ones did with other figures."""
    heard = {_without_figures(note) for note in earlier}
    return [note for note in notes if _without_figures(note) not in heard]


@contextmanager
def naming_dates(sample: Sample) -> Iterator[None]:
    """The filter knows only rows. This adds the date to an error that names one."""
    try:
        yield
    except FilterError as error:
        if not isinstance(sample.index, pd.DatetimeIndex) or error.row >= len(sample.index):
            raise
        raise FilterError(f"on {sample.index[error.row]:%Y-%m-%d}, {error}", error.row) from None


def _stale_covariates(covariates: torch.Tensor, names: Sequence[str]) -> list[str]:
    """Those whose last value is far older than any gap before it was long."""
    notes = []
    for place, column in enumerate(covariates.numpy(force=True).T):
        rows, name = np.flatnonzero(~np.isnan(column)), names[place] if names else place + 1
        if len(rows) == 0:
            notes.append(f"the covariate {name} has no value, so the network takes it for 0")
        elif (age := len(column) - 1 - rows[-1]) > 2 + 2 * np.diff(rows).max(initial=1):
            notes.append(
                f"the covariate {name} has no value for the last {age} dates, so the network sees "
                "its last one"
            )
    return notes


def _unspanned(model: YieldCurveModel, bonds: BondPanel) -> list[str]:
    longest, pairs = (
        bonds._months_to_run().max(),
        zip(model.maturity_labels, model.maturities, strict=True),
    )
    if beyond := [label for label, months in pairs if months > _REACH * longest]:
        return [
            f"no bond has over {longest / 12:.1f} years to run, so the curve at "
            f"{' '.join(beyond)} is an extrapolation"
        ]
    return []


def _no_par_yields(panel: YieldPanel) -> list[str]:
    if are_bootstrapped(panel.notes):
        return ["the data were bootstrapped to zero yields, yet the model has quotes='par'"]
    others = {
        months: own
        for months, own in panel.conventions.items()
        if own.kind == "zero" or own.converted_from or own.compounding == "discount"
    }
    return [f"the data have {described(others)}, yet the model has quotes='par'"] if others else []


def _implausible(
    what: str,
    values: pd.DataFrame,
    model: KalmanFilter,
    sample: Sample,
    std: pd.DataFrame | None = None,
    given: Array | None = None,
) -> list[str]:
    if not isinstance(model, YieldCurveModel):
        return []
    count = len(model.maturities)
    yields = model._yields_in(sample.observations).numpy(force=True)
    if np.isnan(yields).all():
        return []
    trimmed = np.nanquantile(yields, [_TRIMMED, 1 - _TRIMMED])
    known = np.r_[trimmed, yields[-1], [] if given is None else given[:, :count].ravel()]
    data = DataRange(np.nanmin(known), np.nanmax(known))
    is_rate, span = ~values.columns.isin(sample.columns[count:]), f"{data}; {_CAUSES}"

    cells = values.to_numpy()
    if (far := is_rate & data.is_far(cells)).any():
        return [f"the {what} {_place(values, far)} is {cells[far][0]:.3g}%, far outside {span}"]
    if std is not None and (wide := is_rate & (std.to_numpy() > _WIDEST * data.slack)).any():
        return [
            f"the {what} {_place(std, wide)} has a standard error of "
            f"{std.to_numpy()[wide][0]:.3g} points, far wider than {span}"
        ]
    return []


def _place(table: pd.DataFrame, flagged: Array) -> str:
    row, column = np.argwhere(flagged)[0]
    when = table.index[row]
    date = f"on {when:%Y-%m-%d}" if isinstance(when, pd.Timestamp) else f"in row {when}"
    return f"for {table.columns[column]} {date}"


def _without_figures(note: str) -> str:
    return re.sub(r"\S*\d\S*", "", note)
