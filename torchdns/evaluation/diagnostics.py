"""Residual diagnostics of one fit, and several fits side by side."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import torch

from torchdns import limits
from torchdns.errors import InputError, require_count
from torchdns.estimation import FitResult
from torchdns.estimation.results.one_step import one_step_errors
from torchdns.estimation.results.result import Kind
from torchdns.evaluation.statistics import autocorrelations, jarque_bera, ljung_box
from torchdns.kalman.nonlinear import linearize

# Residuals this much smaller than the one-step errors are rounding, and have no autocorrelation.
_EXACT = 1e-5


def diagnose(result: FitResult, kind: Kind = "smoothed", lags: int = 12) -> pd.DataFrame:
    """Residual statistics by maturity.

    Args:
        result: A fit.
        kind: The residuals that `mean_bp`, `std_bp` and the first `autocorrelation` describe.
        lags: For the Ljung-Box test.

    Returns:
        Those three; `one_step_rmse_bp`, from the second date on; Ljung-Box and Jarque-Bera
        tests of the standardised one-step errors, which the likelihood takes for independent
        normals; and `random_walk_rmse_bp`, with the `rmse_ratio` of the two on the same cells.
    """
    require_count("lags", lags, maximum=limits.LAGS)
    _require_result(result)
    residuals, errors = result.residuals(kind), result.residuals("one-step")
    standardised = errors / _one_step_std(result)
    rmse = (errors.iloc[1:] ** 2).mean() ** 0.5
    persistence = residuals.apply(lambda column: autocorrelations(column.to_numpy(), 1)[1])
    table = pd.DataFrame(
        {
            "mean_bp": 100 * residuals.mean(),
            "std_bp": 100 * residuals.std(),
            "autocorrelation": persistence.where(residuals.std() > _EXACT * rmse),
            "one_step_rmse_bp": 100 * rmse,
        }
    )
    columns = standardised.to_numpy().T
    table[["ljung_box", "ljung_box_p"]] = np.array([ljung_box(column, lags) for column in columns])
    table[["jarque_bera", "jarque_bera_p"]] = np.array([jarque_bera(column) for column in columns])
    beside = one_step_errors(result.snapshot, result.sample)
    table["random_walk_rmse_bp"], table["rmse_ratio"] = 100 * beside["random_walk"], beside["ratio"]
    return table.rename_axis("maturity")


def compare_fits(results: Mapping[str, FitResult], kind: Kind) -> pd.DataFrame:
    """`compare`, for fits."""
    (first_name, first), columns = next(iter(results.items())), {}
    for name, result in results.items():
        if not np.array_equal(
            result.sample.observations, first.sample.observations, equal_nan=True
        ):
            raise InputError(
                f"{name!r} and {first_name!r} model different data, so they do not compare"
            )
        overall = {
            "log_likelihood": result.log_likelihood,
            "parameters": result.parameter_count,
            "aic": result.aic,
            "bic": result.bic,
        }
        table = diagnose(result, kind)
        statistics = ("one_step_rmse_bp", "mean_bp", "std_bp", "autocorrelation")
        parts = {key: pd.Series({"all": value}) for key, value in overall.items()}
        columns[name] = pd.concat({**parts, **{key: table[key] for key in statistics}})
    return pd.DataFrame(columns).rename_axis(["statistic", "maturity"])


def _require_result(result: object) -> None:
    if not isinstance(result, FitResult):
        raise InputError(f"expected a FitResult, as td.fit returns; got {type(result).__name__}")


@torch.no_grad()
def _one_step_std(result: FitResult) -> pd.DataFrame:
    model, sample = result.snapshot, result.sample
    system, rows, *_ = model._pose(sample.observations, None, sample.inputs)
    system = linearize(system, rows, model.backend)
    covariances = model.forward(sample.observations, **sample.inputs).predicted_covariances
    design = system.over_time("design")
    noise = system.noise_covariance().diagonal(dim1=-2, dim2=-1)
    return sample.frame(((design @ covariances * design).sum(-1) + noise).sqrt())
