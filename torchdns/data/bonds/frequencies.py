"""How often a bond pays, as a column of frequencies says it."""

import re

from torchdns.data.reader.account import Account, first_few, quoted
from torchdns.data.reader.ledger import words_of
from torchdns.data.reader.opening.cells import MISSING
from torchdns.data.reader.records import Records
from torchdns.errors import counted
from torchdns.numerics import Array

_FREQUENCIES = {
    word: count
    for count, words in {
        0: "zero zerocoupon z",
        1: "annual annually yearly a y 1y 12m jahrlich annuel annuelle anual annuale",
        2: "semiannual semiannually semi halfyearly s sa 6m halbjahrlich semestriel semestral",
        3: "4m",
        4: "quarterly quarter q 3m vierteljahrlich trimestriel trimestral",
        6: "2m",
        12: "monthly m 1m monatlich mensuel mensual",
    }.items()
    for word in words.split()
}


def coupons_a_year(text: str, header: str) -> float | None:
    """What a cell says, or None. A number counts months if the header says so."""
    if re.fullmatch(r"\d{1,2}(?:[.,]0*)?", text):
        count = float(text.replace(",", "."))
        return 12 / count if count and "month" in header.lower() else count
    word = words_of(text).replace(" ", "")
    return _FREQUENCIES.get(re.sub(r"(?<=\d)months?", "m", word))


def doubt_others(records: Records, coupons: Array, usual: int, account: Account) -> None:
    """A panel has one frequency, so name the cells that give a bond another."""
    for column in records.candidates("frequency"):
        header, is_stated = records.headers[column], records.kinds(column) > MISSING
        texts = sorted(set(records.texts(column)[is_stated & (coupons > 0)]))
        if others := [quoted(text) for text in texts if coupons_a_year(text, header) != usual]:
            account.doubt(
                f"The frequency under {quoted(header)} is also {first_few(others)}, but every bond "
                f"was given {counted(usual, 'coupon')} a year; keep those of one frequency, and "
                "give it as coupons."
            )
