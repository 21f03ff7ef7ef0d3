"""A table of bonds held: their terms, and what they pay."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from torchdns import limits
from torchdns.curves.bonds import DAYS_A_MONTH
from torchdns.data.bonds.frequencies import coupons_a_year
from torchdns.data.books import words
from torchdns.data.books.nominals import Mask
from torchdns.data.books.times import Due
from torchdns.data.quantlib import BondConventions, as_days
from torchdns.data.reader.account import first_few, quoted
from torchdns.data.reader.ledger import Ledger, words_of
from torchdns.data.reader.opening.cells import MISSING, NUMBER, kind_of
from torchdns.data.reader.opening.table import Indices
from torchdns.errors import ReadError, counted, require_within
from torchdns.numerics import Array
from torchdns.numerics.memory import require_memory

# In percent. A coupon below the first may be a decimal, and so may all if none is above the second.
_TINY_COUPON, _SMALL_COUPON, _LARGE_COUPON = 0.1, 0.2, 25.0
# In years. No fixed bond with so long to run has so short a duration.
_LONG_LIFE, _FLOATERS_DURATION = 2.0, 0.55
_DURATION = "(?:mod |modified |eff |effective )?duration"


def terms(
    ledger: Ledger, due: Due, is_cash: Mask, conventions: BondConventions, coupon_unit: str | None
) -> pd.DataFrame:
    """Each bond's `coupon`, its `coupons` a year, and the `start` and `first` of an odd period."""
    coupons = _coupons(ledger, is_cash, coupon_unit)
    _doubt_short_durations(ledger, due.months)
    held = pd.DataFrame({"coupon": coupons, "months": due.months})
    held["coupons"] = _frequencies(ledger, coupons > 0, conventions.coupons)
    for name, field in (("start", "accrual_date"), ("first", "first_coupon_date")):
        held[name] = np.datetime64("NaT", "us")
        for column in ledger.open(field)[:1] if due.dates is not None else []:
            held[name] = _dates_if_plain(ledger, column)
    return held if due.dates is None else held.assign(maturity=due.dates)


def _dates_if_plain(ledger: Ledger, column: int) -> Any:
    """These dates seldom matter, so a book is not refused over them."""
    try:
        dates = ledger.records.optional_dates(column)
    except ReadError as error:
        ledger.account.doubt(f"{ledger.name(column)} was left out: {error}.")
        ledger.leave_out(column, "as its dates are unclear")
        return np.datetime64("NaT", "us")
    ledger.use(column, "a date of the first period")
    return dates


def _coupons(ledger: Ledger, is_cash: Mask, unit: str | None) -> Array:
    records = ledger.records
    column, *others = ledger.open("coupon") or records.candidates("coupon")
    ledger.use(column, "the coupons")
    is_bp = unit is None and re.search(r"\bbps?\b", words_of(records.headers[column]))
    coupons = records.numbers(column, -2 if is_bp else 2 * (unit == "decimal"))
    for other in others:
        if column in records.given and other not in records.given:
            ledger.leave_out(other, f"as columns chooses {ledger.name(column)}")
        elif re.search("co?u?pon|cpn", records.headers[other], re.IGNORECASE):
            raise ledger.refusal(other, f"a second column of coupons, beside {ledger.name(column)}")
    if np.isnan(coupons).any():
        for other in range(len(records.headers)):
            is_bill = records.where(other, lambda text: words.NO_COUPON.search(words_of(text)))
            coupons[is_bill & np.isnan(coupons)] = 0
    coupons[is_cash] = 0
    if (is_wrong := ~((coupons >= 0) & (coupons <= 100))).any():
        row = records.row_name(int(is_wrong.argmax()))
        raise ReadError(f"the coupon in {row} must be in percent a year, and 0 for a bill")

    bare = coupons[(coupons > 0) & ~records.where(column, lambda text: "%" in text)]
    is_small = len(bare) and (bare.min() < _TINY_COUPON or bare.max() <= _SMALL_COUPON)
    if unit is None and is_small:
        ledger.account.doubt(
            f"A coupon of {bare.min():g} was read as {bare.min():g}%; give coupon_unit='decimal' "
            "if 0.05 is 5%, or 'percent' if they are that small."
        )
    if unit != "percent" and coupons.max() > _LARGE_COUPON:
        ledger.account.doubt(
            f"A coupon was read as {coupons.max():g}% a year; if it is an amount, write it as a "
            "rate, and else give coupon_unit='percent'."
        )
    return coupons


def _frequencies(ledger: Ledger, has_coupon: Mask, usual: int) -> Indices:
    records, counts = ledger.records, np.full(len(has_coupon), usual)
    if not (columns := ledger.open("frequency")):
        return counts
    column = ledger.use(columns[0], "the coupons a year")
    for other in columns[1:]:
        raise ledger.refusal(other, f"a second column of frequencies, beside {ledger.name(column)}")
    is_stated = has_coupon & (records.kinds(column) > MISSING)
    if (is_blank := has_coupon & ~is_stated).any():
        ledger.account.doubt(
            f"{ledger.name(column)} is blank in {records.row_name(int(is_blank.argmax()))}; such "
            f"bonds were given {counted(usual, 'coupon')} a year."
        )
    texts, header = records.texts(column)[is_stated], words_of(records.headers[column])
    found = {text: coupons_a_year(text, header) for text in set(texts)}
    for text, count in found.items():
        if count not in (1, 2, 3, 4, 6, 12):
            raise ReadError(
                f"{quoted(text)} under {ledger.name(column)} is no frequency of a bond with "
                "coupons; write 1, 2, 3, 4, 6 or 12 a year, or a word such as 'annual'"
            )
    numbers = {count for text, count in found.items() if kind_of(text) == NUMBER}
    if not (re.search("month|year", header) or column in records.given or numbers & {2, 4}):
        remedy = f"give {ledger.option(column, 'frequency')} for coupons a year, or write 6M or 12M"
        if numbers & {3, 6}:
            raise ReadError(f"{ledger.name(column)} may be the months between coupons; {remedy}")
        if numbers == {12}:
            ledger.account.doubt(f"12 under {ledger.name(column)} was read as monthly; {remedy}.")
    counts[is_stated] = [found[text] for text in texts]
    return counts


def _doubt_short_durations(ledger: Ledger, months: Array) -> None:
    """A fund's export may show its floaters by nothing else."""
    records = ledger.records
    for column in ledger.open():
        is_duration = re.fullmatch(_DURATION, words_of(records.headers[column]))
        if not (is_duration and records.holds(column, "number")):
            continue
        durations = records.numbers(column)
        is_odd = (months > 12 * _LONG_LIFE) & (durations > 0) & (durations < _FLOATERS_DURATION)
        if is_odd.any():
            ledger.account.doubt(
                f"By {ledger.name(column)}, {counted(int(is_odd.sum()), 'bond')} may be floating "
                f"or about to be called, first in {records.row_name(int(is_odd.argmax()))}; all "
                "were valued as fixed until they mature."
            )
            return


def paid(
    ledger: Ledger, held: pd.DataFrame, today: Any, conventions: BondConventions
) -> tuple[Indices, Array, Array]:
    """Each payment's position among the bonds, its months, and its amount for a nominal of 1."""
    count = int(
        np.where(held["coupon"] > 0, np.ceil(held["months"] / 12 * held["coupons"]), 1).sum()
    )
    require_within("the number of the bonds' payments", count, limits.PAYMENTS)
    require_memory(f"{count:,} payments", (count, 3), None, 3)
    months, amounts, odd = [], [], []
    for at, bond in enumerate(held.to_dict("records")):
        if bond["coupon"] == 0:
            months.append(np.array([bond["months"]]))
            amounts.append(np.array([100.0]))
        elif "maturity" in bond:
            day = as_days([today])
            schedule = replace(conventions, coupons=bond["coupons"])
            if schedule.is_off_schedule(bond["maturity"], bond["first"]) and bond["first"] > today:
                raise ReadError(
                    f"the first coupon in {ledger.records.row_name(at)} is no whole number of "
                    "periods before the maturity; check the coupons a year, or list its payments"
                )
            found = schedule.payments(
                int(as_days(bond["maturity"])), bond["coupon"], day, bond["start"], bond["first"]
            )
            months.append((found.days[found.next[0] :] - day) / DAYS_A_MONTH)
            amounts.append(found.amounts[found.next[0] :])
            regular = bond["coupon"] / bond["coupons"] + 100 * (len(months[-1]) == 1)
            odd += [] if np.isclose(amounts[-1][0], regular) else [at]
        else:
            step = 12 / bond["coupons"]
            periods = max(int(np.ceil(bond["months"] / step - 1e-6)), 1)
            months.append(bond["months"] - step * np.arange(periods)[::-1])
            amounts.append(np.full(periods, bond["coupon"] / bond["coupons"]))
            amounts[-1][-1] += 100
    _tell_terms(ledger, held, odd, today, conventions)
    rows = np.repeat(np.arange(len(held)), [len(times) for times in months])
    return rows, np.concatenate(months), np.concatenate(amounts) / 100


def _tell_terms(
    ledger: Ledger, held: pd.DataFrame, odd: list[int], today: Any, conventions: BondConventions
) -> None:
    records, account = ledger.records, ledger.account
    if counts := sorted(set(held["coupons"][held["coupon"] > 0])):
        noun = "coupon" if counts == [1] else "coupons"
        listed = " or ".join(first_few(counts, 6).rsplit(", ", 1))
        account.note(f"The bonds have {listed} {noun} a year.")
    if odd:
        has_day_counts = any(re.search("day ?count", words_of(text)) for text in records.headers)
        (account.doubt if has_day_counts else account.note)(
            f"The first coupon in {first_few([records.row_name(at) for at in odd])} is odd, and "
            f"was worked out with day_count={conventions.day_count!r}."
        )
    if "maturity" in held and (is_later := held["start"] > today).any():
        account.doubt(
            f"The bond in {records.row_name(int(is_later.argmax()))} starts after today; what is "
            "yet to be paid for it is not in the book."
        )
