"""Which forecasts a backtest makes: from which dates, and how far ahead."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchdns import limits
from torchdns.data import YieldPanel
from torchdns.data.panel import period_of
from torchdns.errors import InputError, require_choice, require_count, require_length
from torchdns.kalman.horizons import dates_in
from torchdns.numerics import Array


@dataclass(frozen=True)
class Schedule:
    """Origins and targets, as positions among the panel's rows.

    Attributes:
        panel: The data.
        origins: The rows that forecasts start from.
        steps: The horizons in dates, ascending.
        first_scored: The first row that is a target.
        window: How many of the latest rows a forecaster is fitted to, or None for all.
    """

    panel: YieldPanel
    origins: range
    steps: list[int]
    first_scored: int
    window: int | None

    def oldest(self, origin: int) -> int:
        """The first row of the window that ends at `origin`."""
        return origin + 1 - self.window if self.window else 0

    def outcomes(self, observations: Array) -> Array:
        """`(origins, steps, series)` from `(dates, series)`; NaN after the last date."""
        padded = np.pad(observations, ((0, self.steps[-1]), (0, 0)), constant_values=np.nan)
        return padded[np.add.outer(self.origins, self.steps)]


def make_schedule(
    panel: YieldPanel, start: Any, horizons: Any, align: str, window: int | None
) -> Schedule:
    """The arguments are those of `backtest`."""
    steps = _checked_horizons(horizons, panel.dt)
    require_choice("align", align, ("origins", "targets"))
    if window is not None:
        require_count("window", window)
    first_scored = first_target(panel.dates, start)
    first = first_scored - (steps[-1] if align == "targets" else 1)
    if first < 0 or first + steps[-1] >= len(panel) or (window or 0) > first + 1:
        raise InputError(
            f"start={start!r} leaves {max(first + 1, 0)} dates to fit and "
            f"{len(panel) - first_scored} to forecast; "
            f"horizon {steps[-1]}{f' and window={window}' if window else ''} need more"
        )
    return Schedule(panel, range(first, len(panel) - steps[0]), steps, first_scored, window)


def first_target(dates: pd.DatetimeIndex, start: Any) -> int:
    if start is None:
        return len(dates) // 2
    return int(dates.searchsorted(period_of("start", start).start_time))


def _checked_horizons(horizons: Any, dt: float) -> list[int]:
    require_length("horizons", horizons, limits.LIST_LENGTH)
    is_list = hasattr(horizons, "__iter__") and not isinstance(horizons, str)
    steps = list(horizons) if is_list else [horizons]
    return sorted({dates_in(step, dt, "each horizon") for step in steps or [None]})
