"""Scoring forecasts against what happened, and against the random walk."""

import numpy as np
import pandas as pd

from torchdns.estimation.results.laws import FlooredLaw, Law
from torchdns.evaluation.statistics import diebold_mariano
from torchdns.numerics import Array

_AVERAGED = [
    "rmse",
    "rmse_random_walk",
    "rmse_ratio",
    "bias",
    "crps",
    "log_score",
    "coverage_90",
    "crps_ratio",
]


def score_forecasts(forecasts: pd.DataFrame) -> pd.DataFrame:
    """Scores by `(horizon, maturity)` of a table laid out like `Backtest.forecasts`.

    Errors are actual less forecast, in percent. A forecast counts where its target was observed
    and the random walk has a value.

    Returns:
        `count`; `rmse`, `rmse_random_walk` and their `rmse_ratio`; `bias` and `error_std`;
        Diebold-Mariano's `dm_statistic` (negative where the model wins) and `dm_p_value`; `crps`
        and `log_score` of the law that was forecast (lower and higher are better);
        `coverage_90`, the share inside the 90% interval; and `crps_ratio`, over the CRPS of a
        normal law with the `random_walk` as its mean and `random_walk_std` as its deviation.
    """
    rows = {
        (horizon, maturity): _scores(group.sort_values("origin"), int(str(horizon)))
        for horizon, by_horizon in with_scores(forecasts).groupby("horizon")
        for maturity, group in by_horizon.groupby("maturity", sort=False)
    }
    scores = pd.DataFrame.from_dict(rows, orient="index")
    return scores.rename_axis(["horizon", "maturity"])


def average_scores(scores: pd.DataFrame) -> pd.DataFrame:
    """Scores by horizon: the total `count`, and means over maturities, weighted by their counts."""
    values, counts = scores.filter(_AVERAGED), scores["count"]
    totals = values.mul(counts, axis=0).groupby("horizon").sum()
    weights = values.notna().mul(counts, axis=0).groupby("horizon").sum()
    averages = totals / weights.where(weights > 0)
    averages.insert(0, "count", counts.groupby("horizon").sum())
    return averages


def losses(rows: pd.DataFrame) -> dict[str, tuple[pd.Series, pd.Series]]:
    """The forecaster's loss and the random walk's in each row of `with_scores`, by name."""
    actual = rows["actual"]
    return {
        "squared error": ((actual - rows["mean"]) ** 2, (actual - rows["random_walk"]) ** 2),
        "CRPS": (rows["crps"], rows["rival_crps"]),
    }


def relative_losses(rows: pd.DataFrame, loss: str) -> tuple[pd.Series, pd.Series]:
    """One pair of `losses`, over the random walk's mean at each row's horizon and maturity.

    Maturities can then be pooled: a volatile one counts no more than a calm one, and one with few
    forecasts counts little.
    """
    forecaster, walk = losses(rows)[loss]
    usual = walk.groupby([rows["horizon"], rows["maturity"]]).transform("mean")
    moves = losses(rows)["squared error"][1].groupby([rows["horizon"], rows["maturity"]])
    # A maturity that never moved has no ratio.
    usual = usual.where((moves.transform("sum") > 0) & walk.notna())
    return forecaster / usual, walk / usual


def excess_loss(loss: pd.Series, other: pd.Series) -> pd.Series:
    """`loss - other`, and 0 where that is rounding: a test has no scale, and would see it."""
    return (loss - other).mask(np.isclose(loss, other, rtol=1e-10, atol=1e-14), 0)


def law_scores(law: Law | FlooredLaw, actual: Array) -> dict[str, Array]:
    """`crps`, `log_score`, and `pit`: the probability that the law gave to lower values."""
    return {"crps": law.crps(actual), "log_score": law.log_density(actual), "pit": law.cdf(actual)}


def with_scores(forecasts: pd.DataFrame) -> pd.DataFrame:
    """The table with each row's `law_scores` and `rival_crps`; NaN where a row does not count."""

    def column(name: str, default: float = np.nan) -> Array:
        return np.asarray(forecasts.get(name, np.full(len(forecasts), default)), dtype=float)

    counted = ~np.isnan(column("random_walk"))
    actual = np.where(counted, column("actual"), np.nan)
    law = Law(column("mean")[None], column("std")[None], column("degrees_of_freedom", np.inf))
    scores = law_scores(law, actual)
    for name in scores:
        # A mixture or a floored law is more than its moments, so its rows bring their own scores.
        if f"mixture_{name}" in forecasts:
            scores[name] = np.where(counted, column(f"mixture_{name}"), np.nan)
    rival = Law(column("random_walk")[None], column("random_walk_std")[None])
    return forecasts.assign(actual=actual, rival_crps=rival.crps(actual), **scores)


def _scores(group: pd.DataFrame, horizon: int) -> dict[str, float]:
    actual, rival = group["actual"], group["rival_crps"]
    error, naive = actual - group["mean"], actual - group["random_walk"]
    rmse, naive_rmse = np.sqrt((error**2).mean()), np.sqrt((naive**2).mean())
    statistic, p_value = diebold_mariano(excess_loss(error**2, naive**2).to_numpy(), horizon)
    has_interval = actual.notna() & group["lower"].notna()
    return {
        "count": int(error.count()),
        "rmse": rmse,
        "rmse_random_walk": naive_rmse,
        "rmse_ratio": rmse / (naive_rmse or np.nan),
        "bias": error.mean(),
        "error_std": error.std(),
        "dm_statistic": statistic,
        "dm_p_value": p_value,
        "crps": group["crps"].mean(),
        "log_score": group["log_score"].mean(),
        "coverage_90": actual.between(group["lower"], group["upper"])[has_interval].mean(),
        "crps_ratio": group["crps"][rival.notna()].mean() / rival.mean() if naive_rmse else np.nan,
    }
