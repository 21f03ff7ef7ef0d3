"""Reading yields and other series as publishers and spreadsheets write them.

Each folder is a stage: `opening`, `locating`, `naming`, `values` and `checking`. `one_table` takes
a table through the middle three, and the last judges all sources together.
"""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from torchdns.data.panel import DOUBTS, EXACT_MONTHS, YieldPanel
from torchdns.data.reading.account import Account, first_few, quoted
from torchdns.data.reading.checking.jumps import doubt_changes_of_unit, without_suspects
from torchdns.data.reading.checking.shape import doubt_of_decimals, doubt_of_shape
from torchdns.data.reading.checking.steps import with_regular_steps
from torchdns.data.reading.locating.header import Header
from torchdns.data.reading.locating.layout import find_layout
from torchdns.data.reading.naming.series import Series
from torchdns.data.reading.one_table import read_table
from torchdns.data.reading.opening.sources import name_of, open_tables
from torchdns.data.reading.options import Options
from torchdns.data.reading.values.grid import Grid, join, pivot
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
    columns: Mapping[Any, str | float] | str | None = None,
    date_column: str | None = None,
    drop_outliers: bool = False,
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
        columns: The series to read and their maturities, like `{"GDBR10": "10Y"}`. A key is a
            header's text, a code in a long table, a sheet's name, or a file's without its ending.
        date_column: The header of the dates, where there are several columns of them.
        drop_outliers: Treat as missing the cells that are far from all their neighbours.

    Raises:
        ReadError: If the source cannot be read, or could be read in more than one way.
    """
    options = Options(
        sheet, yield_unit, maturity_unit, dayfirst, series, columns, date_column, drop_outliers
    )
    sources = list(source) if isinstance(source, list | tuple | Iterator) else [source]
    if not sources:
        raise ReadError("the list of sources is empty; give at least one file")
    account = Account()
    grids = _read_sources(sources, options, account)
    with _blaming(first_few([grid.name for grid in grids])):
        if absent := [quoted(key) for key in options.columns if key not in options.found]:
            raise ReadError(f"no series is called {first_few(absent)}; correct that in columns")
        grid = join(grids, account)
        for doubt in filter(None, (doubt_of_decimals(part, grid) for part in grids)):
            account.doubt(doubt)
        dates, values = with_regular_steps(_judged(grid, options, account), account)
        notes = account.sentences(len(sources))
        panel = YieldPanel(
            values, grid.keys, dates, name=grid.name, notes=notes, doubts=account.doubts
        )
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
        table, *others = open_tables(source, options, account)
        if others:
            raise ReadError(f"several sheets hold data; give sheet, such as {quoted(table.sheet)}")
        layout = find_layout(table, options, account)
        header = Header(layout)
        names = header.names()
        series = [Series(name, None, [], column) for column, name in names.items()]
        check_rows(layout, list(names), account)
        values = [parse_values(one, layout)[0] for one in series]
        grid = pivot(name, layout, series, [float(column) for column in names], values, account)
    _warn(account)
    frame = pd.DataFrame(grid.values, pd.DatetimeIndex(grid.dates, name="date"), [*names.values()])
    if account.doubts:
        frame.attrs[DOUBTS] = [f"{name}: {doubt}" for doubt in account.doubts]
    return frame


def _read_sources(sources: list[Any], options: Options, account: Account) -> list[Grid]:
    names = [name_of(source) for source in sources]
    options.files = [Path(one).stem for one in sources if not isinstance(one, pd.DataFrame)]
    grids, real = [], []
    for name, source in zip(names, sources, strict=True):
        own = Account()
        exact = source.attrs.get(EXACT_MONTHS, {}) if isinstance(source, pd.DataFrame) else {}
        with _blaming(name):
            tables = open_tables(source, options, own)
        for table in tables:
            part = name if len(tables) == 1 else f"{name} [{table.sheet}]"
            with _blaming(part):
                grid, is_real = read_table(part, table, exact, options, own)
            grids.append(grid)
            real += [part] if is_real else []
        account.include(name, own)
    if 0 < len(real) < len(grids):
        account.doubt(
            f"The yields in {first_few(real)} are labelled as real, and the others are not."
        )
    return grids


def _judged(grid: Grid, options: Options, account: Account) -> Grid:
    """The grid as it is, or without its suspect cells if the caller asked for that."""
    sound, about_cells = without_suspects(grid)
    if doubt := doubt_of_shape(sound, options.yield_unit):
        account.doubt(doubt)
    for finding in about_cells:
        if options.drop_outliers:
            account.note(f"{finding}. They are treated as missing.")
        else:
            account.doubt(f"{finding}. They were kept; correct them, or give drop_outliers.")
    doubt_changes_of_unit(sound, account)
    return sound if options.drop_outliers else grid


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
