"""Tables with a row for each date and maturity."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from torchdns.data.labels import parse_label
from torchdns.data.reader import limits
from torchdns.data.reader.account import Account, first_few, quoted
from torchdns.data.reader.locating.date_columns import COUNTER_NAME
from torchdns.data.reader.locating.header import Header
from torchdns.data.reader.locating.layout import Layout, not_a_date
from torchdns.data.reader.locating.quote_fields import closing_quotes, is_field
from torchdns.data.reader.naming.codes import refuse_parameters
from torchdns.data.reader.naming.maturity_units import (
    MATURITY_NAME,
    bare_months,
    parse_bare,
    unit_named,
    unit_word,
    y_may_mean_yield,
)
from torchdns.data.reader.naming.series import Series
from torchdns.data.reader.opening.cells import NUMBER, WORD
from torchdns.data.reader.opening.table import Indices
from torchdns.data.reader.options import Options
from torchdns.errors import ReadError

_VALUE_NAME = re.compile(
    r"value|yield|\byld|rate\b|rendite|wert|värde|verdi|valeur|valor|taux|zins|average|close",
    re.IGNORECASE,
)
_NOT_VALUES = re.compile(r"decimals|unit.?mult|^(?:unnamed.*|index|id|)$", re.IGNORECASE)
# With those that melting or stacking a frame gives.
_KEY_NAMES = ("mat", "variable", "name", "level_1")


def maturity_column(header: Header) -> tuple[int, int] | None:
    """The column whose cells are maturities, and how many different ones it names."""
    layout, table = header.layout, header.layout.table
    found = []
    for column in header.columns[: limits.SEARCHED]:
        heading = layout.heading(column)
        words = table.kinds[layout.rows, column] == WORD
        is_named = bool(
            MATURITY_NAME.search(heading) or unit_named(heading) or heading in _KEY_NAMES
        )
        if 2 * words.sum() > len(words):
            codes = pd.unique(table.codes[layout.rows[words], column])[: limits.SERIES]
            count = len({_months(header, text) for text in table.texts(codes)} - {None})
            if "format" in heading.lower() or "freq" in heading.lower():
                continue
        elif is_named and column in header.filled and parse_label(heading) is None:
            count = len(pd.unique(table.codes[layout.rows, column]))
        else:
            continue
        if count:
            found.append((count, is_named, -len(table.text(layout.rows[0], column)), column))
    return (max(found)[-1], max(found)[0]) if found else None


def code_column(header: Header) -> int | None:
    """Where dates repeat, the column that best tells the rows of one date apart."""
    layout, table = header.layout, header.layout.table
    days, found = pd.factorize(layout.dates)[0], []
    if layout.own_dates or days.max() + 1 == len(days):
        return None
    for column in header.columns[: limits.SEARCHED]:
        codes = table.codes[layout.rows, column]
        cells, count = len(pd.unique(_paired(days, codes))), len(pd.unique(codes))
        is_text = column not in header.filled
        # Among many rows yields repeat too, but a code comes back on most dates.
        most = min(len(days) / 2, 4 * cells / (days.max() + 1))
        name = layout.heading(column)
        are_yields = _VALUE_NAME.search(name) and not COUNTER_NAME.search(name)
        if 1 < count <= (limits.SERIES if is_text else 0 if are_yields else most):
            first = table.text(layout.rows[0], column)
            is_code = not (is_text and is_field(first)) and cells >= 1.5 * (days.max() + 1)
            found += [(cells, is_text, -count, -len(first), column)] if is_code else []
    return max(found)[-1] if found else None


def long_series(header: Header, key: int, options: Options, account: Account) -> list[Series]:
    """`row_series`, with the maturities that their names give."""
    series = row_series(header, key, options, account)
    names = [one.name for one in series]
    refuse_parameters(names)
    unsure = y_may_mean_yield(names)
    months = [None if unsure else _months(header, name) for name in names]
    numbers = [parse_bare(name, among_labels=any(months)) for name in names]
    bare = {at: n for at, n in enumerate(numbers) if n is not None and months[at] is None}
    if bare:
        titles = (unit_named(text, is_title=True) for text in header.titles)
        unit = unit_named(header.layout.heading(key)) or next(filter(None, titles), None)
        converted = bare_months(list(bare.values()), unit, options.maturity_unit, account)
        for at, one in zip(bare, converted, strict=True):
            months[at] = one
    return [replace(one, months=own) for one, own in zip(series, months, strict=True)]


def row_series(header: Header, key: int, options: Options, account: Account) -> list[Series]:
    """A series for each entry of the column `key`, split where other columns tell rows apart."""
    layout, table = header.layout, header.layout.table
    value = _value_column(header, key, options, account)
    if len(layout.header):
        row = layout.header[-1]
        is_like_the_body = table.codes[row, key] in table.codes[layout.rows, key]
        if table.kinds[row, value] == NUMBER and is_like_the_body:
            raise not_a_date(layout, row)
    others = [
        at for at in header.columns[: limits.SEARCHED] if at != key and at not in header.filled
    ]
    units = [at for at in others if key in header.filled and _holds_units(layout, at)][:1]
    groups = _groups(layout, [key, *units], others)
    order = np.argsort(groups, kind="stable")
    members = np.split(order, np.flatnonzero(np.diff(groups[order])) + 1)

    firsts = layout.rows[[among[0] for among in members]]
    names = [" ".join(table.texts(table.codes[row, [key, *units]])) for row in firsts]
    series = []
    for name, among in zip(names, members, strict=True):
        block = table.codes[layout.rows[among, None], others]
        constant = table.texts(block[0, (block == block[0]).all(axis=0)])
        texts = [name, *constant, *header.legend(name), layout.heading(value)]
        series.append(Series(name, None, [text for text in texts if text], value, among))
        if not name and series[-1].has_numbers(layout):
            place = table.place(layout.rows[among[0]], key)
            raise ReadError(f"the maturity in {place} is empty; fill it in or remove the row")
    return series


def _months(header: Header, text: str) -> float | None:
    found = (parse_label(label) for label in [text, *header.legend(text)])
    return next((months for months in found if months is not None), None)


def _holds_units(layout: Layout, column: int) -> bool:
    """Whether a column gives each row's maturity its unit. "D" may also be a frequency."""
    codes = pd.unique(layout.table.codes[layout.rows, column])
    texts = layout.table.texts(codes[:10])
    is_named = re.search("unit|type", layout.heading(column), re.IGNORECASE)
    return all(map(unit_word, texts)) and (len(codes) > 1 or bool(is_named))


def _value_column(header: Header, key: int, options: Options, account: Account) -> int:
    names = {at: header.layout.heading(at) for at in header.filled if at != key}
    names = {at: name for at, name in names.items() if not COUNTER_NAME.search(name)}
    columns = [at for at, name in names.items() if not _NOT_VALUES.search(name)] or list(names)
    wanted = (options.series or "\0").lower()
    for narrower in (
        [at for at in columns if wanted in names[at].lower()],
        [at for at in columns if names[at].lower() in ("obs_value", "value")],
        [columns[at] for at in closing_quotes([[names[at]] for at in columns])],
        [at for at in columns if _VALUE_NAME.search(names[at])],
        columns,
    ):
        if len(narrower) == 1:
            rest = [quoted(names[at]) for at in columns if at != narrower[0]]
            account.left_out("column", rest, f"the yields are in {quoted(names[narrower[0]])}")
            return narrower[0]
    if not columns:
        raise ReadError("it has a column of maturities but none of yields")
    raise ReadError(
        f"the yields may be in any of {first_few([quoted(names[at]) for at in columns])}; "
        "give series with the name of one"
    )


def _groups(layout: Layout, keys: list[int], others: list[int]) -> Indices:
    """A number for each row's series. A status that merely changes over time splits nothing."""
    codes = layout.table.codes
    days = pd.factorize(layout.dates)[0]
    groups = _paired(codes[layout.rows, keys[0]], codes[layout.rows, keys[-1]])
    cells = len(pd.unique(_paired(groups, days)))
    for column in others:
        if cells == len(groups):
            break
        finer = _paired(groups, codes[layout.rows, column])
        if (count := len(pd.unique(_paired(finer, days)))) > cells:
            groups, cells = finer, count
    limits.check_series(int(groups.max()) + 1)
    return groups


def _paired(first: np.ndarray, second: np.ndarray) -> Indices:
    return np.asarray(pd.factorize(first.astype(np.int64) * (int(second.max()) + 1) + second)[0])
