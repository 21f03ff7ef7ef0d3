"""Reading yields and other series as publishers and spreadsheets write them.

Each folder is a stage: `opening`, `locating`, `naming`, `values` and `checking`. `one_table` takes
a table through the middle three, and the last judges all sources together.
"""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import pandas as pd

from torchdns.data.panel import EXACT_MONTHS, YieldPanel
from torchdns.data.reading.account import Account, first_few
from torchdns.data.reading.checking.jumps import doubt_jumps
from torchdns.data.reading.locating.header import Header
from torchdns.data.reading.locating.layout import find_layout
from torchdns.data.reading.naming.series import Series
from torchdns.data.reading.one_table import read_curve
from torchdns.data.reading.opening.sources import name_of, open_table
from torchdns.data.reading.options import Options
from torchdns.data.reading.values.grid import join, pivot, with_regular_steps
from torchdns.data.reading.values.rows import check_rows
from torchdns.data.reading.values.yield_units import parse_values
from torchdns.errors import DataWarning, InputError, ReadError
from torchdns.files import StrPath

Source = StrPath | pd.DataFrame


def read_yields(
    source: Source | Sequence[Source],
    *,
    sheet: str | int | None = None,
    yield_unit: str | None = None,
    maturity_unit: str | None = None,
    dayfirst: bool | None = None,
    series: str | None = None,
) -> YieldPanel:
    """Read yields from CSV or other text, xlsx, xls, Parquet or a DataFrame, wide or long.

    What was decided or left out is in the panel's `notes`, and a doubt is a `DataWarning`.

    Args:
        source: A path or a DataFrame, or a list of them to be joined by date and maturity.
        sheet: The workbook's sheet, by name or by position from 0, if several hold data.
        yield_unit: "percent", "decimal" or "bp". By default what the file says, or else percent.
        maturity_unit: "days", "business days" (252 a year), "weeks", "months" or "years", for
            maturities that are bare numbers.
        dayfirst: Whether 01/02/2020 is in February, where the other dates do not decide.
        series: Text that only the wanted series have in their header, if there are several curves.

    Raises:
        ReadError: If the source cannot be read, or could be read in more than one way.
    """
    options = Options(sheet, yield_unit, maturity_unit, dayfirst, series)
    sources = list(source) if isinstance(source, list | tuple | Iterator) else [source]
    if not sources:
        raise ReadError("the list of sources is empty; give at least one file")
    account, grids, real = Account(), [], []
    for one in sources:
        name, own = name_of(one), Account()
        with _blaming(name):
            exact = one.attrs.get(EXACT_MONTHS, {}) if isinstance(one, pd.DataFrame) else {}
            grid, is_real = read_curve(name, open_table(one, sheet, own), exact, options, own)
        grids.append(grid)
        real += [name] if is_real else []
        account.include(name, own)
    if 0 < len(real) < len(sources):
        account.doubt(
            f"The yields in {first_few(real)} are labelled as real, and the others are not."
        )
    with _blaming(first_few([grid.name for grid in grids])):
        grid = join(grids, account)
        doubt_jumps(grid, account)
        dates, values = with_regular_steps(grid, account)
        notes = account.sentences(len(sources))
        panel = YieldPanel(values, grid.keys, dates, name=grid.name, notes=notes)
    _warn(account)
    return panel


def read_series(
    source: Source, *, sheet: str | int | None = None, dayfirst: bool | None = None
) -> pd.DataFrame:
    """Read a wide table of any numbers by date, such as covariates. Nothing is rescaled.

    Columns keep their names, and those without a number are left out. Empty rows are kept.
    """
    options, name, account = Options(sheet, dayfirst=dayfirst), name_of(source), Account()
    with _blaming(name):
        layout = find_layout(open_table(source, sheet, account), options.dayfirst, account)
        header = Header(layout)
        names = header.names()
        series = [Series(name, None, [], column) for column, name in names.items()]
        check_rows(layout, list(names), account)
        values = [parse_values(one, layout)[0] for one in series]
        grid = pivot(name, layout, series, [float(column) for column in names], values, account)
    _warn(account)
    return pd.DataFrame(grid.values, pd.DatetimeIndex(grid.dates, name="date"), [*names.values()])


@contextmanager
def _blaming(name: str) -> Iterator[None]:
    """Put the source's name before an error, and keep it on one line."""
    try:
        yield
    except InputError as error:
        raise ReadError(" ".join(f"{name}: {error}".split())) from error.__cause__


def _warn(account: Account) -> None:
    for doubt in account.doubts:
        warnings.warn(doubt, DataWarning, stacklevel=3)
