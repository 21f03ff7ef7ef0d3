"""How much of each bond is held: its nominal, or its face value times a number of units."""

import numpy as np
from numpy.typing import NDArray

from torchdns.data.reader.ledger import Ledger, words_of
from torchdns.errors import ReadError
from torchdns.numerics import Array

Mask = NDArray[np.bool_]
# The face values that one bond has.
_DENOMINATIONS = (1, 10, 25, 50, 100, 500, 1000, 2000, 5000, 10_000)
# What a bond's market value can be, as a multiple of its nominal.
_PRICES = (0.03, 3.0)


def refuse_blank(ledger: Ledger, is_blank: Mask) -> None:
    if is_blank.any():
        row = ledger.records.row_name(int(is_blank.argmax()))
        raise ReadError(f"the amount in {row} is blank; fill it in, or remove the row")


def read(ledger: Ledger, is_cash: Mask) -> tuple[int, Array]:
    """The column of the nominals, and each row's whole nominal."""
    records = ledger.records
    counts = unit_columns(ledger)
    found = [at for at in ledger.open("nominal", "principal", "amount") if records.has_numbers(at)]
    found = sorted(found, key=lambda at: (at not in records.given, ledger.says_nothing(at)))
    if not found and counts:
        found = [counts.pop(0)]
        ledger.account.doubt(
            f"{ledger.name(found[0])} was read as the nominal, and not as a number of bonds; give "
            f"{ledger.option(found[0], 'nominal')} if it is, or add their face value."
        )
    if not found:
        field = records.require(*(("nominal",) if "coupon" in records else ("amount", "nominal")))
        found = records.candidates(field)
    column = ledger.use(found[0], "the nominals")
    amounts = records.money(column)
    if counts:
        amounts = _times_units(ledger, column, amounts, counts[0], is_cash)
    values = [
        records.money(at) for at in ledger.open("market_value") if records.holds(at, "number")
    ]
    if values:
        amounts = np.where(is_cash & ~(np.abs(amounts) > 0), values[0], amounts)
        _doubt_size(ledger, column, amounts, values[0])
    refuse_blank(ledger, np.isnan(amounts))

    for other in found[1:]:
        stated = records.money(other)
        # A fund's "notional value" is the market value, but for its derivatives.
        is_known = any(np.isclose(stated, known).mean() > 0.5 for known in values)
        if column in records.given and other not in records.given:
            ledger.leave_out(other, f"as columns chooses {ledger.name(column)}")
        elif is_known or np.allclose(np.abs(stated), np.abs(amounts)):
            ledger.leave_out(other, "as another column says the same")
        elif not ledger.says_nothing(other):
            danger = f"a second column of amounts, beside {ledger.name(column)}"
            raise ledger.refusal(other, danger, "choose the 'nominal' in columns")
    return column, amounts


def unit_columns(ledger: Ledger) -> list[int]:
    """The columns that say how many are held."""
    counts = [at for at in ledger.open("units") if not ledger.says_nothing(at)]
    return counts + [at for at in ledger.open("bond") if _is_size(ledger, at)]


def _is_size(ledger: Ledger, column: int) -> bool:
    """A "position" may be a name, a row's number, or how much is held."""
    records = ledger.records
    if words_of(records.headers[column]) != "position" or not records.holds(column, "number"):
        return False
    is_counter = np.array_equal(records.money(column), np.arange(1, len(records.rows) + 1))
    return column not in records.given and not is_counter


def _times_units(ledger: Ledger, column: int, faces: Array, count: int, is_cash: Mask) -> Array:
    """A nominal beside a number of bonds may be one bond's, or already that of all."""
    units = ledger.records.money(count)
    units = np.where(is_cash & np.isnan(units), 1, units)
    refuse_blank(ledger, np.isnan(units))
    sizes, numbers = np.abs(faces[~is_cash]), np.abs(units[~is_cash])
    is_stated = count in ledger.records.given
    is_equal = np.allclose(sizes, numbers)
    is_one_face = len(set(sizes)) == 1 and len(set(numbers)) > 1
    is_each = (np.isin(sizes, _DENOMINATIONS).all() or is_one_face) and not is_equal
    is_whole = any(np.allclose(sizes, face * numbers) for face in _DENOMINATIONS)
    if is_stated or (numbers == 1).all() or (is_each and not (is_whole and len(set(sizes)) > 1)):
        ledger.use(count, "the number of bonds")
        is_short = (faces < 0) | (units < 0)
        whole = np.abs(faces * units) * np.where(is_short, -1, 1)
        return np.where(is_cash & np.isclose(faces, units), faces, whole)
    if is_whole and len(set(sizes)) > 1 and (faces * units >= 0).all():
        ledger.leave_out(count, f"as {ledger.name(column)} is already that of all the bonds")
        return faces
    remedy = f"give {ledger.option(count, 'units')} if {ledger.name(column)} is that of one bond"
    raise ledger.refusal(count, "a factor of the nominals", remedy)


def _doubt_size(ledger: Ledger, column: int, amounts: Array, values: Array) -> None:
    is_known = (np.abs(amounts) > 0) & (np.abs(values) > 0)
    if not is_known.any():
        return
    price = np.median(np.abs(values[is_known] / amounts[is_known]))
    if not _PRICES[0] < price < _PRICES[1]:
        ledger.account.doubt(
            f"The market values are about {price:.3g} times the nominals; check that "
            f"{ledger.name(column)} is the whole nominal, in the same unit."
        )
