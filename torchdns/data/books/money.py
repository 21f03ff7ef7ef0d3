"""The currency and the scale of a book's amounts, of which a book can have only one."""

import re
from dataclasses import dataclass, field

from torchdns.data.books.headers import CURRENCIES, SCALES
from torchdns.data.reader.account import first_few
from torchdns.data.reader.ledger import Ledger, words_of
from torchdns.data.reader.opening import cells
from torchdns.errors import ReadError

# A dollar may be any country's, so it only differs from the other signs' currencies.
_SYMBOLS = {"€": "EUR", "£": "GBP", "¥": "¥", "$": "$", "US$": "USD"}
_SHARING = {"$": "USD CAD AUD NZD HKD SGD TWD MXN CLP", "¥": "JPY CNY CNH RMB"}
_MARK = re.compile(rf"(?:us)?\$|[€£¥]|(?<![a-z])(?:{CURRENCIES})(?![a-z])", re.IGNORECASE)
_IN_BRACKETS = re.compile(r"\((\d[\d,.' ]*)\)|(\d[\d,.' ]*)-")


@dataclass
class Money:
    """What the sources of one book have said so far."""

    currencies: set[str] = field(default_factory=set)
    scales: set[str] = field(default_factory=set)

    def add_currencies(self, names: set[str], remedy: str = "") -> None:
        self.currencies |= {_SYMBOLS.get(name.upper(), name.upper()) for name in names}
        for symbol, codes in _SHARING.items():
            if self.currencies & set(codes.split()):
                self.currencies.discard(symbol)
        if len(self.currencies) > 1:
            raise ReadError(
                f"it has the currencies {first_few(sorted(self.currencies))}, and a curve values "
                f"only one; {remedy or 'read each as a book of its own'}"
            )

    def add_headers(self, ledger: Ledger, columns: list[int]) -> None:
        """Amounts are never rescaled, so all must have one scale."""
        for column in columns:
            header = ledger.records.headers[column]
            self.add_currencies(set(_MARK.findall(header)))
            name = words_of(_MARK.sub(" ", header))
            stated = [key for key, ways in SCALES.items() if re.search(rf"\b(?:{ways})\b", name)]
            self.scales.add(stated[0] if stated else "units")
            if stated:
                ledger.account.note(f"The amounts are in {stated[0]}, and so are the results.")
        if len(self.scales) > 1:
            raise ReadError(
                f"the headers give some amounts in {' and some in '.join(sorted(self.scales))}; "
                "write all alike, or read each apart and multiply it"
            )

    def add_columns(self, ledger: Ledger) -> None:
        """The columns of currencies, known by their headers or by their cells."""
        records, headed = ledger.records, ledger.open("currency")
        for column in ledger.open():
            names = set(records.texts(column)[records.kinds(column) > cells.MISSING])
            is_evident = len(names) > 1 and all(map(_MARK.fullmatch, names))
            if column in headed or is_evident:
                ledger.use(column, "the currency")
                self.add_currencies(
                    names,
                    f"leave one out with sides={{{min(names)!r}: 0}}, or give "
                    f"{ledger.option(column, 'ignore')} if the amounts are all in one",
                )


def as_plain_numbers(ledger: Ledger, columns: list[int]) -> dict[int, set[str]]:
    """Rewrite cells such as "$1,200" and "(1,200)". Returns the currency signs of each row."""
    table, rows = ledger.records.table, ledger.records.rows
    marks: dict[int, set[str]] = {}
    texts = {}
    for column in columns:
        worded = rows[table.kinds[rows, column] == cells.WORD]
        for row, text in zip(worded, table.texts(table.codes[worded, column]), strict=True):
            bare = re.sub(r"(?<!\d) | (?!\d)", "", _MARK.sub("", text))
            if match := _IN_BRACKETS.fullmatch(bare):
                bare = f"-{match[1] or match[2]}"
            # An accountant's 0 is a dash.
            bare = "0" if bare == "-" else bare
            if cells.kind_of(bare) == cells.NUMBER:
                marks.setdefault(row, set()).update(_MARK.findall(text))
                texts[row, column] = bare
    ledger.records.rewrite(texts)
    return marks
