"""Scoring forecasts against what happened, and against the random walk."""

import numpy as np
import pandas as pd

from torchdns.evaluation.statistics import diebold_mariano


def score_forecasts(forecasts: pd.DataFrame) -> pd.DataFrame:
    """Scores by `(horizon, maturity)` of a table laid out like `Backtest.forecasts`.

    Errors are actual less forecast, in percent. A forecast counts where its target was observed
    and the random walk has a value.

    Returns:
        `count`; `rmse`, `rmse_random_walk` and their `rmse_ratio`; `bias` and `error_std`;
        Diebold-Mariano's `dm_statistic` (negative where the model wins) and `dm_p_value`; `crps`
        and `log_score` of the normal law with the forecast's moments (lower and higher are
        better); and `coverage_90`, the share inside the 90% interval.
    """
    rows = {
        (horizon, maturity): _scores(group.sort_values("origin"), int(str(horizon)))
        for horizon, by_horizon in forecasts.groupby("horizon")
        for maturity, group in by_horizon.groupby("maturity", sort=False)
    }
    scores = pd.DataFrame.from_dict(rows, orient="index")
    return scores.rename_axis(["horizon", "maturity"])


def _scores(group: pd.DataFrame, horizon: int) -> dict[str, float]:
    from scipy.special import ndtr

    actual = group["actual"].where(group["random_walk"].notna())
    error, naive, std = actual - group["mean"], actual - group["random_walk"], group["std"]
    z = error / std
    log_density = -(z**2 + np.log(2 * np.pi)) / 2
    crps = std * (z * (2 * ndtr(z) - 1) + 2 * np.exp(log_density) - 1 / np.sqrt(np.pi))
    rmse, naive_rmse = np.sqrt((error**2).mean()), np.sqrt((naive**2).mean())
    statistic, p_value = diebold_mariano((error**2 - naive**2).to_numpy(), horizon)
    return {
        "count": int(error.count()),
        "rmse": rmse,
        "rmse_random_walk": naive_rmse,
        "rmse_ratio": rmse / (naive_rmse or np.nan),
        "bias": error.mean(),
        "error_std": error.std(),
        "dm_statistic": statistic,
        "dm_p_value": p_value,
        "crps": crps.mean(),
        "log_score": (log_density - np.log(std)).mean(),
        "coverage_90": actual.between(group["lower"], group["upper"])[actual.notna()].mean(),
    }
