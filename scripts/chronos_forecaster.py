"""Chronos-2 as a function for `td.backtest`. It needs: pip install "torchdns[chronos]"."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

import torchdns as td

MODEL, CONTEXT, SERIES_PER_BATCH = "amazon/chronos-2", 240, 64
Quantiles = dict[float, np.ndarray]


@cache
def pipeline() -> Any:
    try:
        from chronos import Chronos2Pipeline
    except ImportError as error:
        raise SystemExit(f'Chronos-2 needs pip install "torchdns[chronos]": {error}') from None
    try:
        return Chronos2Pipeline.from_pretrained(MODEL, device_map="cpu")
    except OSError as error:
        raise SystemExit(f"{MODEL} could not be downloaded: {error}") from None


def quantiles_by_origin(
    panel: td.YieldPanel, first_origin: int, horizon: int
) -> dict[pd.Timestamp, Quantiles]:
    """The forecast from each origin on, from its own past alone, with all maturities at once."""
    origins = range(first_origin, len(panel) - 1)
    contexts = [panel.yields[: origin + 1][-CONTEXT:].T.float() for origin in origins]
    # With cross-learning, an origin would see the later ones in its batch.
    forecasts = pipeline().predict(
        contexts, horizon, batch_size=SERIES_PER_BATCH, cross_learning=False
    )
    found = {}
    for origin, forecast in zip(origins, forecasts, strict=True):
        # Nothing keeps the network's quantiles from crossing, and sorting cannot worsen their loss.
        by_level = np.sort(forecast.permute(1, 2, 0).numpy(), axis=0)
        found[panel.dates[origin]] = dict(zip(pipeline().quantiles, by_level, strict=True))
    return found


def forecaster(panel: td.YieldPanel) -> Callable[[td.YieldPanel, int], Quantiles]:
    """A function to backtest on this panel. Its first call forecasts every origin, in batches."""
    found: dict[pd.Timestamp, Quantiles] = {}

    def chronos(past: td.YieldPanel, horizon: int) -> Quantiles:
        if not found:
            found.update(quantiles_by_origin(panel, len(past) - 1, horizon))
        return found[past.dates[-1]]

    return chronos
