"""`Records`: a table with a row per record, whose columns are known by their headers."""

import copy
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from torchdns.data.labels import parse_label
from torchdns.data.reader import limits
from torchdns.data.reader.account import Account, first_few, quoted
from torchdns.data.reader.locating.dates import Dates, resolve_dates
from torchdns.data.reader.locating.layout import Layout, parse_column, stated_order
from torchdns.data.reader.naming.series import Series
from torchdns.data.reader.opening.cells import (
    BLANK,
    MISSING,
    NUMBER,
    matches,
    thousands_mark,
    to_numbers,
)
from torchdns.data.reader.opening.sources import open_tables
from torchdns.data.reader.opening.table import Indices, Table
from torchdns.data.reader.options import Options, as_pairs, plain
from torchdns.data.reader.values.rows import check_rows
from torchdns.data.reader.values.yield_units import Values, parse_values
from torchdns.errors import ReadError, require_choice

Kind = Literal["date", "number", "maturity"]
Fields = Mapping[str, tuple[str, ...]]
#: For each field, its columns in ranks, the best first.
Columns = dict[str, list[list[int]]]
_EITHER = r"^\D*[1-9]\d?\d?[.,]\d{3}\D*$"
_KINDS: tuple[Kind, ...] = get_args(Kind)
# Units and asides, as in "Coupon (%)" or "price per 100".
_ASIDES = re.compile(r"[(\[].*?[)\]]|\b(?:in )?(?:percent|pct)\b|\bper 100\b|[\W_]")


class Records:
    """The rows under the line that has the most of the wanted headers.

    A method takes a field, or the position of a column.

    Args:
        table: As `open_table` gives it.
        fields: For each field, patterns for its header without spaces and signs, the best first.
        columns: The caller's own headers, or columns' numbers, each with its field.
        options: Of these, `dayfirst` counts.
        account: Takes the decisions.

    Attributes:
        rows: The records' rows in the table: at first, all under the header.
        given: The columns that the caller has named, each with its field.
    """

    def __init__(
        self, table: Table, fields: Fields, columns: Any, options: Options, account: Account
    ) -> None:
        self.table, self._dayfirst, self._account = table, options.dayfirst, account
        # The order of day and month that a column has shown. Parts of these records share it.
        self._orders: dict[str, str | None] = {}
        lines = [table.texts(row) for row in table.codes[: limits.SEARCHED]]
        given = given_columns(columns, fields)
        found = [headed(line, fields, given) for line in lines]
        self.header_row = max(range(len(lines)), key=lambda row: len(found[row]))
        if len(found[self.header_row]) < 1 + any(map(_is_place, given)):
            filled = (table.kinds[: len(lines)] != BLANK).sum(axis=1)
            self.header_row = int(np.argmax(filled > 1))
        self.headers = lines[self.header_row]
        self.given = self._placed(given)
        self._columns = _matching(self.headers, fields, self.given)
        self.rows = np.arange(self.header_row + 1, len(table.codes))
        self._dates: Dates | None = None
        self._cells: dict[tuple[int, Kind, bool], NDArray[np.bool_]] = {}

    def __contains__(self, field: str) -> bool:
        return field in self._columns

    def candidates(self, field: str) -> list[int]:
        """All the columns that could be a field, the best first."""
        return [*dict.fromkeys(at for equals in self._columns.get(field, []) for at in equals)]

    def is_recognised(self, column: int) -> bool:
        return any(column in self.candidates(field) for field in self._columns)

    def header(self, field: str) -> str:
        return self.headers[self.candidates(field)[0]]

    def require(self, *choices: str) -> str:
        """The first of these fields that has a column."""
        if field := next(filter(self.__contains__, choices), None):
            return field
        raise ReadError(
            f"found no column of {' or '.join(choices)}: {self._has()}; name it in columns, like "
            f"{{'my header': {choices[0]!r}}}"
        )

    # Choosing the rows.

    def find_rows(self, key: str, numeric: list[str], kind: Kind = "date") -> None:
        """Take the rows that have a `key`. One without may not hold these numbers."""
        table, column = self.table, self._column(key)
        has_key = self.cells_of(key, kind)[self.rows]
        rest = self.rows[~has_key & (table.kinds[self.rows] != BLANK).any(axis=1)]
        if not has_key.any():
            seen = f", such as {quoted(table.text(rest[0], column))}" if len(rest) else ""
            raise ReadError(f"it is empty: no row has a {kind} under {self.header(key)!r}{seen}")
        self.keep(has_key)
        self._dates = self.dates(key) if kind == "date" else None
        checked = [self._column(field) for field in numeric if field in self]
        self.take_rows(self.rows, column, rest, checked)

    def take_rows(self, rows: Indices, key: int, rest: Indices, numeric: list[int]) -> None:
        """Take these rows, if their cells stand under their headers and `rest` has no numbers."""
        self.rows = rows
        layout = replace(self._layout(), date_columns=[key], undated=rest)
        check_rows(layout, numeric or [key], self._account)

    def keep(self, is_kept: NDArray[np.bool_]) -> None:
        self.rows, self._dates = self.rows[is_kept], None

    def rewrite(self, texts: Mapping[tuple[int, int], str]) -> None:
        """Put these texts in the table, by row and column."""
        if texts:
            self.table, self._cells = self.table.with_cells(texts), {}

    def at(self, rows: Indices) -> "Records":
        """Other rows of the table, under the same header."""
        other = copy.copy(self)
        other.rows, other._dates = rows, None
        return other

    def only(self, is_kept: NDArray[np.bool_]) -> "Records":
        return self.at(self.rows[is_kept])

    def row_names(self) -> "pd.Series[int]":
        """What the user calls each record's row."""
        return pd.Series(self.table.row_numbers[self.rows])

    def row_name(self, at: int | np.intp) -> str:
        return self.table.row_name(self.rows[at])

    # What the cells are.

    def kinds(self, field: str | int) -> NDArray[np.int8]:
        return self.table.kinds[self.rows, self._column(field)]

    def has_numbers(self, field: str | int) -> bool:
        return bool((self.kinds(field) == NUMBER).any())

    def kind_of(self, field: str | int) -> Kind:
        """What most of a column's cells are. A number such as 2030 is no date."""
        counts = {kind: self.cells_of(field, kind, True)[self.rows].sum() for kind in _KINDS}
        return max(counts, key=counts.__getitem__) if any(counts.values()) else "number"

    def holds(self, field: str | int, kind: Kind) -> bool:
        """Whether all the cells that hold anything are of this kind."""
        is_filled = self.kinds(field) > MISSING
        return bool(self.cells_of(field, kind, True)[self.rows][is_filled].all())

    def cells_of(self, field: str | int, kind: Kind, strictly: bool = False) -> NDArray[np.bool_]:
        """Which rows of the whole table have a cell of this kind."""
        table, column = self.table, self._column(field)
        if kind == "number":
            return np.asarray(table.kinds[:, column] == NUMBER)
        if (key := (column, kind, strictly)) in self._cells:
            return self._cells[key]
        if kind == "date":
            codes, parts, is_date = parse_column(table, column, {})
            is_year = np.array([part is not None and part.form == "year" for part in parts])[codes]
            self._cells[key] = is_date & ~(is_year & strictly)
        else:
            everything = self.at(np.arange(len(table.codes)))
            self._cells[key] = everything.where(column, lambda text: parse_label(text) is not None)
        return self._cells[key]

    def where(self, field: str | int, test: Callable[[str], Any]) -> NDArray[np.bool_]:
        """Which records' cells pass a test. Each distinct text is tested once."""
        codes, distinct = pd.factorize(self.table.codes[self.rows, self._column(field)])
        return np.array([bool(test(text)) for text in self.table.texts(distinct)], bool)[codes]

    # Their values.

    def texts(self, field: str | int) -> NDArray[np.object_]:
        codes, distinct = pd.factorize(self.table.codes[self.rows, self._column(field)])
        return np.array(self.table.texts(distinct), dtype=object)[codes]

    def numbers(self, field: str | int, power: int = 0) -> Values:
        """Times 10 ** `power`, and NaN where a cell is empty."""
        return parse_values(self._series(field), self._layout(), power)[0]

    def money(self, field: str | int) -> Values:
        """As `numbers`, for amounts: 1,200 is more likely a thousand and more than a fraction."""
        series, is_number = self._series(field), self.kinds(field) == NUMBER
        series.refuse_words(self._layout())
        words = self.table.words.take(self.table.codes[self.rows[is_number], series.column])
        if matches(words, "%|bp").any():
            raise ReadError(f"{series.name!r} holds percentages, and not amounts of money")
        mark = self._thousands(series.name, words)
        values = np.full(len(self.rows), np.nan)
        values[is_number] = to_numbers(words, 0, mark)
        if np.isinf(values).any():
            cell = series.cell(self._layout(), int(np.isinf(values).argmax()))
            raise ReadError(f"{cell} is infinite; correct it or empty it")
        return values

    def dates(self, field: str | int, after: Any = None) -> Dates:
        """Whole days. A two-digit year gets a century in which it is not long before `after`."""
        table, rows, column = self.table, self.rows, self._column(field)
        codes, parts, is_date = parse_column(table, column, {})
        if not is_date[rows].all():
            row = rows[is_date[rows].argmin()]
            raise ReadError(
                f"{quoted(table.text(row, column))} in {table.place(row, column)} is no date like "
                f"the others under {self.headers[column]!r}; correct it"
            )
        positions, kept = pd.factorize(codes[rows])
        used = [part for code in kept if (part := parts[code])]
        places = table, rows[np.unique(positions, return_index=True)[1]], column
        dayfirst = stated_order(self.headers[column]) if self._dayfirst is None else self._dayfirst
        is_short = np.array([part.year < 100 for part in used])[positions]
        # What it would say of the centuries no longer holds once they are moved.
        account = Account() if after is not None and is_short.any() else self._account
        found, order = resolve_dates(used, dayfirst, self._orders.get("last"), places, account)
        self._orders["last"] = order
        dates = pd.DatetimeIndex(found[positions]).normalize()
        if after is not None:
            is_early = is_short & (dates < after - np.timedelta64(20 * 365, "D"))
            dates = dates.where(~is_early, dates + pd.DateOffset(years=100))
        return dates.as_unit("us").to_numpy()

    def optional_dates(self, field: str | int) -> Dates:
        """NaT where a cell has no date, and throughout if there is no such column."""
        dates = np.full(len(self.rows), np.datetime64("NaT", "us"))
        if isinstance(field, str) and field not in self:
            return dates
        if (is_date := self.cells_of(field, "date")[self.rows]).any():
            dates[is_date] = self.only(is_date).dates(field)
        return dates

    def _thousands(self, name: str, words: Any) -> str:
        """The mark that groups the digits of 1,200 or 1.200, as the table's other numbers show."""
        if not matches(words, _EITHER).any():
            return ""
        sample = self.rows[:1000]
        others = self.table.words.take(self.table.codes[sample][self.table.kinds[sample] == NUMBER])
        if mark := thousands_mark(words) or thousands_mark(pa.concat_arrays([words, others])):
            return mark
        if matches(words, ",").any():
            if not matches(words, r",\d\d0\b").all():
                self._account.doubt(f"The commas under {name!r} were read as marks of thousands.")
            return ","
        if matches(words, r"\.\d\d0$").any():
            self._account.doubt(
                f"The points under {name!r} were read as decimal points, not as marks of thousands."
            )
        return ""

    def _series(self, field: str | int) -> Series:
        return Series(self.headers[self._column(field)], None, [], self._column(field))

    def _layout(self) -> Layout:
        none = np.full(len(self.rows), np.datetime64("NaT", "us"))
        dates, header = none if self._dates is None else self._dates, np.array([self.header_row])
        return Layout(self.table, [0], {}, header, self.rows, dates, self.rows[:0], {}, {})

    def _column(self, field: str | int) -> int:
        if not isinstance(field, str):
            return field
        first, *others = self._columns[field][0]
        if others:
            names = " and ".join(quoted(self.headers[at]) for at in (first, others[0]))
            raise ReadError(f"both {names} could be the {field}; choose one in columns")
        return first

    def _placed(self, given: Mapping[str, str]) -> dict[int, str]:
        """A key that is no header may be a column's number: from 1, or from 0 if one is 0."""
        texts, absent = [plain(text) for text in self.headers], []
        placed: dict[int, str] = {}
        numbers = {str(at + ("0" not in given)): at for at in range(len(texts))}
        for key, field in given.items():
            if key in texts:
                placed |= {at: field for at, text in enumerate(texts) if text == key}
            elif key in numbers:
                placed[numbers[key]] = field
            else:
                absent.append(quoted(key))
        if absent:
            raise ReadError(f"columns names {first_few(absent)}, but {self._has()}")
        return placed

    def _has(self) -> str:
        return f"its headers are {first_few([quoted(text) for text in self.headers if text], 12)}"


def open_table(source: Any, options: Options, account: Account) -> Table:
    """A path or a DataFrame as one table."""
    table, *others = open_tables(source, options, account)
    if others:
        raise ReadError(f"several sheets hold data; give sheet={table.sheet!r} or another")
    return table


def given_columns(columns: Any, fields: Fields) -> dict[str, str]:
    """The argument `columns`, checked, and with its headers as they are compared."""
    given = as_pairs({} if columns is None else columns)
    if not isinstance(given, Mapping):
        raise ReadError(f"columns must map headers to any of {', '.join(fields)}; got {columns!r}")
    are_fields = all(str(field) in fields for field in given.values())
    if not are_fields and all(key in fields for key in given):
        given = {header: field for field, header in given.items()}
    for field in given.values():
        require_choice("a field in columns", field, fields)
    return {plain(str(header)): field for header, field in given.items()}


def headed(line: list[str], fields: Fields, given: Mapping[str, str]) -> Columns:
    """The fields that a line names, if it is taken for the header."""
    # A column's number must not make a header of a row that happens to hold it.
    named = {key: field for key, field in given.items() if not _is_place(key)}
    texts = [plain(text) for text in line]
    return _matching(line, fields, {at: named[key] for at, key in enumerate(texts) if key in named})


def _is_place(key: str) -> bool:
    return key.isdecimal() and len(key) < 3


def _matching(line: list[str], fields: Fields, given: Mapping[int, str]) -> Columns:
    words = {at: _ASIDES.sub("", plain(text)) for at, text in enumerate(line) if at not in given}
    # No header is that long, and a number or a date is none.
    words = {at: word for at, word in words.items() if len(word) < 80 and not word.isdecimal()}
    found = {}
    for field, patterns in fields.items():
        ranks = [[at for at in given if given[at] == field]]
        ranks += [
            [at for at, word in words.items() if re.fullmatch(pattern, word)]
            for pattern in patterns
        ]
        if any(ranks):
            found[field] = [columns for columns in ranks if columns]
    return found
