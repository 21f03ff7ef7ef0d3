"""Tables with a column for each maturity: finding the labels among the header's rows."""

from dataclasses import replace

import numpy as np

from torchdns.data.labels import parse_label
from torchdns.data.reader.account import Account, quoted
from torchdns.data.reader.locating.date_columns import DATE_NAME
from torchdns.data.reader.locating.header import NOT_LABELS, Header
from torchdns.data.reader.locating.layout import not_a_date
from torchdns.data.reader.naming.maturity_units import (
    MATURITY_NAME,
    bare_months,
    parse_bare,
    unit_in_titles,
    unit_named,
    y_may_mean_yield,
)
from torchdns.data.reader.naming.series import Series
from torchdns.data.reader.opening.cells import NUMBER
from torchdns.data.reader.options import Options
from torchdns.errors import ReadError

Labels = dict[int, float]


def wide_series(header: Header, options: Options, account: Account) -> list[Series]:
    """A series for each column. Those with no maturity have None for it."""
    rows = [row for row in header.rows if not NOT_LABELS.search(header.corner(row))]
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
    refuse_data_in_header(header, [row for row in by_row if by_row[row]], labels)
    return [
        replace(one, months=labels.get(one.column, only_maturity(header.legend(one.name))))
        for one in column_series(header, best if labels else None)
    ]


def column_series(header: Header, row: int | None = None) -> list[Series]:
    """A series without a maturity for each column, named by `row` unless that is a long title."""
    row = header.telling_row() if row is None else row
    series = []
    for column in header.columns:
        name = "" if row is None else header.rows[row][column]
        name = name if 0 < len(name) < 30 else header.layout.heading(column)
        series.append(Series(name, None, header.texts_of(column), column))
    return series


def only_maturity(texts: list[str]) -> float | None:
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
        _refuse_quotes_as_labels(header, -negated_row, numbers)
        texts = [*header.titles, *(t for row in header.rows.values() for t in row if t)]
        unit = unit_in_titles(texts)
    months = bare_months(list(numbers.values()), unit, options.maturity_unit, account)
    return {-negated_row: dict(zip(numbers, months, strict=True))}


def _refuse_quotes_as_labels(header: Header, row: int, numbers: Labels) -> None:
    """Numbers that are not round, and are much like those below them, are a row of quotes."""
    layout = header.layout
    below = {at: Series("", None, [], at).first_numbers(layout)[:1] for at in numbers}
    is_alike = all((abs(below[at] - number) < 0.5).all() for at, number in numbers.items())
    is_headed = MATURITY_NAME.search(header.corner(row)) or DATE_NAME.fullmatch(header.corner(row))
    if is_alike and not is_headed and any(number % 0.25 for number in numbers.values()):
        raise not_a_date(layout, row)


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


def refuse_data_in_header(header: Header, label_rows: list[int], labels: Labels) -> None:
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
