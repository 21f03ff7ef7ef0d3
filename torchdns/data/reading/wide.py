"""Tables with a column for each maturity: finding the labels among the header's rows."""

import re
from dataclasses import replace

import numpy as np

from torchdns.data.labels import parse_label
from torchdns.data.reading import limits
from torchdns.data.reading.bare import bare_months, parse_bare, unit_named, y_may_mean_yield
from torchdns.data.reading.cells import NUMBER
from torchdns.data.reading.layout import Layout
from torchdns.data.reading.options import Account, Options, quoted
from torchdns.data.reading.series import Series
from torchdns.errors import ReadError

# Rows of metadata whose "2" or "P1M" is no maturity.
_NOT_LABELS = re.compile(
    r"decimal|dezimal|multipli|dimension|format|frequen|^units?\b|^einheit", re.IGNORECASE
)
Labels = dict[int, float]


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
                if not _NOT_LABELS.search(self.corner(row)):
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


def wide_series(header: Header, options: Options, account: Account) -> list[Series]:
    """A series for each column. Those with no maturity have None for it."""
    layout = header.layout
    rows = [row for row in header.rows if not _NOT_LABELS.search(header.corner(row))]
    by_row = {row: _written_labels(header, row) for row in rows}
    if not any(_distinct(header, labels) > 1 for labels in by_row.values()):
        by_row |= _bare_labels(header, rows, any(by_row.values()), options, account)
    best = max(reversed(by_row), key=lambda row: _distinct(header, by_row[row]), default=None)
    labels = dict(by_row[best]) if best is not None else {}
    if best is not None and labels:
        _add_bare_among_written(header, best, labels, options, account)
        for row, others in by_row.items():
            if row != best and _distinct(header, others) >= min(2, len(header.filled)):
                _merge(header, labels, others, best, row)
    _refuse_data_in_header(header, [row for row in by_row if by_row[row]], labels)

    series = []
    for column in header.columns:
        name = layout.heading(column)
        if best is not None and column in by_row[best] and len(header.rows[best][column]) < 30:
            name = header.rows[best][column]
        months = labels.get(column)
        if months is None:
            months = _only_maturity(header.legend(name))
        series.append(Series(name, months, header.texts_of(column), column))
    return series


def with_maturity_from_title(header: Header, series: list[Series]) -> list[Series]:
    """A file of one series may name its maturity in the title alone."""
    if len(header.filled) != 1:
        return series
    months = _only_maturity(header.titles)
    return [replace(one, months=months) if one.column in header.filled else one for one in series]


def _only_maturity(texts: list[str]) -> float | None:
    found = {parse_label(text) for text in texts} - {None}
    return found.pop() if len(found) == 1 else None


def _written_labels(header: Header, row: int) -> Labels:
    texts = header.rows[row]
    labels = {at: months for at in header.columns if (months := parse_label(texts[at])) is not None}
    return {} if y_may_mean_yield([texts[at] for at in labels]) else labels


def _distinct(header: Header, labels: Labels) -> int:
    return len({labels[column] for column in header.filled if column in labels})


def _bare_labels(
    header: Header, rows: list[int], has_written: bool, options: Options, account: Account
) -> dict[int, Labels]:
    """The one row of bare numbers that gives the maturities: one with a unit, else the lowest."""
    found = []
    for row in rows:
        texts = header.rows[row]
        numbers = {at: n for at in header.columns if (n := parse_bare(texts[at])) is not None}
        count = _distinct(header, numbers)
        if count > 1 or (count and not has_written and len(header.filled) <= 2):
            unit = unit_named(header.corner(row))
            # Months are whole where years are rounded.
            found.append((unit is not None, unit == "months", -row, unit, numbers))
    if not found:
        return {}
    *_, negated_row, unit, numbers = max(found, key=lambda entry: entry[:3])
    if _written_labels(header, -negated_row):
        return {}
    if unit is None:
        texts = [*header.titles, *(t for row in header.rows.values() for t in row if t)]
        named = {unit_named(text, is_title=True) for text in texts} - {None}
        unit = named.pop() if len(named) == 1 else None
    months = bare_months(list(numbers.values()), unit, options.maturity_unit, account)
    return {-negated_row: dict(zip(numbers, months, strict=True))}


def _add_bare_among_written(
    header: Header, row: int, labels: Labels, options: Options, account: Account
) -> None:
    """In "3M, 6M, 1, 2, 5" the bare numbers are maturities too."""
    texts = header.rows[row]
    numbers = {
        at: number
        for at in header.filled
        if at not in labels and (number := parse_bare(texts[at], among_labels=True)) is not None
    }
    if numbers:
        unit = unit_named(header.corner(row))
        months = bare_months(list(numbers.values()), unit, options.maturity_unit, account)
        labels.update(zip(numbers, months, strict=True))


def _merge(header: Header, labels: Labels, others: Labels, best: int, row: int) -> None:
    for column, months in others.items():
        # "13 weeks" and "3M" agree.
        if not np.isclose(labels.setdefault(column, months), months, rtol=0.09):
            one, two = (quoted(header.rows[at][column]) for at in (best, row))
            raise ReadError(
                f"{header.layout.table.column_name(column)} is headed both {one} and {two}, "
                "which are different maturities; remove the wrong one"
            )


def _refuse_data_in_header(header: Header, label_rows: list[int], labels: Labels) -> None:
    """A first row with a damaged date would otherwise pass for a row of metadata."""
    layout, table = header.layout, header.layout.table
    for row in layout.header[layout.header > max(label_rows, default=len(table.codes))]:
        corner = header.corner(row)
        columns = [at for at in labels if table.kinds[row, at] == NUMBER]
        texts = table.texts(table.codes[row, columns])
        is_dateless = not corner or corner[0].isdigit() or sum(map(str.isdigit, corner)) >= 4
        has_fractions = any(not text.isdigit() for text in texts)
        repeats_labels = len(columns) > 1 and any(
            np.allclose(
                [(parse_bare(t) or 0) * size for t in texts],
                [labels[at] for at in columns],
                rtol=0.05,
            )
            for size in (1, 12)
        )
        if texts and (is_dateless or has_fractions) and not (unit_named(corner) or repeats_labels):
            raise not_a_date(layout, row)


def not_a_date(layout: Layout, row: int) -> ReadError:
    table, column = layout.table, layout.date_columns[0]
    return ReadError(
        f"{quoted(table.text(row, column))} in {table.place(row, column)} is not a date like the "
        "others, but has numbers beside it; correct it or remove it"
    )
