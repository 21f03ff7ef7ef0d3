"""`read_cash_flows`: a book from a table of payments, or of bonds held."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from torchdns import limits
from torchdns.curves.bonds import DAYS_A_MONTH
from torchdns.data.bonds.reading import TERMS, names_of
from torchdns.data.cash_flows import CashFlows
from torchdns.data.labels import LONGEST_MONTHS, months_of
from torchdns.data.quantlib import BondConventions, as_days
from torchdns.data.reader import as_sources, blaming, warn
from torchdns.data.reader.account import Account, first_few, quoted
from torchdns.data.reader.opening.sources import name_of
from torchdns.data.reader.options import Options
from torchdns.data.reader.records import Records
from torchdns.data.selecting import period_of
from torchdns.errors import InputError, ReadError, require_within
from torchdns.numerics import Array
from torchdns.numerics.memory import require_memory

_FIELDS = {
    **TERMS,
    "bond": ("name|position|label|item|instrument|description", *TERMS["bond"]),
    "date": ("(?:pay|payment|cashflow|flow|value)date", "dates?|datum|when|time|t"),
    "months": ("months?(?:ahead)?|monate",),
    "years": ("years?(?:ahead)?|jahre?",),
    "maturity": (*TERMS["maturity"], "term|tenor"),
    "amount": ("amounts?|(?:net)?cashflows?|cf|flows?|betrag", "payments?|net|value"),
    "assets": ("assets?|inflows?|receipts",),
    "liabilities": ("liabilit(?:y|ies)|outflows?",),
    "nominal": ("nominal|notional|(?:face|par)(?:value|amount)?|principal|holdings?",),
    "side": ("side|direction|assetliability", "type|kind"),
    "currency": ("currency|ccy",),
}
_AMOUNTS = ["amount", "assets", "liabilities", "nominal"]
_TOTAL = re.compile(r"\W*(?:(?:grand )?totals?|sum|summe)\W*", re.IGNORECASE)
_OWED = re.compile(r"l|liabilit(?:y|ies)|short|pay(?:able)?|out(?:flow)?", re.IGNORECASE)


def read_cash_flows(
    source: Any,
    today: Any = None,
    *,
    coupons: int = 2,
    day_count: str = "act/act",
    columns: Mapping[str, str] | str | None = None,
    sheet: str | int | None = None,
    dayfirst: bool | None = None,
) -> CashFlows:
    """Read a book of fixed cash flows.

    A table of payments has `date`, `months`, `years` or `maturity` (such as 10Y), and `amount`; or
    `assets` and `liabilities` in its place. A table of bonds has `maturity`, `coupon` and
    `nominal`. Either may have a `name`, and a `side` that says "asset" or "liability".

    Args:
        source: A path or a DataFrame; a Series or a dict of amounts, by months, labels or dates;
            or a list of any of those.
        today: The day that dates are counted from, in years of 365.25 days.
        coupons: For bonds, as in `read_bonds`.
        day_count: For bonds, as in `read_bonds`.
        columns: Other headers, with the column that each is: `{"Zahlung": "amount"}`.
        sheet: As in `read_yields`.
        dayfirst: As in `read_yields`.

    Raises:
        ReadError: Naming the row, for a past date or a blank amount; and for an empty book.
    """
    day = None if today is None else period_of("today", today).end_time.normalize()
    conventions, books = BondConventions(coupons, day_count), []
    for one in as_sources(source):
        if isinstance(one, Mapping | pd.Series):
            one = _as_frame(pd.Series(one))
        if isinstance(one, CashFlows):
            books.append(one)
            continue
        with blaming(name_of(one)):
            records = Records(
                one, _FIELDS, columns, Options(sheet, dayfirst=dayfirst), account := Account()
            )
            books.append(_book(records, day, conventions, account))
        warn(account)
    return sum(books[1:], books[0])


def _as_frame(amounts: "pd.Series[Any]") -> pd.DataFrame:
    if amounts.empty:
        raise ReadError("the book is empty: it has no cash flow")
    key = "months" if pd.api.types.is_numeric_dtype(amounts.index) else "maturity"
    name = "book" if amounts.name is None else str(amounts.name)
    return pd.DataFrame({key: amounts.index, "amount": amounts.to_numpy(), "name": name})


def _book(
    records: Records, today: pd.Timestamp | None, conventions: BondConventions, account: Account
) -> CashFlows:
    are_bonds = "coupon" in records and "maturity" in records
    key = "maturity" if are_bonds else records.require("date", "months", "years", "maturity")
    kind = "number" if key in ("months", "years") else records.kind_of(key)
    records.find_rows(key, _AMOUNTS, "date" if are_bonds else kind)
    amounts = _without_total(records, _amounts(records, are_bonds, account), account)
    rows = records.row_names().to_numpy()
    if is_dated := are_bonds or kind == "date":
        if today is None:
            raise InputError("its cash flows have dates, so give today=")
        dates = records.dates(key, after=today.to_datetime64())
        months = (as_days(dates) - as_days(today)) / DAYS_A_MONTH
    elif kind == "number":
        months = records.numbers(key) * (12 if key == "years" else 1)
        if key in ("date", "maturity"):
            account.doubt(
                f"The numbers under {records.header(key)!r} were read as months; "
                "head them 'months' or 'years'."
            )
    else:
        months = np.array([months_of(own) for own in records.texts(key)])
    for at in np.flatnonzero(
        (months < 0) | (months > LONGEST_MONTHS) | (are_bonds & (months == 0))
    )[:1]:
        past = f"is in the past: today is {today:%Y-%m-%d}" if is_dated else "is in the past"
        problem = "is over 150 years ahead" if months[at] > 0 else past
        raise ReadError(
            f"{quoted(records.texts(key)[at])} in row {rows[at]} {problem}; correct or remove it"
        )
    if not amounts.any():
        raise ReadError("the book is empty: all its amounts are 0")

    if are_bonds:
        terms = pd.DataFrame({"maturity": dates, "coupon": records.numbers("coupon"), "row": rows})
        names = names_of(records, terms)
        return _of_bonds(terms.assign(name=names, nominal=amounts), today, conventions, account)
    names = (
        records.texts("bond")
        if "bond" in records
        else np.where(amounts < 0, "liabilities", "assets")
    )
    return CashFlows(months, amounts, names, today if is_dated else None, account.notes)


def _amounts(records: Records, are_bonds: bool, account: Account) -> Array:
    first = records.require(*(("nominal", "amount") if are_bonds else _AMOUNTS))
    fields = (
        [own for own in ("assets", "liabilities") if own in records]
        if first in ("assets", "liabilities")
        else [first]
    )
    table = pd.DataFrame({own: records.numbers(own) for own in fields})
    for row in records.row_names()[table.isna().all(axis=1)][:1]:
        raise ReadError(f"the amount in row {row} is blank; fill it in, or remove the row")
    for own in fields:
        if records.may_be_grouped(own):
            account.doubt(
                f"The points under {records.header(own)!r} were read as decimal points, "
                "not as marks of thousands."
            )
    if "liabilities" in table:
        if not (table["liabilities"] > 0).any():
            account.note("The liabilities are negative numbers, and were taken as paid out.")
        else:
            table["liabilities"] *= -1
    if "currency" in records and len(kinds := sorted(set(records.texts("currency")) - {""})) > 1:
        raise ReadError(f"it has the currencies {first_few(kinds)}, and a curve values only one")
    amounts = table.sum(axis=1).to_numpy()
    if "side" not in records:
        return amounts
    is_owed = np.array([bool(_OWED.fullmatch(own)) for own in records.texts("side")])
    return np.where(is_owed, -np.abs(amounts), amounts)


def _without_total(records: Records, amounts: Array, account: Account) -> Array:
    """A spreadsheet's last row may have summed the months too. But "Total" can be an issuer."""
    if "bond" not in records or not _TOTAL.fullmatch(records.texts("bond")[-1]):
        return amounts
    if len(amounts) > 1 and np.isclose(amounts[-1], amounts[:-1].sum(), 1e-6, 1):
        records.leave_out_last("it is the others' total")
        return amounts[:-1]
    account.doubt("The last row is named like a total, but is not the others' sum; it was kept.")
    return amounts


def _of_bonds(
    held: pd.DataFrame, today: Any, conventions: BondConventions, account: Account
) -> CashFlows:
    for row in held["row"][~held["coupon"].between(0, 100)][:1]:
        raise ReadError(f"the coupon in row {row} must be in percent a year, and 0 for a bill")
    if 0 < held["coupon"].max() < 0.1:
        account.doubt(
            f"No coupon is over {held['coupon'].max():g}%; if they are decimals, write 5% as 5."
        )
    day, months, amounts, names = as_days([today]), [], [], []
    years = (as_days(held["maturity"]) - day) / 365.25
    payments = int(np.where(held["coupon"] > 0, np.ceil(years * conventions.coupons), 1).sum())
    require_within("the number of the bonds' payments", payments, limits.PAYMENTS)
    require_memory(f"{payments:,} payments", (payments, 3), None, 3)
    for end, coupon, name, nominal in zip(
        as_days(held["maturity"]), held["coupon"], held["name"], held["nominal"], strict=True
    ):
        own = conventions.payments(end, coupon, day)
        months.append((own.days[own.next[0] :] - day) / DAYS_A_MONTH)
        amounts.append(own.amounts[own.next[0] :] * nominal / 100)
        names += [name] * len(months[-1])
    account.note(f"The bonds have {conventions}.")
    return CashFlows(np.concatenate(months), np.concatenate(amounts), names, today, account.notes)
