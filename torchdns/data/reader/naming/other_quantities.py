"""Series whose header names a maturity, but which may not belong to the curve beside them."""

import re
from collections import Counter
from itertools import groupby

import numpy as np

from torchdns.data.labels import is_code, is_unit_first, other_words, parse_label
from torchdns.data.reader import limits
from torchdns.data.reader.account import Account, first_few, quoted
from torchdns.data.reader.locating.layout import Layout
from torchdns.data.reader.naming.series import Series
from torchdns.data.reader.naming.vocabulary import (
    COUNTRIES,
    ISSUER,
    ORDINARY,
    OTHER_QUANTITIES,
    OTHER_RATES,
    STATISTICS,
    SWAP_CURVE,
)

_MONEY = re.compile(r"m[0-4]", re.IGNORECASE)


def other_quantities(series: list[Series], layout: Layout, account: Account) -> list[Series]:
    """The series that are clearly no yields of this curve. Never all of them."""
    unrelated = [one for one in series if _is_no_rate(one)]
    unrelated += [one for one in _like_money(series) if _is_money(one, series, layout)]
    if len(unrelated) == len(series):
        account.doubt(f"By their labels, {_names(series)} are no yields; check the file.")
        return []
    for kind in (OTHER_RATES, SWAP_CURVE):
        gone = set(map(id, unrelated))
        rest = [one for one in series if id(one) not in gone]
        found = [one for one in rest if kind.search(_wording(one))]
        # Where they are the majority, they are the curve.
        if 2 * len(found) <= len(rest):
            unrelated += found
    if unrelated:
        account.doubt(
            f"By their labels, {_names(unrelated)} are not yields of this curve and were left "
            "out; to keep one, label it like the others."
        )
    return unrelated


def doubt_odd_headers(series: list[Series], layout: Layout, account: Account) -> None:
    """Warn of headers that say something, the maturity apart, which most others do not."""
    marks = _marks(series, layout)
    if not _issuer_columns(layout) and _names_bills_apart(series, marks):
        return
    counts = Counter(marks)
    usual = max(counts, key=lambda mark: (counts[mark], -len(mark)))
    money = set(map(id, _like_money(series)))
    odd = [
        one
        for one, mark in zip(series, marks, strict=True)
        if mark - usual or "swap" in usual - mark or id(one) in money
    ]
    if odd:
        words = sorted(set().union(*(mark ^ usual for mark in counts)))
        how = f" ({first_few([quoted(word) for word in words])})" if words else ""
        account.doubt(
            f"The headers of {_names(odd)} differ from the rest{how}, but all were read as one "
            "curve; give series with text that only the wanted ones have, or label them alike."
        )


def _names_bills_apart(series: list[Series], marks: list[frozenset[str]]) -> bool:
    """Whether up to a year there is one name and beyond it another, as in any language."""
    runs = [
        (mark, max(one.months or 0.0 for one, _ in run))
        for mark, run in groupby(
            sorted(zip(series, marks, strict=True), key=lambda pair: pair[0].months or 0.0),
            key=lambda pair: pair[1],
        )
    ]
    if (
        len(runs) != 2
        or runs[0][1] > 12
        or not _wording(max(series, key=lambda one: one.months or 0))
    ):
        return False
    return not (runs[0][0] ^ runs[1][0]) & {"swap", *COUNTRIES.values()}


def _marks(series: list[Series], layout: Layout) -> list[frozenset[str]]:
    """For each series, the words that could set it apart from a curve of government yields."""
    issuers = _issuer_columns(layout)
    marks = []
    for one in series:
        texts = [_wording(one), *(text.lower() for text in one.texts if text.lower() in COUNTRIES)]
        if one.among is not None and issuers:
            codes = np.unique(layout.table.codes[one.rows(layout)[:, None], issuers])
            texts += [text.lower() for text in layout.table.texts(codes[: limits.SEARCHED])]
        words = SWAP_CURVE.sub("swap", " ".join(texts)).split()
        marks.append({COUNTRIES.get(word, word) for word in words if not ORDINARY.fullmatch(word)})
    known = set(COUNTRIES.values())
    countries = Counter(word for mark in marks for word in mark & known)
    # Publishers differ in whether they name the country, so one that most name tells nothing.
    shared = set(countries) if len(countries) == 1 and 2 * countries.total() >= len(marks) else ()
    # Nor does a word that each has in some row of its header, whether or not beside the maturity.
    everywhere = set.intersection(*({*other_words(" ".join(one.texts))} for one in series))
    return [frozenset(mark.difference(shared, everywhere)) for mark in marks]


def _issuer_columns(layout: Layout) -> list[int]:
    columns = layout.data_columns()[: limits.SEARCHED]
    return [at for at in columns if ISSUER.search(layout.heading(at))]


def _wording(series: Series) -> str:
    """What the texts that name the maturity say besides."""
    labels = [text for text in series.texts if parse_label(text) is not None]
    return " ".join(word for label in labels for word in other_words(label))


def _is_no_rate(series: Series) -> bool:
    wording = _wording(series)
    return bool(OTHER_QUANTITIES.search(wording) or STATISTICS.fullmatch(wording))


def _like_money(series: list[Series]) -> list[Series]:
    """M1 to M4 are also the money supply, unless the other labels put the unit first too."""
    found = [one for one in series if _MONEY.fullmatch(one.name) and not _is_no_rate(one)]
    rest = [one.name for one in series if not _MONEY.fullmatch(one.name)]
    return found if rest and not any(map(is_unit_first, rest)) else []


def _is_money(one: Series, series: list[Series], layout: Layout) -> bool:
    rest = [other for other in series if not _MONEY.fullmatch(other.name)]
    if all(is_code(other.name) for other in rest):
        return True
    return _size(one, layout) > max(50, 10 * _size(rest[-1], layout))


def _size(series: Series, layout: Layout) -> float:
    return float(np.abs(series.first_numbers(layout)).max(initial=0))


def _names(series: list[Series]) -> str:
    return first_few([quoted(one.name) for one in series])
