"""The rule for a table of records: no column and no word is passed over in silence.

A reader takes the columns that it uses from a `Ledger`, and closes it. Each other column is then
known to be harmless, or is refused because it could change the result, or is named in a warning.
"""

import re
import unicodedata
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from torchdns.data.reader.account import Account, first_few, quoted
from torchdns.data.reader.opening.cells import MISSING
from torchdns.data.reader.records import Kind, Records
from torchdns.errors import ReadError

#: The field of `columns` that sets a column aside.
IGNORE = "ignore"
_NOTHING = re.compile(r"[-+]?0*[.,]?0*%?|no?|false|nein|non", re.IGNORECASE)


class Known(NamedTuple):
    """What is known of some columns that a reader does not use.

    Attributes:
        header: A pattern for whole words of the header, as `words_of` gives them.
        danger: What such a column could be, to end "it may be ..."; or None if it is harmless.
        neutral: A pattern for cells that change nothing even so, as a factor of 1 does.
        cells: The only kind of cells that this holds for: "date", "number" or "text".
        use: The field that such a column may be, and when it is, for the way out.
    """

    header: str
    danger: str | None = None
    neutral: str = ""
    cells: Kind | Literal["text"] | None = None
    use: tuple[str, str] | None = None


class Ledger:
    """What has become of each column of some records. `prefix` leads the keys that it suggests."""

    def __init__(self, records: Records, account: Account, prefix: str = "") -> None:
        self.records, self.account, self._prefix = records, account, prefix
        self._roles: dict[int, str] = {}
        self._left_out = dict.fromkeys(records.candidates(IGNORE), "as columns says")

    def open(self, *fields: str) -> list[int]:
        """The unsettled columns that hold something: all, or those of some fields, best first."""
        records = self.records
        named = [column for field in fields for column in records.candidates(field)]
        return [
            column
            for column in (dict.fromkeys(named) if fields else range(len(records.headers)))
            if column not in self._roles
            and column not in self._left_out
            and (records.kinds(column) > MISSING).any()
        ]

    def use(self, column: int, role: str) -> int:
        self._roles[column] = role
        return column

    def leave_out(self, column: int, reason: str) -> None:
        self._left_out[column] = reason

    def name(self, column: int) -> str:
        """The column, for a message."""
        header = self.records.headers[column]
        return quoted(header) if header else self.records.table.column_name(column)

    def option(self, columns: int | list[int], field: str) -> str:
        """The argument that makes a column, or each of several, this field."""
        headers, pairs = self.records.headers, []
        for column in columns if isinstance(columns, list) else [columns]:
            is_usable = 0 < len(headers[column]) <= 60 and headers.count(headers[column]) == 1
            key = headers[column] if is_usable else int(column) + 1
            pairs.append(f"{f'{self._prefix}{key}' if self._prefix else key!r}: {field!r}")
        return f"columns={{{', '.join(pairs)}}}"

    def refusal(self, column: int, danger: str, remedy: str = "") -> ReadError:
        return ReadError(
            f"{self.name(column)} may be {danger}; {remedy}{', or ' if remedy else ''}give "
            f"{self.option(column, IGNORE)} if it does not count"
        )

    def says_nothing(self, column: int, neutral: str = "") -> bool:
        """Whether every cell is empty, 0 or "no", or matches `neutral`."""
        filled = self.records.texts(column)[self.records.kinds(column) > MISSING]
        return all(
            _NOTHING.fullmatch(text) or re.fullmatch(neutral, text, re.IGNORECASE)
            for text in set(filled)
        )

    def close(self, known: Sequence[Known]) -> None:
        """Judge each open column by the first of `known` that fits, and say what was done."""
        unknown = []
        for column in self.open():
            fact = next((fact for fact in known if self._fits(column, fact)), None)
            is_harmless = fact is not None and fact.danger is None
            # Under a header that is not known, a "no" may say much: "Fixed?"
            is_known = fact is not None or self.records.is_recognised(column)
            is_idle = is_known and self.says_nothing(column, fact.neutral if fact else "")
            if is_harmless or is_idle or self._counts_rows(column):
                self.leave_out(column, "which cannot change what is paid")
            elif fact is None:
                unknown.append(column)
            else:
                remedy = (
                    f"give {self.option(column, fact.use[0])} {fact.use[1]}" if fact.use else ""
                )
                raise self.refusal(column, str(fact.danger), remedy)
        roles = [f"{self.name(at)} as {role}" for at, role in sorted(self._roles.items())]
        self.account.note(f"Used {first_few(roles, 20)}.")
        for reason in dict.fromkeys(self._left_out.values()):
            names = [self.name(at) for at, why in sorted(self._left_out.items()) if why == reason]
            self.account.note(f"Left out {first_few(names, 30)}, {reason}.")
        if unknown:
            self.account.doubt(
                f"Not known, and left out: {first_few([*map(self.name, unknown)], 100)}. Say what "
                f"each is in columns, or give {self.option(unknown[0], IGNORE)} if it does not "
                "count."
            )

    def _fits(self, column: int, fact: Known) -> bool:
        if not re.search(rf"\b(?:{fact.header})\b", words_of(self.records.headers[column])):
            return False
        if fact.cells == "text":
            return not self.records.holds(column, "number")
        return fact.cells is None or self.records.holds(column, fact.cells)

    def _counts_rows(self, column: int) -> bool:
        """Whether this is the index that pandas or R writes before the columns."""
        if not re.fullmatch(r"|#|index|unnamed: \d+", self.records.headers[column].lower()):
            return False
        texts = self.records.texts(column)
        is_whole = all(text.isdecimal() and len(text) < 8 for text in texts)
        return column == 0 and is_whole and len(np.unique(texts)) == len(texts)


def words_of(text: str) -> str:
    """A header or a cell as words in lower case, without accents: "couponRate_%" is coupon rate."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).casefold()
    text = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text))
    return " ".join(re.findall(r"[^\W_]+", unicodedata.normalize("NFC", text)))
