"""Several fits, or several backtests, side by side."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from torchdns.errors import InputError
from torchdns.estimation import FitResult
from torchdns.estimation.results.result import Kind
from torchdns.evaluation.backtesting import Backtest
from torchdns.evaluation.common_forecasts import common_forecasts
from torchdns.evaluation.diagnostics import compare_fits
from torchdns.evaluation.scores import (
    average_scores,
    excess_loss,
    losses,
    relative_losses,
    score_forecasts,
    with_scores,
)
from torchdns.evaluation.statistics import diebold_mariano

_SHOWN = ["count", "rmse", "rmse_ratio", "crps", "crps_ratio", "log_score", "coverage_90"]
_TESTS = {"squared error": "dm", "CRPS": "crps_dm"}


def compare(
    results: Mapping[str, FitResult | Backtest] | Sequence[FitResult | Backtest],
    kind: Kind = "filtered",
    *,
    by_maturity: bool = False,
) -> pd.DataFrame:
    """Fits to the same data, or backtests of the same data, in one table with a column each.

    Fits are described by `(statistic, maturity)`. With AR(1) noise the residuals are near 0 by
    construction, since the noise is a state. Judge such models by their likelihood and their
    one-step errors.

    Backtests are scored anew by `(statistic, horizon)`, on the forecasts that all of them made.
    Each is tested against the first, by Diebold and Mariano: `dm_statistic` and `dm_p_value` are
    for squared errors, and `crps_dm_statistic` and `crps_dm_p_value` for the CRPS. A statistic is
    negative where the column beats the first. It is NaN if the two have the same losses, if either
    has none, or if there are no more origins than the horizon.

    Args:
        results: By name; or a list, named by position and class.
        kind: For fits, the residuals to describe.
        by_maturity: For backtests, give `(statistic, horizon, maturity)` in place of averages.
    """
    by_name = named(results)
    if all(isinstance(result, FitResult) for result in by_name.values()):
        return compare_fits(by_name, kind)
    if kind != "filtered":
        raise InputError(f"kind={kind!r} chooses the residuals of fits; backtests take none")
    tables = common_forecasts(by_name)
    first = with_scores(next(iter(tables.values())))
    columns = {}
    for name, table in tables.items():
        scores = score_forecasts(table)
        shown = (scores if by_maturity else average_scores(scores))[_SHOWN]
        shown = shown.join(_tests(with_scores(table), first, by_maturity))
        columns[name] = pd.concat(dict(shown.items()), names=["statistic"])
    return pd.DataFrame(columns)


def named(results: Any) -> dict[str, Any]:
    """Fits or backtests, by name."""
    if isinstance(results, FitResult | Backtest):
        results = [results]
    if not isinstance(results, Mapping):
        results = {
            f"{place}: {type(getattr(result, 'snapshot', result)).__name__}": result
            for place, result in enumerate(results, 1)
        }
    if not results:
        raise InputError("there are no results to compare")
    for name, result in results.items():
        if not isinstance(result, FitResult | Backtest):
            raise InputError(
                "expected a FitResult, as td.fit returns, or a Backtest, as td.backtest does; "
                f"got {type(result).__name__} for {name!r}"
            )
    return dict(results)


def _tests(rows: pd.DataFrame, first: pd.DataFrame, by_maturity: bool) -> pd.DataFrame:
    """Diebold-Mariano tests of one table against another that has the same rows.

    Maturities move together, so over all of them an origin is one observation: their sum.
    """
    keys = ["horizon", "maturity"] if by_maturity else ["horizon"]
    columns = {}
    for loss, prefix in _TESTS.items():
        if by_maturity:
            differences = excess_loss(losses(rows)[loss][0], losses(first)[loss][0])
        else:
            differences = excess_loss(
                relative_losses(rows, loss)[0], relative_losses(first, loss)[0]
            )
        grouped = rows.assign(difference=differences).groupby([*keys, "origin"])
        # An origin without an outcome stays as a gap, so that lags keep their length.
        by_origin = grouped["difference"].sum(min_count=1).reset_index()
        by_key = by_origin.groupby(keys)
        tests = [
            diebold_mariano(part["difference"].to_numpy(), int(part["horizon"].iloc[0]))
            for _, part in by_key
        ]
        columns[f"{prefix}_statistic"], columns[f"{prefix}_p_value"] = np.transpose(tests)
    return pd.DataFrame(columns, by_key.size().index)
