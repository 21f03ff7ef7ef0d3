"""`Series`: the cells of one maturity, whether they are a column or scattered over a long table."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from torchdns.data.reader.account import quoted
from torchdns.data.reader.locating.layout import Layout
from torchdns.data.reader.opening.cells import NUMBER, WORD, to_numbers
from torchdns.data.reader.opening.table import Indices
from torchdns.errors import ReadError


@dataclass(frozen=True)
class Series:
    """Cells of one column.

    Attributes:
        name: What the file calls it.
        months: Its maturity, or None if it states none.
        texts: All that the file says about it alone.
        column: Its column in the table.
        among: Its positions in `Layout.rows`; None for all of them.
    """

    name: str
    months: float | None
    texts: list[str]
    column: int
    among: Indices | None = None

    def positions(self, layout: Layout) -> Indices:
        return np.arange(len(layout.rows)) if self.among is None else self.among

    def rows(self, layout: Layout) -> Indices:
        return layout.rows if self.among is None else layout.rows[self.among]

    def has_numbers(self, layout: Layout) -> bool:
        return bool((layout.table.kinds[self.rows(layout), self.column] == NUMBER).any())

    def first_numbers(self, layout: Layout) -> NDArray[np.float64]:
        """Some of its numbers as they are written, to judge what it is."""
        rows = self.rows(layout)
        rows = rows[layout.table.kinds[rows, self.column] == NUMBER][:500]
        return to_numbers(layout.table.words.take(layout.table.codes[rows, self.column]))

    def cell(self, layout: Layout, position: int) -> str:
        """The cell at a position in `Layout.rows`, named for an error."""
        row, day = layout.rows[position], str(layout.dates_of(self.column)[position])[:10]
        text, place = layout.table.text(row, self.column), layout.table.place(row, self.column)
        when = "" if day == "NaT" else f" on {day}"
        return f"{quoted(text)} in {place} ({quoted(self.name)}{when})"

    def refuse_words(self, layout: Layout) -> None:
        stray = layout.table.kinds[self.rows(layout), self.column] == WORD
        if stray.any():
            cell = self.cell(layout, self.positions(layout)[stray.argmax()])
            raise ReadError(f"{cell} is not a number; correct it, or leave it empty if missing")
