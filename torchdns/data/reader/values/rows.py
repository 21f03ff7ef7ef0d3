"""Checks on a table's rows, so that no quote is dropped or shifted unnoticed."""

import re

import numpy as np

from torchdns.data.labels import parse_label
from torchdns.data.reader.account import Account, quoted
from torchdns.data.reader.locating.layout import Layout, not_a_date
from torchdns.data.reader.opening.cells import BLANK, NUMBER, WORD, kind_of
from torchdns.data.reader.opening.date_forms import parse_date
from torchdns.errors import ReadError, counted

_SUMMARY = re.compile(
    r"\W*(?:average|avg|mean|median|(?:min|max)(?:imum)?|(?:high|low)(?:est)?|totals?|sum|count"
    r"|std|st\.? ?dev|change|mittel(?:wert)?|durchschnitt|summe|moyenne|number of|rows|records)\b",
    re.IGNORECASE,
)
# Not "#VALUE!" or "####", which are what a spreadsheet shows in place of a date.
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]?$|#+$)|//")


def check_rows(layout: Layout, columns: list[int], account: Account) -> None:
    """Raise for rows that may hold values of `columns` but cannot be placed; note the rest."""
    _check_undated(layout, columns, account)
    _check_lengths(layout, columns, account)
    _check_own_dates(layout, columns, account)


def _check_undated(layout: Layout, columns: list[int], account: Account) -> None:
    table, date_column = layout.table, layout.date_columns[0]
    headers = {table.codes[row, columns].tobytes() for row in layout.header}
    kinds = table.kinds[layout.undated[:, None], columns]
    has_content = (kinds >= NUMBER).any(axis=1)
    for row, row_kinds in zip(layout.undated[has_content], kinds[has_content], strict=True):
        corner, texts = table.text(row, date_column), table.texts(table.codes[row, columns])
        first = next(text for text in table.texts(table.codes[row]) if text)
        if table.codes[row, columns].tobytes() in headers or _COMMENT.match(first):
            continue
        if layout.is_lost_date(row, date_column):
            _doubt_lost_date(layout, row, date_column, account)
            continue
        numbers = [text for text, kind in zip(texts, row_kinds, strict=True) if kind == NUMBER]
        is_inside = row < layout.rows[-1]
        if is_inside and any(parse_label(text) is not None for text in texts):
            raise ReadError(
                f"{table.row_name(row)} starts a second table with other columns; "
                "save each table as a file of its own, and read them together"
            )
        # "Source: Central Bank, 2024" is prose that a comma happened to split.
        is_prose = corner[:1].isalpha() and not is_inside and len(corner.split()) > 1
        is_prose &= (row_kinds == WORD).any() or all(text.isdigit() for text in numbers)
        if numbers and not is_prose and not _SUMMARY.match(corner or first):
            raise not_a_date(layout, row)
    corners = table.texts(table.codes[layout.undated, date_column])
    for row, corner in zip(layout.undated, corners, strict=True):
        first, *rest = re.split(r"[;,|\s]+", corner)
        if rest and parse_date(first) and all(kind_of(part) != WORD for part in rest):
            raise ReadError(
                f"{quoted(corner)} in {table.place(row, date_column)} is a row of data with "
                "another separator than the others; correct it or remove it"
            )
    if not table.is_turned:
        account.left_out("row", table.row_numbers[layout.undated].tolist(), "no date")


def _check_lengths(layout: Layout, columns: list[int], account: Account) -> None:
    """A separator too many or too few moves every later value into the wrong column."""
    table = layout.table
    if table.lengths is None or len(layout.header) == 0:
        return
    headed = np.flatnonzero((table.kinds[layout.header] != BLANK).any(axis=0))
    width = max(int(headed[-1]) + 1, max(columns) + 1)
    beyond = table.kinds[layout.rows, width:] == NUMBER
    if beyond.any():
        at, column = np.argwhere(beyond)[0]
        row, column = layout.rows[at], width + column
        raise ReadError(
            f"{quoted(table.text(row, column))} in {table.place(row, column)} lies beyond the "
            "header; check that row for a stray separator or an unquoted decimal comma"
        )
    has_values = (table.kinds[layout.rows[:, None], columns] == NUMBER).any(axis=1)
    short = layout.rows[has_values & (table.lengths[layout.rows] <= max(columns))]
    usual = max(table.lengths[layout.header[-1]], np.median(table.lengths[layout.rows]))
    long = layout.rows[has_values & (table.lengths[layout.rows] > usual)]
    if len(long) and max(columns) + 1 < width:
        account.doubt(
            f"More cells than the header in {counted(len(long), 'row')}, first in "
            f"{table.row_name(long[0])}; check that no value has moved to the next column."
        )
    if len(short) and not layout.blocks:
        account.doubt(
            f"Fewer cells than the header in {counted(len(short), 'row')}, first in "
            f"{table.row_name(short[0])}; the last columns were taken to be the missing ones."
        )


def _check_own_dates(layout: Layout, columns: list[int], account: Account) -> None:
    """Where series have dates of their own, a row may be dated for one and not for the next."""
    for column in filter(layout.blocks.__contains__, columns):
        is_number = layout.table.kinds[layout.rows, column] == NUMBER
        for row in layout.rows[is_number & np.isnat(layout.dates_of(column))][:2]:
            if not layout.is_lost_date(row, layout.blocks[column]):
                raise not_a_date(layout, row, layout.blocks[column])
            _doubt_lost_date(layout, row, layout.blocks[column], account)


def _doubt_lost_date(layout: Layout, row: int, column: int, account: Account) -> None:
    account.doubt(
        f"The quotes beside {quoted(layout.table.text(row, column))} in "
        f"{layout.table.row_name(row)} have lost their date and were left out; type it in to "
        "keep them."
    )
