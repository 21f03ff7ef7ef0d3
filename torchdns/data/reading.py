"""`read_yields`: any file or DataFrame of yields, as a panel."""

from collections.abc import Mapping, Sequence
from typing import Any

from torchdns.data.panel import YieldPanel
from torchdns.data.reader import Source, read_panel
from torchdns.data.reader.options import Options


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
    compounding: str | None = None,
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
        compounding: How the source's yields compound, to convert them to continuous compounding:
            "annual", "half-yearly", "quarterly", "monthly", "simple", "discount" (for bills) or
            "continuous". By default nothing is converted, whatever the file says.

    Raises:
        ReadError: If the source cannot be read, or could be read in more than one way.
    """
    options = Options(
        sheet,
        yield_unit,
        maturity_unit,
        dayfirst,
        series,
        columns,
        date_column,
        drop_outliers,
        compounding,
    )
    return YieldPanel(**read_panel(source, options))
