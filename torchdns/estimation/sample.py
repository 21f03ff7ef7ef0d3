"""Data checked against a model, in the form that the model is called with."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchdns.curves.surveys import Survey
from torchdns.data import BondPanel, YieldPanel
from torchdns.data.calendar import (
    ADJECTIVES,
    ends_early,
    finest_step,
    future_dates,
    infer_frequency,
    require_in_calendar,
    unfinished_note,
    with_skipped_periods,
    years_between,
)
from torchdns.data.outliers import NEW_UNIT, OUTLIERS, find_outliers, name_outliers
from torchdns.data.panel import RESAMPLED
from torchdns.errors import DataWarning, InputError
from torchdns.kalman import KalmanFilter
from torchdns.kalman.horizons import DAYS, Horizon, as_time, dates_in
from torchdns.models import YieldCurveModel
from torchdns.numerics.memory import require_memory
from torchdns.numerics.tensors import as_tensor, refuse_infinities


@dataclass(frozen=True, eq=False)
class Sample:
    """`model(observations, **inputs)` filters it; `index` and `columns` label the results."""

    observations: Tensor
    index: pd.Index
    columns: list[str]
    inputs: dict[str, Any] = field(default_factory=dict)
    panel: YieldPanel | None = None
    #: How many times the model's penalty counts against these data.
    penalty_weight: float = 1.0
    #: If the data are bonds, the observations are their slots, and `columns` only labels forecasts.
    bonds: BondPanel | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Older pickles spell weeks and days in months.
        vars(self).update(state, columns=_relabelled(state["columns"], state["panel"]))

    @property
    def name(self) -> str:
        return "data" if self.source is None else self.source.name

    @property
    def source(self) -> YieldPanel | BondPanel | None:
        """The panel of either kind, unless the data were a bare tensor."""
        return self.bonds if self.panel is None else self.panel

    @property
    def observed_dates(self) -> int:
        return int((~self.observations.isnan()).any(-1).sum())

    def doubts(self) -> list[str]:
        """For a result's notes: what the reader doubted, other outliers, and a short last step."""
        read = () if self.source is None else self.source.doubts
        found = [f"on reading: {doubt.removesuffix('.')}" for doubt in read]
        if (panel := self.panel) is None:
            return found
        if not any(OUTLIERS in doubt or NEW_UNIT in doubt for doubt in found):
            yields, months = panel.yields.numpy(), panel.maturities.numpy()
            if (outliers := find_outliers(yields)).any():
                found.append(name_outliers(outliers, yields, months, panel.dates.to_numpy()))
        return found + unfinished_note(panel.dates, self._was_cut_short())

    def rows(self, start: int, stop: int) -> "Sample":
        inputs = {name: rows[start:stop] for name, rows in self.inputs.items()}
        panel = None if self.panel is None else self.panel[start:stop]
        bonds = None if self.bonds is None else self.bonds[start:stop]
        rows = self.observations[start:stop], self.index[start:stop]
        return Sample(*rows, self.columns, inputs, panel, bonds=bonds)

    def frame(self, values: Tensor) -> pd.DataFrame:
        """`(dates, series)` values with this sample's labels; for bonds, a column each."""
        if self.bonds is not None:
            return self.bonds._by_bond(values)
        return pd.DataFrame(values.double().numpy(force=True).copy(), self.index, self.columns)

    def dates_in(self, horizon: Horizon, name: str = "horizon") -> int:
        """The number of future dates in a horizon, which may be a time such as "5Y"."""
        if not isinstance(self.index, pd.DatetimeIndex) or not isinstance(horizon, str):
            return dates_in(horizon, None, name)
        count, time = dates_in(horizon, years_between(self.index), name), as_time(horizon)
        if time is None or time[1] == "d" or infer_frequency(self.index) != "day":
            return count
        # Future dates skip no holiday, so a year has more of them than the data's years have.
        end = self.index[-1] + pd.Timedelta(days=round(time[0] * DAYS[time[1]]))
        return max(1, int((future_dates(self.index, count + count // 8 + 3) <= end).sum()))

    def require_future(self, horizon: int) -> None:
        """Raise if so many dates ahead cannot be labelled, or their covariances cannot be held."""
        if isinstance(self.index, pd.DatetimeIndex):
            require_in_calendar(self.index, horizon)
        covariances = horizon, len(self.columns), len(self.columns)
        require_memory(f"a forecast of {horizon:,} dates", covariances, None, 4)

    def future_index(self, horizon: int) -> pd.Index:
        if isinstance(self.index, pd.DatetimeIndex):
            return future_dates(self.index, horizon, self._was_cut_short())
        return pd.RangeIndex(len(self.index), len(self.index) + horizon, name=self.index.name)

    def _was_cut_short(self) -> bool:
        """Whether `resample` ended in mid-period. A file's own rows keep their calendar."""
        if self.panel is None or not any(note.startswith(RESAMPLED) for note in self.panel.notes):
            return False
        return ends_early(self.panel.dates)


def as_sample(model: KalmanFilter, data: Any) -> Sample:
    """A panel, a DataFrame, or a `(dates, series)` tensor or array, checked against `model`."""
    if not isinstance(model, KalmanFilter):
        raise InputError(f"the model must be a KalmanFilter, got {type(model).__name__}")
    if isinstance(data, Sample):
        return data
    if isinstance(data, pd.DataFrame) and isinstance(model, YieldCurveModel):
        data = YieldPanel.from_frame(data)
    if isinstance(data, YieldPanel):
        return _from_panel(model, data)
    if isinstance(data, BondPanel):
        return _from_bonds(model, data)

    observations = as_tensor(data, "the data").detach().cpu().clone()
    if observations.ndim != 2:
        raise InputError(
            f"the data must be a YieldPanel or have shape (dates, series), "
            f"got {tuple(observations.shape)}"
        )
    refuse_infinities(observations)
    dates, series = observations.shape
    index: pd.Index = pd.RangeIndex(dates, name="row")
    columns = [f"y{position + 1}" for position in range(series)]
    if isinstance(data, pd.DataFrame):
        columns = [str(name) for name in data.columns]
        index = data.index if isinstance(data.index, pd.DatetimeIndex) else index
    if isinstance(model, YieldCurveModel):
        columns = list(model.series_names)
        if series != len(columns):
            raise InputError(
                f"the model observes {len(columns)} series, but the data have {series}"
            )
    return Sample(observations, index, columns)


def as_panel(data: Any) -> YieldPanel:
    if not isinstance(data, YieldPanel | pd.DataFrame):
        raise InputError(f"the data must be a YieldPanel or a DataFrame, got {type(data).__name__}")
    return data if isinstance(data, YieldPanel) else YieldPanel.from_frame(data)


def warn_of_skipped_periods(panel: YieldPanel) -> None:
    if skipped := len(with_skipped_periods(panel.dates)) - len(panel):
        warnings.warn(
            f"the panel skips {skipped} {finest_step(panel.dates)}s, and each row is taken as one "
            "step; YieldPanel.from_frame(panel.to_frame()) adds the empty rows",
            DataWarning,
            stacklevel=3,
        )


def _from_panel(model: KalmanFilter, panel: YieldPanel) -> Sample:
    warn_of_skipped_periods(panel)
    names = model.covariate_names if isinstance(model, YieldCurveModel) else ()
    network = model._input_network
    are_for_the_network = network is not None and network.keeps_covariates
    if not are_for_the_network:
        _check_covariates(names, panel)
    elif network.covariate_names not in ((), panel.covariate_names):
        raise InputError(
            f"the network reads the covariates {', '.join(network.covariate_names)}, in that "
            f"order, but the panel has {', '.join(panel.covariate_names) or 'none'}"
        )
    else:
        network.covariate_names = panel.covariate_names
    _check_surveys(model.survey_names if isinstance(model, YieldCurveModel) else (), panel)
    if not isinstance(model, YieldCurveModel):
        has_covariates = are_for_the_network and panel.covariates is not None
        given = {"covariates": panel.covariates} if has_covariates else {}
        return Sample(panel.yields, panel.dates, panel.labels, given, panel)

    own = model.maturities.detach().cpu().double()
    if own.shape != panel.maturities.shape or not torch.allclose(own, panel.maturities, rtol=1e-6):
        raise InputError(
            f"the model has the maturities {' '.join(model.maturity_labels)} and the panel "
            f"{' '.join(panel.labels)}; build the model from panel.maturities"
        )
    _match_step(model, panel)
    observations, inputs = model.arrange(panel.yields, panel.covariates)
    if panel.surveys is not None:
        observations = torch.cat([observations, panel.surveys], -1)
    are_in_the_mean = "covariates" in inputs and not are_for_the_network
    if are_in_the_mean and len(gaps := inputs["covariates"].isnan().nonzero()):
        row, column = gaps[0].tolist()
        raise InputError(
            f"the covariate {panel.covariate_names[column]} is missing for "
            f"{panel.dates[row]:%Y-%m-%d}; a covariate in the mean is needed on every date, "
            "so fill it or select other dates"
        )
    return Sample(observations, panel.dates, _relabelled(model.series_names, panel), inputs, panel)


def _from_bonds(model: KalmanFilter, bonds: BondPanel) -> Sample:
    if not isinstance(model, YieldCurveModel):
        raise InputError(f"{type(model).__name__} is no YieldCurveModel, so it prices no bonds")
    if reason := model._why_no_bonds():
        raise InputError(reason)
    _match_step(model, bonds)
    return Sample(bonds.yields, bonds.dates, list(model.maturity_labels), bonds.inputs, bonds=bonds)


def _match_step(model: YieldCurveModel, panel: YieldPanel | BondPanel) -> None:
    if len(panel) >= max(model.least_dates, 2):
        model._adopt_step(panel.dt)
    if len(panel) > 1 and not model._has_step(panel.dt):
        raise InputError(
            f"dt={model.dt:.6g} contradicts the panel, whose {ADJECTIVES[panel.frequency]} dates "
            f"are {panel.dt:.6g} years apart; use dt=panel.dt"
        )


def _check_surveys(names: tuple[str, ...], panel: YieldPanel) -> None:
    if list(map(Survey.named, names)) == list(map(Survey.named, panel.survey_names)):
        return
    raise InputError(
        f"the model takes the surveys {', '.join(names) or '(none)'}, but the panel has "
        f"{', '.join(panel.survey_names) or 'none'}; build a Nelson-Siegel model with "
        "surveys=panel.survey_names, or see panel.with_surveys"
    )


def _relabelled(columns: Sequence[str], panel: YieldPanel | None) -> list[str]:
    """The columns, with maturities that are written out in months under the panel's labels."""
    if panel is None:
        return list(columns)
    months = (f"{own:.7g}M" for own in panel.maturities.tolist())
    labels = dict(zip(months, panel.labels, strict=True))
    return [labels.get(column, column) for column in columns]


def _check_covariates(names: tuple[str, ...], panel: YieldPanel) -> None:
    given = panel.covariate_names
    unnamed = names == tuple(f"x{position + 1}" for position in range(len(given)))
    if names == given or unnamed:
        return
    if not names:
        raise InputError(
            f"the panel has the covariates {', '.join(given)}, but the model takes none; build "
            "it with covariates=panel.covariate_names, or use panel.with_covariates(None)"
        )
    raise InputError(
        f"the model takes the covariates {', '.join(names)}, but the panel has "
        f"{', '.join(given) or 'none'}; see panel.with_covariates"
    )


def fits_any_curve(model: KalmanFilter) -> bool:
    return isinstance(model, YieldCurveModel) and model.fits_any_curve


def factor_names(model: KalmanFilter, states: int) -> list[str]:
    """Names for the states that results show: all but those that hold noise."""
    if isinstance(model, YieldCurveModel):
        return list(model.factor_names)
    return [f"state {position + 1}" for position in range(states)]
