"""The forecasts that several backtests have in common, once their data are seen to agree."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np
import pandas as pd

from torchdns.errors import InputError
from torchdns.evaluation.backtesting import Backtest

_KEYS = ["origin", "horizon", "maturity"]
# In percent: far below any quote's last digit, and above what a trip through text loses.
_SAME_QUOTE = 1e-9


def common_forecasts(backtests: Mapping[str, Backtest]) -> dict[str, pd.DataFrame]:
    """Each backtest's `forecasts`, cut to the same rows in the same order.

    A row that any of them has no forecast for loses its outcome in all. All get the first one's
    random walk, whose deviation depends a little on the date at which a panel begins.
    """
    for name, tested in backtests.items():
        if not isinstance(tested, Backtest):
            raise InputError(
                f"{name!r} is a {type(tested).__name__}, and only a Backtest compares with "
                "backtests; make one with td.backtest"
            )
    tables = {name: tested.forecasts.set_index(_KEYS) for name, tested in backtests.items()}
    for pair in combinations(tables, 2):
        _require_same_data({name: tables[name] for name in pair})

    first = next(iter(tables.values()))
    shared = first.index
    for table in tables.values():
        shared = shared[shared.isin(table.index)]
    tables = {name: table.reindex(shared) for name, table in tables.items()}
    first = first.reindex(shared)
    made = np.all([table["mean"].notna() for table in tables.values()], axis=0)
    actual = first["actual"].where(made & first["random_walk"].notna())
    if not actual.count():
        spans = "; ".join(_span(name, tested) for name, tested in backtests.items())
        raise InputError(
            f"the backtests have no scored forecast in common, so give them one panel, start and "
            f"horizons: {spans}"
        )
    return {
        name: table.assign(actual=actual, random_walk_std=first["random_walk_std"]).reset_index()
        for name, table in tables.items()
    }


def _require_same_data(pair: dict[str, pd.DataFrame]) -> None:
    (name, table), (other_name, other) = pair.items()
    refusal = f"{name!r} and {other_name!r} are backtests of different data, so they do not compare"

    targets, other_targets = table["target"].align(other["target"], join="inner")
    if (differs := (targets != other_targets).to_numpy()).any():
        place = int(differs.argmax())
        origin, horizon, _ = targets.index[place]
        raise InputError(
            f"{refusal}: horizon {horizon} from {origin:%Y-%m-%d} is "
            f"{targets.iloc[place]:%Y-%m-%d} in one and {other_targets.iloc[place]:%Y-%m-%d} in "
            "the other"
        )

    quotes, other_quotes = _quotes(table).align(_quotes(other), join="inner")
    differs = ~np.isclose(quotes, other_quotes, rtol=0, atol=_SAME_QUOTE, equal_nan=True)
    if differs.any():
        place = int(differs.argmax())
        date, maturity = quotes.index[place]
        raise InputError(
            f"{refusal}: {maturity} on {date:%Y-%m-%d} is {quotes.iloc[place]:.12g} in one and "
            f"{other_quotes.iloc[place]:.12g} in the other"
        )


def _quotes(table: pd.DataFrame) -> pd.Series:
    """The part of its panel that a backtest has kept, by `(date, maturity)`."""
    rows = table.reset_index()
    parts = [
        rows.set_index([date, "maturity"])[value].rename_axis(["date", "maturity"])
        for date, value in (("origin", "random_walk"), ("target", "actual"))
    ]
    quotes = pd.concat(parts)
    return quotes[~quotes.index.duplicated()]


def _span(name: str, tested: Backtest) -> str:
    rows = tested.forecasts
    return (
        f"{name!r} has origins from {rows['origin'].min():%Y-%m-%d} to "
        f"{rows['origin'].max():%Y-%m-%d}, horizons {sorted(set(rows['horizon'].tolist()))} and "
        f"maturities {' '.join(rows['maturity'].unique())}"
    )
