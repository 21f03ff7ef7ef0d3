"""A table of payments: which of its columns are amounts, and how they add up."""

import re
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchdns.data.books import blanks, nominals, sides
from torchdns.data.books.headers import PARTS
from torchdns.data.books.overlaps import Part, counted_once, is_total
from torchdns.data.reader.account import first_few
from torchdns.data.reader.ledger import Ledger, words_of
from torchdns.data.reader.opening.cells import MISSING
from torchdns.data.reader.opening.table import Indices
from torchdns.errors import ReadError
from torchdns.numerics import Array

_HIGHEST_RATE = 30
# A column with a larger share of minuses than this holds net amounts.
_STRAY_SHARE = 0.05
# Beside receipts, these are what is paid out.
_PAYMENTS = re.compile(r"payments?|zahlung(?:en)?")


class Paid(NamedTuple):
    """Each payment's position among the records, amount and side; and the name of its column."""

    rows: Indices
    amounts: Array
    owed: NDArray[np.bool_]
    names: NDArray[np.object_]
    columns: list[int]


def read(ledger: Ledger, signs: sides.Signs, is_cash: NDArray[np.bool_]) -> Paid:
    records = ledger.records
    parts = _parts(ledger, is_cash)
    table = np.column_stack([part.amounts for part in parts])
    nominals.refuse_blank(ledger, np.isnan(table).all(axis=1))
    fields = {part.column: part.field for part in parts}
    blanks.check(ledger, fields, np.isnan(table))
    owed, names = np.zeros(table.shape, dtype=bool), np.empty(table.shape, dtype=object)
    for at, part in enumerate(parts):
        is_owed = PARTS.get(part.field, (1, None))[1]
        if is_owed is None:
            table[:, at] = sides.signed(ledger, part.amounts, signs)
            owed[:, at] = table[:, at] < 0
        else:
            table[:, at], owed[:, at] = _with_sign(ledger, part), is_owed
            if not is_owed and ((signs < 0) & (table[:, at] > 0)).any():
                raise ReadError(
                    f"{ledger.name(part.column)} is received, but its row's side says that it is "
                    "owed; give the sides' column 'ignore' in columns, or correct it"
                )
        names[:, at] = np.where(owed[:, at], "liabilities", "assets")
        if sum(other.field == part.field for other in parts) > 1:
            names[:, at] = records.headers[part.column]
    is_paid = ~np.isnan(table) & ((table != 0) | (len(parts) == 1))
    return Paid(np.nonzero(is_paid)[0], table[is_paid], owed[is_paid], names[is_paid], [*fields])


def _with_sign(ledger: Ledger, part: Part) -> Array:
    """A column of outgo may have its minus signs, or leave them out."""
    amounts, name = part.amounts, ledger.name(part.column)
    if PARTS[part.field][0] > 0:
        if part.field == "premiums" and np.nansum(amounts) < 0:
            ledger.account.doubt(f"{name} has negative numbers, which were taken as paid out.")
        else:
            _doubt_minuses(ledger, part, "paid out")
        return amounts
    if np.nansum(amounts) >= 0:
        _doubt_minuses(ledger, part, "received")
        return -amounts
    if (amounts > 0).any():
        ledger.account.doubt(
            f"{name} has mostly negative numbers, which were taken as paid out, and the positive "
            "ones as received."
        )
    else:
        ledger.account.note(f"{name} has negative numbers, which were taken as paid out.")
    return amounts


def _doubt_minuses(ledger: Ledger, part: Part, meaning: str) -> None:
    """A stray minus may be a slip, and receipts that are all negative may be on the wrong side."""
    is_minus = part.amounts < 0
    if not is_minus.any() or part.column in ledger.records.given:
        return
    is_stray = is_minus.sum() <= max(1, _STRAY_SHARE * len(is_minus))
    if is_stray or np.nansum(part.amounts) < 0:
        ledger.account.doubt(
            f"{ledger.name(part.column)} has a minus in "
            f"{first_few([ledger.records.row_name(at) for at in np.flatnonzero(is_minus)])}, which "
            f"was taken as {meaning}; remove it, or give {ledger.option(part.column, part.field)} "
            "if that is meant."
        )


def _parts(ledger: Ledger, is_cash: NDArray[np.bool_]) -> list[Part]:
    """The columns that add up to the book, without any that is the others' total."""
    records = ledger.records
    fields = {at: field for field in ("amount", *PARTS) for at in ledger.open(field)}
    for column in fields:
        is_paid_out = _PAYMENTS.fullmatch(words_of(records.headers[column]))
        if (
            is_paid_out
            and column not in records.given
            and {"assets", "premiums"} & {*fields.values()}
        ):
            fields[column] = "liabilities"
    for column in [at for field in PARTS for at in records.candidates(field)]:
        is_nil = records.where(column, blanks.NIL.fullmatch)
        if not (is_nil | (records.kinds(column) > MISSING)).any():
            ledger.account.doubt(f"{ledger.name(column)} holds no amount; remove it if it is 0.")
    # "Asset" may as well head the names.
    has_numbers = [at for at in fields if records.has_numbers(at)]
    parts = [Part(at, fields[at], blanks.amounts_of(ledger, at)) for at in has_numbers or fields]
    if records.table.is_turned:
        parts += _unnamed(ledger, parts)
    if not parts or ({*fields.values()} == {"principal"} and ledger.open("units")):
        column, amounts = nominals.read(ledger, is_cash)
        ledger.account.note("It has no coupons, so each nominal is one payment.")
        return [Part(column, "amount", amounts)]

    parts = counted_once(ledger, parts)
    _refuse_bonds(ledger, parts)
    for part in parts:
        ledger.use(part.column, f"the {part.field}" if part.field != "amount" else "the amounts")
    for column in nominals.unit_columns(ledger):
        if column in records.given:
            units = records.money(ledger.use(column, "the number of units"))
            nominals.refuse_blank(ledger, np.isnan(units))
            parts = [part._replace(amounts=part.amounts * units) for part in parts]
        elif not ledger.says_nothing(column, r"1(?:\.0*)?"):
            remedy = f"give {ledger.option(column, 'units')} to multiply them by it"
            raise ledger.refusal(column, "a factor of the amounts", remedy)
    return parts


def _unnamed(ledger: Ledger, parts: list[Part]) -> list[Part]:
    """Where the times run across, each other row of numbers is taken for a position."""
    records, taken = ledger.records, {part.column for part in parts}
    for at, header in enumerate(records.headers):
        if header and not records.is_recognised(at) and not records.texts(at).any():
            ledger.account.doubt(
                f"{ledger.name(at)} may be a heading, but gave no side to the rows under it; in "
                f"columns, call each of those 'assets' or 'liabilities', and give "
                f"{ledger.option(at, 'ignore')}."
            )
    columns = [at for at in ledger.open() if at not in taken and records.holds(at, "number")]
    found = [Part(at, "position", blanks.amounts_of(ledger, at)) for at in columns]
    if parts and not any(is_total(part, found) for part in parts):
        return []
    if found:
        ledger.account.doubt(
            f"{first_few([ledger.name(at) for at in columns], 30)}: each was taken as amounts that "
            "are received. In columns, call each 'assets', 'liabilities' or 'ignore'."
        )
    return found


def _refuse_bonds(ledger: Ledger, parts: list[Part]) -> None:
    """Interest beside a maturity and a principal may be a rate, as may any with a percent sign."""
    records = ledger.records
    for part in parts:
        if part.field != "interest" or part.column in records.given:
            continue
        texts = [records.headers[part.column], *records.texts(part.column)]
        has_terms = records.candidates("maturity") or ledger.open("nominal")
        is_small = not ((part.amounts < 0) | (part.amounts > _HIGHEST_RATE)).any()
        if (has_terms and is_small) or "%" in "".join(texts):
            raise ReadError(
                f"{ledger.name(part.column)} may be amounts or a rate; give "
                f"{ledger.option(part.column, 'interest')} for amounts, or 'coupon' for a rate"
            )
