"""Bringing a book into one shape: a header, and under it a row for each payment or bond."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from torchdns.data.books.headers import AMOUNTS, FIELDS, TIMES
from torchdns.data.books.periods import first_of_two_years
from torchdns.data.books.words import TOTAL
from torchdns.data.labels import parse_label
from torchdns.data.reader import limits
from torchdns.data.reader.account import Account
from torchdns.data.reader.ledger import words_of
from torchdns.data.reader.opening.cells import BLANK, NUMBER, WORD
from torchdns.data.reader.opening.date_forms import parse_date
from torchdns.data.reader.opening.table import Table
from torchdns.data.reader.records import headed
from torchdns.errors import ReadError

Given = Mapping[str, str]


def arranged(table: Table, given: Given, account: Account) -> tuple[Table, Given]:
    """The table with its times running down and a header, and the fields of the given headers."""
    head = range(min(len(table.codes), limits.SEARCHED))
    found = [set(headed(table.texts(table.codes[row]), FIELDS, given)) for row in head]
    headers = [row for row in head if found[row] & {*TIMES} and found[row] & {*AMOUNTS, "units"}]
    if headers and not _is_data(table, headers[0]):
        best = max(head, key=lambda row: len(found[row]))
        if (table.kinds[headers[0] : best] == NUMBER).any():
            raise second_table(table, best)
        return table, given
    across = None if table.is_turned else _row_of_times(table, found)
    if across is not None:
        account.note("The times run across, and each row is a series of amounts.")
        return arranged(_turned(table, across), given, account)
    first = next((row for row in head if _is_data(table, row)), None)
    # The first payment may have lost its amount.
    if first and any(times := _times_in(table, table.codes[first - 1])):
        first -= times == _times_in(table, table.codes[first])
    if first is None or (first and _is_header(table, first - 1, first)):
        return table, given
    return _with_header(table, first, given, account)


def second_table(table: Table, row: int) -> ReadError:
    return ReadError(
        f"{table.row_name(row)} starts a second table with other columns; save each table as a "
        "file of its own, and read them together"
    )


def _is_time(text: str) -> bool:
    if first_of_two_years(text):
        return True
    parts = parse_date(text)
    if parts is not None:
        # 2030 and 45000 may as well be amounts.
        return parts.form not in ("year", "serial") and not (text.isdecimal() and len(text) < 8)
    return text[:1].isdecimal() and len(text) < 12 and parse_label(text) is not None


def _times_in(table: Table, codes: Any) -> list[bool]:
    return [_is_time(text) for text in table.texts(codes)]


def _is_data(table: Table, row: int) -> bool:
    """Whether a row has a number and a time, or two numbers. pandas' labels 0, 1, 2 are no data."""
    texts = table.texts(table.codes[row])
    labels = [text for text in texts if text]
    if row == 0 and labels == [str(at) for at in range(len(labels))]:
        return False
    is_number = table.kinds[row] == NUMBER
    return bool(is_number.any() and (is_number | _times_in(table, table.codes[row])).sum() > 1)


def _is_header(table: Table, row: int, first: int) -> bool:
    """Whether a row names the columns under it. A title has one cell."""
    is_blank_corner = table.kinds[row, 0] == BLANK and table.kinds[first, 0] != BLANK
    filled = (table.kinds[row] != BLANK).sum()
    return bool(filled > 1 or (filled and is_blank_corner))


def _row_of_times(table: Table, found: list[set[str]]) -> int | None:
    """The row of dates, of maturities, or of numbers after a word such as "Year", if any."""
    for row in range(min(len(found), len(table.codes) - 1)):
        is_time = np.array(_times_in(table, table.codes[row]))
        times_below = np.array(_times_in(table, table.codes[row + 1]))
        corner = headed(table.texts(table.codes[row, :1]), FIELDS, {})
        labels = table.texts(table.codes[row, 1:][table.kinds[row, 1:] == WORD])
        is_numbered = corner.keys() & {*TIMES} and all(map(TOTAL.fullmatch, map(words_of, labels)))
        if is_numbered and (table.kinds[row] == NUMBER).sum() > 1:
            return row
        years = [text for text in table.texts(table.codes[row]) if text.isdecimal()]
        if len(years) > 2 and "2000" < years[0] < "2200" and len(years[0]) == 4:
            steps = np.diff([int(year) for year in years])
            if (steps == 1).all():
                return row
        if is_time.sum() > 1 and is_time[-2:].any() and 2 * times_below.sum() < is_time.sum():
            return row
        if _is_data(table, row) and (table.kinds[row] != BLANK).sum() > 1 and times_below.any():
            return None
    return None


def _turned(table: Table, row: int) -> Table:
    below = slice(row, None)
    is_filled = (table.kinds[below] != BLANK).any(axis=0)
    is_label = (table.kinds[row + 1 :] == WORD).any(axis=0)
    is_label &= ~(table.kinds[row + 1 :] == NUMBER).any(axis=0)
    is_label &= ~np.array(_times_in(table, table.codes[row]))
    if (is_label & is_filled).sum() > 1:
        raise ReadError(
            "its times run across, beside several columns of labels; keep one of those, or give "
            "a row to each payment"
        )
    return replace(
        table,
        codes=table.codes[below],
        kinds=table.kinds[below],
        row_numbers=table.row_numbers[below],
    ).turned()


def _with_header(table: Table, first: int, given: Given, account: Account) -> tuple[Table, Given]:
    """Columns are known by their number, by their first cell, or else by what they hold."""
    cells = [text.casefold() for text in table.texts(table.codes[first])]
    names = [table.column_name(at) for at in range(len(cells))]
    numbers = [key for key in given if key.isdecimal()]
    are_places = all(len(key) < 6 and int(key) <= len(cells) for key in numbers)
    # The fields of the columns that are named, by their position.
    fields, others = {}, {}
    for key, field in given.items():
        if key in names:
            fields[names.index(key)] = field
        elif key in numbers and are_places:
            fields[int(key) - ("0" not in given)] = field
        elif key in cells:
            fields[cells.index(key)] = field
        else:
            others[key] = field
    fields |= _by_content(table, first, fields)
    given = others | {table.column_name(at): field for at, field in fields.items()}
    if not table.is_turned:
        account.note(f"It has no header, so {table.row_name(first)} is part of the book.")
    return table.with_header(first, names), given


def _by_content(table: Table, first: int, named: dict[int, str]) -> dict[int, str]:
    """The column of the times and that of the amounts, as far as they are not named."""
    is_open = ~np.isin(np.arange(table.codes.shape[1]), [*named])
    is_time = np.array(_times_in(table, table.codes[first]))
    is_number = (table.kinds[first:] == NUMBER).any(axis=0) & ~is_time & is_open
    is_time &= is_open
    needs_time = not {*named.values()} & {*TIMES}
    needs_amount = not {*named.values()} & {*AMOUNTS, "units"}
    has_amount = is_number.any() if table.is_turned else is_number.sum() == 1
    if (needs_time and is_time.sum() != 1) or (needs_amount and not has_amount):
        if table.is_turned:
            raise ReadError("its times run across; write 'date', 'months' or 'years' before them")
        raise ReadError(
            f"it has no header: {table.row_name(first)} holds data. Add one, or name the columns "
            "by number from 1, like columns={1: 'years', 2: 'amount'}"
        )
    found = {int(is_time.argmax()): "date"} if needs_time else {}
    if needs_amount and is_number.sum() == 1:
        found[int(is_number.argmax())] = "amount"
    return found
