"""A fitted model's expected short rates, by date and maturity."""

from typing import Any

import pandas as pd
import torch

from torchdns.curves.maturities import maturity_labels
from torchdns.errors import InputError
from torchdns.estimation.results.forecasts import curve_model
from torchdns.estimation.results.measured import require_whole_curve
from torchdns.estimation.sample import Sample
from torchdns.kalman import KalmanFilter
from torchdns.models import YieldCurveModel
from torchdns.models.parts.expectations import mean_short_rate
from torchdns.numerics.tensors import as_tensor


@torch.no_grad()
def expected_short_rate(
    model: KalmanFilter, sample: Sample, factors: pd.DataFrame, maturities: Any
) -> pd.DataFrame:
    model, months = curve_model(model, maturities)
    require_whole_curve(model, "expected short rates and term premia")
    if reason := model._why_no_premia():
        raise InputError(
            f"term premia need a stationary model, and {reason}; fit one that is, or use td.acm"
        )
    means = factor_means(model, sample)
    dt = model.dt if sample.source is None else sample.source.dt
    rates = mean_short_rate(model, as_tensor(factors, "factors", means), means, months, dt)
    return pd.DataFrame(rates.double().numpy(force=True), sample.index, maturity_labels(months))


def factor_means(model: YieldCurveModel, sample: Sample) -> torch.Tensor:
    """What the factors revert to: for all dates, or by date if it moves."""
    inputs = model._pose(sample.observations, None, sample.inputs).inputs
    means = model.dynamics().mean + inputs.get("mean_shift", 0)
    if "covariates" in inputs:
        means = means + inputs["covariates"] @ model.covariate_effects.mT
    return means
