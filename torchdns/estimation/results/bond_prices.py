"""Bonds' prices on a fitted model's curves."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchdns.curves.bonds import DAYS_A_MONTH
from torchdns.data import BondPanel, YieldPanel
from torchdns.data.bonds.reading import read
from torchdns.data.calendar import years_between
from torchdns.data.selecting import span_of
from torchdns.errors import DataWarning, InputError, counted
from torchdns.estimation.results.forecasts import curve_model
from torchdns.estimation.results.measured import require_whole_curve
from torchdns.estimation.sample import Sample
from torchdns.kalman import KalmanFilter
from torchdns.kernels.arrays import PER_DAY


def as_bonds(given: Any, fitted: BondPanel | None) -> BondPanel:
    if isinstance(given, BondPanel):
        return given
    if fitted is None or isinstance(given, YieldPanel):
        raise InputError(f"expected bonds, as td.read_bonds gives them; got {type(given).__name__}")
    return fitted if given is None else read(given, fitted.conventions, if_unpriced=fitted.quoted)


@torch.no_grad()
def price(model: KalmanFilter, sample: Sample, factors: pd.DataFrame, given: Any) -> pd.DataFrame:
    bonds, (model, _) = as_bonds(given, sample.bonds), curve_model(model, None)
    require_whole_curve(model, "bonds' prices")
    table, states, values = bonds.to_frame(), factors.to_numpy(), []
    dates = pd.DatetimeIndex(table["date"].unique())
    rows = dict(zip(dates, _rows_of(dates, sample), strict=True))
    for date, flows in bonds._flows_by_date():
        days, places = np.unique(flows.days, return_inverse=True)
        rates = model.yields(states[rows[date]], days / DAYS_A_MONTH).double().numpy(force=True)
        values.append(flows.summed(flows.amounts * np.exp(-PER_DAY * days * rates)[places]))
    dirty = np.concatenate(values)
    errors = 100 * np.log(dirty / table["dirty_price"]) / (PER_DAY * bonds._quotes["duration"])
    own = dirty - table["accrued"] if bonds.quoted == "clean_price" else dirty
    terms = table.drop(columns=["clean_price", "dirty_price"])
    return terms.assign(quote=table[bonds.quoted], price=own, error_bp=errors)


def _rows_of(dates: pd.DatetimeIndex, sample: Sample) -> list[int]:
    """Each date's own curve, or else the one before it. An empty row stands for its whole step."""
    if not isinstance(index := sample.index, pd.DatetimeIndex):
        raise InputError("pricing bonds needs dates, so fit the model to a panel")
    index, step = index.normalize(), pd.Timedelta(days=365.25 * years_between(index))
    if len(outside := dates[(dates < index[0]) | (dates > index[-1] + step / 2)]):
        raise InputError(
            f"there is no curve for {outside[0]:%Y-%m-%d}, since {span_of(index)}; select the "
            "bonds' dates, or update the result"
        )
    rows, nearest = index.get_indexer(dates, "pad"), index.get_indexer(dates, "nearest")
    is_empty = sample.observations.isnan().all(1).numpy()[nearest]
    rows = np.where(is_empty, nearest, rows)
    if len(stale := dates[~is_empty & (index[rows] != dates)]):
        warnings.warn(
            f"no curve was fitted on {counted(len(stale), 'date')} of the bonds, first "
            f"{stale[0]:%Y-%m-%d}; those are priced on the last curve before",
            DataWarning,
            stacklevel=5,
        )
    return rows.tolist()
