"""Forecasts and simulations with dates and labels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchdns import limits
from torchdns.curves.maturities import as_maturities, maturity_label, maturity_labels
from torchdns.data.calendar import future_dates
from torchdns.data.covariates import align_by_period
from torchdns.data.labels import months_of
from torchdns.data.panel import period_of
from torchdns.errors import InputError, require_choice, require_length
from torchdns.estimation.results.checks import check, naming_dates
from torchdns.estimation.results.curve_forecast import CurveForecast
from torchdns.estimation.results.measured import measured_columns
from torchdns.estimation.sample import Sample, factor_names
from torchdns.kalman import FilterState, Forecast, KalmanFilter, StateSpace
from torchdns.kalman.forecast import as_mixture, observed
from torchdns.kalman.horizons import as_time
from torchdns.kalman.module import has_own_measurement
from torchdns.kalman.outputs import path_quantiles
from torchdns.models import ShadowRateNelsonSiegel, YieldCurveModel
from torchdns.numerics import Array
from torchdns.numerics.linalg import concatenate, matvec
from torchdns.numerics.memory import require_memory
from torchdns.numerics.random import Seed
from torchdns.numerics.tensors import Movable, as_rows, as_tensor

#: The dates ahead that run folders, reports and figures show.
STANDARD_HORIZON = 12


@dataclass(frozen=True)
class Simulation(Movable):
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
    past, state, inputs = origin(model, sample, horizon, covariates)
    cells = None if given is None else scenario(given, sample.future_index(horizon), sample)
    law = model.forecast(past, horizon, given=cells, state=state, **inputs)
    if cells is not None and not law.mean.isfinite().all():
        raise InputError("the scenario fixes more cells of one date than the model can match")
    floor, freedom, law = law.floor, law.degrees_of_freedom, law.before_floor or law
    if maturities is None:
        columns = without_surveys(model, sample.columns)
        means, stds = (own[..., : len(columns)] for own in as_mixture(law))
    else:
        model, months = curve_model(model, maturities)
        system = model._pose(past, state, inputs, horizon).system
        means, stds = at_maturities(model, law, system.cut(slice(-horizon, None)), months)
        columns = maturity_labels(months)
        if floor is not None:
            floor = replace(floor, start=floor.start @ _interpolation(model, months).mT)
    moments = means.double().numpy(force=True), stds.double().numpy(force=True)
    curves = CurveForecast(*moments, sample.future_index(horizon), columns, freedom, floor)
    if isinstance(model, ShadowRateNelsonSiegel):
        curves._lower_bound = model._lowest_bound()
    return curves


@torch.no_grad()
def simulate(
    model: KalmanFilter, sample: Sample, horizon: int, paths: int, seed: Seed, covariates: Any
) -> Simulation:
    sample.require_future(horizon)
    with naming_dates(sample):
        past, state, inputs = origin(model, sample, horizon, covariates)
        drawn = model.simulate(past, horizon, paths, seed=seed, state=state, **inputs)
    names, columns = (
        factor_names(model, drawn.states.shape[-1]),
        without_surveys(model, sample.columns),
    )
    yields, factors = drawn.observations[..., : len(columns)], drawn.states[..., : len(names)]
    index, means = sample.future_index(horizon), yields.flatten(0, -3).mean(0)
    check("paths' mean", pd.DataFrame(means.numpy(force=True), index, columns), model, sample)
    return Simulation(yields, factors, index, columns, names)


def origin(
    model: KalmanFilter, sample: Sample, horizon: int, covariates: Any
) -> tuple[Tensor | None, FilterState | None, dict[str, Any]]:
    """The data, the state and the inputs of a call that looks ahead.

    Bonds are summed up in a state, after which the model has its own maturities again.
    """
    inputs = future_inputs(model, sample, horizon, covariates)
    if sample.bonds is None:
        return sample.observations, None, inputs
    state = model.forward(sample.observations, **sample.inputs).state
    return None, replace(state, inputs={}), inputs


def without_surveys(model: KalmanFilter, columns: list[str]) -> list[str]:
    surveys = model.survey_names if isinstance(model, YieldCurveModel) else ()
    return columns[: len(columns) - len(surveys)]


def curve_model(model: KalmanFilter, maturities: Any) -> tuple[YieldCurveModel, Tensor]:
    """The model, which must have a curve, and the months that labels or numbers stand for."""
    if not isinstance(model, YieldCurveModel):
        raise InputError(f"{type(model).__name__} is no YieldCurveModel, so it has no maturities")
    if maturities is None:
        return model, model.maturities
    require_length("maturities", maturities, limits.MATURITIES)
    wanted = [maturities] if np.ndim(maturities) == 0 else maturities
    return model, as_maturities([months_of(maturity) for maturity in wanted], model._like)


def at_maturities(
    model: YieldCurveModel, law: Forecast, future: StateSpace, months: Tensor
) -> tuple[Tensor, Tensor]:
    """`as_mixture` at any maturities, with noise interpolated between the model's."""
    if has_own_measurement(model):
        columns, (means, stds) = measured_columns(model, months), as_mixture(law)
        return means[..., columns], stds[..., columns]
    count = len(model.maturities)
    by_maturity = *law.mean.shape[:-1], len(months), count + law.state_mean.shape[-1]
    require_memory(f"a forecast at {len(months):,} maturities", by_maturity, months, 4)
    weights = _interpolation(model, months)
    design, intercept = model.curve(months)
    if model.noise == "ar1":
        design = concatenate([design.mT, weights.mT], -2).mT
    design = design.unsqueeze(-3)
    # What the system adds to the curve, such as today's residuals, is interpolated like the noise.
    added = future.over_time("observation_intercept")[..., :count]
    if (own_intercept := model.curve(model.maturities).intercept) is not None:
        added = added - own_intercept.unsqueeze(-2)
    offset = matvec(weights, added) + (0 if intercept is None else intercept.unsqueeze(-2))
    own_noise = future.noise_covariance()[..., :count, :count]
    noise = matvec(weights, own_noise.diagonal(dim1=-2, dim2=-1))
    if (bend := model._quoted_bend(months, {})) is not None:
        covariances = *law.mean.shape[:-1], len(months), len(months)
        require_memory(f"a forecast at {len(months):,} maturities", covariances, months, 6)
        states = law.state_mean, law.state_covariance
        means, stds = as_mixture(observed(*states, offset, design, noise.diag_embed(), bend))
        # The model's own maturities are known better: a scenario may have fixed them.
        distance, nearest = (months.unsqueeze(-1) - model.maturities).abs().min(-1)
        exact, (own_means, own_stds) = distance <= 1e-6 * months, as_mixture(law)
        return (
            torch.where(exact, own_means[..., nearest], means),
            torch.where(exact, own_stds[..., nearest], stds),
        )

    # A yield is its neighbours' weighted mean, the curve's bulge between them, and noise of its
    # own. So it follows them where a scenario has fixed them.
    own_design = future.over_time("design")[..., :count, :]
    bulge = design - weights @ own_design
    offset = offset - matvec(weights, future.over_time("observation_intercept")[..., :count])
    means = offset + matvec(weights, law.mean[..., :count]) + matvec(bulge, law.state_mean)
    cross = law.cross_covariance
    cross = own_design @ law.state_covariance if cross is None else cross[..., :count, :]
    variances = (
        (weights @ (law.covariance[..., :count, :count] - own_noise) * weights).sum(-1)
        + ((2 * weights @ cross + bulge @ law.state_covariance) * bulge).sum(-1)
        + noise
    )
    return means, variances.clamp_min(0).sqrt()


def _interpolation(model: YieldCurveModel, months: Tensor) -> Tensor:
    """`(months, maturities)`: linear weights on the model's maturities, flat beyond their ends."""
    own = model.maturities.numpy(force=True)
    order, wanted = own.argsort(), months.numpy(force=True)
    columns = [np.interp(wanted, own[order], unit[order]) for unit in np.eye(len(own))]
    return as_tensor(np.column_stack(columns), "weights", months)


def held(sample: Sample) -> str | None:
    """The `covariates` argument of a forecast for which no future values are known."""
    return "hold" if "covariates" in sample.inputs else None


def needs_future_covariates(model: KalmanFilter, sample: Sample) -> bool:
    """A network sees no covariate beyond the origin, but the model's mean does."""
    network = model._input_network
    return "covariates" in sample.inputs and not (network is not None and network.keeps_covariates)


def future_inputs(
    model: KalmanFilter, sample: Sample, horizon: int, covariates: Any
) -> dict[str, Any]:
    """The sample's inputs, with rows for the future."""
    if not needs_future_covariates(model, sample):
        is_held = isinstance(covariates, str) and covariates == held(sample)
        if covariates is not None and not is_held:
            raise InputError("this model has no covariates in its mean, so it takes no future ones")
        return {name: rows for name, rows in sample.inputs.items() if name == "covariates"}
    past = sample.inputs["covariates"]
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
            if len(lacking := dates[covariates.isna().any(axis=1)]):
                raise InputError(f"the future covariates have no value for {lacking[0]:%Y-%m-%d}")
    future = as_rows(covariates, "covariates", past)
    if future.shape != (horizon, past.shape[1]):
        raise InputError(
            f"future covariates must have shape {(horizon, past.shape[1])}, "
            f"got {tuple(future.shape)}"
        )
    return {"covariates": torch.cat([past, future])}


def scenario(given: Any, index: pd.Index, sample: Sample) -> Array:
    columns = sample.columns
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
            cells[_row_of(when, index, sample), columns.index(str(name))] = float(number)
    return cells


def _row_of(when: Any, index: pd.Index, sample: Sample) -> int:
    if as_time(when):
        when = sample.dates_in(when)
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
