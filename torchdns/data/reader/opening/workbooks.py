"""Excel workbooks, old and new: choosing the sheet, and reading its cells as they are shown."""

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from datetime import date
from decimal import Decimal
from functools import lru_cache, partial
from itertools import islice
from typing import Any

import pyarrow as pa

from torchdns.data.labels import parse_label
from torchdns.data.reader import limits
from torchdns.data.reader.account import Account, first_few, quoted
from torchdns.data.reader.opening import cells
from torchdns.data.reader.opening.date_forms import parse_date
from torchdns.data.reader.opening.table import NumberedRow, Table
from torchdns.data.reader.options import Options, plain
from torchdns.errors import ReadError

XLSX_MARK, XLS_MARK = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_STYLES = "xl/styles.xml"
# A formula with no value after it. Few workbooks have one, and only they are read again.
_BARE_FORMULA = re.compile(
    rb'<(?:\w+:)?c\b(?![^<>]*t="str")[^<>]*>\s*<(?:\w+:)?f\b[^<>]*(?:/>|>[^<]*</[\w:]+>)'
    rb"(?!\s*<(?:\w+:)?v>[^<])"
)
Sheets = dict[str, Callable[[], Iterator[NumberedRow]]]


def read_workbook(content: bytes, options: Options, account: Account) -> list[Table]:
    with warnings.catch_warnings():
        # They are about styles and extensions, which hold no data.
        warnings.filterwarnings("ignore", module="openpyxl")
        sheets = _xlsx_sheets(content) if content.startswith(XLSX_MARK) else _xls_sheets(content)
        sheet = options.sheet
        names = _tables(sheets, options) if sheet is None else [_named(sheets, sheet)]
        if len(sheets) > 1:
            account.note(f"Read the {'sheets' if len(names) > 1 else 'sheet'} {_names(names)}.")
        others = [name for name in sheets if sheet is None and name not in names]
        unread = tuple(name for name in others if _holds_numbers(sheets[name]()))
        tables = {name: Table.from_rows(sheets[name]()) for name in names}
        lost = _uncomputed(content, names) if content.startswith(XLSX_MARK) else {}
        return [
            replace(table, sheet=name, unread=unread, uncomputed=lost.get(name, ()))
            for name, table in tables.items()
        ]


def _named(sheets: Sheets, sheet: str | int) -> str:
    if str(sheet) in sheets:
        return str(sheet)
    alike = [name for name in sheets if plain(name) == plain(str(sheet))]
    if alike:
        return alike[0]
    if by_position := {str(at): name for at, name in enumerate(sheets)}.get(str(sheet)):
        return by_position
    raise ReadError(f"there is no sheet={sheet!r}; choose from {_names(list(sheets))}")


def _tables(sheets: Sheets, options: Options) -> list[str]:
    """The only sheet of data, or those that are each named for a maturity."""
    tables = [name for name in sheets if len(sheets) == 1 or _holds_dated_numbers(sheets[name]())]
    if stated := [name for name in tables if options.key_for(name) is not None]:
        return stated
    months = {parse_label(name) for name in tables} - {None}
    if len(tables) != 1 and (options.columns or not 0 < len(months) == len(tables)):
        raise ReadError(
            f"{len(tables)} of its sheets hold dates and numbers; "
            f"give sheet, one of {_names(tables or list(sheets))}"
        )
    return tables


def _holds_dated_numbers(rows: Iterator[NumberedRow]) -> bool:
    head = [cell for _, row in islice(rows, 300) for cell in row[:100] if cell]
    head = cells.tidied(pa.array(head, pa.large_string())).to_pylist()
    numbers = sum(cells.kind_of(cell) == cells.NUMBER for cell in head)
    return numbers > 1 and any(map(parse_date, head))


def _holds_numbers(rows: Iterator[NumberedRow]) -> bool:
    head = (cell for _, row in islice(rows, 30) for cell in row[:100])
    return sum(cells.kind_of(cell) == cells.NUMBER for cell in head) > 1


def _names(names: list[str]) -> str:
    return first_few([quoted(name) for name in names], most=30)


def _xlsx_sheets(content: bytes) -> Sheets:
    return {sheet.title: partial(_xlsx_rows, sheet) for sheet in _xlsx_book(content).worksheets}


def _uncomputed(content: bytes, names: list[str]) -> dict[str, tuple[tuple[int, int], ...]]:
    """By sheet, the row number and the column of each formula that has no result."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = [name for name in archive.namelist() if "worksheets/" in name]
        if not any(_BARE_FORMULA.search(archive.read(member)) for member in members):
            return {}
    books, found = (_xlsx_book(content), _xlsx_book(content, data_only=False)), {}
    for name in names:
        for book in books:
            book[name].reset_dimensions()
        rows = zip(*(book[name].iter_rows() for book in books), strict=True)
        found[name] = tuple(
            (number, column)
            for number, both in enumerate(rows, 1)
            for column, (result, formula) in enumerate(zip(*both, strict=True))
            # A formula whose result is the empty text has the type "str".
            if formula.data_type == "f" and result.value is None and result.data_type != "str"
        )
    return found


def _xlsx_book(content: bytes, data_only: bool = True) -> Any:
    import openpyxl

    file = io.BytesIO(content)
    with zipfile.ZipFile(file) as archive:
        limits.check_unpacked_size(sum(member.file_size for member in archive.infolist()))
        if "[Content_Types].xml" not in archive.namelist():
            raise ReadError("it is an archive but no xlsx workbook; unpack it, or save it as xlsx")
        styles = archive.read(_STYLES) if _STYLES in archive.namelist() else b""
    # Of two members with one name, the last is read.
    warnings.filterwarnings("ignore", "Duplicate name")
    with zipfile.ZipFile(file, "a") as archive:
        # openpyxl refuses the dates that SAS writes among the properties, which hold no data.
        archive.writestr("docProps/core.xml", "<coreProperties/>")
        if b":AlternateContent" in styles:
            # It skips a style that comes in two versions, and takes each later one for another.
            archive.writestr(_STYLES, _only_fallbacks(styles))
    return openpyxl.load_workbook(file, read_only=True, data_only=data_only, keep_links=False)


def _only_fallbacks(styles: bytes) -> bytes:
    """The styles with the standard version of each that also has a maker's own."""
    from openpyxl.xml.functions import fromstring, tostring

    root = fromstring(styles)
    for parent in reversed(list(root.iter())):
        parent[:] = [
            kept
            for child in parent
            for kept in (child.findall("{*}Fallback/*") if _is_alternate(child) else [child])
        ]
    return bytes(tostring(root))


def _is_alternate(element: Any) -> bool:
    return str(element.tag).endswith("}AlternateContent")


def _number_format(cell: Any) -> str:
    try:
        return str(cell.number_format)
    except IndexError:  # The workbook lacks the cell's style, and Excel shows such a cell plainly.
        return ""


def _xlsx_rows(sheet: Any) -> Iterator[NumberedRow]:
    # The size that a sheet declares is often wrong, both ways.
    sheet.reset_dimensions()
    seen = 0
    for number, row in enumerate(sheet.iter_rows(), 1):
        seen += max(len(row), 1)
        if seen > 2 * limits.CELLS:
            limits.check_cells(number, seen // number)
        texts = ["" if c.value is None else _shown(c.value, _number_format(c)) for c in row]
        while texts and not texts[-1]:
            texts.pop()
        yield number, texts


def _xls_sheets(content: bytes) -> Sheets:
    import xlrd

    book = xlrd.open_workbook(
        file_contents=content, formatting_info=True, ragged_rows=True, logfile=io.StringIO()
    )
    return {sheet.name: partial(_xls_rows, book, sheet) for sheet in book.sheets()}


def _xls_rows(book: Any, sheet: Any) -> Iterator[NumberedRow]:
    import xlrd

    def text(cell: Any) -> str:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return _shown(xlrd.xldate_as_datetime(cell.value, book.datemode), "")
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return str(xlrd.error_text_from_code[cell.value])
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return str(bool(cell.value))
        style = book.format_map.get(book.xf_list[cell.xf_index].format_key)
        return _shown(cell.value, style.format_str if style else "")

    for row in range(sheet.nrows):
        yield row + 1, [text(cell) for cell in sheet.row(row)]


def _shown(value: Any, style: str | None) -> str:
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    # A cell that shows 4.25% holds 0.0425.
    if _scales_to_percent(style or ""):
        return f"{Decimal(repr(value)).scaleb(2):f}%"
    return repr(value).removesuffix(".0")


@lru_cache(maxsize=256)
def _scales_to_percent(style: str) -> bool:
    return "%" in re.sub(r'"[^"]*"|[\\_*].|\[[^]]*\]', "", style)
