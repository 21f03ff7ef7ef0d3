"""Putting values on one grid of dates and maturities, within a file and across files."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from torchdns.curves.maturities import maturity_label
from torchdns.data import calendar
from torchdns.data.conventions import Conventions
from torchdns.data.reader import limits
from torchdns.data.reader.account import Account, first_days, first_few
from torchdns.data.reader.locating.dates import Dates
from torchdns.data.reader.locating.layout import Layout
from torchdns.data.reader.naming.series import Series
from torchdns.data.reader.values.yield_units import Values
from torchdns.errors import ReadError, counted


@dataclass(frozen=True)
class Grid:
    """Values by ascending date and by column; for yields a column's key is its months.

    `largest_unstated` is the largest size among the values for which nothing gives a unit.
    """

    name: str
    dates: Dates
    keys: Values
    values: Values
    keeps_empty_rows: bool = False
    largest_unstated: float = 0.0
    conventions: Conventions = field(default_factory=dict)

    def frequency(self) -> calendar.Frequency:
        quoted = ~np.isnan(self.values).all(axis=1)
        return calendar.infer_frequency(pd.DatetimeIndex(self.dates[quoted]))


def pivot(
    name: str,
    layout: Layout,
    series: list[Series],
    keys: list[float],
    values: list[Values],
    account: Account,
) -> Grid:
    """One row a date. A date may be repeated as long as its values agree."""
    calendars = {id(own): own for own in (layout.dates_of(one.column) for one in series)}
    # Dates come in long runs, which a stable sort merges far faster than np.unique hashes them.
    dates = np.sort(
        np.concatenate([own[~np.isnat(own)] for own in calendars.values()]), kind="stable"
    )
    dates = np.delete(dates, np.flatnonzero(dates[1:] == dates[:-1]))
    # A row without a date goes one beyond the last.
    places = {key: np.searchsorted(dates, own) for key, own in calendars.items()}
    distinct, column_of = np.unique(keys, return_inverse=True)
    limits.check_cells(len(dates), len(distinct))
    grid = np.full((len(dates), len(distinct)), np.nan, order="F")
    repeated = np.zeros(len(dates), dtype=bool)
    for one, column, numbers in zip(series, column_of, values, strict=True):
        row_of = places[id(layout.dates_of(one.column))]
        known = ~np.isnan(numbers) & (row_of[one.positions(layout)] < len(dates))
        positions, numbers = one.positions(layout)[known], numbers[known]
        rows = row_of[positions]
        grid[rows, column] = numbers
        if len(overwritten := np.flatnonzero(grid[rows, column] != numbers)):
            at = overwritten[0]
            other = positions[(rows == rows[at]) & (numbers != numbers[at])][0]
            raise ReadError(
                f"a date is repeated with other values: {one.cell(layout, positions[at])} and "
                f"{one.cell(layout, other)}; remove one{_or_other_dates(layout)}"
            )
        repeated |= (
            np.bincount(row_of[one.positions(layout)], minlength=len(dates))[: len(dates)] > 1
        )
    if repeated.any():
        account.note(
            f"Merged {counted(int(repeated.sum()), 'repeated date')} "
            f"({first_days(dates[repeated])}): their values agree."
        )
    return Grid(name, dates, distinct, grid, layout.table.is_frame)


def join(grids: list[Grid], account: Account) -> Grid:
    """The union of dates and maturities. Where two files have a value, it must be the same."""
    if len(grids) == 1:
        return grids[0]
    dates = np.unique(np.concatenate([grid.dates for grid in grids]))
    months = np.unique(np.concatenate([grid.keys for grid in grids]))
    limits.check_maturities(len(months))
    limits.check_cells(len(dates), len(months))
    values = np.full((len(dates), len(months)), np.nan)
    for grid in grids:
        cells = np.ix_(np.searchsorted(dates, grid.dates), np.searchsorted(months, grid.keys))
        earlier = values[cells]
        # A workbook keeps 15 digits, so a copy may differ from its original in the last bits.
        if len(conflicts := np.argwhere(abs(earlier - grid.values) > 1e-13 * abs(earlier))):
            row, column = conflicts[0]
            day, key, value = grid.dates[row], grid.keys[column], earlier[row, column]
            first = next(
                other.name
                for other in grids
                if value in other.values[np.ix_(other.dates == day, other.keys == key)]
            )
            raise ReadError(
                f"conflicting values for {maturity_label(key)} on {str(day)[:10]}: {value} in "
                f"{first} and {grid.values[row, column]} in {grid.name}; remove one"
            )
        values[cells] = np.where(np.isnan(earlier), grid.values, earlier)

    names = [grid.name for grid in grids]
    name = ", ".join(names) if len(names) <= 6 else f"{first_few(names)} ({len(names)} files)"
    joined = Grid(name, dates, months, values, all(grid.keeps_empty_rows for grid in grids))
    steps = {grid.frequency() for grid in grids if len(grid.dates) > 3} - {"irregular"}
    if steps and steps != {joined.frequency()}:
        kinds = " and ".join(sorted(calendar.ADJECTIVES[step] for step in steps))
        account.doubt(
            f"The dates of these {kinds} files do not line up, and together they are "
            f"{calendar.ADJECTIVES[joined.frequency()]}; resample each and join the frames."
        )
    return joined


def _or_other_dates(layout: Layout) -> str:
    names = [name for name in layout.other_dates.values() if name and not layout.blocks]
    return f", or give date_column={names[0]!r} if those are the dates" if names else ""
