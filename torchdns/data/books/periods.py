"""Dates that are written as periods: 202501, 2025/26, or a year with its month beside it."""

import re

from torchdns.data.books.headers import TIMES
from torchdns.data.reader.account import quoted
from torchdns.data.reader.ledger import Ledger, words_of
from torchdns.data.reader.opening.cells import MISSING
from torchdns.data.reader.opening.date_forms import parse_date
from torchdns.errors import ReadError

_YEAR = r"(?:19|2[0-2])\d\d"
_TWO_YEARS = re.compile(rf"(?:fy ?)?({_YEAR}) ?[-/–] ?(\d\d|\d{{4}})", re.IGNORECASE)
_YEAR_AND_MONTH = re.compile(rf"({_YEAR})(0[1-9]|1[0-2])(?:\.0)?")


def first_of_two_years(text: str) -> int | None:
    """2025 for a financial year such as 2025/26."""
    match = _TWO_YEARS.fullmatch(text)
    return int(match[1]) if match and str(int(match[1]) + 1).endswith(match[2]) else None


def as_dates(ledger: Ledger) -> None:
    """Rewrite such cells as dates."""
    records = ledger.records
    columns = ledger.open(*TIMES) or ledger.open()[: records.table.is_turned]
    for column in columns:
        cells = _with_digits(ledger, column)
        years = {row: first_of_two_years(text) for row, text in cells.items()}
        months = {row: _YEAR_AND_MONTH.fullmatch(text) for row, text in cells.items()}
        # 2011/12 alone is as likely a December.
        if _most(years) and not all(map(_is_date, cells.values())):
            first, year = next((row, year) for row, year in years.items() if year)
            ledger.account.doubt(
                f"A year such as {quoted(cells[first])} under {ledger.name(column)} does not say "
                f"when it is paid, and was taken to fall due on 31 December {year}; give dates "
                "for another day."
            )
            _write(ledger, column, {row: f"{year}-12-31" for row, year in years.items() if year})
        elif _most(months):
            _write(ledger, column, {row: f"{at[1]}-{at[2]}" for row, at in months.items() if at})
            ledger.account.note(f"The months under {ledger.name(column)} fall due at their end.")
    # Beside whole dates, a year and a month only repeat them.
    has_dates = any(len({*_with_digits(ledger, at).values()}) > 1 for at in ledger.open("date"))
    if not has_dates and (of_years := ledger.open("years")):
        _join(ledger, of_years[0])


def _join(ledger: Ledger, column: int) -> None:
    """Calendar years with a column of their months, and maybe days; or of their quarters."""
    records, table = ledger.records, ledger.records.table
    cells = _with_digits(ledger, column)
    years = {row: text[:4] for row, text in cells.items() if re.fullmatch(rf"{_YEAR}(\.0)?", text)}
    quarters, days = _headed(ledger, "quarter|qtr"), _headed(ledger, "day")
    parts = [*ledger.open("months")[:1], *days[:1]] if ledger.open("months") else quarters[:1]
    if not parts or 2 * len(years) <= len(cells):
        return
    dates = {}
    for row, year in years.items():
        within, *day = (table.text(row, at).removesuffix(".0") for at in parts)
        if parts[0] in quarters:
            text = f"{year}-Q{within.upper().strip('Q')}"
        else:
            text = "-".join([year, within, *day])
        if table.kinds[row, parts[0]] <= MISSING:
            raise ReadError(f"{table.place(row, parts[0])} is blank beside its year; fill it in")
        if not _is_date(text):
            return  # Such as months that count on from 13.
        dates[row] = text
    _write(ledger, column, dates)
    for part in parts:
        ledger.use(part, f"a part of the dates under {quoted(records.headers[column])}")
    if len(parts) == 1:
        ledger.account.note(f"Each period under {ledger.name(parts[0])} falls due at its end.")


def _is_date(text: str) -> bool:
    parts = parse_date(text)
    return parts is not None and 1 <= parts.month <= 12


def _headed(ledger: Ledger, pattern: str) -> list[int]:
    headers = ledger.records.headers
    return [at for at in ledger.open() if re.fullmatch(pattern, words_of(headers[at]))]


def _with_digits(ledger: Ledger, column: int) -> dict[int, str]:
    """By row, the cells that may be times."""
    records = ledger.records.only(ledger.records.where(column, re.compile(r"\d").search))
    return dict(zip(records.rows.tolist(), records.texts(column), strict=True))


def _most(found: dict[int, int | None] | dict[int, re.Match[str] | None]) -> bool:
    """The other cells may be a footer's; `rows` judges them."""
    return 2 * sum(map(bool, found.values())) > len(found)


def _write(ledger: Ledger, column: int, texts: dict[int, str]) -> None:
    ledger.records.rewrite({(row, column): text for row, text in texts.items()})
