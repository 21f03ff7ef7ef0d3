"""Forecasts and simulations with dates and labels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchdns.curves.maturities import as_maturities, maturity_label, maturity_labels
from torchdns.data.calendar import future_dates
from torchdns.data.covariates import align_by_period
from torchdns.data.labels import months_of
from torchdns.data.panel import period_of
from torchdns.errors import InputError, require_choice, require_count
from torchdns.estimation.inference import tail_levels
from torchdns.estimation.sample import Sample, factor_names
from torchdns.kalman import Forecast, KalmanFilter
from torchdns.kalman.linalg import concatenate, matvec
from torchdns.kalman.outputs import path_quantiles
from torchdns.kalman.random import Seed
from torchdns.kalman.tensors import as_tensor
from torchdns.models import YieldCurveModel
from torchdns.models.regressions import Array

#: The dates ahead that run folders, reports and figures show.
STANDARD_HORIZON = 12


class CurveForecast:
    """The law of each future cell: a normal, or an even mixture of one per posterior draw.

    Attributes:
        mean: By date and series.
        std: The standard errors, measurement noise included.
    """

    def __init__(self, means: Array, stds: Array, index: pd.Index, columns: Sequence[str]) -> None:
        self._means, self._stds = (
            part.reshape(-1, len(index), len(columns)) for part in (means, stds)
        )
        self.mean = pd.DataFrame(self._means.mean(0), index, list(columns))
        variance = (self._stds**2).mean(0) + self._means.var(0)
        self.std = pd.DataFrame(np.sqrt(variance), index, list(columns))

    def quantile(self, level: float) -> pd.DataFrame:
        from scipy.special import ndtr, ndtri

        tail_levels(level)
        each = self._means + ndtri(level) * self._stds
        low, high = each.min(0), each.max(0)
        for _ in range(40 if len(each) > 1 else 0):
            middle = (low + high) / 2
            below = ndtr((middle - self._means) / np.maximum(self._stds, 1e-300)).mean(0) < level
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        return pd.DataFrame((low + high) / 2, self.mean.index, self.mean.columns)

    def interval(self, level: float = 0.9) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The lower and upper ends of the central interval."""
        lower, upper = tail_levels(level)
        return self.quantile(lower), self.quantile(upper)

    def to_frame(self, level: float = 0.9) -> pd.DataFrame:
        """`horizon`, `mean`, `std`, `lower` and `upper`, by date and maturity."""
        parts = dict(
            zip(
                ("mean", "std", "lower", "upper"),
                (self.mean, self.std, *self.interval(level)),
                strict=True,
            )
        )
        index = pd.MultiIndex.from_product([self.mean.index, self.mean.columns.rename("maturity")])
        horizons = np.repeat(np.arange(1, len(self.mean) + 1), self.mean.shape[1])
        return pd.DataFrame(
            {"horizon": horizons, **{k: v.to_numpy().ravel() for k, v in parts.items()}}, index
        )

    def toward_random_walk(self, sample: Sample, weight: float) -> "CurveForecast":
        """The same spread, around a weighted average of the means and the last observed values."""
        if check_weight(weight) == 0:
            return self
        last = sample.frame(sample.observations).ffill().iloc[-1].dropna()
        naive = last.reindex(self.mean.columns)
        if sample.panel is not None:
            quoted = [label for label in sample.panel.labels if label in last]
            others = naive.index.difference(sample.columns)
            known = [months_of(label) for label in quoted]
            naive[others] = np.interp([months_of(label) for label in others], known, last[quoted])
        shift = weight * (naive - self.mean).fillna(0).to_numpy()
        return CurveForecast(
            self._means + shift, self._stds, self.mean.index, list(self.mean.columns)
        )

    def __repr__(self) -> str:
        return f"<CurveForecast, with the means\n{self.mean}>"


@dataclass(frozen=True)
class Simulation:
    """Paths with their labels.

    Attributes:
        yields: `(paths, horizon, series)`, named by `columns`.
        factors: `(paths, horizon, factors)`, named by `factor_names`.
        index: The future dates.
    """

    yields: Tensor
    factors: Tensor
    index: pd.Index
    columns: list[str]
    factor_names: list[str]

    def quantiles(self, levels: Sequence[float] = (0.05, 0.25, 0.5, 0.75, 0.95)) -> pd.DataFrame:
        """Quantiles of the series and then the factors, by date and level."""
        count = len(self.columns)
        own = [i for i, name in enumerate(self.factor_names) if name not in self.columns]
        both = [path_quantiles(self.yields, levels), path_quantiles(self.factors[..., own], levels)]
        values = torch.cat(both, -1).transpose(0, 1).reshape(-1, count + len(own)).numpy(force=True)
        index = pd.MultiIndex.from_product([self.index, pd.Index(levels, name="quantile")])
        return pd.DataFrame(values, index, [*self.columns, *(self.factor_names[i] for i in own)])


@torch.no_grad()
def forecast(
    model: KalmanFilter, sample: Sample, horizon: int, maturities: Any, given: Any, covariates: Any
) -> CurveForecast:
    inputs = future_inputs(sample, horizon, covariates)
    index = sample.future_index(horizon)
    scenario = None if given is None else _scenario(given, index, sample.columns)
    law = model.forecast(sample.observations, horizon, given=scenario, **inputs)
    if scenario is not None and not law.mean.isfinite().all():
        raise InputError("the scenario fixes more cells of one date than the model can match")
    means, stds, columns = law.mean, law.std, sample.columns
    if maturities is not None:
        model, months = curve_model(model, maturities)
        system = model.pose(sample.observations, None, inputs, horizon).system
        noise = system.noise_covariance(slice(-horizon, None)).diagonal(dim1=-2, dim2=-1)
        means, stds = at_maturities(model, law, noise, months)
        columns = maturity_labels(months)
    return CurveForecast(
        means.double().numpy(force=True), stds.double().numpy(force=True), index, columns
    )


@torch.no_grad()
def simulate(
    model: KalmanFilter, sample: Sample, horizon: int, paths: int, seed: Seed, covariates: Any
) -> Simulation:
    inputs = future_inputs(sample, horizon, covariates)
    drawn = model.simulate(sample.observations, horizon, paths, seed=seed, **inputs)
    names = factor_names(model, drawn.states.shape[-1])
    factors = drawn.states[..., : len(names)]
    return Simulation(
        drawn.observations, factors, sample.future_index(horizon), sample.columns, names
    )


def check_weight(weight: float) -> float:
    if not 0 <= weight <= 1:
        raise InputError(f"random_walk_weight must lie between 0 and 1, got {weight!r}")
    return weight


def curve_model(model: KalmanFilter, maturities: Any) -> tuple[YieldCurveModel, Tensor]:
    """The model, which must have a curve, and the months that labels or numbers stand for."""
    if not isinstance(model, YieldCurveModel):
        raise InputError(f"{type(model).__name__} is no YieldCurveModel, so it has no maturities")
    if maturities is None:
        return model, model.maturities
    wanted = [maturities] if np.ndim(maturities) == 0 else maturities
    return model, as_maturities([months_of(maturity) for maturity in wanted], model.like)


def at_maturities(
    model: YieldCurveModel, law: Forecast, noise: Tensor, months: Tensor
) -> tuple[Tensor, Tensor]:
    """Means and standard errors at any maturities, with noise interpolated between the model's."""
    own, count = model.maturities.numpy(force=True), len(model.maturities)
    order = own.argsort()
    columns = [
        np.interp(months.numpy(force=True), own[order], unit[order]) for unit in np.eye(count)
    ]
    weights = as_tensor(np.column_stack(columns), "weights", months)
    design, intercept = model.curve(months)
    if model.noise == "ar1":
        design = concatenate([design.mT, weights.mT], -2).mT
    design = design.unsqueeze(-3)
    means = matvec(design, law.state_mean) + (0 if intercept is None else intercept.unsqueeze(-2))
    variances = (design @ law.state_covariance * design).sum(-1) + matvec(
        weights, noise[..., :count]
    )
    # The model's own maturities are known better: a scenario may have fixed them.
    weight, nearest = weights.max(-1)
    exact = weight > 1 - 1e-9
    return (
        torch.where(exact, law.mean[..., nearest], means),
        torch.where(exact, law.std[..., nearest], variances.clamp_min(0).sqrt()),
    )


def held(sample: Sample) -> str | None:
    """The `covariates` argument of a forecast for which no future values are known."""
    return "hold" if sample.inputs else None


def future_inputs(sample: Sample, horizon: int, covariates: Any) -> dict[str, Any]:
    """The sample's inputs, with rows for the future."""
    require_count("horizon", horizon)
    past = sample.inputs.get("covariates")
    if past is None:
        if covariates is not None:
            raise InputError("this model has no covariates in its mean, so it takes no future ones")
        return {}
    if covariates is None:
        raise InputError(
            f"a forecast needs future covariates: give {horizon} rows as covariates=, "
            "or covariates='hold' to keep the last values"
        )
    if isinstance(covariates, str):
        require_choice("covariates", covariates, ("hold",))
        covariates = past[-1:].expand(horizon, -1)
    if isinstance(covariates, pd.DataFrame) and sample.panel is not None:
        names = list(sample.panel.covariate_names)
        if sorted(map(str, covariates.columns)) != sorted(names):
            raise InputError(f"future covariates must have the columns {', '.join(names)}")
        covariates = covariates.rename(columns=str)[names]
        if isinstance(covariates.index, pd.DatetimeIndex):
            dates = future_dates(sample.panel.dates, horizon)
            covariates = align_by_period(covariates, dates, lag=0)
            for date in dates[covariates.isna().any(axis=1)][:1]:
                raise InputError(f"the future covariates have no value for {date:%Y-%m-%d}")
    future = as_tensor(covariates, "covariates", past)
    future = future[:, None] if future.ndim == 1 else future
    if future.shape != (horizon, past.shape[1]):
        raise InputError(
            f"future covariates must have shape {(horizon, past.shape[1])}, "
            f"got {tuple(future.shape)}"
        )
    return {"covariates": torch.cat([past, future])}


def _scenario(given: Any, index: pd.Index, columns: list[str]) -> Array:
    if not isinstance(given, Mapping | pd.DataFrame):
        raise InputError(f"given must be like {{'3M': {{12: 2.0}}}}, got {type(given).__name__}")
    cells = np.full((len(index), len(columns)), np.nan)
    for series, values in given.items():
        name = series if series in columns else maturity_label(months_of(series))
        require_choice("a series in given", name, columns)
        if not hasattr(values, "items"):
            raise InputError(
                f"given[{series!r}] must map horizons or dates to values, like {{12: 2.0}}"
            )
        for when, value in values.items():
            number = as_tensor(value, "a given value")
            if number.ndim:
                raise InputError(f"given[{series!r}][{when!r}] must be one number")
            cells[_row_of(when, index), columns.index(str(name))] = float(number)
    return cells


def _row_of(when: Any, index: pd.Index) -> int:
    if isinstance(when, int | np.integer):
        rows = [int(when) - 1] if 1 <= when <= len(index) else []
    elif isinstance(index, pd.DatetimeIndex):
        period = period_of("a date in given", when)
        rows = np.flatnonzero((index >= period.start_time) & (index <= period.end_time)).tolist()
    else:
        rows = []
    if len(rows) != 1:
        first, last = (str(label).removesuffix(" 00:00:00") for label in (index[0], index[-1]))
        raise InputError(
            f"{when!r} in given must name one of the horizons 1 to {len(index)} ({first} to {last})"
        )
    return rows[0]
