"""A function's side of a backtest: calling it at each origin, and checking what it returns."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from torchdns.data import YieldPanel
from torchdns.errors import InputError
from torchdns.estimation.outcome import progress_bar
from torchdns.estimation.sample import warn_of_skipped_periods
from torchdns.evaluation.draws import score_draws
from torchdns.evaluation.quantiles import score_quantiles
from torchdns.evaluation.schedule import Schedule
from torchdns.numerics import Array
from torchdns.numerics.tensors import as_tensor

Forecaster = Callable[[YieldPanel, int], Any]
_COLUMNS = [
    "mean",
    "std",
    "lower",
    "upper",
    "degrees_of_freedom",
    "mixture_crps",
    "mixture_log_score",
    "mixture_pit",
]
# Levels that passed through float32, or a sum of tenths, are still 0.05 and 0.5.
_LEVEL_DIGITS = 6


def function_forecasts(
    function: Forecaster, schedule: Schedule, progress: bool | None
) -> tuple[dict[str, Array], list[str]]:
    """The columns of `Backtest.forecasts`, each `(origins, steps, maturities)`, and the notes."""
    panel = schedule.panel
    warn_of_skipped_periods(panel)
    outcomes = schedule.outcomes(panel.yields.numpy())
    columns = {name: np.full(outcomes.shape, np.nan) for name in _COLUMNS}
    notes: list[str] = []
    with progress_bar("backtest", progress, len(schedule.origins)) as bar:
        for row, origin in enumerate(schedule.origins):
            date = f"{panel.dates[origin]:%Y-%m-%d}"
            try:
                returned = function(_past(schedule, origin), schedule.steps[-1])
            except Exception as error:
                error.add_note(f"The backtest had called function(past, horizon) at {date}.")
                raise
            try:
                found, found_notes = _score(returned, schedule, origin, outcomes[row])
                if notes and found_notes != notes:
                    raise InputError(
                        "it is not scored as the earlier ones were; give the same levels, or "
                        f"enough paths, at every origin. Now {'; '.join(found_notes)}. "
                        f"Before, {'; '.join(notes)}"
                    )
            except InputError as error:
                raise InputError(f"the function's forecast from {date}: {error}") from None
            notes = found_notes
            for name, values in found.items():
                columns[name][row] = values
            bar.update()
    return columns, notes


def _past(schedule: Schedule, origin: int) -> YieldPanel:
    """The rows that are known at an origin, sharing no memory with the panel."""
    past = copy.deepcopy(schedule.panel[schedule.oldest(origin) : origin + 1])
    # The reader's doubts quote values from any date.
    past.notes = tuple(note for note in past.notes if note not in past.doubts)
    past.doubts = ()
    return past


def _score(
    returned: Any, schedule: Schedule, origin: int, actual: Array
) -> tuple[dict[str, Array], list[str]]:
    labels = schedule.panel.labels
    shape = schedule.steps[-1], len(labels)
    if not isinstance(returned, Mapping):
        return score_draws(_scored_cells(_draws(returned, shape), schedule, origin), actual)

    levels, quantiles = _quantiles(returned, shape, labels)
    quantiles = _scored_cells(quantiles, schedule, origin)
    if (falls := np.diff(quantiles, axis=0) < 0).any():
        level, step, column = np.argwhere(falls)[0]
        lesser, greater = quantiles[level : level + 2, step, column]
        raise InputError(
            f"its quantiles cross for {labels[column]} at horizon {schedule.steps[step]}: "
            f"{lesser:.8g} at level {levels[level]:g}, and {greater:.8g} at {levels[level + 1]:g}; "
            "sort them along the levels"
        )
    return score_quantiles(levels, quantiles, actual)


def _draws(returned: Any, shape: tuple[int, int]) -> Array:
    wanted = (
        f"return draws of shape (paths, horizon, maturities) = (paths, {shape[0]}, {shape[1]}), "
        f"or a mapping from each quantile's level to {shape}"
    )
    if not isinstance(returned, Tensor | list | tuple) and not hasattr(returned, "__array__"):
        raise InputError(f"it is of type {type(returned).__name__}; {wanted}")
    draws = _as_array(returned, "the draws")
    if draws.shape[1:] != shape or not len(draws):
        hint = ". A point forecast is {0.5: forecast}" if draws.shape == shape else ""
        raise InputError(f"it has shape {draws.shape}; {wanted}{hint}")
    return draws


def _quantiles(
    returned: Mapping[Any, Any], shape: tuple[int, int], labels: list[str]
) -> tuple[Array, Array]:
    """The levels in ascending order, and their quantiles, `(levels, horizon, maturities)`."""
    by_level = {}
    for key, values in returned.items():
        level = _level(key)
        if level in by_level:
            raise InputError(f"it has the level {level:g} twice; give each once")
        if isinstance(values, pd.DataFrame) and set(values.columns) == set(labels):
            values = values[labels]
        by_level[level] = _as_array(values, f"the quantile at {level:g}")
        if by_level[level].shape != shape:
            raise InputError(
                f"its quantile at {level:g} has shape {by_level[level].shape}; it must be "
                f"(horizon, maturities) = {shape}"
            )
    if not by_level:
        raise InputError("it is an empty mapping; give quantiles by level, such as 0.05, 0.5, 0.95")
    levels = sorted(by_level)
    return np.array(levels), np.stack([by_level[level] for level in levels])


def _level(key: Any) -> float:
    is_number = hasattr(key, "__float__") and not isinstance(key, str) and np.ndim(key) == 0
    level = round(float(key), _LEVEL_DIGITS) if is_number else np.nan
    if not 0 < level < 1:
        raise InputError(
            f"it has the key {key!r}; each must be a quantile's level, a number between 0 and 1 "
            "such as 0.05"
        )
    return level


def _as_array(values: Any, name: str) -> Array:
    if isinstance(values, list | tuple):
        values = [
            part.double().numpy(force=True) if isinstance(part, Tensor) else part for part in values
        ]
    return as_tensor(values, name).numpy(force=True)


def _scored_cells(values: Array, schedule: Schedule, origin: int) -> Array:
    """The steps that were asked for. Only a maturity that the origin lacks may have no forecast."""
    values = values[:, np.array(schedule.steps) - 1]
    is_unusable = ~np.isfinite(values).all(0)
    is_quoted = ~schedule.panel.yields[origin].isnan().numpy()
    if (is_unusable & is_quoted).any():
        step, column = np.argwhere(is_unusable & is_quoted)[0]
        kind = "NaN" if np.isnan(values[:, step, column]).any() else "an infinite value"
        raise InputError(
            f"it has {kind} for {schedule.panel.labels[column]} at horizon {schedule.steps[step]}; "
            "forecast every maturity that the origin quotes, or select others from the panel"
        )
    return np.where(is_unusable, np.nan, values)
