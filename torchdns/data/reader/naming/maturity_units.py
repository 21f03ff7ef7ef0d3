"""Maturities that are bare numbers: the unit that the file states, or the only plausible one."""

import re
from collections.abc import Sequence

from torchdns.data.labels import (
    BUSINESS_DAYS_A_MONTH,
    LONGEST_MONTHS,
    UNIT_WORDS,
    to_months,
    without_fractions,
)
from torchdns.data.reader.account import Account, first_few
from torchdns.errors import ReadError

_ANY = {
    unit: re.compile(rf"(?<![^\W_])(?:{words})(?![^\W_])", re.IGNORECASE)
    for unit, words in UNIT_WORDS.items()
}
_MATURITY = (
    r"maturit[^\W\d_]+?|tenors?|terms?|ttm|tau|horizons?|(?:rest)?laufzeit\w*|[ée]ch[ée]ance"
    r"|l[öø]petid"
)
MATURITY_NAME = re.compile(
    rf"(?<![a-z])(?:{_MATURITY})(?=[^a-z]|$|(?:year|month|week|day)s)", re.IGNORECASE
)
_BARE = re.compile(
    rf"(?:(?:x|y|yld|yield|mat|{_MATURITY})[ _]?)?(\d{{1,6}}(?:[.,]\d*)?|[.,]\d+)",
    re.IGNORECASE | re.ASCII,
)
_BUSINESS_DAYS = r"(?:business|trading|working)[ _-]days"
_PLURALS = re.compile(r"(?:years|yrs|months|weeks|days|jahre|monate)\W*", re.IGNORECASE)


class UnitNeeded(ReadError):
    """A request for `maturity_unit`, which is passed on only if the numbers make a curve."""


def unit_named(text: str, is_title: bool = False) -> str | None:
    """The unit in "years:" or "Maturity (months)". "Month" alone would name the dates."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)  # TermMonths
    if re.search(rf"(?i)(?:{_MATURITY})[\W_]+(?:in[ _])?{_BUSINESS_DAYS}", text):
        return "business days"
    if _PLURALS.fullmatch(text):
        text = f"maturity {text}"
    for match in MATURITY_NAME.finditer(text):
        # In a title the unit must be close by: "term structure at the end of the month" has none.
        after = re.sub(r"(?i)^[\W_]*(?:(?:is|are|given|in|en)[\W_]+)*", "", text[match.end() :])
        before = re.search(r"(?i)([a-z]+)[ _]to[ _]$", text[: match.start()])
        for unit, pattern in _ANY.items():
            if pattern.match(after) or (before and pattern.fullmatch(before[1])):
                return unit
    inside = None if is_title else re.search(r"[(\[](?:in )?(\w+)[)\]]", text)
    return next((u for u, words in _ANY.items() if inside and words.fullmatch(inside[1])), None)


def unit_in_titles(titles: Sequence[str]) -> str | None:
    """The unit that they name, unless they name several."""
    units = {unit_named(text, is_title=True) for text in titles} - {None}
    return units.pop() if len(units) == 1 else None


def unit_word(text: str) -> str | None:
    """The unit in a cell that holds nothing else, such as "M" or "years"."""
    is_unit = (unit for unit in _ANY if text.lower() == unit[0] or _ANY[unit].fullmatch(text))
    return next(is_unit, None)


def parse_bare(text: str, among_labels: bool = False) -> float | None:
    """The number in "120", "0,25", "tau_120", or R's "X120". Among labels, TAU1 is a parameter."""
    if re.search("[¼-¾⅐-⅞⁄]", text):
        text = without_fractions(text)
    match = None if among_labels and text[:1].isalpha() else _BARE.fullmatch(text)
    return float(match[1].replace(",", ".")) if match else None


def y_may_mean_yield(labels: Sequence[str]) -> bool:
    """Whether labels run like y3, y6, y12, y24, which would be odd as years."""
    if not all(re.fullmatch(r"[yY][ _]?\d{1,4}", label) for label in labels):
        return False
    counts = [int(label.lstrip("yY _")) for label in labels]
    in_quarters = all(count % 3 == 0 for count in counts if count > 3)
    return max(counts, default=0) > 100 or (in_quarters and bool({12, 24} & set(counts)))


def bare_months(
    numbers: Sequence[float], stated: str | None, given: str | None, account: Account
) -> list[float]:
    """The numbers in months.

    Args:
        numbers: As the file has them.
        stated: The unit that the file names.
        given: The caller's `maturity_unit`.
        account: Takes the decision.
    """
    shown = first_few([f"{number:g}" for number in sorted(set(numbers))], most=8)
    if stated == "days" and given == "business days":
        stated = given
    if given is None and stated in (None, "days") and _may_be_business_days(numbers):
        raise UnitNeeded(
            f"the maturities {shown} may count business days, 252 a year; give maturity_unit: "
            "'business days', or else days, weeks, months or years"
        )
    if given and stated and given != stated:
        raise ReadError(
            f"maturity_unit={given!r}, but the file says that {shown} are {stated}; "
            "leave the option out, or correct the file"
        )
    plausible = _only_plausible_unit(sorted(set(numbers)))
    unit = given or stated or plausible
    if unit is None:
        raise UnitNeeded(
            f"the maturities {shown} have no unit; give maturity_unit: days, 'business days', "
            "weeks, months or years"
        )
    if given is None:
        reason = "as the file says" if stated else "the only plausible unit"
        account.note(f"The maturities {shown} were read as {unit}, {reason}.")
    months = [to_months(number, unit) for number in numbers]
    if max(months) > LONGEST_MONTHS:
        raise ReadError(f"{max(numbers):g} {unit} is no plausible maturity; check maturity_unit")
    if not stated and plausible not in (None, unit) and unit != "business days":
        account.doubt(
            f"The maturities {shown} look like {plausible}; check maturity_unit={unit!r}."
        )
    return months


def _may_be_business_days(numbers: Sequence[float]) -> bool:
    """Whether all are multiples of 21, but for those below it: a day or a week may come first."""
    long_end = {number for number in numbers if number >= BUSINESS_DAYS_A_MONTH}
    return len(long_end) > 1 and all(number % BUSINESS_DAYS_A_MONTH == 0 for number in long_end)


def _only_plausible_unit(numbers: list[float]) -> str | None:
    """Publishers quote round maturities, and what is round differs from unit to unit."""
    longest, long_end = numbers[-1], [number for number in numbers if number > 12]
    if len({28, 91, 182, 364}.intersection(numbers)) > 1 and 24 not in numbers:
        return "days"  # The terms of bills, and not part of a grid of every month.
    if len(numbers) < 3:
        return None
    if longest > LONGEST_MONTHS:
        return "days"
    if longest > 150 and {12, 24, 36} <= set(numbers):
        return "months"
    if long_end and all(number % 3 == 0 for number in long_end):
        # 30, 90, 180 and 360 are as round in days as in months.
        whole_years = any(number % 12 == 0 and number % 30 for number in numbers)
        if whole_years and longest >= 36:
            return "months"
        if 12 in numbers and 5 not in numbers:
            return None
    if longest > 100:
        return None
    if 0.25 in numbers or any(0 < number < 1 for number in numbers[:2]):
        return "years" if {5, 10} & set(numbers) or {0.25, 0.5} <= set(numbers) else None
    round_years = {5, 10} <= set(numbers) and all(number % 5 == 0 for number in long_end)
    return "years" if round_years and longest >= 20 else None
