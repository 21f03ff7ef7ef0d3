"""The regressions of the two-step estimator, which its result forecasts with."""

import numpy as np

from torchdns.errors import InputError
from torchdns.estimation.outcome import Outcome
from torchdns.models import DynamicNelsonSiegel
from torchdns.numerics import Array
from torchdns.numerics.regressions import Regression, complete_rows, regress


def own_factors(model: DynamicNelsonSiegel, data: Array) -> Array:
    """Each date's own least-squares factors."""
    shapes, _ = model._fit_shapes(data[:, : len(model.maturities)], model.decay.detach())
    return model._factor_series(data, shapes)


def autoregression(
    model: DynamicNelsonSiegel, outcome: Outcome, lag: int
) -> tuple[Regression, Array]:
    """The regression on one lag, and the standard errors of its intercepts and slopes."""
    factors, first = outcome.arrays["factors"], max(outcome.details["first_row"], lag)
    targets, lags = factors[first:], factors[first - lag : len(factors) - lag]
    diagonal = model.hyperparameters["transition"] == "diagonal"
    fitted = regress(targets, lags, diagonal)
    _, x = complete_rows(targets, lags)
    count, series = len(x), factors.shape[1]
    freedom = count - (2 if diagonal else series + 1) - (series + 1) * outcome.details["bayesian"]
    if freedom <= 0:
        raise InputError(
            f"too few dates: the Bayesian VAR needs over {2 * series + 2} pairs, got {count}"
        )
    unbiased = fitted.error_cov * count / freedom

    errors = np.full((series, series + 1), np.nan)
    for row in range(series):
        own = [0, row + 1] if diagonal else list(range(series + 1))
        errors[row, own] = np.sqrt(
            unbiased[row, row] * np.diag(np.linalg.pinv(x[:, own].T @ x[:, own]))
        )
    cov = unbiased if outcome.details["bayesian"] else fitted.error_cov
    if model.hyperparameters["shocks"] == "diagonal":
        cov = np.diag(np.diag(cov))
    return fitted._replace(error_cov=cov), errors
