"""Any yield-curve model as an sktime forecaster."""

import copy
import warnings
from typing import Any

import numpy as np
import pandas as pd

from torchdns.curves.maturities import as_maturities, maturity_labels
from torchdns.data import YieldPanel
from torchdns.data.calendar import with_skipped_periods, years_between
from torchdns.data.labels import months_of
from torchdns.data.reader import months_of_columns
from torchdns.errors import DataWarning, FitWarning, InputError, ReadError, require_choice
from torchdns.estimation import FitResult, fit
from torchdns.estimation.results.checks import concerns, unheard
from torchdns.estimation.results.forecasts import needs_future_covariates
from torchdns.estimation.results.result import as_it_is
from torchdns.estimation.sample import Sample, as_sample
from torchdns.models import MODELS, YieldCurveModel
from torchdns.models.parts.arguments import arguments_of, needs_covariates
from torchdns.numerics.tensors import as_tensor

try:
    from sktime.forecasting.base import BaseForecaster
except ModuleNotFoundError as error:
    raise ImportError('this adapter needs sktime; in a clone, pip install ".[sktime]"') from error


class CurveForecaster(BaseForecaster):  # type: ignore[misc]
    """Forecasts yields in percent, one column per maturity, with a torchdns model.

    `update` refits from the current estimates, or with `update_params=False` only filters the new
    rows. A model with covariates takes them as `X`. Quantiles and `predict_proba` follow the
    model's own law.

    Args:
        model: A name, as `--model` takes; or a model, which is copied and never changed.
        maturities: Labels or months, one per column. By default the columns' names give them.
        method: A method of `td.fit`; or None, to use the model as it is.
        fit_options: For `td.fit`, such as `{"starts": 1}`.

    Attributes:
        result_: The `FitResult`, on all the rows up to the cutoff.

    Examples:
        >>> import torchdns as td
        >>> from torchdns.adapters.sktime import CurveForecaster
        >>> y = td.demo_panel(60).to_frame().to_period("M")
        >>> CurveForecaster().fit(y).predict(fh=[1, 12]).shape
        (2, 10)
    """

    _tags = {  # noqa: RUF012 (sktime reads it from the class)
        "authors": "torchdns",
        "maintainers": "torchdns",
        "y_inner_mtype": "pd.DataFrame",
        "requires-fh-in-fit": False,
        "capability:multivariate": True,
        "capability:exogenous": False,
        "capability:categorical_in_X": False,
        "capability:missing_values": True,
        "capability:update": True,
        "capability:pred_int": True,
        "capability:insample": False,
        "capability:pred_int:insample": False,
    }

    def __init__(
        self,
        model: str | YieldCurveModel = "adaptive",
        maturities: Any = None,
        method: str | None = "mle",
        fit_options: dict[str, Any] | None = None,
    ) -> None:
        self.model, self.maturities = model, maturities
        self.method, self.fit_options = method, fit_options
        super().__init__()
        needs_them = isinstance(model, str) and model in MODELS and needs_covariates(MODELS[model])
        has_a_network = getattr(model, "_input_network", None) is not None
        if needs_them or has_a_network or getattr(model, "covariate_names", None):
            self.set_tags(**{"capability:exogenous": True})

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        return [{}, {"method": None}]

    def _fit(self, y: pd.DataFrame, X: pd.DataFrame | None, fh: Any) -> "CurveForecaster":
        self._months = self._months_of(y.columns)
        self._step = _step_of(y.index)
        self._rows = y = _without_skips(y, self._step)
        self._covariates = X if self.get_tag("capability:exogenous") else None
        self.result_ = self._estimate(self._new_model(y.index), self.fit_options or {})
        return self

    def _update(
        self, y: pd.DataFrame, X: pd.DataFrame | None = None, update_params: bool = True
    ) -> "CurveForecaster":
        if set(y.columns) != set(self._rows.columns):
            raise InputError(f"y must have the columns {list(self._rows)}, got {list(y)}")
        others = self._rows[~self._rows.index.isin(y.index)]
        self._rows = _without_skips(pd.concat([others, y[others.columns]]).sort_index(), self._step)
        if self._covariates is not None and X is not None:
            self._covariates = X.combine_first(self._covariates)[self._covariates.columns]
        model: Any = self.result_.snapshot
        if update_params:
            options = {"starts": 1, **(self.fit_options or {}), "warm_start": True}
            self.result_ = self._estimate(copy.deepcopy(model), options)
        else:
            self.result_ = copy.copy(self.result_)
            self.result_.sample = self._sample(model)
            found = concerns(model, self.result_.sample)
            for note in unheard(found, self.result_.notes):
                warnings.warn(note, FitWarning, stacklevel=3)
            self.result_.notes = found
        return self

    def _predict(self, fh: Any, X: pd.DataFrame | None) -> pd.DataFrame:
        return self._labelled(self._forecast(fh, X).mean, fh)

    def _predict_var(self, fh: Any, X: pd.DataFrame | None, cov: bool = False) -> pd.DataFrame:
        return self._labelled(self._forecast(fh, X).std ** 2, fh)

    def _predict_quantiles(
        self, fh: Any, X: pd.DataFrame | None, alpha: list[float]
    ) -> pd.DataFrame:
        law = self._forecast(fh, X)
        frames = [self._labelled(law.quantile(level), fh) for level in alpha]
        values = np.stack(frames, -1).reshape(len(fh), -1)
        columns = self._get_columns(method="predict_quantiles", alpha=alpha)
        return pd.DataFrame(values, frames[0].index, columns)

    def _predict_proba(self, fh: Any, X: pd.DataFrame | None, marginal: bool = True) -> Any:
        from torchdns.adapters.skpro import CurveDistribution

        law = self._forecast(fh, X)
        cells = pd.DataFrame(np.arange(law.mean.size).reshape(law.mean.shape))
        asked = self._labelled(cells, fh)
        return CurveDistribution(law, asked.to_numpy(), asked.index, asked.columns)

    def _months_of(self, columns: pd.Index) -> list[float]:
        if self.maturities is not None:
            if len(self.maturities) != len(columns):
                raise InputError(
                    f"maturities has {len(self.maturities)} items, and y {len(columns)} columns"
                )
            return as_maturities([months_of(own) for own in self.maturities]).tolist()
        # A table without names has the columns 0, 1, ..., which are no months.
        named = [] if list(columns) == list(range(len(columns))) else list(map(_named, columns))
        own = self.model.maturities.tolist() if isinstance(self.model, YieldCurveModel) else []
        if any(months is not None for months in named):
            months = as_maturities([months_of(name) for name in columns]).tolist()
            try:
                # A model with just these months settles the unit of bare numbers.
                return months if sorted(months) == sorted(own) else months_of_columns(columns)
            except ReadError:
                raise InputError(
                    f"the columns {list(columns)} could be months or years; name them like '3M' "
                    "or '10Y', or give maturities"
                ) from None
        if len(own) == len(columns):
            return own
        # sktime hands forecasters nameless series, as in its own checks.
        assumed = as_maturities(np.geomspace(3, 120, len(columns)).round(2))
        warnings.warn(
            f"the columns name no maturities, so they are taken as "
            f"{' '.join(maturity_labels(assumed))}; name them like '3M', or give maturities",
            DataWarning,
            stacklevel=4,
        )
        return assumed.tolist()

    def _new_model(self, index: pd.Index) -> YieldCurveModel:
        if isinstance(self.model, YieldCurveModel):
            return copy.deepcopy(self.model)
        require_choice("model", self.model, MODELS)
        kind, options = MODELS[self.model], dict[str, Any]()
        if _has_dates(index) and "dt" in arguments_of(kind):
            options["dt"] = self._years_between()
        if self.get_tag("capability:exogenous"):
            if self._covariates is None:
                raise InputError(f"model={self.model!r} needs its macro series as X")
            options["covariates"] = [str(name) for name in self._covariates]
        return kind(sorted(self._months), **options)

    def _years_between(self) -> float:
        if self._step is None:
            return YieldPanel(self._rows, self._months, self._rows.index).dt
        unit = pd.date_range("2001", periods=20, freq=self._step.base)
        return self._step.n * years_between(unit)

    def _sample(self, model: YieldCurveModel) -> Sample:
        # An update with older rows moves the cutoff back. The later rows wait until it returns.
        rows, covariates, names = self._rows.loc[: self.cutoff[0]], None, []
        if self._covariates is not None:
            covariates = as_tensor(self._covariates.reindex(rows.index), "X")
            names = [str(name) for name in self._covariates]
        if self._step is not None:
            model._adopt_step(dt := self._years_between())
            if not model._has_step(dt):
                raise InputError(f"dt={model.dt:.6g} contradicts y's step of {dt:.6g} years")
        elif _has_dates(rows.index):
            more: dict[str, Any] = {"covariates": covariates, "covariate_names": names}
            return as_sample(model, YieldPanel(rows, self._months, rows.index, **more))
        own = model.maturities.tolist()
        if len(own) != rows.shape[1] or not np.allclose(own, sorted(self._months)):
            raise InputError(f"the model has the maturities {own}, and y {sorted(self._months)}")
        yields = as_tensor(rows.iloc[:, np.argsort(self._months)], "y")
        observations, inputs = model.arrange(yields, covariates)
        return Sample(observations, pd.RangeIndex(len(rows)), list(model.series_names), inputs)

    def _estimate(self, model: YieldCurveModel, options: dict[str, Any]) -> FitResult:
        sample = self._sample(model)
        if self.method is None:
            return as_it_is(model, sample)
        return fit(model, sample, self.method, **options)

    def _forecast(self, fh: Any, X: pd.DataFrame | None) -> Any:
        horizon, future = int(max(fh.to_relative(self.cutoff))), None
        if needs_future_covariates(self.result_.snapshot, self.result_.sample):
            assert self._covariates is not None
            ahead = type(fh)(range(1, horizon + 1), freq=self.cutoff).to_absolute_index(self.cutoff)
            if X is None or not ahead.isin(X.index).all():
                raise InputError(f"the model's covariates need a row of X for all of {list(ahead)}")
            future = X.loc[ahead, self._covariates.columns].to_numpy()
        return self.result_.forecast_distribution(horizon, covariates=future)

    def _labelled(self, table: pd.DataFrame, fh: Any) -> pd.DataFrame:
        """The asked rows of a table by step and ascending maturity, labelled as `y` is."""
        steps = fh.to_relative(self.cutoff).to_numpy() - 1
        values = table.to_numpy()[steps][:, np.argsort(np.argsort(self._months))]
        return pd.DataFrame(values, fh.to_absolute_index(self.cutoff), self._rows.columns)


def _named(column: Any) -> float | None:
    try:
        return months_of(column)
    except InputError:
        return None


def _has_dates(index: pd.Index) -> bool:
    return isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)


def _step_of(index: pd.Index) -> Any:
    """A step of several days, weeks or months, which a panel would read as single ones and gaps."""
    if not isinstance(index, pd.DatetimeIndex):
        return None
    code = index.freq or (pd.infer_freq(index) if len(index) > 2 else None)
    step = None if code is None else pd.tseries.frequencies.to_offset(code)
    return step if step is not None and step.n > 1 else None


def _without_skips(rows: pd.DataFrame, step: Any) -> pd.DataFrame:
    """The rows, with an empty one for each step that their index leaves out."""
    index = rows.index
    if step is not None:
        every = pd.date_range(index[0], index[-1], freq=step)
        if len(stray := index.difference(every)):
            raise InputError(f"{stray[0]} falls between two of y's steps of {step.freqstr}")
        return rows.reindex(every)
    if isinstance(index, pd.DatetimeIndex):
        return rows.reindex(with_skipped_periods(index))
    if isinstance(index, pd.PeriodIndex):
        return rows.reindex(pd.period_range(index[0], index[-1]))
    return rows.reindex(pd.RangeIndex(index[0], index[-1] + 1))
