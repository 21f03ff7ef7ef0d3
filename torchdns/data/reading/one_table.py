"""Reading the yields of one table, wide or long."""

import pandas as pd

from torchdns.data.labels import parse_label
from torchdns.data.reading.account import Account, first_few, quoted
from torchdns.data.reading.locating.header import Header
from torchdns.data.reading.locating.layout import find_layout
from torchdns.data.reading.naming.long import long_series, maturity_column
from torchdns.data.reading.naming.one_curve import choose_curve, is_kind
from torchdns.data.reading.naming.series import Series
from torchdns.data.reading.naming.wide import wide_series, with_maturity_from_title
from torchdns.data.reading.opening.table import Table
from torchdns.data.reading.options import Options
from torchdns.data.reading.values.grid import Grid, pivot
from torchdns.data.reading.values.rows import check_rows
from torchdns.data.reading.values.yield_units import yields_in_percent
from torchdns.errors import ReadError


def read_curve(
    name: str, table: Table, exact_months: dict[str, float], options: Options, account: Account
) -> tuple[Grid, bool]:
    """The table's yields in percent, and whether they are labelled as real yields.

    `exact_months` has the maturities of labels that show them rounded.
    """
    layout = find_layout(table, options.dayfirst, account)
    header = Header(layout)
    series = choose_curve(_find_series(header, options, account), layout, options.series, account)
    check_rows(layout, sorted({one.column for one in series}), account)
    values = yields_in_percent(series, layout, header.titles, options.yield_unit, account)
    months = [exact_months.get(one.name, one.months or 0.0) for one in series]
    is_real = is_kind(series[0], "real yields")
    return pivot(name, layout, series, months, values, account), is_real


def _find_series(header: Header, options: Options, account: Account) -> list[Series]:
    layout = header.layout
    key, count = maturity_column(header) or (None, 0)
    dates_repeat = len(pd.unique(layout.dates)) < len(layout.dates)
    labels = {parse_label(layout.heading(column)) for column in header.filled[:100]} - {None}
    if key is not None and count > 1 and dates_repeat and len(labels) < 2:
        series = long_series(header, key, options, account)
    else:
        series = wide_series(header, options, account)
        may_be_long = dates_repeat or count == 1 or key not in header.filled
        if not _has_maturities(series) and key is not None and may_be_long:
            series = long_series(header, key, options, account)
        elif not _has_maturities(series):
            series = with_maturity_from_title(header, series)
            account.note("The maturity was taken from the title.")
    if _has_maturities(series):
        return series
    names = first_few([quoted(one.name) for one in series if one.name])
    raise ReadError(
        f"no maturity is named in its header ({names or 'it has none'}); label the columns like "
        "3M or 10Y, or have a column of such labels beside one of yields"
    )


def _has_maturities(series: list[Series]) -> bool:
    return any(one.months is not None for one in series)
