"""Which rows are part of a book. No row that holds an amount is dropped without a reason."""

import re
from collections.abc import Mapping
from functools import partial
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from torchdns.data.books import asides, headings, words
from torchdns.data.books.headers import AMOUNTS, FIELDS, TIMES
from torchdns.data.books.layouts import second_table
from torchdns.data.books.times import Time
from torchdns.data.reader.account import first_few, quoted
from torchdns.data.reader.ledger import Ledger, words_of
from torchdns.data.reader.opening.cells import BLANK, MISSING, NUMBER, WORD
from torchdns.data.reader.opening.table import Indices
from torchdns.data.reader.records import Records, headed
from torchdns.errors import ReadError


def select(
    ledger: Ledger, time: Time, amounts: list[int], sides: Mapping[str, int]
) -> NDArray[np.int64]:
    """Keep the payments, the bonds and the cash. Returns the sign that its heading gives each."""
    records, table = ledger.records, ledger.records.table
    rows = records.rows[(table.kinds[records.rows] != BLANK).any(axis=1)]
    lines = _headings(records, rows, time, amounts)
    untimed = rows[~records.cells_of(time.column, time.kind)[rows]].tolist()
    ends = [row for row in untimed if "side" not in records and headings.ends_a_side(table, row)]
    rows = np.setdiff1d(np.intersect1d(rows, _without_unwanted(ledger, sides)), lines)
    is_timed = records.cells_of(time.column, time.kind)[rows]
    if not is_timed.any():
        seen = f", such as {quoted(table.text(rows[0], time.column))}" if len(rows) else ""
        raise ReadError(
            f"it is empty: no row has a {time.kind} under {ledger.name(time.column)}{seen}"
        )
    timed, reasons = rows[is_timed], {}
    for row in rows[~is_timed].tolist():
        reasons[row] = _what_is(records, row, time, amounts, timed)

    def those(reason: str) -> Indices:
        return np.array([row for row in reasons if reasons[row] == reason], dtype=np.intp)

    if len(cash := those("cash")):
        ledger.account.note(f"Cash is paid today: {first_few([*map(table.row_name, cash)])}.")
    if len(summaries := those("summary")):
        names = first_few([f"{table.row_name(at)} ({_label(records, at)})" for at in summaries])
        ledger.account.note(f"Left out {names}: a summary, and no payment.")
    if len(odd := those("odd total")):
        names = first_few([f"{table.row_name(at)} ({_label(records, at)})" for at in odd])
        ledger.account.doubt(f"Left out {names}: named like a total, but not the others' sum.")
    for row in those("text")[those("text") < timed[-1]]:
        _doubt_line(ledger, row, time, timed, lines)
    records.take_rows(np.union1d(timed, cash), time.column, those("text"), amounts)
    _leave_out_totals(ledger, amounts)
    return headings.signs(ledger, sorted({*lines, *ends}), sides)


def _headings(records: Records, rows: Indices, time: Time, amounts: list[int]) -> list[int]:
    """The lines of a word or two without a time. One may have the sum of the rows under it."""
    table, found = records.table, []
    untimed = np.flatnonzero(~records.cells_of(time.column, time.kind)[rows]).tolist()
    for at, end in pairwise([*untimed, len(rows)]):
        row, under = int(rows[at]), rows[at + 1 : end]
        texts, name = table.texts(table.codes[row]), words_of(headings.text_of(table, row))
        filled = {
            text for text, kind in zip(texts, table.kinds[row], strict=True) if kind > MISSING
        }
        is_header = texts == records.headers or _is_header(texts)
        if not name or is_header or words.TOTAL.fullmatch(name) or all(map(asides.is_unit, filled)):
            continue
        if not (table.kinds[row, amounts] == NUMBER).any():
            is_heading = len(filled) == 1 or (len(filled) == 2 and not _has_digits(texts, amounts))
        else:
            is_other = words.CASH.search(name) or words.LIKE_A_TOTAL.search(name)
            is_alone = (table.kinds[row] == WORD).sum() == 1 and not re.search(r"\d", name)
            # One equal amount may be chance, unless the line names a side.
            is_block = len(under) > 1 or (len(under) == 1 and name in words.SIDES)
            is_heading = (
                is_alone and is_block and not is_other and _is_sum(records, row, under, amounts)
            )
        # A row of data with another separator is one cell, too.
        if is_heading and not re.match(r"[\d./-]+[;,|\t ]+[-\d]", headings.text_of(table, row)):
            found.append(row)
    return found


def _has_digits(texts: list[str], amounts: list[int]) -> bool:
    return any(character.isdecimal() for column in amounts for character in texts[column])


def _is_header(texts: list[str]) -> bool:
    fields = headed(texts, FIELDS, {}).keys()
    return bool(fields & {*TIMES} and fields & {*AMOUNTS})


def _doubt_line(ledger: Ledger, row: int, time: Time, timed: Indices, lines: list[int]) -> None:
    """Text among the rows may start something else, though it is no heading."""
    records, table = ledger.records, ledger.records.table
    texts, above, below = table.texts(table.codes[row]), timed[timed < row], timed[timed > row]
    if texts == records.headers:
        is_headed = len(above) == 0 or any(above[-1] < line < below[0] for line in lines)
        starts_again = table.codes[below[0], time.column] == table.codes[timed[0], time.column]
        if starts_again and not is_headed:
            ledger.account.doubt(
                f"A second table starts in {table.row_name(row)}, and was added to the first; "
                "write 'Assets' or 'Liabilities' over each, or remove one."
            )
    elif sum(table.kinds[row] == WORD) > 1 and not all(map(asides.is_unit, texts)):
        ledger.account.doubt(
            f"Left out {table.row_name(row)} ({_label(records, row)}), which has no time and no "
            "amount; if it is a heading, keep only one of its cells."
        )


def _without_unwanted(ledger: Ledger, sides: Mapping[str, int]) -> Indices:
    """The rows that have no word to which `sides` gives 0."""
    records, table, rows = ledger.records, ledger.records.table, ledger.records.rows
    is_out = np.zeros(len(rows), dtype=bool)
    for word in [word for word in sides if sides[word] == 0]:
        # A word that is a side or a type is not also looked for among ratings and names.
        for columns in (ledger.open("side", "type"), range(len(records.headers))):
            found = [records.where(at, partial(_is_word, word)) for at in columns]
            if np.any(found):
                is_out |= np.any(found, axis=0)
                break
    ledger.account.left_out("row", table.row_numbers[rows[is_out]].tolist(), "sides gives them 0")
    return rows[~is_out]


def _is_word(word: str, text: str) -> bool:
    return words_of(text) == word


def _label(records: Records, row: int) -> str:
    return quoted(next(text for text in records.table.texts(records.table.codes[row]) if text))


def _what_is(records: Records, row: int, time: Time, amounts: list[int], timed: Indices) -> str:
    """What a row without a time is: "cash", "summary", "odd total" or "text"."""
    table = records.table
    texts, kinds = table.texts(table.codes[row]), table.kinds[row]
    labels = [words_of(text) for text, kind in zip(texts, kinds, strict=True) if kind == WORD]
    if texts == records.headers or next(filter(None, texts)).startswith(("# ", "//")):
        return "text"
    if not _has_digits(texts, amounts):
        if row < timed[-1] and _is_header(texts):
            raise second_table(table, row)
        return "text"
    has_no_time = kinds[time.column] <= MISSING or not any(map(str.isdecimal, texts[time.column]))
    is_total = any(map(words.TOTAL.fullmatch, labels))
    # In the column of times a word is a label. Elsewhere it may be a name, as "Total SA" is.
    corner = words_of(texts[time.column]) if kinds[time.column] == WORD else ""
    is_apart = row > timed[-1] or row < timed[0]
    is_about = is_apart and len(labels) == 1 and (kinds > MISSING).sum() <= 1 + len(amounts)
    if is_total or words.SUMMARY.search(corner) or (is_about and words.SUMMARY.search(labels[0])):
        return "summary"
    if words.LIKE_A_TOTAL.search(corner or (labels[0] if is_about else "")):
        return "summary" if _is_sum(records, row, timed[timed < row], amounts) else "odd total"
    if has_no_time and any(map(words.CASH.search, labels)) and not _is_derivative(labels):
        return "cash"
    if not (kinds[amounts] == NUMBER).any() and is_apart and len(labels) == (kinds > BLANK).sum():
        return "text"
    if not labels and row > timed[-1] and len(timed) > 2 and _is_sum(records, row, timed, amounts):
        return "summary"
    way_out = f" with sides={{{quoted(texts[(kinds == WORD).argmax()])}: 0}}" if labels else ""
    raise ReadError(
        f"{quoted(texts[time.column])} in {table.place(row, time.column)} is not a {time.kind} "
        "like the others, but has an amount beside it; correct it, or name it cash if it is due "
        f"today, or leave it out{way_out}"
    )


def _is_derivative(labels: list[str]) -> bool:
    """A fund may file cash and futures alike under "Cash and/or Derivatives"."""
    return any(
        words.OTHER_INSTRUMENTS.search(label) and not words.CASH.search(label) for label in labels
    )


def _is_sum(records: Records, row: int, rows: Indices, amounts: list[int]) -> bool:
    """Whether a row has the sum of some rows in a column of amounts."""
    both = records.at(np.append(rows, row))
    for column in amounts:
        if (both.kinds(column) != WORD).all():
            *parts, total = both.money(column)
            if total and np.isclose(total, np.nansum(parts), rtol=1e-6, atol=1):
                return True
    return False


def _leave_out_totals(ledger: Ledger, amounts: list[int]) -> None:
    """A spreadsheet's total may have summed the times too. But "Total" can be an issuer."""
    records = ledger.records
    is_named: NDArray[np.bool_] = np.zeros(len(records.rows), dtype=bool)
    for column in ledger.open():
        if (records.kinds(column) == WORD).any():
            is_named |= records.where(column, lambda text: words.TOTAL.fullmatch(words_of(text)))
    is_total, start = np.zeros_like(is_named), 0
    for at in np.flatnonzero(is_named)[:100]:
        row, above = records.rows[at], records.rows[:at]
        choices = (above[start:], above[~is_total[:at]])
        if any(len(rows) and _is_sum(records, row, rows, amounts) for rows in choices):
            is_total[at], start = True, at + 1
    if (is_kept := is_named & ~is_total).any():
        ledger.account.doubt(
            f"{records.row_name(int(is_kept.argmax())).capitalize()} is named like a total, but is "
            "not the others' sum; it was kept."
        )
    if is_total.any():
        names = first_few([records.row_name(at) for at in np.flatnonzero(is_total)])
        ledger.account.note(f"Left out {names}: the others' total.")
        records.keep(~is_total)
