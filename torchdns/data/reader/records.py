"""`Records`: a table with a row per record, whose columns are known by their headers."""

import copy
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchdns.data.labels import parse_label
from torchdns.data.reader import limits
from torchdns.data.reader.account import Account, first_few, quoted
from torchdns.data.reader.locating.dates import Dates, resolve_dates
from torchdns.data.reader.locating.layout import Layout, parse_column, stated_order
from torchdns.data.reader.naming.series import Series
from torchdns.data.reader.opening.cells import BLANK, NUMBER, matches
from torchdns.data.reader.opening.sources import open_tables
from torchdns.data.reader.options import Options, as_pairs, plain
from torchdns.data.reader.values.rows import check_rows
from torchdns.data.reader.values.yield_units import Values, parse_values
from torchdns.errors import ReadError, require_choice

Kind = Literal["date", "number", "maturity"]
_KINDS: tuple[Kind, ...] = get_args(Kind)
# Units and asides, as in "Coupon (%)" or "price per 100".
_ASIDES = re.compile(r"[(\[].*?[)\]]|\b(?:in )?(?:percent|pct)\b|\bper 100\b|[\W_]")


class Records:
    """The rows under the line that has the most of the wanted headers.

    Args:
        source: A path or a DataFrame.
        fields: For each field, patterns for its header without spaces and signs, the best first.
        columns: The caller's own headers, each with its field.
        options: Of these, `sheet` and `dayfirst` count.
        account: Takes the decisions.
    """

    def __init__(
        self,
        source: Any,
        fields: Mapping[str, tuple[str, ...]],
        columns: Any,
        options: Options,
        account: Account,
    ) -> None:
        self._table, *others = open_tables(source, options, account)
        if others:
            raise ReadError(
                f"several sheets hold data; give sheet={self._table.sheet!r} or another"
            )
        self._dayfirst, self._account = options.dayfirst, account
        self._order: str | None = None
        lines = [self._table.texts(row) for row in self._table.codes[: limits.SEARCHED]]
        given = _given(columns, fields)
        found = [_headed(line, fields, given) for line in lines]
        self._header = max(range(len(lines)), key=lambda row: len(found[row]))
        self._headers, self._columns = lines[self._header], found[self._header]
        if absent := [quoted(key) for key in given if key not in map(plain, self._headers)]:
            raise ReadError(f"columns names {first_few(absent)}, but {self._has()}")

    def __contains__(self, field: str) -> bool:
        return field in self._columns

    def header(self, field: str) -> str:
        return self._headers[self._columns[field][0]]

    def require(self, *choices: str) -> str:
        """The first of these fields that has a column."""
        if field := next(filter(self.__contains__, choices), None):
            return field
        raise ReadError(
            f"found no column of {' or '.join(choices)}: {self._has()}; name it in columns, like "
            f"{{'my header': {choices[0]!r}}}"
        )

    def kind_of(self, field: str) -> Kind:
        """What most of a column's cells are. A number such as 2030 is no date."""
        return max(_KINDS, key=lambda kind: self._cells_of(field, kind, strictly=True).sum())

    def find_rows(self, key: str, numeric: list[str], kind: Kind = "date") -> None:
        """Take the rows that have a `key`. One without may not hold any of these numbers."""
        table, column = self._table, self._column(key)
        below = np.arange(len(table.codes)) > self._header
        has_key = self._cells_of(key, kind)
        rows = np.flatnonzero(below & has_key)
        rest = np.flatnonzero(below & ~has_key & (table.kinds != BLANK).any(axis=1))
        if not len(rows):
            seen = f", such as {quoted(table.text(rest[0], column))}" if len(rest) else ""
            raise ReadError(f"it is empty: no row has a {kind} under {self.header(key)!r}{seen}")
        none = np.full(len(rows), np.datetime64("NaT", "us"))
        self._layout = Layout(
            table, [column], {}, np.array([self._header]), rows, none, rest, {}, {}
        )
        if kind == "date":
            self._layout = replace(self._layout, dates=self.dates(key))
        checked = [self._column(own) for own in numeric if own in self]
        check_rows(self._layout, checked or [column], self._account)

    def leave_out_last(self, reason: str) -> None:
        self._account.left_out("row", self.row_names().tolist()[-1:], reason)
        self._layout = replace(
            self._layout, rows=self._layout.rows[:-1], dates=self._layout.dates[:-1]
        )

    def row_names(self) -> "pd.Series[int]":
        """What the user calls each record's row."""
        return pd.Series(self._table.row_numbers[self._layout.rows])

    def texts(self, field: str) -> NDArray[np.object_]:
        codes, distinct = pd.factorize(self._table.codes[self._layout.rows, self._column(field)])
        return np.array(self._table.texts(distinct), dtype=object)[codes]

    def numbers(self, field: str, power: int = 0) -> Values:
        """Times 10 ** `power`, and NaN where a cell is empty."""
        series = Series(self.header(field), None, [], self._column(field))
        return parse_values(series, self._layout, power)[0]

    def may_be_grouped(self, field: str) -> bool:
        """Whether the column's only points stand as in 1.000, where they may mark thousands."""
        words = self._table.words.take(self._table.codes[self._layout.rows, self._column(field)])
        is_round = matches(words, r"^-?[1-9]\d?\d?\.\d\d0$")
        return bool(is_round.any() and not matches(words, "[.,]")[~is_round].any())

    def dates(self, field: str, after: Any = None) -> Dates:
        """Whole days. A two-digit year gets a century in which it is not long before `after`."""
        table, rows, column = self._table, self._layout.rows, self._column(field)
        codes, parts, is_date = parse_column(table, column, {})
        for row in rows[~is_date[rows]][:1]:
            raise ReadError(
                f"{quoted(table.text(row, column))} in {table.place(row, column)} is no date like "
                f"the others under {self.header(field)!r}; correct it"
            )
        positions, kept = pd.factorize(codes[rows])
        used = [part for code in kept if (part := parts[code])]
        places = table, rows[np.unique(positions, return_index=True)[1]], column
        dayfirst = stated_order(self.header(field)) if self._dayfirst is None else self._dayfirst
        account = self._account if after is None else Account()
        found, self._order = resolve_dates(used, dayfirst, self._order, places, account)
        dates = pd.DatetimeIndex(found[positions]).normalize()
        if after is not None:
            is_short = np.array([part.year < 100 for part in used])[positions]
            is_early = is_short & (dates < after - np.timedelta64(20 * 365, "D"))
            dates = dates.where(~is_early, dates + pd.DateOffset(years=100))
        return dates.as_unit("us").to_numpy()

    def optional_dates(self, field: str) -> Dates:
        """NaT where a cell has no date, and throughout if there is no such column."""
        dates = np.full(len(self._layout.rows), np.datetime64("NaT", "us"))
        if field in self and (is_date := self._cells_of(field, "date")[self._layout.rows]).any():
            dated = copy.copy(self)
            dated._layout = replace(self._layout, rows=self._layout.rows[is_date])
            dates[is_date] = dated.dates(field)
        return dates

    def _cells_of(self, field: str, kind: Kind, strictly: bool = False) -> NDArray[np.bool_]:
        table, column = self._table, self._column(field)
        if kind == "number":
            return np.asarray(table.kinds[:, column] == NUMBER)
        codes, parts, is_date = parse_column(table, column, {})
        if kind == "date":
            is_year = np.array([own is not None and own.form == "year" for own in parts])[codes]
            return is_date & ~(is_year & strictly)
        return np.array(
            [parse_label(own) is not None for own in table.texts(table.codes[:, column])]
        )

    def _column(self, field: str) -> int:
        first, *others = self._columns[field]
        if others:
            names = " and ".join(quoted(self._headers[at]) for at in (first, others[0]))
            raise ReadError(f"both {names} could be the {field}; choose one in columns")
        return first

    def _has(self) -> str:
        return f"its headers are {first_few([quoted(own) for own in self._headers if own], 12)}"


def _given(columns: Any, fields: Mapping[str, Any]) -> dict[str, str]:
    given = as_pairs({} if columns is None else columns)
    if not isinstance(given, Mapping):
        raise ReadError(f"columns must map headers to any of {', '.join(fields)}; got {columns!r}")
    if not all(own in fields for own in given.values()) and all(key in fields for key in given):
        given = {header: field for field, header in given.items()}
    for field in given.values():
        require_choice("a field in columns", field, fields)
    return {plain(str(header)): field for header, field in given.items()}


def _headed(
    line: list[str], fields: Mapping[str, tuple[str, ...]], given: Mapping[str, str]
) -> dict[str, list[int]]:
    """The columns of each field that this line names."""
    texts, found = [plain(text) for text in line], {}
    words = ["-" if text in given else _ASIDES.sub("", text) for text in texts]
    for field, patterns in fields.items():
        matches = [[at for at, text in enumerate(texts) if given.get(text) == field]]
        matches += [
            [at for at, own in enumerate(words) if re.fullmatch(pattern, own)]
            for pattern in patterns
        ]
        if columns := next(filter(None, matches), None):
            found[field] = columns
    return found
