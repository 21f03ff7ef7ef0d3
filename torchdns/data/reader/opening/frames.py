"""DataFrames and Parquet files as tables."""

import io
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from torchdns.data.labels import parse_label
from torchdns.data.reader import limits
from torchdns.data.reader.opening.date_forms import parse_date
from torchdns.data.reader.opening.table import Table
from torchdns.errors import ReadError

PARQUET_MARK = b"PAR1"


def read_frame(frame: pd.DataFrame) -> Table:
    """The index and the columns, under their labels. Rows are counted from 0, as by `iloc`."""
    if frame.empty:
        raise ReadError("it is empty")
    limits.check_cells(*frame.shape)
    labels = [
        [_text(part) for part in (label if isinstance(frame.columns, pd.MultiIndex) else [label])]
        for label in frame.columns
    ]
    limits.check_maturities(len({parse_label(label[-1]) for label in labels} - {None}))
    depth = frame.columns.nlevels
    columns = [_texts(frame.iloc[:, at]) for at in range(frame.shape[1])]
    if _index_is_data(frame.index, [label[-1] for label in labels]):
        corner = [_text(name) for name in frame.columns.names]
        for level in reversed(range(frame.index.nlevels)):
            name = _text(frame.index.names[level])
            labels.insert(0, [*corner[:-1], f"{name} {corner[-1]}".strip()])
            columns.insert(0, _texts(pd.Series(frame.index.get_level_values(level))))
    headed = [
        pa.concat_arrays([pa.array(label, pa.large_string()), column])
        for label, column in zip(labels, columns, strict=True)
    ]
    return replace(Table.from_columns(headed, first_row=-depth), is_frame=True)


def read_parquet(content: bytes) -> Table:
    import pyarrow.parquet as pq

    about = pq.read_metadata(io.BytesIO(content))
    limits.check_cells(about.num_rows, max(about.num_columns - 1, 1))
    groups = range(about.num_row_groups)
    limits.check_unpacked_size(sum(about.row_group(group).total_byte_size for group in groups))
    frame = pq.ParquetFile(io.BytesIO(content)).read(use_threads=False).to_pandas()
    return replace(read_frame(frame), is_frame=False)


def _index_is_data(index: pd.Index, labels: list[str]) -> bool:
    """Unnamed whole numbers are row numbers, unless they must be the dates or the maturities."""
    if index.name is not None or not pd.api.types.is_integer_dtype(index):
        return True
    if isinstance(index, pd.RangeIndex) and index[0] == 0:
        return False
    return parse_date(str(index[0])) is not None or all(map(parse_date, labels))


def _texts(column: pd.Series) -> pa.Array:
    if column.dtype.kind == "f":
        # Arrow writes the shortest text that reads back as the same float.
        values = column.to_numpy(dtype=np.float64, na_value=np.nan)
        return pa.array(values, from_pandas=True).cast(pa.large_string()).fill_null("")
    if column.dtype.kind not in "iuM" and not isinstance(column.dtype, pd.StringDtype):
        return pa.array([_text(value) for value in column], pa.large_string())
    codes, distinct = pd.factorize(column, use_na_sentinel=False)
    return pa.array([_text(value) for value in distinct], pa.large_string()).take(codes)


def _text(value: Any) -> str:
    if isinstance(value, pd.Period):
        value = value.end_time.normalize()
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return str(value).encode(errors="replace").decode()
