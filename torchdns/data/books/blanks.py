"""Cells without an amount: which of them mean that nothing is paid, and which have lost it."""

import re

import numpy as np
from numpy.typing import NDArray

from torchdns.data.books import words
from torchdns.data.books.headers import FIELDS, FIGURES
from torchdns.data.reader.ledger import IGNORE, Ledger, words_of
from torchdns.errors import ReadError
from torchdns.numerics import Array

#: How an accountant writes 0.
NIL = re.compile("[-–—]{1,3}|nil", re.IGNORECASE)
# As "n/a" has.
_HAS_LETTERS = re.compile("[a-z]", re.IGNORECASE)


def amounts_of(ledger: Ledger, column: int) -> Array:
    """0 for a dash, and NaN for a blank."""
    return np.where(ledger.records.where(column, NIL.fullmatch), 0, ledger.records.money(column))


def check(ledger: Ledger, fields: dict[int, str], is_blank: NDArray[np.bool_]) -> None:
    """Beside other amounts, a blank is 0 in a column that is sparse, starts late or ends early."""
    records = ledger.records
    for at, (column, field) in enumerate(fields.items()):
        is_missing, name = is_blank[:, at], ledger.name(column)
        filled = np.flatnonzero(~is_missing)
        if not (is_missing.any() and len(filled)):
            continue
        # Assets and liabilities with dates of their own take turns.
        takes_turns = 2 * (~is_blank[is_missing]).sum(axis=0) >= (~is_blank).sum(axis=0)
        is_odd = is_missing & is_blank[:, takes_turns].all(axis=1)
        gaps = filled[0] + np.flatnonzero(is_odd[filled[0] : filled[-1]])
        is_lone = is_missing.sum() == 1 and len(filled) > 1
        has_holes = len(gaps) > 0 and (is_lone or len(filled) > 2 * len(gaps))
        if has_holes and column not in records.given:
            option = ledger.option(column, field if field in FIELDS else "assets")
            raise ReadError(
                f"{name} has no amount in {records.row_name(gaps[0])}, but has in the rows around "
                "it; fill it in, with 0 or a dash if nothing is paid, or give "
                f"{option} to take its blanks for 0"
            )
        is_doubted = is_odd & (is_lone or has_holes)
        is_doubted |= is_missing & records.where(column, _HAS_LETTERS.search)
        if is_doubted.any():
            ledger.account.doubt(
                f"{name} is missing in {records.row_name(is_doubted.argmax())}, which was taken "
                "for 0; write 0 or a dash if it is."
            )


def refuse_uncomputed(ledger: Ledger) -> None:
    """A formula that was saved without its result looks blank. Only a total may be lost so."""
    records, table = ledger.records, ledger.records.table
    places = {number: at for at, number in enumerate(table.row_numbers.tolist())}
    for number, position in table.uncomputed:
        row, column = places.get(number), position
        if table.is_turned:
            row, column = position - table.columns_before, places.get(number, len(records.headers))
        header = words_of("".join(records.headers[column : column + 1]))
        is_in_table = row is not None and row < len(table.codes)
        labels = [*map(words_of, table.texts(table.codes[row]))] if is_in_table else []
        is_harmless = (
            column in records.candidates(IGNORE)
            or re.search(rf"\b(?:{FIGURES.header})\b", header)
            or any(map(words.TOTAL.fullmatch, labels))
            or words.SUMMARY.search("".join(labels[:1]))
        )
        if not is_harmless:
            raise ReadError(
                f"the formula in row {number}, column {position + 1} was saved without its result; "
                "open the workbook in a spreadsheet program, and save it again"
            )
