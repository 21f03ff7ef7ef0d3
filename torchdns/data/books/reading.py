"""`read_cash_flows`: a book from a table of payments, or of bonds held."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchdns.data.books import (
    asides,
    blanks,
    holdings,
    misreadings,
    nominals,
    payments,
    periods,
    rows,
    sides,
    times,
)
from torchdns.data.books.choices import Choices
from torchdns.data.books.headers import AMOUNTS, FIELDS, OF_BONDS, OF_NOMINALS, OF_PAYMENTS
from torchdns.data.books.money import Money, as_plain_numbers
from torchdns.data.books.sides import given_sides
from torchdns.data.cash_flows import CashFlows
from torchdns.data.quantlib import BondConventions
from torchdns.data.reader import as_sources, blaming, warn
from torchdns.data.reader.account import Account, first_few, quoted
from torchdns.data.reader.ledger import Ledger
from torchdns.data.reader.opening.sources import name_of
from torchdns.data.reader.options import Options
from torchdns.data.reader.records import Records, open_table
from torchdns.data.selecting import period_of
from torchdns.errors import ReadError, require_choice


@dataclass
class _Request:
    """What holds for all the sources of one book."""

    today: pd.Timestamp | None
    conventions: BondConventions
    sides: dict[str, int]
    coupon_unit: str | None
    options: Options
    money: Money = field(default_factory=Money)


def read_cash_flows(
    source: Any,
    today: Any = None,
    *,
    coupons: int = 2,
    day_count: str = "act/act",
    columns: Mapping[Any, str] | str | None = None,
    sheet: str | int | None = None,
    dayfirst: bool | None = None,
    sides: Mapping[str, int] | str | None = None,
    coupon_unit: str | None = None,
) -> CashFlows:
    """Read a book of fixed cash flows.

    A table of payments has `date`, `months`, `years` or `maturity` (such as 10Y), and `amount`; or
    `assets` and `liabilities` in its place. A table of bonds has `maturity`, `coupon` and
    `nominal`, and may have `units` and `frequency`. Either may have a `name` and a `side`.

    Every column, and every word of a side or a type, is used, known to be harmless, or named in a
    `DataWarning`. One that is known to bear on the value is used, or else the book is refused. The
    book's `notes` say what was done.

    Args:
        source: A path or a DataFrame; a Series or a dict of amounts, by months, labels or dates;
            or a list of any of those.
        today: The day that dates are counted from, in years of 365.25 days.
        coupons: The coupons a year of bonds that state none.
        day_count: For odd first coupons, as in `read_bonds`.
        columns: Other headers, or columns' numbers from 1, with the column that each is:
            `{"Zahlung": "amount", "Spread": "ignore"}`. A header counts in each source that has
            it, and `"owed.csv:amount"` in that file alone.
        sheet: As in `read_yields`.
        dayfirst: As in `read_yields`.
        sides: Words in any column, with 1 for rows that are held, -1 for those that are owed, and
            0 for those to leave out: `{"L": 1, "S": -1, "Floating": 0}`.
        coupon_unit: "percent" or "decimal". By default percent, with a warning if they are small.

    Raises:
        ReadError: Naming the row or the column, and the way out.
    """
    require_choice("coupon_unit", coupon_unit or "percent", ("percent", "decimal"))
    request = _Request(
        None if today is None else period_of("today", today).end_time.normalize(),
        BondConventions(coupons, day_count),
        given_sides(sides),
        coupon_unit,
        Options(sheet, dayfirst=dayfirst),
    )
    sources, books = as_sources(source), []
    tables = [one for one in sources if not isinstance(one, CashFlows | Mapping | pd.Series)]
    choices = Choices(columns, [*map(name_of, tables)])
    for one in sources:
        if isinstance(one, CashFlows):
            books.append(one)
            continue
        is_series, account = isinstance(one, Mapping | pd.Series), Account()
        table = _as_frame(pd.Series(one)) if is_series else one
        with blaming(name := name_of(table)):
            book = _book(table, Choices(None, [name]) if is_series else choices, request, account)
        if len(sources) > 1:
            account.doubts = [f"{name}: {doubt}" for doubt in account.doubts]
            account.notes = [f"{name}: {note}" for note in account.notes]
        # A Series has no columns to tell of.
        book.notes = tuple(account.doubts if is_series else account.notes)
        books.append(book)
        warn(account)
    choices.refuse_unused()
    return sum(books[1:], books[0])


def _as_frame(amounts: "pd.Series[Any]") -> pd.DataFrame:
    if amounts.empty:
        raise ReadError("the book is empty: it has no cash flow")
    key = "months" if pd.api.types.is_numeric_dtype(amounts.index) else "maturity"
    name = "book" if amounts.name is None else str(amounts.name)
    return pd.DataFrame({key: amounts.index, "amount": amounts.to_numpy(), "name": name})


def _book(source: Any, choices: Choices, request: _Request, account: Account) -> CashFlows:
    table = open_table(source, request.options, account)
    if table.unread:
        account.doubt(
            f"The sheets {first_few([quoted(name) for name in table.unread])} were left out; give "
            "sheet, and add up the books of those that count."
        )
    table, given = choices.arranged(name_of(source), table, account)
    records = Records(table, FIELDS, given, request.options, account)
    ledger = Ledger(records, account, choices.prefix(name_of(source)))
    blanks.refuse_uncomputed(ledger)
    asides.settle(ledger)
    periods.as_dates(ledger)
    time = times.chosen(ledger, request.today)
    numeric = ledger.open(*AMOUNTS, "units", "market_value")
    numeric = numeric or (ledger.open() if table.is_turned else [])
    marks = as_plain_numbers(ledger, numeric)
    numeric = [column for column in numeric if records.has_numbers(column)] or numeric
    headings = rows.select(ledger, time, numeric, request.sides)
    is_cash = ~records.cells_of(time.column, time.kind)[records.rows]
    due = times.due(ledger, time, request.today)
    request.money.add_currencies(
        {mark for row in records.rows.tolist() for mark in marks.get(row, ())}
    )
    request.money.add_columns(ledger)
    signs = sides.read(ledger, request.sides, headings, time.are_bonds)

    if time.are_bonds:
        column, sizes = nominals.read(ledger, is_cash)
        sizes, used = sides.signed(ledger, sizes, signs), [column]
        held = holdings.terms(ledger, due, is_cash, request.conventions, request.coupon_unit)
        at, months, shares = holdings.paid(ledger, held, request.today, request.conventions)
        amounts, owed = sizes[at] * shares, sizes[at] < 0
        names = np.where(is_cash, "cash", _by_terms(held))[at]
    else:
        paid = payments.read(ledger, signs, is_cash)
        at, amounts, owed, names, used = paid
        months = due.months[at]
        misreadings.doubt_scenarios(ledger, paid, months, request.sides)
        misreadings.doubt_coupons_in_names(ledger, paid, time)
    if not amounts.any():
        raise ReadError("the book is empty: all its amounts are 0")
    request.money.add_headers(ledger, used)
    if not {*used} & {*records.candidates("assets"), *records.candidates("premiums")}:
        is_received = np.bincount(at, amounts, len(signs)) > 0
        doubts = len(account.doubts)
        sides.doubt_names(ledger, is_received & (signs == 0), request.sides, used[0])
        is_unsigned = not (time.are_bonds or signs.any() or owed.any())
        # One warning of a missing side is enough.
        if is_unsigned and len(account.doubts) == doubts:
            misreadings.doubt_unsigned(ledger, paid, request.sides)
    names = _named(ledger, at, names)
    are_nominals = {*used} <= {*records.candidates("nominal")} - records.given.keys()
    ledger.close(OF_BONDS if time.are_bonds else OF_NOMINALS if are_nominals else OF_PAYMENTS)
    date = None if due.dates is None else request.today
    return CashFlows(months, amounts, names, date, owed=owed)


def _by_terms(held: pd.DataFrame) -> list[str]:
    """A bond without a name is called by its coupon and its maturity."""
    if "maturity" in held:
        ends = held["maturity"].dt.strftime("%Y-%m-%d")
    else:
        ends = (held["months"] / 12).map("{:g}Y".format)
    return [f"{coupon:g}% {end}" for coupon, end in zip(held["coupon"], ends, strict=True)]


def _named(ledger: Ledger, at: Any, usual: Any) -> NDArray[np.object_]:
    """Each payment's name. Of several columns, such as an ISIN and a CUSIP, any will do."""
    if not (columns := ledger.open("name", "bond")):
        return usual
    for other in columns[1:]:
        ledger.leave_out(other, "as further names")
    names = ledger.records.texts(ledger.use(columns[0], "the names"))[at]
    return np.where(names == "", usual, names)
