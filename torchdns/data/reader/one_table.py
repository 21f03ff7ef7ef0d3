"""One table's way through the stages, from its cells to its yields."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import pandas as pd

from torchdns.data.conventions import Convention
from torchdns.data.labels import parse_label
from torchdns.data.par_yields import PAR_NOTE
from torchdns.data.reader.account import Account
from torchdns.data.reader.checking.shape import why_no_curve
from torchdns.data.reader.locating.header import Header
from torchdns.data.reader.locating.layout import find_layout
from torchdns.data.reader.naming import single_series
from torchdns.data.reader.naming.codes import refuse_parameters, with_numbered_codes
from torchdns.data.reader.naming.long import code_column, long_series, maturity_column, row_series
from torchdns.data.reader.naming.maturity_units import UnitNeeded, unit_named
from torchdns.data.reader.naming.one_curve import choose_curve, is_kind
from torchdns.data.reader.naming.quoting import stated_conventions
from torchdns.data.reader.naming.series import Series
from torchdns.data.reader.naming.stacked import one_of_stacked
from torchdns.data.reader.naming.stated import (
    ask_for_columns,
    draft_columns,
    key_of_table,
    stated_series,
)
from torchdns.data.reader.naming.wide import column_series, wide_series
from torchdns.data.reader.opening.table import Table
from torchdns.data.reader.options import Options
from torchdns.data.reader.values.grid import Grid, pivot
from torchdns.data.reader.values.rows import check_rows
from torchdns.data.reader.values.yield_units import yields_in_percent
from torchdns.errors import ReadError

# Keys in `DataFrame.attrs`: for maturities with more digits than their labels show, and for the
# conventions of those that have been converted, so that they are not converted again unnoticed.
EXACT_MONTHS, CONVERTED = "torchdns_months", "torchdns_converted"


def read_table(
    name: str, table: Table, carried: Mapping[Any, Any], options: Options, account: Account
) -> tuple[Grid, bool]:
    """The table's yields in percent, and whether they are labelled as real yields.

    `carried` is a DataFrame's `attrs`.
    """
    header = Header(find_layout(table, options, account))
    if (series := _calendar_months(header, options, account)) is None:
        try:
            series = _one_curve(header, options, account)
        except UnitNeeded as question:
            _refuse_if_no_curve(header, options)
            raise ReadError(f"{question}; or give {draft_columns(header, options)}") from None
    if not options.columns:
        exact = carried.get(EXACT_MONTHS, {})
        series = [replace(one, months=exact.get(one.name, one.months)) for one in series]
    grid = _grid(name, header, series, options, account)
    stated, converted = stated_conventions(series, header), carried.get(CONVERTED, {})
    stated |= {
        one.months or 0.0: Convention(*converted[one.name])
        for one in series
        if one.name in converted
    }
    if {own.kind for own in stated.values() if own.compounding != "discount"} == {"par"}:
        account.note(PAR_NOTE)
    return replace(grid, conventions=stated), is_kind(series[0], "real yields")


def _grid(
    name: str, header: Header, series: list[Series], options: Options, account: Account
) -> Grid:
    layout = header.layout
    check_rows(layout, sorted({one.column for one in series}), account)
    values, largest = yields_in_percent(series, layout, header.titles, options.yield_unit, account)
    grid = pivot(name, layout, series, [one.months or 0.0 for one in series], values, account)
    return replace(grid, largest_unstated=largest)


def _one_curve(header: Header, options: Options, account: Account) -> list[Series]:
    series = one_of_stacked(_find_series(header, options, account), header, options.series, account)
    return choose_curve(series, header, options, account)


def _find_series(header: Header, options: Options, account: Account) -> list[Series]:
    """The first of these that gives maturities: `columns`, labels, codes, the table's own name."""
    if options.columns:
        series = stated_series(header, options, account)
        refuse_parameters([one.name for one in series])
        return series
    refuse_parameters([header.layout.heading(column) for column in header.filled])
    series = with_numbered_codes(
        header, _labelled_series(header, options, account), options, account
    )
    if not _has_maturities(series) and (key := code_column(header)) is not None:
        # If no column is plainly the yields, the refusal below is the better one.
        with suppress(ReadError):
            series = row_series(header, key, options, account)
        refuse_parameters([one.name for one in series])
        series = with_numbered_codes(header, series, options, account)
    elif not _has_maturities(series) and single_series.is_one_instrument(header, series):
        series = single_series.with_own_maturity(header, series, account)
    if not _has_maturities(series):
        raise ask_for_columns(header, options, "no maturity is named in its header")
    return series


def _labelled_series(header: Header, options: Options, account: Account) -> list[Series]:
    layout = header.layout
    key, count = (not layout.blocks and maturity_column(header)) or (None, 0)
    dates_repeat = len(pd.unique(layout.dates)) < len(layout.dates)
    labels = {parse_label(layout.heading(column)) for column in header.filled[:100]} - {None}
    if key is not None and count > 1 and dates_repeat and len(labels) < 2:
        return long_series(header, key, options, account)
    series = wide_series(header, options, account)
    may_be_long = dates_repeat or count == 1 or key not in header.filled
    if not _has_maturities(series) and key is not None and may_be_long:
        return long_series(header, key, options, account)
    return series


def _calendar_months(header: Header, options: Options, account: Account) -> list[Series] | None:
    """One series in twelve columns, if they are the months of each row's year."""
    layout = single_series.by_calendar_month(header)
    if layout is None or any(map(unit_named, header.titles)):
        return None
    series = [one for one in column_series(header) if one.column in layout.own_dates]
    if any(options.key_for(one.name) for one in series):
        account.doubt("The columns look like the months of each row's year, not like maturities.")
        return None
    header.layout = layout
    if (key := key_of_table(header, options)) is not None:
        options.found.add(key)
        series = [replace(one, months=options.columns[key]) for one in series]
    elif not options.columns:
        series = single_series.with_own_maturity(header, series, account)
    if not _has_maturities(series):
        problem = "its columns are the months of one unnamed series"
        if not layout.table.file:
            raise ReadError(f"{problem}; stack them into one column, labelled like 10Y")
        raise ask_for_columns(header, options, problem)
    said = "The columns were read as the months of each row's year"
    if any(map(str.isdigit, series[0].name)):
        account.doubt(f"{said}; if they are maturities, give them in columns.")
    else:
        account.note(f"{said}.")
    return [one for one in series if one.months is not None]


def _refuse_if_no_curve(header: Header, options: Options) -> None:
    """Try the advice before it is given. Any unit will do, as all give one order."""
    trial, account = replace(options, maturity_unit="days", columns=None), Account()
    try:
        series = _one_curve(header, trial, account)
        grid = _grid("", header, series, trial, account)
    except ReadError:
        return
    names = {one.months: one.name for one in series}
    if reason := why_no_curve(
        grid, [repr(names[months]) for months in grid.keys], options.yield_unit
    ):
        raise ReadError(
            f"its numbered series make no yield curve: {reason}; if some are yields, name those "
            "in columns"
        )


def _has_maturities(series: list[Series]) -> bool:
    return any(one.months is not None for one in series)
