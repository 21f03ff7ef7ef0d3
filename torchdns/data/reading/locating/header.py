"""`Header`: what the rows above the first date say, about each column and about the table."""

import re

from torchdns.data.labels import parse_label
from torchdns.data.reading import limits
from torchdns.data.reading.account import quoted
from torchdns.data.reading.locating.layout import Layout
from torchdns.data.reading.opening.cells import NUMBER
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
    """

    def __init__(self, layout: Layout) -> None:
        table, self.layout = layout.table, layout
        self.columns = layout.data_columns()
        limits.check_series(len(self.columns))
        has_numbers = (table.kinds[layout.rows] == NUMBER).any(axis=0)
        self.filled = [column for column in self.columns if has_numbers[column]]
        self.rows: dict[int, list[str]] = {}
        self.titles: list[str] = []
        self._prose: list[list[str]] = []
        self._groups: list[list[str]] = []
        for row in layout.header.tolist():
            texts = table.texts(table.codes[row])
            above = [texts[column] for column in self.filled if texts[column]]
            labelled = len({parse_label(text) for text in above} - {None})
            if 2 * len(above) > len(self.filled) or labelled > 1 or self._is_lowest(row, above):
                self.rows[row] = texts
                self.titles += [text for at, text in enumerate(texts) if not has_numbers[at]]
                self.titles.append(self.corner(row))
            else:
                self.titles += texts
            self._prose.append([text for text in texts if text])
            if len(above) > 1 and 0 < self._lines_above_labels(row) <= 2:
                self._groups.append(texts)
        for row in layout.undated[-50:]:
            self.titles += table.texts(table.codes[row, :5])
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
            if left and left not in own and len(left) < 30 and parse_label(left) is None:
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

    def _lines_above_labels(self, row: int) -> int:
        table, lowest = self.layout.table, self.layout.header[-1]
        if table.is_turned:
            return 0
        lines = int(table.row_numbers[lowest] - table.row_numbers[row])
        return lines if lines == (self.layout.header > row).sum() else 0

    def _is_lowest(self, row: int, above: list[str]) -> bool:
        return bool(above) and row == self.layout.header[-1]


def not_a_date(layout: Layout, row: int) -> ReadError:
    table, column = layout.table, layout.date_columns[0]
    return ReadError(
        f"{quoted(table.text(row, column))} in {table.place(row, column)} is not a date like the "
        "others, but has numbers beside it; correct it or remove it"
    )
