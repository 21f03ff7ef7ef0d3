"""Tables that are set with spaces, where a cell may hold spaces and an empty one leaves no mark."""

import re
from collections.abc import Iterator
from functools import lru_cache

from torchdns.data.labels import UNIT_WORDS, parse_label
from torchdns.data.reader.opening import cells
from torchdns.data.reader.opening.date_forms import MONTH_NAMES, parse_date
from torchdns.data.reader.opening.table import NumberedRow
from torchdns.errors import ReadError

Token = re.Match[str]

_ONLY_NUMBERS = re.compile(r"[-+\d.,/ \t]*")
_TIME = r"(?: \d\d?:\d\d\S*(?: [ap]m)?)?"
_MONTH = rf"(?:{MONTH_NAMES})\.?"
_TOKEN = re.compile(
    r'"[^"]*"'
    rf"|(?<![^ \t])(?:\d\d?\.? {_MONTH} (?:\d\d){{1,2}}|{_MONTH} (?:\d\d?, )?\d{{4}})(?!\S){_TIME}"
    rf"|[-−+\d.,]{{1,30}} (?:{'|'.join(UNIT_WORDS.values())}|[mywd%]|q[1-4])(?!\S)"
    rf"|\S+{_TIME}",
    re.IGNORECASE,
)


def tokens(line: str) -> list[Token]:
    """The cells of a line. "3 Mo", "4.25 %" and "31 Jan 2020" stay whole."""
    return list(_TOKEN.finditer(line))


def split_lines(lines: list[str]) -> Iterator[NumberedRow]:
    """Rows of equal length for the table, and of one cell for the prose around it."""
    fullest: list[Token] = []
    body_width = 0
    for line in lines:
        found = tokens(line) if len(line.split()) > max(body_width, 1) else []
        if len(found) > body_width and _is_tabular(found):
            if _is_value(found[0][0]):
                body_width = len(found)
            found = _with_one_corner(found, body_width=0)
            fullest = max(fullest, found, key=len)
    width = len(fullest)
    if width == 0:
        raise ReadError(
            "no line holds a date and numbers, set apart by separators or spaces"
            if any(map(str.strip, lines))
            else "it is empty"
        )

    for number, line in enumerate(lines, 1):
        texts = line.split()
        if len(texts) == width and _ONLY_NUMBERS.fullmatch(line):
            yield number, texts
            continue
        found = _with_one_corner(tokens(line), width)
        texts = [token[0].strip('"') for token in found]
        if len(found) == width or not found:
            yield number, texts
        elif len(found) == width - 1 and _is_header_without_corner(texts):
            yield number, ["", *texts]
        elif _is_tabular(found) or (len(found) == 2 and parse_date(texts[0])):
            yield number, _by_position(found, fullest, number)
        else:
            titles = re.split(r"\s{2,}", line.strip())
            yield number, titles if len(titles) == width else [line.strip()]


def _with_one_corner(found: list[Token], body_width: int) -> list[Token]:
    """Join a corner such as "Trade date" or "# date", which would count as two columns."""
    words = next((at for at, token in enumerate(found) if _is_value(token[0])), len(found))
    if words < 2 or len(found) == body_width or (words == len(found) and found[0][0] != "#"):
        return found
    words = 2 if words == len(found) else words
    corner = re.compile(".*").match(found[0].string, found[0].start(), found[words - 1].end())
    return found if corner is None else [corner, *found[words:]]


def _is_tabular(found: list[Token]) -> bool:
    values = [_is_value(token[0]) for token in found]
    words_first = len(values) > 1 and all(values[values.index(True) :]) if any(values) else False
    return sum(values) > 1 and (words_first or 2 * sum(values) > len(values) + 1 or _dated(found))


def _dated(found: list[Token]) -> bool:
    """Whether a line begins with a date and ends in a number, or is a date, a code and a number."""
    texts = [token[0].strip('"') for token in found]
    dates, numbers = (texts, texts) if len(texts) == 3 else (texts[:1], texts[-1:])
    is_dated = any(date and date.form != "year" for date in map(parse_date, dates))
    return is_dated and cells.NUMBER in map(cells.kind_of, numbers)


def _is_header_without_corner(texts: list[str]) -> bool:
    if all(map(parse_date, texts)):
        return len(texts) > 1
    if cells.kind_of(texts[0]) == cells.NUMBER:
        return parse_date(texts[0]) is None
    return all(parse_label(text) is not None for text in texts)


@lru_cache(maxsize=4096)
def _is_value(text: str) -> bool:
    text = text.strip('"')
    if cells.kind_of(text) != cells.WORD:
        return True
    return parse_date(text) is not None or parse_label(text) is not None


def _by_position(found: list[Token], fullest: list[Token], number: int) -> list[str]:
    """Put each cell of a short line in the column whose left or right edge it shares."""
    row = [""] * len(fullest)
    starts = {token.start(): column for column, token in enumerate(fullest)}
    ends = {token.end(): column for column, token in enumerate(fullest)}
    padded = "  " in fullest[0].string or "  " in found[0].string
    for token in found:
        columns = {starts.get(token.start()), ends.get(token.end())} - {None}
        if token is found[0] and token.start() < fullest[1].start() - 1:
            columns = {0}
        column = columns.pop() if len(columns) == 1 else None
        if column is None or row[column] or not padded:
            if not _is_value(found[0][0]):
                return [found[0].string.strip()]
            raise ReadError(
                f"row {number} has {len(found)} cells where others have {len(fullest)}, and spaces "
                "do not show which are empty; write NA in the empty cells, or save it as CSV"
            )
        row[column] = token[0].strip('"')
    return row
