"""Dates written as numbers that could be anything, and so are read only where they are named."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from torchdns.data.reader.opening.cells import NUMBER, WORD, to_numbers
from torchdns.data.reader.opening.date_forms import parse_date
from torchdns.data.reader.opening.table import Table


def _six_digits(numbers: np.ndarray) -> pd.DatetimeIndex:
    texts = pd.Index([f"{number:06g}" for number in numbers])
    return pd.to_datetime(texts, format="%y%m%d", errors="coerce")


def _decimal_years(numbers: np.ndarray) -> pd.DatetimeIndex:
    """1990.083 is February. Other fractions than twelfths name no month."""
    months = np.rint(numbers * 12)
    starts = pd.DatetimeIndex((months - 1970 * 12).astype("M8[M]"))
    return pd.DatetimeIndex(
        (starts + pd.offsets.MonthEnd()).where(abs(months - numbers * 12) < 0.1)
    )


# Each form's name, the range of its numbers, and their dates.
_FORMS: list[tuple[str, float, float, Callable[[np.ndarray], pd.DatetimeIndex]]] = [
    ("years with a fraction", 1700, 2200, _decimal_years),
    ("YYMMDD", 101, 991_231, _six_digits),
    ("MATLAB's day numbers", 693_962, 767_011, lambda n: pd.to_datetime(n - 719_529, unit="D")),
    ("Unix seconds", 1e8, 5e9, lambda n: pd.to_datetime(n, unit="s")),
    ("Unix milliseconds", 1e11, 5e12, lambda n: pd.to_datetime(n, unit="ms")),
]


def with_dates_spelled(table: Table, column: int) -> tuple[Table, str] | None:
    """The table with a column's numbers as ISO dates, and their form, if all are of one."""
    rows = np.flatnonzero(table.kinds[:, column] == NUMBER)
    distinct, places = np.unique(table.codes[rows, column], return_inverse=True)
    if all(map(parse_date, table.texts(distinct))):
        return None
    numbers = to_numbers(table.words.take(distinct))
    for form, low, high, convert in _FORMS:
        if (
            low <= numbers.min()
            and numbers.max() <= high
            and not (dates := convert(numbers)).hasnans
        ):
            texts = pa.array(dates.strftime("%Y-%m-%d %H:%M:%S").tolist(), table.words.type)
            codes, kinds = table.codes.copy(), table.kinds.copy()
            codes[rows, column], kinds[rows, column] = len(table.words) + places, WORD
            words = pa.concat_arrays([table.words, texts])
            return replace(table, words=words, codes=codes, kinds=kinds), form
    return None
