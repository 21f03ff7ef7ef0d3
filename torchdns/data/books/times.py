"""When a book's rows fall due: which column says so, and in what unit."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchdns.curves.bonds import DAYS_A_MONTH
from torchdns.data.books.headers import PAID, TIMES
from torchdns.data.labels import LONGEST_MONTHS, UNIT_WORDS, months_of
from torchdns.data.quantlib import as_days
from torchdns.data.reader.account import quoted
from torchdns.data.reader.ledger import Ledger, words_of
from torchdns.data.reader.locating.dates import Dates
from torchdns.data.reader.opening.cells import MISSING
from torchdns.data.reader.records import Kind
from torchdns.errors import InputError, ReadError
from torchdns.numerics import Array

_MONTHS_IN = {"years": 12.0, "months": 1.0, "days": 1 / DAYS_A_MONTH}
_AS_OF = re.compile(r"\b(?:as of|asof|stichtag|(?:valuation|report|reporting) date)\b")
_CALENDAR_YEARS = (1900, 2300)
# A bond's bare maturity above this is more likely in months than in years.
_MOST_YEARS = 50
_ONE_YEAR = re.compile(r"(?:calendar |payment )?(?:year|yr|jahr|annee|ano|anno|jaar)")
# Where today is not given, calendar years of two digits are taken to start among these.
_SHORT_YEARS = range(20, 31)


class Time(NamedTuple):
    """The column of the times, and whether its rows are bonds."""

    column: int
    field: str
    kind: Kind
    are_bonds: bool


class Due(NamedTuple):
    """How far ahead each row is due, and on which date if the book has dates."""

    months: Array
    dates: Dates | None


def chosen(ledger: Ledger, today: pd.Timestamp | None) -> Time:
    records = ledger.records
    are_bonds = _are_bonds(ledger)
    fields = ("maturity", "years", "months", "days") if are_bonds else TIMES
    found = {column: field for field in fields for column in ledger.open(field)}
    if not found:
        found = _by_content(ledger)
    if not found:
        field = records.require(*fields)
        raise ReadError(f"it is empty: no row has a time under {records.header(field)!r}")

    def rank(column: int) -> tuple[bool, bool, bool]:
        is_vague = found[column] in ("date", "maturity") and records.kind_of(column) == "number"
        return column not in records.given, _is_as_of(ledger, column, today), is_vague

    column = min(found, key=rank)
    kind = "number" if found[column] in _MONTHS_IN else records.kind_of(column)
    if kind == "number" and not records.holds(column, "number"):
        kind = records.kind_of(column)
    ledger.use(column, "the maturities" if are_bonds else "the times")
    return Time(column, found[column], kind, are_bonds)


def _are_bonds(ledger: Ledger) -> bool:
    """A list of payments may repeat its bonds' coupons and maturities."""
    headers = ledger.records.headers
    if not ledger.records.candidates("coupon"):
        return False
    is_listed = any(re.search(PAID, words_of(headers[at])) for at in ledger.open("amount"))
    if is_listed and ledger.open("date"):
        for column in ledger.open("coupon", "nominal"):
            ledger.leave_out(column, "as the payments are listed")
        return False
    has_terms = ledger.open("years", "months", "days") and ledger.open("nominal", "units")
    return bool(ledger.open("maturity") or has_terms)


def _by_content(ledger: Ledger) -> dict[int, str]:
    """The first column, if it has no header and holds times, as a frame's index may."""
    records = ledger.records
    if not (columns := ledger.open()):
        return {}
    first = columns[0]
    is_bare = re.fullmatch(r"|index|unnamed \d+", words_of(records.headers[first]))
    is_time = records.table.is_turned or (is_bare and records.kind_of(first) != "number")
    return {first: "date"} if is_time else {}


def _is_as_of(ledger: Ledger, column: int, today: pd.Timestamp | None) -> bool:
    """Whether a column has one date throughout, which is not ahead."""
    records = ledger.records
    texts = set(records.texts(column)[records.kinds(column) > MISSING])
    if len(texts) != 1 or records.kind_of(column) != "date":
        return False
    return today is None or bool((records.optional_dates(column) <= today.to_datetime64()).any())


def due(ledger: Ledger, time: Time, today: pd.Timestamp | None) -> Due:
    """A row without a time is cash, and due today."""
    records = ledger.records
    is_timed = records.cells_of(time.column, time.kind)[records.rows]
    timed = records.only(is_timed)
    months, dates = np.zeros(len(is_timed)), None
    if time.kind == "maturity":
        months[is_timed] = [months_of(text) for text in timed.texts(time.column)]
    elif time.kind == "number" and not _are_calendar_years(timed.numbers(time.column), time):
        numbers = timed.numbers(time.column)
        months[is_timed] = numbers * _MONTHS_IN[_unit(ledger, time, numbers)]
        _doubt_short_years(ledger, time, numbers, today)
    elif today is None:
        raise InputError("its cash flows have dates, so give today=")
    else:
        if time.kind == "number":
            ledger.account.doubt(
                f"The years under {ledger.name(time.column)} were taken to fall due on 31 "
                "December; give dates for another day."
            )
        dates = np.full(len(is_timed), today.to_datetime64().astype("datetime64[us]"))
        dates[is_timed] = timed.dates(time.column, after=today.to_datetime64())
        months = (as_days(dates) - as_days(today)) / DAYS_A_MONTH

    is_past = (months < 0) | (time.are_bonds & is_timed & (months == 0))
    if (is_outside := is_past | (months > LONGEST_MONTHS)).any():
        at = int(is_outside.argmax())
        problem = "is in the past" if is_past[at] else "is over 150 years ahead"
        if is_past[at] and dates is not None:
            problem += f": today is {today:%Y-%m-%d}"
        text = quoted(records.texts(time.column)[at])
        raise ReadError(f"{text} in {records.row_name(at)} {problem}; correct or remove it")
    found = Due(months, dates)
    _settle_others(ledger, time, found, today)
    return found


def _are_calendar_years(numbers: Array, time: Time) -> bool:
    is_year = (numbers >= _CALENDAR_YEARS[0]) & (numbers <= _CALENDAR_YEARS[1]) & (numbers % 1 == 0)
    return time.field not in ("months", "days") and bool(is_year.all())


def _doubt_short_years(
    ledger: Ledger, time: Time, numbers: Array, today: pd.Timestamp | None
) -> None:
    """Under "Year", 25, 26 and 27 may be 2025 to 2027."""
    records, first = ledger.records, numbers.min()
    if time.column in records.given or not _ONE_YEAR.fullmatch(
        words_of(records.headers[time.column])
    ):
        return
    starts = _SHORT_YEARS if today is None else range(today.year % 100 - 1, today.year % 100 + 4)
    # A book that starts within ten years counts from today, whatever the year is.
    if first in starts and first > 10 and (numbers % 1 == 0).all() and numbers.max() < 100:
        ledger.account.doubt(
            f"{first:g} under {ledger.name(time.column)} was read as {first:g} years ahead; write "
            f"calendar years in full, or give {ledger.option(time.column, 'years')} if that is "
            "right."
        )


def _stated_unit(header: str) -> str | None:
    for unit in _MONTHS_IN:
        if re.search(rf"\b(?:{UNIT_WORDS[unit]}|{unit[0]})\b", header.replace("_", " ").lower()):
            return unit
    return None


def _unit(ledger: Ledger, time: Time, numbers: Array) -> str:
    header = ledger.records.headers[time.column]
    if unit := time.field if time.field in _MONTHS_IN else _stated_unit(header):
        return unit
    name, remedy = ledger.name(time.column), f"give {ledger.option(time.column, 'years')}"
    if (time.are_bonds and numbers.max() > _MOST_YEARS) or words_of(header).startswith("period"):
        raise ReadError(f"the numbers under {name} have no unit; {remedy}, or 'months' or 'days'")
    unit = "years" if time.are_bonds else "months"
    ledger.account.doubt(f"The numbers under {name} were read as {unit}; {remedy} or 'months'.")
    return unit


def _settle_others(ledger: Ledger, time: Time, found: Due, today: pd.Timestamp | None) -> None:
    """Any other column of times must say the same, or be the day on which the book was made."""
    records = ledger.records
    others = {column: field for field in TIMES for column in ledger.open(field)}
    for column in ledger.open():
        if _AS_OF.search(words_of(records.headers[column])) and records.holds(column, "date"):
            others[column] = "as of"
    for column, field in others.items():
        if _is_as_of(ledger, column, today):
            ledger.leave_out(column, "as the book's own date")
            _doubt_other_day(ledger, column, found, today)
        elif field == "as of":
            raise ledger.refusal(column, "the dates of several books", "keep one date's rows")
        elif _agrees(ledger, column, field, found) or _are_last_dates(ledger, column, field, found):
            ledger.leave_out(column, f"as {ledger.name(time.column)} says the same")
        elif time.column in records.given and column not in records.given:
            ledger.leave_out(column, f"as columns chooses {ledger.name(time.column)}")
        elif time.are_bonds and _is_beside_the_point(ledger, column, found, today):
            ledger.leave_out(column, "as the bonds have maturity dates")
            ledger.account.doubt(
                f"{ledger.name(column)} was left out, since {ledger.name(time.column)} has the "
                f"maturities; give {ledger.option(column, 'ignore')} if that is right."
            )
        elif _is_year_and_month(ledger, {time.field: time.column, field: column}):
            raise ReadError(
                f"{ledger.name(time.column)} and {ledger.name(column)} may together make the time, "
                "and it is not known whether year 1 starts today or in a year; write calendar "
                "years, or one column of months from today"
            )
        elif records.holds(column, "number") or records.kind_of(column) != "number":
            danger = f"a second column of times, beside {ledger.name(time.column)}"
            raise ledger.refusal(column, danger, "choose the one that counts in columns")


def _is_year_and_month(ledger: Ledger, columns: dict[str, int]) -> bool:
    if columns.keys() != {"years", "months"}:
        return False
    records, months = ledger.records, columns["months"]
    return records.holds(months, "number") and not (records.numbers(months) > 12).any()


def _is_beside_the_point(
    ledger: Ledger, column: int, found: Due, today: pd.Timestamp | None
) -> bool:
    """Beside maturity dates: the bonds' first terms, or the days on which each was bought."""
    if found.dates is None or ledger.records.kind_of(column) != "date":
        return found.dates is not None
    dates = pd.Series(ledger.records.optional_dates(column))
    return bool((dates <= today).all() and (dates.groupby(found.dates).nunique() == 1).all())


def _doubt_other_day(ledger: Ledger, column: int, found: Due, today: pd.Timestamp | None) -> None:
    day = pd.Series(ledger.records.optional_dates(column)).max()
    if found.dates is None and today is not None and day != today:
        ledger.account.doubt(
            f"The times were counted from {today:%Y-%m-%d}, and not from the {day:%Y-%m-%d} under "
            f"{ledger.name(column)}."
        )


def _agrees(ledger: Ledger, column: int, field: str, found: Due) -> bool:
    records = ledger.records
    is_filled = records.kinds(column) > MISSING
    filled, months = records.only(is_filled), found.months[is_filled]
    dates = None if found.dates is None else pd.DatetimeIndex(found.dates[is_filled])
    if records.kind_of(column) == "date" and field not in _MONTHS_IN:
        if dates is None or not records.holds(column, "date"):
            return False
        # A holiday moves a payment by a few days.
        return bool((np.abs(as_days(dates) - as_days(filled.dates(column))) <= 4).all())
    if records.holds(column, "maturity"):
        stated = np.array([months_of(text) for text in filled.texts(column)])
        return bool(np.allclose(stated, months, rtol=0.02, atol=1))
    if not records.holds(column, "number"):
        return False
    numbers = filled.numbers(column)
    if dates is not None and any((numbers == part).all() for part in (dates.year, dates.month)):
        return True
    unit = field if field in _MONTHS_IN else _stated_unit(records.headers[column])
    if unit is None:
        counter = np.unique(months, return_inverse=True)[1]
        is_counter = (numbers == counter).all() or (numbers == counter + 1).all()
        return is_counter or any(
            _is_rounded(numbers, months / size) for size in _MONTHS_IN.values()
        )
    return _is_rounded(numbers, months / _MONTHS_IN[unit])


def _is_rounded(numbers: Array, exact: Array) -> bool:
    slack = 0.99 if (numbers % 1 == 0).all() else 0.1
    return bool((np.abs(numbers - exact) <= np.maximum(slack, 0.02 * exact)).all())


def _are_last_dates(ledger: Ledger, column: int, field: str, found: Due) -> bool:
    """Whether these are the maturities of the bonds whose payments are listed."""
    if field != "maturity" or found.dates is None or not ledger.records.holds(column, "date"):
        return False
    ends = ledger.records.optional_dates(column)
    last = pd.Series(found.dates).groupby(ends).transform("max")
    return bool(((last - ends).abs() <= pd.Timedelta(days=4)).all())
