"""`Table`: any source as one grid of text, so that one set of rules reads them all."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from torchdns.data.labels import parse_label
from torchdns.data.reader import limits
from torchdns.data.reader.opening import cells
from torchdns.errors import ReadError

Indices = NDArray[np.intp]
NumberedRow = tuple[int, Sequence[str]]
_CELLS_IN_A_BATCH = 500_000


@dataclass(frozen=True)
class Table:
    """Cells as positions in a list of distinct texts, each of which is judged only once.

    Attributes:
        words: The distinct texts.
        codes: `(rows, columns)`, positions in `words`.
        kinds: `(rows, columns)`, the kinds of `cells`.
        row_numbers: What the user calls each row of the source.
        lengths: The cells that each line had, for text files.
        is_frame: Whether the source is a DataFrame, whose empty rows and columns are meant.
        is_turned: Whether rows here are columns in the source.
        file: The file's name without its ending, if there is a file.
        sheet: The sheet's name, in a workbook.
        unread: The workbook's other sheets that hold numbers, if the caller chose none.
        uncomputed: The row number and the column of each formula that lacks its result.
        columns_before: In a turned table, what to add to a row to get its column in the source.
    """

    words: pa.Array
    codes: NDArray[np.int32]
    kinds: NDArray[np.int8]
    row_numbers: Indices
    lengths: Indices | None = None
    is_frame: bool = False
    is_turned: bool = False
    file: str = ""
    sheet: str = ""
    unread: tuple[str, ...] = ()
    uncomputed: tuple[tuple[int, int], ...] = ()
    columns_before: int = 0

    @classmethod
    def from_rows(cls, rows: Iterable[NumberedRow], ragged_is_odd: bool = False) -> "Table":
        """A table of numbered rows. Short ones are padded; empty ones take no memory."""
        batches, batch, numbers, lengths, width = [], [""], [], [], 0
        for number, row in rows:
            if not any(row):
                continue
            numbers.append(number)
            lengths.append(len(row))
            if len(row) > width:
                width = len(row)
                _refuse_too_many_labels(row)
            limits.check_cells(len(numbers) - 1, width - 1)
            batch.extend(row)
            if len(batch) > _CELLS_IN_A_BATCH:
                batches.append(pa.array(batch, pa.large_string()))
                batch = []
        if not numbers:
            raise ReadError("it is empty")
        words, flat = _encoded([*batches, pa.array(batch, pa.large_string())])
        codes = np.full((len(numbers), width), flat[0])
        codes[np.arange(width) < np.array(lengths)[:, None]] = flat[1:]
        kept = np.array(lengths) if ragged_is_odd else None
        return cls(words, codes, cells.kinds_of(words)[codes], np.array(numbers), kept)

    @classmethod
    def from_columns(cls, columns: list[pa.Array], first_row: int) -> "Table":
        words, flat = _encoded(columns)
        codes = flat.reshape(len(columns), -1).T
        return cls(words, codes, cells.kinds_of(words)[codes], np.arange(len(codes)) + first_row)

    def turned(self) -> "Table":
        return replace(self, codes=self.codes.T, kinds=self.kinds.T, lengths=None, is_turned=True)

    def with_header(self, first: int, names: list[str]) -> "Table":
        """The rows from `first` on, under a header that the source lacks."""
        codes = len(self.words) + np.arange(len(names), dtype=np.int32)
        return replace(
            self,
            words=pa.concat_arrays([self.words, pa.array(names, self.words.type)]),
            codes=np.vstack([codes, self.codes[first:]]),
            kinds=np.vstack([np.full(len(names), cells.WORD, np.int8), self.kinds[first:]]),
            row_numbers=self.row_numbers if self.is_turned else np.r_[0, self.row_numbers[first:]],
            lengths=None
            if self.lengths is None
            else np.r_[self.lengths[first], self.lengths[first:]],
            columns_before=self.columns_before + first - 1,
        )

    def with_cells(self, texts: Mapping[tuple[int, int], str]) -> "Table":
        """With other texts in some cells, by row and column."""
        added, positions = _encoded([pa.array([*texts.values()], self.words.type)])
        codes, kinds, at = self.codes.copy(), self.kinds.copy(), tuple(np.transpose([*texts]))
        codes[at], kinds[at] = len(self.words) + positions, cells.kinds_of(added)[positions]
        return replace(self, words=pa.concat_arrays([self.words, added]), codes=codes, kinds=kinds)

    def text(self, row: int, column: int) -> str:
        return str(self.words[int(self.codes[row, column])].as_py())

    def texts(self, codes: NDArray[np.int32]) -> list[str]:
        return list(self.words.take(np.ascontiguousarray(codes)).to_pylist())

    def row_name(self, row: int) -> str:
        if self.is_turned:
            return f"column {row + self.columns_before + 1}"
        return f"row {self.row_numbers[row]}"

    def column_name(self, column: int) -> str:
        return f"row {self.row_numbers[column]}" if self.is_turned else f"column {column + 1}"

    def place(self, row: int, column: int) -> str:
        names = [self.row_name(row), self.column_name(column)]
        return ", ".join(reversed(names) if self.is_turned else names)


def _encoded(arrays: list[pa.Array]) -> tuple[pa.Array, NDArray[np.int32]]:
    encoded = pc.dictionary_encode(pa.concat_arrays(arrays))
    words, codes = cells.tidied(encoded.dictionary), encoded.indices.to_numpy()
    if not words.equals(encoded.dictionary):
        # Texts that differed only in padding must share a code.
        again = pc.dictionary_encode(words)
        return again.dictionary, again.indices.to_numpy()[codes]
    return words, codes


def _refuse_too_many_labels(row: Sequence[str]) -> None:
    """Stop at the header of a file that is too wide, before its body is read."""
    if len(row) > limits.MATURITIES:
        labels = (cell for cell in row if cell[-1:].isalpha())
        limits.check_maturities(len(set(map(parse_label, labels)) - {None}))
