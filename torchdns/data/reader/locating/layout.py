"""Reading a table's dates, and with them finding its header, body and footer."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchdns.data.reader.account import Account, first_few, quoted
from torchdns.data.reader.locating.date_columns import find_dates, further_dates, own_date_columns
from torchdns.data.reader.locating.dates import Dates, resolve_dates
from torchdns.data.reader.locating.split_dates import carried_down, joined, month_and_day_columns
from torchdns.data.reader.opening.cells import BLANK, MISSING, NUMBER, WORD
from torchdns.data.reader.opening.date_forms import DateParts, parse_date
from torchdns.data.reader.opening.table import Indices, Table
from torchdns.data.reader.options import Options
from torchdns.errors import ReadError

Mask = NDArray[np.bool_]

_FAILED_FORMULA = re.compile(r"#(?:NAME\?|VALUE!|REF!|N/A.*)|=.+\(.+")
_RESOLUTIONS = {"day": "day", "either": "day", "serial": "day", "month": "month", "year": "year"}
_MOST_HEADER_ROWS = 2000


@dataclass(frozen=True)
class Layout:
    """Where a table's parts are, once it is turned so that its dates run down.

    Attributes:
        table: The table.
        date_columns: The column of the dates, and those of the month and the day if they are apart.
        other_dates: Further columns that hold dates, and the text above each.
        header: The rows above the first date, without empty ones.
        rows: The rows that have a date.
        dates: Their dates.
        undated: The other rows below the first date, without empty ones.
        blocks: Where series stand beside dates of their own, each column's column of dates.
        own_dates: Those columns' dates for `rows`, NaT where they have none.
    """

    table: Table
    date_columns: list[int]
    other_dates: dict[int, str]
    header: Indices
    rows: Indices
    dates: Dates
    undated: Indices
    blocks: dict[int, int]
    own_dates: dict[int, Dates]

    def data_columns(self) -> list[int]:
        dates = {*self.date_columns, *self.other_dates}
        return [column for column in range(self.table.codes.shape[1]) if column not in dates]

    def dates_of(self, column: int) -> Dates:
        return self.own_dates.get(column, self.dates)

    def heading(self, column: int) -> str:
        """The lowest header cell of a column, or "" if it has none."""
        filled = self.header[self.table.kinds[self.header, column] != BLANK]
        return self.table.text(filled[-1], column) if len(filled) else ""

    def is_lost_date(self, row: int, column: int) -> bool:
        """Whether this is the first cell of a terminal's download, whose formula has failed."""
        return row <= self.rows[0] and bool(_FAILED_FORMULA.fullmatch(self.table.text(row, column)))


def find_layout(table: Table, options: Options, account: Account) -> Layout:
    table, main = find_dates(carried_down(table, account), options.date_column, account)
    others = further_dates(table, main)
    blocks = own_date_columns(table, main, others)
    # The longest comes first, as it can best decide between day first and month first.
    starts = sorted({*blocks.values()} or {main}, key=lambda at: -(table.kinds[:, at] > 0).sum())
    known: dict[str, DateParts | None] = {}
    parsed = {column: parse_column(table, column, known) for column in starts}
    dated = np.any([is_date for *_, is_date in parsed.values()], axis=0)
    main = min(starts)
    filled = (table.kinds != BLANK).any(axis=1)
    start = _first_row(table, main, dated, filled)
    header = np.flatnonzero(filled[:start])[-_MOST_HEADER_ROWS:]
    rows = start + np.flatnonzero(dated[start:])
    undated = start + np.flatnonzero((filled & ~dated)[start:])
    is_lost = len(header) > 1 and _FAILED_FORMULA.fullmatch(table.text(header[-1], main))
    if is_lost and (table.kinds[header[-1]] == NUMBER).any():
        header, undated = header[:-1], np.append(header[-1], undated)

    columns, order = [main], None
    dates: dict[int, Dates] = {}
    for column, (codes, parts, is_date) in parsed.items():
        own = rows[is_date[rows]]
        dates[column] = np.full(len(rows), np.datetime64("NaT", "us"))
        if len(own) == 0:
            continue
        if getattr(parts[codes[own[0]]], "form", "") == "year" and len(header) and not blocks:
            columns += month_and_day_columns(table, column, header[-1] + 1)
        positions, kept = pd.factorize(codes[own])
        used = [part for code in kept if (part := parts[code])]
        if len(columns) > 1:
            positions, used = joined(table, own, columns)
        dayfirst = options.dayfirst
        if dayfirst is None:
            dayfirst = stated_order(" ".join(table.texts(table.codes[header, column])))
        first_rows = own[np.diff(np.maximum.accumulate(positions), prepend=-1) > 0]
        found, order = resolve_dates(used, dayfirst, order, (table, first_rows, column), account)
        days = found.astype("datetime64[D]").astype(found.dtype)
        has_times = not table.is_frame and (days != found).any()
        if has_times and len(np.unique(days)) == len(np.unique(found)):
            found = days
        dates[column][is_date[rows]] = found[positions]

    heading = others.pop(main)
    if blocks:
        account.note(
            f"The series stand beside {len(starts)} columns of dates, and follow their own."
        )
    elif others and heading and options.date_column is None:
        rest = first_few([quoted(name) for name in others.values()])
        account.note(f"The dates are {quoted(heading)}, not {rest}; date_column chooses.")
    own_dates = {column: dates[start] for column, start in blocks.items()}
    return Layout(table, columns, others, header, rows, dates[main], undated, blocks, own_dates)


def not_a_date(layout: Layout, row: int, column: int | None = None) -> ReadError:
    table, column = layout.table, layout.date_columns[0] if column is None else column
    return ReadError(
        f"{quoted(table.text(row, column))} in {table.place(row, column)} is not a date like the "
        "others, but has numbers beside it; correct it or remove it"
    )


def parse_column(
    table: Table, column: int, known: dict[str, DateParts | None]
) -> tuple[Indices, list[DateParts | None], Mask]:
    """Each row's place among the distinct cells, those cells parsed, and which rows are dates."""
    codes, distinct = pd.factorize(table.codes[:, column])
    texts = table.texts(distinct)
    known.update({text: parse_date(text) for text in texts if text not in known})
    parts = _of_one_resolution([known[text] for text in texts])
    return codes, parts, np.array([part is not None for part in parts])[codes]


def _of_one_resolution(parts: list[DateParts | None]) -> list[DateParts | None]:
    """Among days, "2020" or "2020-01" is a heading or a damaged date, never a year's end."""
    counts = Counter(_RESOLUTIONS[part.form] for part in parts if part)
    usual = max(("day", "month", "year"), key=lambda resolution: counts[resolution])
    return [part if part and _RESOLUTIONS[part.form] == usual else None for part in parts]


def _first_row(table: Table, column: int, dated: Mask, filled: Mask) -> int:
    """Where the body starts. A date in the title, with a header below it, is not part of it."""
    numbers = (table.kinds == NUMBER).sum(axis=1) > (table.kinds[:, column] == NUMBER)
    start = int(np.argmax(dated & numbers if (dated & numbers).any() else dated))
    # Rows with no quotes may come first, and a comment may stand among them.
    headed = ((table.kinds == WORD) | (table.kinds == NUMBER))[:start]
    headed[:, column] = False
    for row in range(start - 1, -1, -1):
        if dated[row]:
            start = row
        elif filled[row] and (headed[row].any() or table.kinds[row, column] > MISSING):
            break
    return start


def stated_order(heading: str) -> bool | None:
    if re.search(r"(?<!y[-/.])\bmm[-/.]dd[-/.]y", heading, re.IGNORECASE):
        return False
    return True if re.search(r"\b(?:dd|tt|jj)[-/.]mm[-/.]", heading, re.IGNORECASE) else None
