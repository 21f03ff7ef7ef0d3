"""Splitting text into cells, by whichever separator sets its dates apart."""

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice

from torchdns.data.labels import parse_label
from torchdns.data.reader.opening import cells, spaced
from torchdns.data.reader.opening.date_forms import parse_date
from torchdns.data.reader.opening.table import NumberedRow, Table
from torchdns.errors import ReadError

_SEPARATORS = "\t;,|"
_LINE = re.compile(r"[^\n]*\n|[^\n]+")
_DATE_WITH_COMMA = re.compile(r"([a-z]{3}\.? \d\d?(?:st|nd|rd|th)?), (?=\d{4})", re.IGNORECASE)
_SAMPLE_LENGTH = 30_000


def read_text(text: str) -> Table:
    if re.match(r"\s*(?:<!doctype|<html|<\?xml|<table|\{\s*\"|\[\s*\{)", text, re.IGNORECASE):
        raise ReadError("it is HTML, XML or JSON, not a table; download or save it as CSV")
    declared = re.match(r'"?sep=([^\w\s"]|\t)"?\n', text)
    separator = declared[1] if declared else _separator(text)
    if separator is None:
        return Table.from_rows(spaced.split_lines(text.split("\n")))
    rows = _rows((line[0] for line in _LINE.finditer(text)), separator)
    head = list(islice(rows, 1 if declared else 0, 3))
    if len(head) > 1 and _lacks_corner(*(list(row) for _, row in head[:2])):
        head[0] = (head[0][0], ["", *head[0][1]])
    return Table.from_rows(chain(head, rows), ragged_is_odd=True)


def _separator(text: str) -> str | None:
    """The separator, or None for a table that is set with spaces."""
    # Notes can fill the start or the end of a file, so look in the middle too.
    starts = {0, max(0, len(text) - _SAMPLE_LENGTH) // 2, max(0, len(text) - _SAMPLE_LENGTH)}
    pieces = [text[start : start + _SAMPLE_LENGTH].split("\n") for start in starts]
    lines = [line for piece in pieces for line in piece[:: len(piece) // 60 + 1]]
    # The comma in "Jan 5, 2020" is no separator.
    joined = [_DATE_WITH_COMMA.sub(r"\1 ", line) for line in lines]
    scores = {
        mark: _score([cell.strip().strip("\"'=") for cell in line.split(mark)] for line in joined)
        for mark in _SEPARATORS
        if mark in text
    }
    spaced_dates, spaced_numbers = _score(
        [token[0] for token in spaced.tokens(line)] for line in lines
    )
    best = max(scores, key=lambda mark: scores[mark], default=None)
    if best is None or (best == "\t" and spaced_numbers and not scores[best][1]):
        return None
    # Where years and months stand apart, the only whole dates may be a few in the title.
    dates, numbers = scores[best]
    is_better = 2 * dates >= spaced_dates or numbers >= max(0.9 * spaced_numbers, 5 * spaced_dates)
    return best if is_better else None


def _score(rows: Iterable[list[str]]) -> tuple[int, int]:
    """The dates and the numbers that stand in cells of their own."""
    found = [cell for row in rows if len(row) > 1 for cell in row[:100]]
    dates = [date for cell in found if (date := parse_date(cell))]
    # A lone 2020 may be what a wrong separator left of a date or of 4,2020.
    sure = sum(date.form != "year" for date in dates)
    return sure or len(dates) // 2, sum(cells.kind_of(cell) == cells.NUMBER for cell in found)


def _rows(lines: Iterable[str], separator: str) -> Iterator[NumberedRow]:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    number = 1
    try:
        for row in reader:
            if reader.line_num > number and _swallows_data(row, separator):
                raise ReadError(f"row {number} opens a quotation mark that it does not close")
            yield number, row
            number = reader.line_num + 1
    except csv.Error as error:
        raise ReadError(f"row {number} cannot be split ({error}); check its quotes") from None


def _swallows_data(row: list[str], separator: str) -> bool:
    """Whether a cell of several lines holds what should have been rows."""
    return any(
        cells.kind_of(part.strip(' "')) == cells.NUMBER
        for cell in row
        if "\n" in cell
        for line in cell.split("\n")
        for part in line.split(separator)[1:]
    )


def _lacks_corner(header: list[str], first: list[str]) -> bool:
    """R writes no header above its row names, so its labels stand one cell too far left."""
    return len(header) == len(first) - 1 > 0 and all(
        parse_label(cell) is not None for cell in header
    )
