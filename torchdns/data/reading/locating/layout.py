"""Finding the dates in a table, and with them its header, body and footer."""

import re
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchdns.data.reading.account import Account, first_few, quoted
from torchdns.data.reading.locating.dates import Dates, resolve_dates
from torchdns.data.reading.opening.cells import BLANK, MISSING, NUMBER, WORD
from torchdns.data.reading.opening.date_forms import NUMERIC_FORMS, DateParts, parse_date
from torchdns.data.reading.opening.table import Indices, Table
from torchdns.errors import ReadError

_DATE_NAME = re.compile(
    r"(?:observation|obs|trade|ref|as.?of|time)?.?(?:date|datum|dato|period)", re.IGNORECASE
)
_OTHER_DATE = re.compile(
    r"updat|publi|releas|revis|realtime|vintage|\bstand\b|^(?:maturity|issue|expiry).?date",
    re.IGNORECASE,
)
_MONTH_NAME = re.compile(r"month|mon|mm|monat|mois|mes|月", re.IGNORECASE)
_DAY_NAME = re.compile(r"day|dd|tag|jour|d[ií]a|日", re.IGNORECASE)
_RESOLUTIONS = {"day": "day", "either": "day", "serial": "day", "month": "month", "year": "year"}
_MOST_HEADER_ROWS = 2000


@dataclass(frozen=True)
class Layout:
    """Where a table's parts are, once it is turned so that its dates run down.

    Attributes:
        table: The table.
        date_columns: The column of the dates, and those of the month and the day if they are apart.
        other_dates: Further columns that hold dates.
        header: The rows above the first date, without empty ones.
        rows: The rows that have a date.
        dates: Their dates.
        undated: The other rows below the first date, without empty ones.
    """

    table: Table
    date_columns: list[int]
    other_dates: list[int]
    header: Indices
    rows: Indices
    dates: Dates
    undated: Indices

    def data_columns(self) -> list[int]:
        dates = {*self.date_columns, *self.other_dates}
        return [column for column in range(self.table.codes.shape[1]) if column not in dates]

    def heading(self, column: int) -> str:
        """The lowest header cell of a column, or "" if it has none."""
        filled = self.header[self.table.kinds[self.header, column] != BLANK]
        return self.table.text(filled[-1], column) if len(filled) else ""


class _Candidate(NamedTuple):
    """A column that holds dates. The greatest is the likeliest to be the dates of the quotes."""

    is_no_other_date: bool
    is_plainly_dates: bool
    varies: bool
    is_named: bool
    leftness: int
    distinct: int
    cells: int
    is_text: bool


def find_layout(table: Table, dayfirst: bool | None, account: Account) -> Layout:
    down, across = _date_columns(table), _date_columns(table.turned())
    if across and (not down or _runs_across(down[0], across[0])):
        table, down = table.turned(), across
        account.note("The dates run across the columns.")
    if not down:
        middle = len(table.codes) // 2
        example = first_few([quoted(text, 24) for text in table.texts(table.codes[middle, :6])])
        raise ReadError(
            f"found no dates with numbers beside them ({table.row_name(middle)} holds {example}); "
            "expected dates such as 2020-01-31, and plain numbers such as 4.25"
        )
    column = -down[0].leftness
    codes, distinct = pd.factorize(table.codes[:, column])
    parts = _of_one_resolution([parse_date(text) for text in table.texts(distinct)])
    dated = np.array([part is not None for part in parts])[codes]
    filled = (table.kinds != BLANK).any(axis=1)
    start = _first_row(table, column, dated, filled)
    header = np.flatnonzero(filled[:start])[-_MOST_HEADER_ROWS:]
    rows = start + np.flatnonzero(dated[start:])

    columns = [column]
    if getattr(parts[codes[rows[0]]], "form", "") == "year" and len(header):
        columns += _month_and_day_columns(table, header[-1])
    if len(columns) > 1:
        pieces = [table.texts(table.codes[rows, at]) for at in columns]
        joined = [" ".join(piece).replace(".0", "") for piece in zip(*pieces, strict=True)]
        positions, texts = pd.factorize(np.array(joined, dtype=object))
        used = [parse_date(text.replace(" ", "-")) or DateParts("day", 0, 0, 0) for text in texts]
    else:
        positions, kept = pd.factorize(codes[rows])
        used = [part for code in kept if (part := parts[code])]

    def describe(position: int) -> str:
        row = rows[np.argmax(positions == position)]
        return f"{quoted(table.text(row, column))} ({table.place(row, column)})"

    if dayfirst is None:
        dayfirst = _stated_order(" ".join(table.texts(table.codes[header, column])))
    dates = resolve_dates(used, dayfirst, describe, account)[positions]
    days = dates.astype("datetime64[D]").astype(dates.dtype)
    if not table.is_frame and len(np.unique(days)) == len(np.unique(dates)):
        dates = days
    # Numbers that merely look like dates, such as 200512, may well be data.
    others = [-other.leftness for other in down[1:] if other.is_text or other.is_named]
    undated = start + np.flatnonzero((filled & ~dated)[start:])
    return Layout(table, columns, others, header, rows, dates, undated)


def _runs_across(down: _Candidate, across: _Candidate) -> bool:
    if down.is_no_other_date and not across.is_no_other_date and down.distinct > 1:
        return False
    if down.is_plainly_dates != across.is_plainly_dates and min(down.distinct, across.distinct) > 1:
        return across.is_plainly_dates
    return across.distinct > down.distinct


def _date_columns(table: Table) -> list[_Candidate]:
    """The columns of dates, judged on a sample of the rows that hold numbers."""
    numbers = (table.kinds == NUMBER).sum(axis=1)
    rows = np.flatnonzero(numbers)
    if len(rows) > 60:
        rows = rows[np.linspace(0, len(rows) - 1, 60).astype(int)]
    width = table.codes.shape[1]
    found = []
    for column in sorted({*range(min(width, 100)), width - 1}):
        beside = rows[numbers[rows] > (table.kinds[rows, column] == NUMBER)]
        texts = table.texts(table.codes[beside, column])
        dates = {row: d for row, text in zip(beside, texts, strict=True) if (d := parse_date(text))}
        # A few numbers in any column look like years.
        if not dates or 2 * len(dates) <= (table.kinds[beside, column] == NUMBER).sum():
            continue
        first = min(dates)
        name = table.text(first - 1, column) if first else ""
        is_other = bool(_OTHER_DATE.search(name)) and len(name) < 30
        is_text = table.kinds[first, column] == WORD
        plainly = 2 * sum(date.form in NUMERIC_FORMS for date in dates.values()) < len(dates)
        distinct, named = len(set(dates.values())), bool(_DATE_NAME.fullmatch(name))
        found.append(
            _Candidate(
                not is_other, plainly, distinct > 1, named, -column, distinct, len(dates), is_text
            )
        )
    most = max((candidate.cells for candidate in found), default=0)
    return sorted((candidate for candidate in found if 2 * candidate.cells >= most), reverse=True)


def _of_one_resolution(parts: list[DateParts | None]) -> list[DateParts | None]:
    """Among days, "2020" or "2020-01" is a heading or a damaged date, never a year's end."""
    counts = Counter(_RESOLUTIONS[part.form] for part in parts if part)
    usual = max(("day", "month", "year"), key=lambda resolution: counts[resolution])
    return [part if part and _RESOLUTIONS[part.form] == usual else None for part in parts]


def _first_row(table: Table, column: int, dated: np.ndarray, filled: np.ndarray) -> int:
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


def _month_and_day_columns(table: Table, header_row: int) -> list[int]:
    names = table.texts(table.codes[header_row, :10])
    month, day = (
        [at for at, name in enumerate(names) if pattern.fullmatch(name)][:1]
        for pattern in (_MONTH_NAME, _DAY_NAME)
    )
    return month + day if month else []


def _stated_order(heading: str) -> bool | None:
    if re.search(r"(?<!y[-/.])\bmm[-/.]dd[-/.]y", heading, re.IGNORECASE):
        return False
    return True if re.search(r"\b(?:dd|tt|jj)[-/.]mm[-/.]", heading, re.IGNORECASE) else None
