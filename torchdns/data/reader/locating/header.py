"""`Header`: what the rows above the first date say, about each column and about the table."""

import re
from collections import Counter

import numpy as np

from torchdns.data.labels import parse_label
from torchdns.data.reader import limits
from torchdns.data.reader.locating.date_columns import DATE_NAME
from torchdns.data.reader.locating.layout import Layout, not_a_date
from torchdns.data.reader.locating.quote_fields import is_field
from torchdns.data.reader.opening.cells import NUMBER
from torchdns.errors import ReadError

# Rows of metadata whose "2" or "P1M" is no maturity.
NOT_LABELS = re.compile(
    r"decimal|dezimal|multipli|dimension|format|frequen|^units?\b|^einheit", re.IGNORECASE
)


class Header:
    """A header's cells, told apart into those about one column and those about the whole table.

    Attributes:
        columns: The columns that hold no dates.
        filled: Those that hold numbers.
        rows: The texts of each row that describes the columns one by one.
        titles: All other texts, those of the footer included.
        lines: Each row of titles as one text, since "Compounding" and "annual" may be two cells.
    """

    def __init__(self, layout: Layout) -> None:
        table, self.layout = layout.table, layout
        self.columns = layout.data_columns()
        has_numbers = (table.kinds[layout.rows] == NUMBER).any(axis=0)
        self.filled = [column for column in self.columns if has_numbers[column]]
        self.rows: dict[int, list[str]] = {}
        self.titles: list[str] = []
        self.lines: list[str] = []
        self._prose: list[list[str]] = []
        self._groups: list[list[str]] = []
        lines = {row: table.texts(table.codes[row]) for row in layout.header.tolist()}
        for row, written in lines.items():
            texts = self._over_fields(self._over_blocks(written), lines.get(row + 1))
            above = [texts[column] for column in self.filled if texts[column]]
            labelled = len({parse_label(text) for text in above} - {None})
            if 2 * len(above) > len(self.filled) or labelled > 1 or self._is_lowest(row, above):
                self.rows[row] = texts
                self.titles += [text for at, text in enumerate(texts) if not has_numbers[at]]
                self.titles.append(self.corner(row))
            else:
                self.titles += texts
                self.lines.append(" ".join(texts))
            self._prose.append([text for text in written if text])
            if labelled > 1 or row == layout.header[-1]:
                self._groups += [lines[at] for at in (row - 2, row - 1) if self._is_group(at, row)]
        for row in layout.undated[-50:]:
            self.titles += (texts := table.texts(table.codes[row, :5]))
            self.lines.append(" ".join(texts))
        self.titles = [text for text in self.titles if text]

    def corner(self, row: int) -> str:
        return self.layout.table.text(row, self.layout.date_columns[0])

    def names(self) -> dict[int, str]:
        """A name for each column of numbers, from the lowest row that tells them all apart."""
        named = [column for column in self.filled if self.layout.heading(column)]
        for row, texts in reversed(self.rows.items()):
            names = {column: texts[column] for column in named}
            is_numbers = (self.layout.table.kinds[row, named] == NUMBER).all()
            if names and is_numbers and len(self.rows) > 1:
                if not NOT_LABELS.search(self.corner(row)):
                    raise not_a_date(self.layout, row)
            elif names and all(names.values()) and len(set(names.values())) == len(names):
                return names
        raise ReadError("its columns of numbers need a header, with a different name for each")

    def texts_of(self, column: int) -> list[str]:
        own = [texts[column] for texts in self.rows.values() if texts[column]]
        # A merged cell such as "Nominal" is stored above the first of its columns alone.
        for texts in self._groups:
            nearby = texts[max(1, column - limits.MATURITIES) : column + 1]
            left = next(filter(None, reversed(nearby)), "")
            if left and left not in own and len(left) < 60 and parse_label(left) is None:
                own.insert(0, left)
        return own + self.legend(self.layout.heading(column))

    def legend(self, code: str) -> list[str]:
        """What a list of series above the table says about a code."""
        if len(code) < 4 or not code[0].isalpha():
            return []
        for texts in self._prose[:-1]:
            first = texts[0]
            if first.startswith(code) and re.match(r"$|:| ?=| - ", first[len(code) :]):
                return [text for text in (first[len(code) :].lstrip(":=- "), *texts[1:5]) if text]
        return []

    def telling_row(self) -> int | None:
        """The lowest of the rows that tell most columns of numbers apart: tickers before fields."""

        def names(row: int) -> int:
            texts = {self.rows[row][at] for at in self.filled} - {""}
            is_words = (self.layout.table.kinds[row, self.filled] != NUMBER).any()
            return int(is_words) * (1 if texts and all(map(is_field, texts)) else 2 * len(texts))

        return max(reversed(self.rows), key=names, default=None)

    def _over_blocks(self, texts: list[str]) -> list[str]:
        """A ticker that stands over its series' own dates belongs to the columns beside them."""
        blocks = self.layout.blocks
        tickers = {texts[at] for at in blocks.values() if not DATE_NAME.fullmatch(texts[at])}
        if len(tickers - {""}) < 2:
            return texts
        beside = blocks.keys() & self.filled
        return [
            f"{texts[blocks[at]]} {text}".strip()
            if at in beside and texts[blocks[at]] in tickers and parse_label(text) is None
            else text
            for at, text in enumerate(texts)
        ]

    def _over_fields(self, texts: list[str], below: list[str] | None) -> list[str]:
        """A ticker that stands over the first of its fields, such as bid and ask, heads each."""
        if below is None or len({texts[at] for at in self.filled} - {""}) < 2:
            return texts
        counts, spread = Counter(below[at] for at in self.columns), list(texts)
        for at in self.columns:
            is_field = below[at] and counts[below[at]] > 1 and parse_label(below[at]) is None
            if at and not texts[at] and is_field and counts[below[at - 1]] > 1:
                spread[at] = spread[at - 1]
        return spread

    def _is_group(self, row: int, labels: int) -> bool:
        """Whether a row holds merged cells, such as "Nominal" and "Real", just above the labels."""
        table = self.layout.table
        return bool(
            row >= self.layout.header[0]
            and not table.is_turned
            and table.row_numbers[labels] - table.row_numbers[row] == labels - row
            and row in self.layout.header
            and np.count_nonzero(table.kinds[row, self.filled]) > 1
        )

    def _is_lowest(self, row: int, above: list[str]) -> bool:
        return bool(above) and row == self.layout.header[-1]
