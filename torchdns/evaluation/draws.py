"""Scoring a forecast that is given as draws, which lie along axis 0."""

import numpy as np

from torchdns.errors import counted
from torchdns.numerics import Array

# The least and greatest of n draws hold (n - 1) / (n + 1) of the law, on average.
_LEAST_FOR_90 = 19


def fair_crps(ordered: Array, actual: Array) -> Array:
    """`E|X - y| - E|X - X'| / 2` from two or more sorted draws, without bias.

    The second mean is over distinct pairs. Draw i, counted from 0, is the greater in i of them and
    the lesser in n - 1 - i, so their sum needs no pairs.
    """
    count = len(ordered)
    weights = (2 * np.arange(count) - (count - 1)) / (count * (count - 1))
    return np.abs(ordered - actual).mean(0) - np.tensordot(weights, ordered - ordered[0], 1)


def score_draws(draws: Array, actual: Array) -> tuple[dict[str, Array], list[str]]:
    """The columns of `Backtest.forecasts` that these draws can give, and notes on the others."""
    ordered, count = np.sort(draws, axis=0), len(draws)
    columns = {"mean": ordered.mean(0)}
    notes = ["log_score is NaN, since draws give no density"]
    if count > 1:
        columns |= {"std": ordered.std(0, ddof=1), "mixture_crps": fair_crps(ordered, actual)}
    else:
        notes.append("crps is NaN, since one path tells nothing of the spread")
    if count < _LEAST_FOR_90:
        notes.append(
            f"coverage_90 and the calibration are NaN, since they need {_LEAST_FOR_90} paths and "
            f"the function gave {counted(count, 'path')}"
        )
        return columns, notes
    # These positions, k / (n + 1), give intervals the right coverage at any n.
    lower, upper = np.quantile(ordered, [0.05, 0.95], axis=0, method="weibull")
    rank = (ordered < actual).sum(0) + (ordered == actual).sum(0) / 2
    pit = np.where(np.isnan(actual), np.nan, (rank + 0.5) / (count + 1))
    return columns | {"lower": lower, "upper": upper, "mixture_pit": pit}, notes
