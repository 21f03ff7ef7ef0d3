"""The argument `columns`, shared out among the sources of one book."""

from typing import Any

from torchdns.data.books import layouts
from torchdns.data.books.headers import FIELDS
from torchdns.data.reader import limits
from torchdns.data.reader.account import Account, first_few, quoted
from torchdns.data.reader.opening.table import Table
from torchdns.data.reader.options import plain
from torchdns.data.reader.records import given_columns
from torchdns.errors import ReadError


class Choices:
    """A header counts in each source that has it, and "owed.csv:amount" in that file alone.

    Among several sources, a bare column number is for those that have no header.
    """

    def __init__(self, columns: Any, names: list[str]) -> None:
        self._names = names
        self._by_file: dict[str, dict[str, str]] = {plain(name): {} for name in names}
        self._shared: dict[str, str] = {}
        for key, field in given_columns(columns, FIELDS).items():
            file, colon, header = key.partition(":")
            if colon and file in self._by_file:
                self._by_file[file][header.strip()] = field
            else:
                self._shared[key] = field
        self._unused = dict.fromkeys(self._shared if len(names) > 1 else ())

    def prefix(self, name: str) -> str:
        """What confines a key to this source, for messages."""
        return f"{name}:" if len(self._names) > 1 and self._names.count(name) == 1 else ""

    def arranged(self, name: str, table: Table, account: Account) -> tuple[Table, layouts.Given]:
        """As `layouts.arranged`, with the keys that are for this source."""
        confined = self._by_file[plain(name)]
        if len(self._names) == 1:
            return layouts.arranged(table, self._shared | confined, account)
        table, given = layouts.arranged(table, self._shared | confined, account)
        cells = {plain(text) for text in table.texts(table.codes[: limits.SEARCHED].ravel())}
        has_header = table.text(0, 0) != table.column_name(0)
        absent = [
            key
            for key in given.keys() & self._shared.keys() - confined.keys()
            if (has_header if key.isdecimal() and len(key) < 3 else key not in cells)
        ]
        for key in self._shared.keys() - absent:
            self._unused.pop(key, None)
        return table, {key: field for key, field in given.items() if key not in absent}

    def refuse_unused(self) -> None:
        if keys := [*self._unused]:
            raise ReadError(
                f"columns names {first_few([*map(quoted, keys)])}, which is no header in "
                f"{first_few(self._names)}; correct it, or name a file's column by its number, "
                f"like {f'{self._names[-1]}:2'!r}"
            )
