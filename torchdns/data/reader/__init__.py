"""Reading yields and other series as publishers and spreadsheets write them.

Each folder is a stage: `opening`, `locating`, `naming`, `values` and `checking`. `one_table` takes
a table through the middle three, and the last judges all sources together.
"""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from torchdns.data.conventions import UNSTATED, Convention, advice, converted, labels
from torchdns.data.labels import parse_label
from torchdns.data.reader.account import Account, first_few, quoted
from torchdns.data.reader.checking.jumps import without_suspects
from torchdns.data.reader.checking.shape import doubt_of_decimals, doubt_of_shape
from torchdns.data.reader.checking.steps import with_regular_steps
from torchdns.data.reader.locating.header import Header
from torchdns.data.reader.locating.layout import find_layout
from torchdns.data.reader.naming.maturity_units import bare_months, parse_bare, y_may_mean_yield
from torchdns.data.reader.naming.series import Series
from torchdns.data.reader.one_table import read_table
from torchdns.data.reader.opening.sources import name_of, open_tables
from torchdns.data.reader.options import Options
from torchdns.data.reader.values.grid import Grid, join, pivot
from torchdns.data.reader.values.rows import check_rows
from torchdns.data.reader.values.yield_units import parse_values
from torchdns.errors import DataWarning, InputError, ReadError
from torchdns.files import StrPath

Source = StrPath | pd.DataFrame
# The key in `DataFrame.attrs` for what the reader doubted about covariates.
DOUBTS = "torchdns_doubts"


def read_panel(source: Source | Sequence[Source], options: Options) -> dict[str, Any]:
    """The arguments of a `YieldPanel`."""
    sources, account = as_sources(source), Account()
    grids = _read_sources(sources, options, account)
    with blaming(first_few([grid.name for grid in grids])):
        if absent := [quoted(key) for key in options.columns if key not in options.found]:
            raise ReadError(f"no series is called {first_few(absent)}; correct that in columns")
        grid = join(grids, account)
        for doubt in filter(None, (doubt_of_decimals(part, grid) for part in grids)):
            account.doubt(doubt)
        grid = _converted(_judged(grid, options, account), grids, options.compounding, account)
        dates, values = with_regular_steps(grid, account)
    warn(account)
    told: dict[str, Any] = {
        "name": grid.name,
        "notes": account.sentences(len(sources)),
        "doubts": account.doubts,
    }
    told["conventions"] = grid.conventions
    return {"yields": values, "maturities": grid.keys, "dates": dates, **told}


def read_series(
    source: Source, *, sheet: str | int | None = None, dayfirst: bool | None = None
) -> pd.DataFrame:
    """Read a wide table of any numbers by date, such as covariates. Nothing is rescaled.

    Columns keep their names, and those without a number are left out. Empty rows are kept.
    """
    options, name, account = Options(sheet, dayfirst=dayfirst), name_of(source), Account()
    with blaming(name):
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
    warn(account)
    frame = pd.DataFrame(grid.values, pd.DatetimeIndex(grid.dates, name="date"), [*names.values()])
    if account.doubts:
        frame.attrs[DOUBTS] = [f"{name}: {doubt}" for doubt in account.doubts]
    return frame


def months_of_columns(columns: Iterable[Any]) -> list[float]:
    """The maturities for which the reader takes a frame's labels, such as "3M", or 1, 5, 10, 30.

    Raises:
        ReadError: For a label that is no maturity, and for bare numbers of no evident unit.
    """
    names = [str(column) for column in columns]
    unsure = y_may_mean_yield(names)
    written = {name: own for name in names if not unsure and (own := parse_label(name)) is not None}
    bare = {name: parse_bare(name, bool(written)) for name in names if name not in written}
    if unknown := [quoted(name) for name, number in bare.items() if number is None]:
        raise ReadError(f"no maturity is named by {first_few(unknown)}; write it like 3M or 10Y")
    numbers = [number or 0.0 for number in bare.values()]
    written |= zip(bare, bare_months(numbers, None, None, Account()) if bare else [], strict=True)
    return [written[name] for name in names]


def as_sources(source: Any) -> list[Any]:
    sources = list(source) if isinstance(source, list | tuple | Iterator) else [source]
    if not sources:
        raise ReadError("the list of sources is empty; give at least one file")
    return sources


def _read_sources(sources: list[Any], options: Options, account: Account) -> list[Grid]:
    names = [name_of(source) for source in sources]
    options.files = [Path(one).stem for one in sources if not isinstance(one, pd.DataFrame)]
    grids, real = [], []
    for name, source in zip(names, sources, strict=True):
        own = Account()
        carried = source.attrs if isinstance(source, pd.DataFrame) else {}
        with blaming(name):
            tables = open_tables(source, options, own)
        for table in tables:
            with_sheet = f"{name} [{table.sheet}]" if table.sheet else name
            part = name if len(tables) == 1 else with_sheet
            with blaming(with_sheet):
                grid, is_real = read_table(part, table, carried, options, own)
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
    sound, about_cells, about_units = without_suspects(grid)
    if doubt := doubt_of_shape(sound, options.yield_unit):
        account.doubt(doubt)
    for finding in about_cells:
        if options.drop_outliers:
            account.note(f"{finding}. They are treated as missing.")
        else:
            account.doubt(f"{finding}. They were kept; correct them, or give drop_outliers.")
    if about_units:
        account.doubt(about_units)
    return sound if options.drop_outliers else grid


def _converted(grid: Grid, parts: list[Grid], compounding: str | None, account: Account) -> Grid:
    """The joined grid with its parts' conventions; continuously compounded, given `compounding`."""
    stated = dict.fromkeys(grid.keys.tolist(), UNSTATED)
    for part in parts:
        for months, own in part.conventions.items():
            if own.contradicts(earlier := stated[months]):
                problem = (
                    f"{labels([months])} has {earlier} in one source, and {own} in {part.name}"
                )
                if compounding:
                    raise ReadError(f"{problem}; convert each alone, and join their frames")
                account.doubt(f"{problem}.")
            stated[months] = Convention(*(a or b for a, b in zip(earlier, own, strict=True)))
    if compounding is None:
        if said := advice(grid.values, stated):
            (account.doubt if said[1] else account.note)(said[0])
        return replace(grid, conventions=stated)
    values, conventions, doubts = converted(grid.values, grid.dates, stated, compounding)
    for doubt in doubts:
        account.doubt(doubt)
    return replace(grid, values=values, conventions=conventions)


@contextmanager
def blaming(name: str) -> Iterator[None]:
    """Put the source's name before an error, and keep it on one line."""
    try:
        yield
    except InputError as error:
        raise ReadError(" ".join(f"{name}: {error}".splitlines())) from error.__cause__


def warn(account: Account) -> None:
    for doubt in account.doubts:
        warnings.warn(doubt, DataWarning, stacklevel=4)
