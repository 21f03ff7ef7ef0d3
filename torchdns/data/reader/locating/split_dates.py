"""Dates whose year, month and day stand in columns of their own."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from torchdns.data.labels import parse_label
from torchdns.data.reader.account import Account
from torchdns.data.reader.locating.date_columns import DATE_NAME
from torchdns.data.reader.opening.cells import BLANK, NUMBER
from torchdns.data.reader.opening.date_forms import DateParts, parse_date
from torchdns.data.reader.opening.table import Indices, Table
from torchdns.errors import ReadError

_MONTH_NAME = re.compile(r"month|mon|mm|monat|mois|mes|月", re.IGNORECASE)
_DAY_NAME = re.compile(r"day|dd|tag|jour|d[ií]a|日", re.IGNORECASE)
_SEARCHED = 10


def month_and_day_columns(table: Table, year: int, first_row: int) -> list[int]:
    """Those that are headed so; or else those just after the years, if their cells show it."""
    names = table.texts(table.codes[first_row - 1, :_SEARCHED])
    month, day = (
        [at for at, name in enumerate(names) if pattern.fullmatch(name)][:1]
        for pattern in (_MONTH_NAME, _DAY_NAME)
    )

    def holds(column: int, prefix: str, fewest: int) -> list[int]:
        if column >= len(names):
            return []
        codes = table.codes[first_row:, column][table.kinds[first_row:, column] >= NUMBER]
        texts = table.texts(pd.unique(codes)[:40])
        found = [text for text in texts if parse_date(prefix + text) and not parse_label(text)]
        # Small whole numbers may as well be maturities, but those have a header.
        is_unnamed = not names[column] or DATE_NAME.fullmatch(names[column])
        is_clear = not all(map(str.isdigit, found)) or (is_unnamed and len(found) >= fewest)
        return [column] if is_clear and len(found) > 0.8 * len(texts) else []

    month = month or holds(year + 1, "2000-", 12)
    return month + (day or holds(month[0] + 1, "2000-01-", 1)) if month else []


def joined(table: Table, rows: Indices, columns: list[int]) -> tuple[Indices, list[DateParts]]:
    """The distinct dates in columns for year, month and day, and each row's place among them."""
    pieces = [table.texts(table.codes[rows, at]) for at in columns]
    dates = ["-".join(piece).replace(".0", "") for piece in zip(*pieces, strict=True)]
    positions, texts = pd.factorize(np.array(dates, dtype=object))
    return positions, [parse_date(text) or DateParts("day", 0, 0, 0) for text in texts]


def carried_down(table: Table, account: Account) -> Table:
    """The table with a year and a month in every row, if they are written only as they change."""
    for year in range(min(table.codes.shape[1], _SEARCHED)):
        top = np.flatnonzero(table.kinds[:, year] == NUMBER)[:3]
        dates = {row: parse_date(table.text(row, year)) for row in top}
        first = next((row for row, date in dates.items() if date and date.form == "year"), 0)
        if first and (parts := month_and_day_columns(table, year, first)) and year not in parts:
            break
    else:
        return table
    *coarse, finest = year, *parts
    rows = first + np.flatnonzero(table.kinds[first:, finest] >= NUMBER)
    if (table.kinds[rows[:, None], coarse] != BLANK).all():
        return table
    table = replace(table, codes=table.codes.copy(), kinds=table.kinds.copy())
    # A year or a month may have a row to itself, which is then no date.
    alone = first + np.flatnonzero(~np.delete(table.kinds[first:], coarse, axis=1).any(axis=1))
    for column in coarse:
        above = np.maximum.accumulate(np.arange(len(table.codes)) * (table.kinds[:, column] > 0))
        for cells in (table.codes, table.kinds):
            cells[rows, column] = cells[above[rows], column]
    for row in alone:
        table.codes[row], table.kinds[row] = table.codes[row, finest], BLANK
    days = [date[1:] for date in joined(table, rows, [year, *parts])[1] if date.year]
    if sorted(days) not in (days, days[::-1]):
        raise ReadError(
            "its years or months are written only in some rows, and carried down they put the "
            "dates out of order; write them in every row"
        )
    account.note("Years and months that are written once were carried down.")
    return table
