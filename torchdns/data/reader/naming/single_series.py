"""Tables of one instrument, whose maturity is in the title, the sheet's name or the file's."""

import re
from dataclasses import replace

import numpy as np

from torchdns.data.labels import parse_label
from torchdns.data.reader.account import Account
from torchdns.data.reader.locating.header import Header
from torchdns.data.reader.locating.layout import Layout
from torchdns.data.reader.locating.quote_fields import closing_quotes, is_field
from torchdns.data.reader.naming.series import Series
from torchdns.data.reader.naming.wide import only_maturity
from torchdns.data.reader.opening.cells import NUMBER, to_numbers
from torchdns.data.reader.opening.date_forms import parse_date

_MONTH = re.compile(r"m?(\d\d?)(?:\.0|月|월)?", re.IGNORECASE)


def is_one_instrument(header: Header, series: list[Series]) -> bool:
    """Whether there is one column of numbers, or several that are fields such as open and close."""
    filled = [one for one in series if one.has_numbers(header.layout)]
    fields = all(is_field(one.name) and re.search(r"[^\W\d]", one.name) for one in filled)
    return fields or len(closing_quotes([one.texts for one in filled])) == 1


def with_own_maturity(header: Header, series: list[Series], account: Account) -> list[Series]:
    """One instrument's series, with the maturity of the whole table if it names one."""
    table = header.layout.table
    found = [
        ("title", "", only_maturity(header.titles)),
        ("sheet's name", table.sheet, parse_label(table.sheet)),
    ]
    # In rates_20y.csv, above a column called FEDFUNDS, the years are the length of the sample.
    if header.layout.own_dates or any(is_field(header.layout.heading(at)) for at in header.filled):
        found.append(("file's name", table.file, maturity_in_name(table.file)))
    for place, name, months in found:
        if months is not None:
            account.note(f"The maturity was taken from the {place}.")
            return [
                replace(one, months=months, texts=[*one.texts, name])
                if one.column in header.filled
                else one
                for one in series
            ]
    return series


def maturity_in_name(name: str) -> float | None:
    """The maturity in a file's name, where 1D or 1W would be the step between dates."""
    name = re.sub(r"(?<![a-z\d])1[dw](?![a-z])", "", name.lower())
    is_unsure = len(re.findall(r"\d[dwmy](?![a-z])", name)) > 1 or re.search(
        r"[lp]ast[ _-]?\d", name
    )
    return None if is_unsure else parse_label(name)


def by_calendar_month(header: Header) -> Layout | None:
    """For a row a year and a column a month, the layout in which each column has its own dates."""
    layout = header.layout
    first = parse_date(header.corner(layout.rows[0]))
    if first is None or first.form != "year" or len(layout.date_columns) > 1:
        return None
    names = {at: layout.heading(at) for at in header.columns[:20]}
    months = {at: date.month for at, name in names.items() if (date := parse_date(f"{name} 2000"))}
    numbers = {at: int(own[1]) for at, name in names.items() if (own := _MONTH.fullmatch(name))}
    if len(numbers) == 12 and _runs_on(layout, list(numbers)):
        months = numbers
    if list(months.values()) not in (list(range(1, 13)), [3, 6, 9, 12]):
        return None
    january = layout.dates.astype("datetime64[Y]").astype("datetime64[M]")
    ends = {at: (january + month).astype("datetime64[D]") - 1 for at, month in months.items()}
    return replace(layout, own_dates={at: own.astype("M8[us]") for at, own in ends.items()})


def _runs_on(layout: Layout, columns: list[int]) -> bool:
    """Whether each row goes on where the last one ended, as months do and maturities do not."""
    table = layout.table
    cells = layout.rows[np.argsort(layout.dates), None], columns
    is_number = table.kinds[cells] == NUMBER
    values = np.full(is_number.shape, np.nan)
    values[is_number] = to_numbers(table.words.take(table.codes[cells][is_number]))
    turns = abs(values[1:, 0] - values[:-1, -1])
    steps = abs(np.diff(values, axis=1))
    if np.isnan(turns).all() or np.isnan(steps).all():
        return False
    return bool(np.nanmedian(turns) <= 3 * np.nanquantile(steps, 0.75))
