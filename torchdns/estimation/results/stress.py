"""The insurers' five scenarios, as secondary sources describe the Insurance Capital Standard's.

`V = M M'` is the factors' covariance a year ahead, and `w` the sum of the loadings at whole years.
The two leading components of `diag(w) M` are turned, so that the second sums to 0 over those years.
"""

import math
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchdns import limits
from torchdns.curves.maturities import maturity_labels
from torchdns.data.labels import months_of
from torchdns.errors import InputError, require_within
from torchdns.estimation.results.forecasts import curve_model
from torchdns.estimation.results.premia import factor_means
from torchdns.estimation.sample import Sample
from torchdns.kalman import KalmanFilter
from torchdns.models import YieldCurveModel

SCENARIOS = ("mean reversion", "level up", "level down", "steepener", "flattener")
_LEVEL = 0.995


def has_scenarios(model: KalmanFilter) -> bool:
    """Whether its curve is linear in several factors, whose law of motion is fixed."""
    if not isinstance(model, YieldCurveModel):
        return False
    return model.has_fixed_mean and len(model.factor_names) > 1 and not model._zero_bend(None, {})


@torch.no_grad()
def scenarios(
    model: KalmanFilter, sample: Sample, factors: pd.DataFrame, maturities: Any, last: Any
) -> pd.DataFrame:
    if not has_scenarios(model):
        raise InputError(
            f"the insurers' scenarios need several factors that revert to a mean, and a curve that "
            f"is linear in them, which {type(model).__name__} lacks; fit DynamicNelsonSiegel with "
            "transition='diagonal' and noise='common' (--config insurers)"
        )
    if (dt := getattr(model, "dt", None) or getattr(sample.source, "dt", None)) is None:
        raise InputError("the scenarios look a year ahead, so fit the model to a panel with dates")
    if (years := int(months_of(last) // 12)) < 2:
        raise InputError(f"last must be in months, and at least 24; got {last!r}")
    require_within("last, in years,", years, limits.YEARS)
    model, months = curve_model(model, maturities)
    A, Q = (own.double().numpy(force=True) for own in model.dynamics()[:2])
    whole_years, wanted = (
        model.curve(own).loadings.double().numpy(force=True)
        for own in (12 * torch.arange(1, years + 1).to(months), months)
    )

    deviation = factors.dropna().to_numpy()[-1] - torch.atleast_2d(factor_means(model, sample))[
        -1
    ].numpy(force=True)
    V, ahead = np.zeros_like(Q), deviation
    for _ in range(max(1, round(1 / dt))):
        V, ahead = A @ V @ A.T + Q, A @ ahead
    sizes, axes = np.linalg.eigh(V)
    M, w = axes * np.sqrt(sizes.clip(0)), whole_years.sum(0)
    leading = M @ np.linalg.svd(w[:, None] * M)[2][:2].T
    cos, sin = w @ leading / np.linalg.norm(w @ leading)
    level, twist = NormalDist().inv_cdf(_LEVEL) * np.array([[cos, sin], [-sin, cos]]) @ leading.T
    twist = math.copysign(1, (whole_years[-1] - whole_years[0]) @ twist) * twist
    shifts = wanted @ np.column_stack([ahead - deviation, level, -level, twist, -twist])
    return pd.DataFrame(shifts, pd.Index(maturity_labels(months), name="maturity"), SCENARIOS)


def insurers_charge(losses: "pd.Series[float]") -> float:
    """One figure from a book's losses under the five scenarios, as Korea's K-ICS combines them.

    It is `mean reversion + √(max(up, down, 0)² + max(steepener, flattener, 0)²)`.
    """
    if lacking := [name for name in SCENARIOS if name not in losses]:
        raise InputError(f"the charge needs the loss under {lacking[0]!r}; see Risk.losses_under")
    reversion, up, down, steep, flat = losses[list(SCENARIOS)]
    return float(reversion + math.hypot(max(up, down, 0), max(steep, flat, 0)))
