"""Warnings for tables of payments that can be read as they stand, but may mean something else."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from torchdns.data.books import headings, words
from torchdns.data.books.headers import PAID, QUALITY, UNIT
from torchdns.data.books.payments import Paid
from torchdns.data.books.times import Time
from torchdns.data.reader.account import quoted
from torchdns.data.reader.ledger import Ledger, words_of
from torchdns.data.reader.opening.cells import WORD
from torchdns.numerics import Array

# As in "Bund 2.5%", "UKT 4 1/4 2032" and "T 4 05/15/30". "Loan 1 2030" has no coupon.
_COUPON = re.compile(
    r"""(?<![\d.,/])(?!0+(?:[.,]0+)?[ %])(?:
        1?\d(?:[.,]\d+)?\ ?%
        | 1?\d(?:[.,]\d+|\ \d/\d|\ ?[¼½¾⅛⅜⅝⅞])\ (?:[A-Za-z]{3}[ -]?)?\d\d?
        | 1?\d\ \d\d?/\d\d?/\d\d
    )""",
    re.VERBOSE,
)
_PAYMENTS = re.compile(f"{QUALITY}(?:total)?(?:payments|zahlungen){UNIT}")


def doubt_scenarios(ledger: Ledger, paid: Paid, months: Array, given: Mapping[str, int]) -> None:
    """Members and bonds share their dates too, so only a name can show a scenario."""
    records = ledger.records
    for column in ledger.open():
        if not (records.kinds(column) == WORD).any():
            continue
        names = records.texts(column)[paid.rows]
        for name in pd.unique(names):
            if words_of(name) in given or not words.SCENARIO.search(words_of(name)):
                continue
            is_named = names == name
            is_same_side = np.isin(paid.owed, paid.owed[is_named])
            is_rival = ~is_named & is_same_side & np.isin(months, months[is_named])
            if is_rival.any():
                ledger.account.doubt(
                    f"{quoted(name)} and {quoted(names[is_rival][0])} under {ledger.name(column)} "
                    f"may be scenarios of one book, but were added up; give sides={{{name!r}: 0}} "
                    "to leave one out, or 1 if it counts as it stands."
                )
                return


def doubt_coupons_in_names(ledger: Ledger, paid: Paid, time: Time) -> None:
    """A bond that is held has one row, whereas a list of its payments has several."""
    records, amounts = ledger.records, paid.columns[0]
    is_listed = re.search(PAID, words_of(records.headers[amounts])) or amounts in records.given
    is_held = time.field == "maturity" or amounts in records.candidates("nominal")
    if is_listed or not is_held or len(paid.columns) > 1:
        return
    for column in ledger.open("name", "bond"):
        names = pd.Series(records.texts(column))
        times_by_name = pd.Series(records.texts(time.column)).groupby(names).nunique()
        for name in times_by_name.index[times_by_name == 1]:
            if _COUPON.search(name) and not words.NO_COUPON.search(words_of(name)):
                ledger.account.doubt(
                    f"{quoted(name)} under {ledger.name(column)} seems to have a coupon, but each "
                    "row was valued as one payment; add a column 'coupon', or give "
                    f"{ledger.option(amounts, 'amount')} if nothing else is paid."
                )
                return


def doubt_unsigned(ledger: Ledger, paid: Paid, given: Mapping[str, int]) -> None:
    """For a book in which no word and no minus gives a side, so that all of it is received."""
    records, amounts = ledger.records, paid.columns[0]
    titles = [headings.text_of(records.table, row) for row in range(records.header_row)]
    if amounts in records.given or any(words_of(title) in given for title in titles):
        return
    if any(words.OF_ASSETS.search(words_of(title)) for title in titles):
        return
    header = words_of(records.headers[amounts]).replace(" ", "")
    is_itemised = any(map(records.candidates, ("interest", "principal", "coupon")))
    if unknown := [title for title in titles if _may_give_a_side(title)]:
        ledger.account.doubt(
            f"The title {quoted(unknown[0])} is not known, and all the amounts were taken as "
            f"received; give sides={{{unknown[0]!r}: -1}} if they are owed, or 1."
        )
    elif _PAYMENTS.fullmatch(header) and not is_itemised:
        ledger.account.doubt(
            f"{ledger.name(amounts)} was taken as received; give "
            f"{ledger.option(amounts, 'liabilities')} if it is paid out, or 'assets'."
        )


def _may_give_a_side(title: str) -> bool:
    name = words_of(title)
    if title.startswith(("#", "//")) or words.SUMMARY.match(name):
        return False
    return not all(
        re.search(r"\d", word)
        or re.fullmatch(f"{QUALITY}{UNIT}", word)
        or words.OF_ANY_BOOK.fullmatch(word)
        or words.PLAIN.fullmatch(word)
        for word in name.split()
    )
