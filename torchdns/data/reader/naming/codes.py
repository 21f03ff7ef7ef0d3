"""Families of codes that differ in a number alone, such as r3 and r120, or GDBR2 and GDBR10."""

import re
from collections import defaultdict
from dataclasses import replace

import numpy as np

from torchdns.data.labels import parse_label, to_months
from torchdns.data.reader.account import Account, first_few, quoted
from torchdns.data.reader.locating.header import Header
from torchdns.data.reader.naming.maturity_units import (
    MATURITY_NAME,
    bare_months,
    parse_bare,
    unit_in_titles,
)
from torchdns.data.reader.naming.series import Series
from torchdns.data.reader.opening.date_forms import parse_date
from torchdns.data.reader.options import Options
from torchdns.errors import ReadError

# By a series' position.
Numbers = dict[int, float]

_NUMBERED = re.compile(r"([^\W\d_]\D{0,30}?)[ _]?(\d{1,5}(?:[.,]\d+)?)((?:[\W_]\D*)?)")
_COUNTER = re.compile(
    r"(?:v|var|col|column|field|series|unnamed|pc|factor|beta|theta|q|id|no)\W*", re.IGNORECASE
)
_COEFFICIENT = re.compile(r"(?:beta|β|b)[ _]?\d|level|slope|curvature", re.IGNORECASE)
_DECAY = re.compile(r"(?:t|tau|τ|lambda|λ)[ _]?\d?", re.IGNORECASE)
# In Bloomberg's swap tickers a number is years, A to K are months, and Z marks weeks.
_SWAP_ROOT = re.compile(r"([a-z]{4,7})\d\d?(?: [a-z]+)? curncy", re.IGNORECASE)
_SWAP_TENOR = r"(\d\d?)?([a-kz]?)(?: [a-z]+)? curncy"
# Catalogue numbers, such as V39051, are all larger than any curve's shortest maturity.
_LONGEST_SHORT_END = 400


def refuse_parameters(names: list[str]) -> None:
    """Raise for a file that holds a Nelson-Siegel or Svensson curve's parameters, and no yields."""
    betas, decays = (list(filter(kind.fullmatch, names)) for kind in (_COEFFICIENT, _DECAY))
    rest = [name for name in names if name not in betas and name not in decays]
    # b1, b2 and b3 alone may be bonds.
    is_curve = len(betas) > 2 and (0 < len(decays) < 3 or len(betas[0]) > 3)
    if is_curve and not any(parse_label(name) is not None or parse_bare(name) for name in rest):
        otherwise = ", or name in columns any that stand beside them" if rest else ""
        raise ReadError(
            f"{first_few([quoted(name) for name in betas + decays], 6)} are a curve's parameters, "
            f"not yields; download the yields that the publisher computes from them{otherwise}"
        )


def with_numbered_codes(
    header: Header, series: list[Series], options: Options, account: Account
) -> list[Series]:
    """The series, with the maturities that their numbers give."""
    names = {at: one.name for at, one in enumerate(series) if one.has_numbers(header.layout)}
    months = _swap_tenors(names)
    families = _families({at: name for at, name in names.items() if at not in months})
    # Beside labels, only a code that begins as they do, like GJGB2 beside GJGB3M, is a maturity.
    written = [one.name for one in series if one.months is not None]
    stems = {re.split(r"\d", name.lower())[0].strip(" _") for name in written}
    numbers = _numbers_beside(header, series, families, account) or {
        at: number
        for (prefix, _), family in families.items()
        if (prefix in stems and len(prefix) > 2 if written else len(set(family.values())) > 1)
        and min(family.values()) <= _LONGEST_SHORT_END
        for at, number in family.items()
        if series[at].months is None
    }
    if numbers:
        unit = unit_in_titles(header.titles)
        converted = bare_months(list(numbers.values()), unit, options.maturity_unit, account)
        months |= dict(zip(numbers, converted, strict=True))
    return [replace(one, months=months.get(at, one.months)) for at, one in enumerate(series)]


def _families(names: dict[int, str]) -> dict[tuple[str, str], Numbers]:
    """The numbers of the names, by what stands before and after them."""
    families: dict[tuple[str, str], Numbers] = defaultdict(dict)
    for at, name in names.items():
        match = _NUMBERED.fullmatch(name.lower())
        if (
            match
            and not _COUNTER.fullmatch(match[1])
            and (len(match[1]) == 1 or not parse_date(name))
        ):
            families[match[1], match[3]][at] = float(match[2].replace(",", "."))
    return families


def _numbers_beside(
    header: Header, series: list[Series], families: dict[tuple[str, str], Numbers], account: Account
) -> Numbers:
    """In t1, t2, y1, y2 the numbers only count, and the cells of t1 and t2 are the maturities."""
    for (prefix, _), terms in families.items():
        if len(terms) < 2 or not (prefix == "t" or MATURITY_NAME.fullmatch(prefix)):
            continue
        for family in families.values():
            if family is terms or list(family.values()) != list(terms.values()):
                continue
            cells = [series[at].first_numbers(header.layout) for at in terms]
            shown = first_few([quoted(series[at].name) for at in terms])
            if not all(np.isfinite(own).all() and np.ptp(own) <= own.max() / 20 for own in cells):
                raise ReadError(
                    f"{shown} seem to hold maturities that change from date to date, and a panel's "
                    "are fixed; fit each date with fit_curve, or give columns to fix them"
                )
            account.note(f"The maturities were taken from the cells of {shown}.")
            return {at: float(np.median(own)) for at, own in zip(family, cells, strict=True)}
    return {}


def _swap_tenors(names: dict[int, str]) -> Numbers:
    """Months. Only a ticker that ends in digits shows where the family's name ends."""
    roots = {match[1] for name in names.values() if (match := _SWAP_ROOT.fullmatch(name))}
    months = {}
    for root in (root for root in roots if re.search("s[wao]", root[2:], re.IGNORECASE)):
        for at, name in names.items():
            if (match := re.fullmatch(root + _SWAP_TENOR, name, re.IGNORECASE)) and any(
                match.groups()
            ):
                count, letter = int(match[1] or 0), match[2].lower()
                extra = "abcdefghijk".find(letter) + 1 if letter else 0
                months[at] = to_months(count, "weeks") if letter == "z" else 12.0 * count + extra
    return months
