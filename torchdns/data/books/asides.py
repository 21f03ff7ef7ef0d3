"""Words in a header's brackets. Those that are not understood may change what the column holds."""

import re

from torchdns.data.books.headers import AMOUNTS, FIELDS, FIGURES, QUALITY, TIMES, UNIT, subject_of
from torchdns.data.labels import UNIT_WORDS
from torchdns.data.reader.account import first_few
from torchdns.data.reader.ledger import IGNORE, Ledger, words_of
from torchdns.errors import ReadError

_BRACKETS = re.compile(r"[(\[](.*?)[)\]]")
_TIME_UNITS = "|".join(UNIT_WORDS.values())
_OF_MONEY = f"{QUALITY}(?:total|us)?{UNIT}(?:pa|perannum)?"
_OF_TIMES = f"(?:in)?(?:{_TIME_UNITS}|[dmyjt]*|iso)"
_OF_RATES = f"(?:in|percent|pct|bps?|pa|annual|fixed|per(?:annum|year|100)|{_TIME_UNITS}){{0,4}}"
#: For each field that bears on the value, the asides that only give its unit, without spaces.
_UNDERSTOOD = {
    **dict.fromkeys(TIMES, _OF_TIMES),
    **dict.fromkeys(AMOUNTS, _OF_MONEY),
    "units": "",
    "coupon": _OF_RATES,
    "frequency": _OF_RATES,
}


def settle(ledger: Ledger) -> None:
    """Refuse columns such as "Claims (net)", but leave out "Claims (PV)" beside "Claims"."""
    headers = ledger.records.headers
    fields = {
        column: field
        for field in _UNDERSTOOD
        for column in ledger.open(field)
        if ledger.records.where(column, re.compile(r"\d").search).any()
    }
    unclear = [
        column
        for column, field in fields.items()
        if column not in ledger.records.given and not _is_understood(headers[column], field)
    ]
    clear = {subject_of(headers[column]) for column in fields if column not in unclear}
    for column in [*unclear]:
        if not re.search(rf"\b(?:{FIGURES.header})\b", words_of(headers[column])):
            continue
        if subject_of(headers[column]) not in clear:
            raise ReadError(
                f"{ledger.name(column)} may be present values or running totals, and a book needs "
                f"the payments themselves; give {ledger.option(column, fields[column])} only if it "
                f"holds those, or {IGNORE!r} if it does not count"
            )
        ledger.leave_out(column, "which cannot change what is paid")
        unclear.remove(column)
    if unclear:
        field = fields[unclear[0]]
        if_owed = " ('liabilities' if it is paid out)" if field == "amount" else ""
        raise ReadError(
            f"the words in brackets in {first_few([*map(ledger.name, unclear)], 30)} are not "
            f"known, and may change what is meant; give {ledger.option(unclear[0], field)}"
            f"{if_owed} for each that counts, and {IGNORE!r} for each that does not"
        )


def is_unit(text: str) -> bool:
    """Whether a cell is only a unit, as those in a second line of the header are."""
    return any(re.fullmatch(pattern, _joined(text)) for pattern in {*_UNDERSTOOD.values()})


def _joined(text: str) -> str:
    return words_of(text.replace("%", " percent ")).replace(" ", "")


def _is_understood(header: str, field: str) -> bool:
    """An aside is a unit, or makes a header that is known, as that of "Cash flow (net)" does."""
    rest = _joined(_BRACKETS.sub("", header))
    return all(
        re.fullmatch(_UNDERSTOOD[field], aside)
        or any(
            re.fullmatch(pattern, whole)
            for pattern in FIELDS[field]
            for whole in (rest + aside, aside + rest)
        )
        for aside in map(_joined, _BRACKETS.findall(header))
    )
