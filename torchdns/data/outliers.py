"""Cells that are far from their neighbours, both in time and on the curve."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from torchdns.curves.maturities import maturity_label
from torchdns.numerics import Array

OUTLIERS, NEW_UNIT = "Far from the quotes around them", "as if their unit changed"
# How far a cell must stand out: in percentage points, and in the series' usual moves at the time.
_FAR, _FAR_IN_MOVES = 1.5, 10
# The same for a cell that fits once its sign or its decimal point is mended.
_SLIP, _SLIP_IN_MOVES = 0.3, 5
# The same for a cell that no market explains, whatever the next maturities do: a price, say.
_ABSURD, _ABSURD_IN_MOVES = 10, 30
_MENDS = np.array([-1, 10, 100, 1000, 0.1, 0.01, 0.001])
# The quotes on either side from which the usual move is taken.
_NEAR = 10
_MOST_SHOWN = 10


def find_outliers(yields: Array) -> NDArray[np.bool_]:
    """A mask for `(dates, maturities)` in percent, both in ascending order.

    A cell's spike is its distance from the median of the five quotes around it in time, which is 0
    in a trend or at a lasting step. A market's spike moves the next maturities too, so only what
    exceeds theirs counts, unless it is several times the yield itself.
    """
    spikes = np.full(yields.shape, np.nan)
    for column, series in enumerate(yields.T):
        spikes[~np.isnan(series), column] = _spikes(series[~np.isnan(series)])
    found = np.zeros(yields.shape, dtype=bool)
    for column, series in enumerate(yields.T):
        quoted = np.flatnonzero(~np.isnan(series))
        places = np.flatnonzero(abs(spikes[quoted, column]) > _SLIP)
        if len(places) == 0:
            continue
        move = _usual_move(series[quoted], places)
        if len(quoted) < _NEAR:  # So few moves may all be small by chance.
            move = np.fmax(move, _usual_move_of_all(yields))
        stands_out = abs(spikes[quoted[places], column]) > _SLIP_IN_MOVES * move
        rows, move = quoted[places[stands_out]], move[stands_out]
        value, spike = series[rows], spikes[rows, column]
        sides = _beside(yields[rows], column)
        others = np.where(sides < 0, np.nan, spikes[rows[:, None], sides])
        levels = np.where(sides < 0, np.nan, yields[rows[:, None], sides])
        own = _beyond(spike, np.c_[others, np.zeros(len(rows))])
        is_far = (own > np.maximum(_FAR, _FAR_IN_MOVES * move)) & ~(
            _beyond(value, levels) < _FAR / 2
        )

        expected = value - spike
        miss = abs(value[:, None] * _MENDS - expected[:, None]).min(axis=1)
        # The first and the last quote may be a real step, so they must fit better.
        slack = np.where(np.isin(rows, quoted[[0, -1]]), 0.25, 0.5) * abs(expected)
        is_slip = miss <= np.minimum(np.maximum(3 * move, abs(expected) / 10), slack)
        # A whole row may slip, but then only a wide miss tells it from a market.
        is_slip &= (own > np.maximum(_SLIP, abs(spike) / 2)) | (abs(spike) > _FAR)
        is_absurd = abs(spike) > np.fmax(
            np.maximum(_ABSURD, 3 * abs(expected)), _ABSURD_IN_MOVES * move
        )
        found[rows, column] = is_far | is_slip | is_absurd

    # Codes for a missing value, such as -999, may fill any number of rows.
    sizes = abs(yields[~np.isnan(yields)])
    if len(sizes) and np.quantile(sizes, 0.5) < 20:
        found |= (yields < -50) | ((yields > 200) & (np.fmin.reduce(abs(yields), axis=0) < 20))
    return found


def name_outliers(
    found: NDArray[np.bool_], yields: Array, months: Array, dates: NDArray[np.datetime64]
) -> str:
    """The start of a sentence that gives their maturities, dates and values."""
    cells = [
        f"{maturity_label(float(months[at]))} on {str(dates[row])[:10]} ({yields[row, at]:g})"
        for row, at in np.argwhere(found)[:_MOST_SHOWN]
    ]
    more = int(found.sum()) - len(cells)
    return f"{OUTLIERS}: {', '.join(cells)}" + (f" and {more:,} more" if more else "")


def _spikes(quotes: Array) -> Array:
    if len(quotes) < 3:
        return np.zeros(len(quotes))
    windows = np.sort(sliding_window_view(np.pad(quotes, 2, constant_values=np.nan), 5), axis=1)
    rows, count = np.arange(len(quotes)), (~np.isnan(windows)).sum(axis=1)
    # Among four quotes, either of the middle two is a fair median.
    return quotes - np.clip(quotes, windows[rows, (count - 1) // 2], windows[rows, count // 2])


def _usual_move(quotes: Array, places: NDArray[np.intp]) -> Array:
    """The upper quartile of the changes near each place, as if its own quote were not there."""
    around = sliding_window_view(np.pad(quotes, _NEAR, constant_values=np.nan), 2 * _NEAR + 1)
    moves = np.sort(abs(np.diff(np.delete(around[places], _NEAR, axis=1), axis=1)), axis=1)
    count = (~np.isnan(moves)).sum(axis=1)
    return np.asarray(moves[np.arange(len(places)), 3 * (count - 1) // 4])


def _usual_move_of_all(yields: Array) -> float:
    moves = abs(np.diff(yields[-_NEAR:], axis=0))
    moves = moves[~np.isnan(moves)]
    return float(np.quantile(moves, 0.5, method="lower")) if len(moves) else np.nan


def _beside(rows: Array, column: int) -> NDArray[np.intp]:
    """For each row, the columns of the next quotes on the left and on the right; -1 for none."""
    columns, quoted = np.arange(rows.shape[1]), ~np.isnan(rows)
    left = np.where(quoted & (columns < column), columns, -1).max(axis=1)
    right = np.where(quoted & (columns > column), columns, len(columns)).min(axis=1)
    return np.c_[left, np.where(right < len(columns), right, -1)].astype(np.intp)


def _beyond(values: Array, others: Array) -> Array:
    """How far each value lies outside the range of its row of `others`; NaN if that is empty."""
    low, high = np.fmin.reduce(others, axis=1), np.fmax.reduce(others, axis=1)
    return np.asarray(abs(values - np.clip(values, low, high)))
