"""Reading a column of dates as a whole: day or month first, and the century."""

from collections.abc import Callable, Sequence
from datetime import date

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchdns.data.calendar import infer_frequency
from torchdns.data.reader.account import Account, quoted
from torchdns.data.reader.opening.date_forms import DateParts
from torchdns.data.reader.opening.table import Indices, Table
from torchdns.errors import ReadError

Dates = NDArray[np.datetime64]
Integers = NDArray[np.int64]

# Which of the (year, month, day) that a cell was parsed into is the year, the month and the day.
_ORDERS = {"day first": (0, 2, 1), "month first": (0, 1, 2), "year first": (1, 2, 0)}
# Two-digit years may end this far ahead, for projections; any later is the last century.
_YEARS_AHEAD = 15


def resolve_dates(
    parts: Sequence[DateParts],
    dayfirst: bool | None,
    beside: str | None,
    places: tuple[Table, Indices, int],
    account: Account,
) -> tuple[Dates, str | None]:
    """The dates of a column's distinct cells, and the order of day and month that they show.

    Args:
        parts: The cells, parsed, in the order in which they first appear.
        dayfirst: The order of 01/02/2020, if it is known.
        beside: The order that another column of the table has shown.
        places: The table, each cell's row and their column, for errors.
        account: Takes the decisions.
    """
    table, rows, column = places

    def describe(at: int) -> str:
        return f"{quoted(table.text(rows[at], column))} ({table.place(rows[at], column)})"

    numbers = np.array([part[1:] for part in parts], dtype=np.int64)
    either = np.array([part.form == "either" for part in parts])
    periods = np.array([part.form in ("month", "year") for part in parts])
    short = (numbers[either, 0] < 100).all()
    orders = list(_ORDERS)[: 3 if short else 2] if either.any() else ["month first"]
    readings = {
        order: _dates(
            np.where(either[:, None], numbers[:, _ORDERS[order]], numbers[:, :3]), periods
        )
        for order in orders
    }
    if beside in readings and not np.isnat(readings[beside]).any():
        order = beside
    else:
        order = _choose(readings, dayfirst if either.any() else None, describe)
        _doubt_order(readings, order, account)
    dates = readings[order]

    if either.any():
        account.note(f"Dates were read {order}.")
        _refuse_half_converted(dates, numbers, either, describe)
    if (numbers[:, 0] < 100).any():
        first, last = (str(day)[:4] for day in (dates.min(), dates.max()))
        account.note(f"Two-digit years were read as {first} to {last}.")
    if periods.any():
        account.note("Dates that name no day stand for the last day of their period.")
    if any(part.form == "serial" for part in parts):
        account.note("Dates were read as Excel serial numbers.")
    return dates + numbers[:, 3].astype("timedelta64[us]"), order if either.any() else beside


def _choose(
    readings: dict[str, Dates], dayfirst: bool | None, describe: Callable[[int], str]
) -> str:
    faults = {order: np.isnat(dates) for order, dates in readings.items()}
    valid = [order for order in readings if not faults[order].any()]
    if "year first" in valid:
        # A few bad dates are typing errors, and do not speak against a reading.
        rivals = [order for order in list(readings)[:2] if faults[order].mean() < 0.2]
        if not all(_beats(readings["year first"], readings[order]) for order in rivals):
            valid.remove("year first")
        elif not dayfirst:
            valid = [o for o in valid if o == "year first" or _is_regular(readings[o])]
    if dayfirst is not None:
        valid = [order for order in valid if (order == "day first") == dayfirst][:1]
    if not valid:
        order = min(list(readings)[:2], key=lambda order: faults[order].sum())
        order = order if dayfirst is None else "day first" if dayfirst else "month first"
        reason = f" when read {order}" if len(readings) > 1 else ""
        remedy = "correct it" if dayfirst is None else "check dayfirst"
        raise ReadError(f"{describe(int(faults[order].argmax()))} is no date{reason}; {remedy}")
    for other in valid[1:]:
        if len(different := np.flatnonzero(readings[valid[0]] != readings[other])):
            at = different[0]
            one, two = (str(readings[order][at])[:10] for order in (valid[0], other))
            raise ReadError(
                f"{describe(int(at))} may be {one} or {two}, and no other date decides; "
                "give dayfirst=True or dayfirst=False"
            )
    return valid[0]


def _doubt_order(readings: dict[str, Dates], order: str, account: Account) -> None:
    """The first of each month, read the wrong way round, is twelve days of each January."""

    def unevenness(dates: Dates) -> float:
        gaps = np.diff(np.unique(dates)).astype(np.int64)
        return float(gaps.max() / np.median(gaps)) if len(gaps) > 12 else np.nan

    for other, dates in list(readings.items())[:2]:
        is_rival = other != order and not np.isnat(dates).any()
        if is_rival and unevenness(readings[order]) > 10 * unevenness(dates):
            account.doubt(f"Read {order} the dates are uneven, and {other} not; check dayfirst.")


def _dates(numbers: Integers, periods: NDArray[np.bool_]) -> Dates:
    """NaT where there is no such day."""
    years, months, days = _with_century(numbers[:, 0]), numbers[:, 1], numbers[:, 2]
    month = ((years - 1970) * 12 + months - 1).astype("datetime64[M]")
    first = month.astype("datetime64[D]")
    length = ((month + 1).astype("datetime64[D]") - first).astype(np.int64)
    days = np.where(periods, length, days)
    dates: Dates = (first + (days - 1)).astype("datetime64[us]")
    dates[(months < 1) | (months > 12) | (days < 1) | (days > length)] = np.datetime64("NaT")
    return dates


def _with_century(years: Integers) -> Integers:
    """Two-digit years as the shortest run that holds them all: 53 to 23 is 1953 to 2023."""
    used = np.unique(years[years < 100])
    if len(used) == 0:
        return years
    last = int(used[np.diff(used, append=used[0] + 100).argmax()])
    latest = date.today().year + _YEARS_AHEAD
    end = latest - (latest - last) % 100
    return np.where(years < 100, end - (last - years) % 100, years)


def _beats(year_first: Dates, rival: Dates) -> bool:
    """24/01/31 can be read day first too, but its dates then fall out of order or leap years."""
    rival = rival[~np.isnat(rival)]
    if len(rival) < 2 or not _is_ordered(year_first):
        return False
    return not _is_ordered(rival) or bool(
        5 * np.ptp(year_first.astype(np.int64)) < np.ptp(rival.astype(np.int64))
    )


def _is_ordered(dates: Dates) -> bool:
    steps = np.diff(dates).astype(np.int64)
    return bool((steps >= 0).all() or (steps <= 0).all())


def _is_regular(dates: Dates) -> bool:
    return infer_frequency(pd.DatetimeIndex(np.unique(dates))) != "irregular"


def _refuse_half_converted(
    dates: Dates, numbers: Integers, either: NDArray[np.bool_], describe: Callable[[int], str]
) -> None:
    """A spreadsheet in the wrong locale swaps day and month where it can, and leaves the rest."""
    left_alone = (numbers[either, 1:3].max(axis=1) > 12).all()
    if either.all() or not left_alone or (numbers[~either, 2] > 12).any():
        return
    if not _is_ordered(dates):
        raise ReadError(
            f"{describe(int(either.argmin()))} and {describe(int(either.argmax()))} differ in "
            "form and the dates are out of order, as when a spreadsheet swaps some days and "
            "months; export them again in one form"
        )
