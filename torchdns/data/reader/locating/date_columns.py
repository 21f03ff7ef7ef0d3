"""Which columns hold dates, which of them date the quotes, and which way the table runs."""

import re
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchdns.data.labels import other_words, parse_label
from torchdns.data.reader import limits
from torchdns.data.reader.account import Account, first_few, quoted
from torchdns.data.reader.locating.counted_dates import with_dates_spelled
from torchdns.data.reader.opening.cells import NUMBER, WORD
from torchdns.data.reader.opening.date_forms import NUMERIC_FORMS, parse_date
from torchdns.data.reader.opening.table import Indices, Table
from torchdns.data.reader.options import plain
from torchdns.errors import ReadError

# pandas numbers a repeated header, as in Date.1.
DATE_NAME = re.compile(
    r"(?:observation|obs|trade|ref|as.?of|time)?.?(?:dates?|datum|dato|period)"
    r"(?:[._ ]?\d+)?",
    re.IGNORECASE,
)
_OTHER_DATE = re.compile(
    r"updat|publi|releas|revis|realtime|vintage|\bstand\b|^(?:maturity|issue|expiry).?(?:date|dt)",
    re.IGNORECASE,
)
_NO_OWN_DATES = re.compile(f"{_OTHER_DATE.pattern}|settle", re.IGNORECASE)
COUNTER_NAME = re.compile(r"(?<![a-z])(?:no|nr|number|id|amount|volume)\W*$", re.IGNORECASE)


class _Candidate(NamedTuple):
    """A column that holds dates. The greatest is the likeliest to be the dates of the quotes."""

    is_sure: bool
    is_no_other_date: bool
    is_plainly_dates: bool
    varies: bool
    is_named: bool
    leftness: int
    distinct: int
    cells: int


def find_dates(table: Table, wanted: str | None, account: Account) -> tuple[Table, int]:
    """The table, turned so that its dates run down, and the column of those dates."""
    for column in [] if wanted is None else _headed(table, wanted):
        if spelled := with_dates_spelled(table, column):
            table = spelled[0]
            account.note(f"Dates were read as {spelled[1]}.")
    down, across = _candidates(table, wanted), _candidates(table.turned(), wanted)
    if across and (not down or _runs_across(down[0], across[0])):
        account.note("The dates run across the columns.")
        return table.turned(), -across[0].leftness
    if not down:
        raise _no_dates(table, wanted)
    return table, -down[0].leftness


def further_dates(table: Table, main: int) -> dict[int, str]:
    """The columns of dates, however short, and the text above each. `main` is among them."""
    limits.check_series(table.codes.shape[1] - 1)
    has_numbers = (table.kinds == NUMBER).any(axis=1)
    seen = {}
    for column in range(table.codes.shape[1]):
        rows = _spread(np.flatnonzero(has_numbers & (table.kinds[:, column] >= NUMBER)), 9)
        texts = table.texts(table.codes[rows, column])
        forms = {row: d.form for row, t in zip(rows, texts, strict=True) if (d := parse_date(t))}
        if 2 * len(forms) >= max(len(rows), 1) or column == main:
            first = min(forms, default=0)
            is_text = any(table.kinds[row, column] == WORD for row in forms)
            seen[column] = _name_above(table, first, column), is_text, set(forms.values())
    own_name, _, own_forms = seen[main]
    # Numbers that merely look like dates, such as 200512, may well be data. So may dates under a
    # maturity, as a spreadsheet can turn 4.25 into April 2025.
    return {
        column: name
        for column, (name, is_text, forms) in seen.items()
        if column == main
        or (is_text and not (_is_label(name) and parse_label(own_name) is None))
        or DATE_NAME.fullmatch(name)
        or (forms == own_forms and (name == own_name or _is_ordered(table, column)))
    }


def own_date_columns(table: Table, main: int, names: dict[int, str]) -> dict[int, int]:
    """Each data column's column of dates, if the series stand beside dates of their own."""
    if len(names) == 1:
        return {}
    starts = [
        column
        for column, name in names.items()
        if (column == main or name == names[main] or not _NO_OWN_DATES.search(name))
        and not _repeats(table, column)
    ]
    if main not in starts:
        return {}
    width = table.codes.shape[1]
    filled = (table.kinds == NUMBER).any(axis=0)
    filled[list(names)] = False
    if filled[: starts[0]].any() and not filled[starts[-1] :].any():
        # The values come first, and each one's dates after it.
        blocks = {end: range(before + 1, end) for before, end in pairwise([-1, *starts])}
    else:
        blocks = {start: range(start + 1, end) for start, end in pairwise([*starts, width])}
    # Columns of dates that stand together are spellings or kinds of one date.
    for column, after in pairwise(starts):
        if column == main and not filled[blocks[main]].any() and after < blocks[after].start:
            blocks[main] = blocks.pop(after)
    blocks = {start: span for start, span in blocks.items() if filled[span].any()}
    own = {column: start for start, span in blocks.items() for column in span}
    return own if len(blocks) > 1 else {}


def _candidates(table: Table, wanted: str | None) -> list[_Candidate]:
    """The columns of dates, judged on a sample of the rows that hold numbers."""
    numbers = (table.kinds == NUMBER).sum(axis=1)
    rows, width = _spread(np.flatnonzero(numbers), 60), table.codes.shape[1]
    columns = sorted({*range(min(width, limits.SEARCHED)), width - 1})
    found = []
    for column in columns if wanted is None else _headed(table, wanted):
        beside = rows[numbers[rows] > (table.kinds[rows, column] == NUMBER)]
        texts = table.texts(table.codes[beside, column])
        dates = {row: d for row, text in zip(beside, texts, strict=True) if (d := parse_date(text))}
        # A few numbers in any column look like years.
        if not dates or 2 * len(dates) <= (table.kinds[beside, column] == NUMBER).sum():
            continue
        name = _name_above(table, min(dates), column)
        is_other = bool(_OTHER_DATE.search(name)) and len(name) < 30
        plainly = 2 * sum(date.form in NUMERIC_FORMS for date in dates.values()) < len(dates)
        distinct, named = len(set(dates.values())), bool(DATE_NAME.fullmatch(name))
        is_sure = named or (plainly and distinct > 1) or name.lower() == "year"
        if plainly or wanted is not None or not COUNTER_NAME.search(name):
            ranks = (is_sure, not is_other, plainly, distinct > 1, named, -column)
            found.append(_Candidate(*ranks, distinct, len(dates)))
    most = max((candidate.cells for candidate in found), default=0)
    return sorted((candidate for candidate in found if 2 * candidate.cells >= most), reverse=True)


def _headed(table: Table, wanted: str) -> list[int]:
    """The columns that have this text near their top, or that errors call by it."""
    head = table.codes[: limits.SEARCHED, : limits.SERIES]
    words = np.union1d(head[0], head[table.kinds[: limits.SEARCHED, : limits.SERIES] == WORD])
    same = words[[plain(text) == plain(wanted) for text in table.texts(words)]]
    by_text = np.flatnonzero(np.isin(head, same).any(axis=0)).tolist()
    return by_text or [at for at in range(head.shape[1]) if table.column_name(at) == plain(wanted)]


def _runs_across(down: _Candidate, across: _Candidate) -> bool:
    if down.is_no_other_date and not across.is_no_other_date and down.distinct > 1:
        return False
    if down.is_plainly_dates != across.is_plainly_dates and min(down.distinct, across.distinct) > 1:
        return across.is_plainly_dates
    return across.distinct > down.distinct


def _no_dates(table: Table, wanted: str | None) -> ReadError:
    middle = len(table.codes) // 2
    row = first_few([quoted(text, 24) for text in table.texts(table.codes[middle, :6])])
    seen = f"{table.row_name(middle)} holds {row}"
    expected = "expected dates such as 2020-01-31, and plain numbers such as 4.25"
    first = int((table.kinds == NUMBER).any(axis=1).argmax())
    headings = table.texts(table.codes[first - 1, :12]) if first else [""] * table.codes.shape[1]
    names = [text or table.column_name(at) for at, text in enumerate(headings[:12])]
    if wanted is not None and not _headed(table, wanted):
        shown = first_few([quoted(name) for name in names], 12)
        return ReadError(f"date_column={wanted!r} is none of its headers ({shown})")
    if wanted is not None:
        return ReadError(
            f"date_column={wanted!r} holds no dates with numbers beside them ({seen}); {expected}"
        )
    likeliest = next(filter(DATE_NAME.fullmatch, names), names[0])
    advice = f"{expected}; even with date_column={likeliest!r} they must be written so"
    if spelled := with_dates_spelled(table, names.index(likeliest)):
        advice = f"give date_column={likeliest!r} if that column holds dates as {spelled[1]}"
    elif passed_over := [name for name in names if _candidates(table, name)]:
        advice = f"give date_column={passed_over[0]!r} if that column holds dates"
    return ReadError(f"found no dates with numbers beside them ({seen}); {advice}")


def _name_above(table: Table, row: int, column: int) -> str:
    """The text above a column's first date, past a few empty cells and formulas that failed."""
    above = table.texts(table.codes[max(row - 2, 0) : row, column])[::-1] or [""]
    return above[-1] if above[0].startswith("#") and above[0].isupper() else above[0]


def _is_label(name: str) -> bool:
    return parse_label(name) is not None and not other_words(name)


def _spread(rows: Indices, most: int) -> Indices:
    return rows if len(rows) <= most else rows[np.linspace(0, len(rows) - 1, most).astype(int)]


def _is_ordered(table: Table, column: int) -> bool:
    texts = table.texts(table.codes[table.kinds[:, column] >= NUMBER, column][:60])
    dates = [date[1:] for text in texts if (date := parse_date(text))]
    return sorted(set(dates)) in (dates, dates[::-1])


def _repeats(table: Table, column: int) -> bool:
    """Whether a column has each date several times, as a long table or a date of issue has."""
    codes = table.codes[table.kinds[:, column] >= NUMBER, column]
    return 3 * len(pd.unique(codes)) < 2 * len(codes)
