"""Lines that stand over a block of rows. Each is understood, or named in `sides`, or refused."""

import re
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from torchdns.data.books import words
from torchdns.data.books.headers import FIELDS
from torchdns.data.reader.account import first_few, quoted
from torchdns.data.reader.ledger import Ledger, words_of
from torchdns.data.reader.opening.cells import WORD
from torchdns.data.reader.opening.table import Table
from torchdns.data.reader.records import headed
from torchdns.errors import ReadError

_SIGNS_OF_FIELDS = {"assets": 1, "liabilities": -1, "benefits": -1}


def text_of(table: Table, row: int) -> str:
    """What a line is called: its first words, after any mark such as "B" or "II."."""
    texts = table.texts(table.codes[row][table.kinds[row] == WORD])
    return next((text for text in texts if len(text) > 3), max(texts, key=len, default=""))


def ends_a_side(table: Table, row: int) -> bool:
    """Whether a line is such as "Total liabilities", after which that side is over."""
    name = words_of(text_of(table, row))
    names_a_side = any(word in words.SIDES and len(word) > 3 for word in name.split())
    return names_a_side and bool(words.LIKE_A_TOTAL.search(name))


def signs(ledger: Ledger, lines: list[int], given: Mapping[str, int]) -> NDArray[np.int64]:
    """The sign that its heading gives each record. Drops the blocks to which `given` gives 0."""
    records, table = ledger.records, ledger.records.table
    titles = [row for row in range(records.header_row) if text_of(table, row)]
    named = [row for row in titles if words_of(text_of(table, row)) in given]
    # Over the whole book, a line is only its title. Over the first of several blocks it is more.
    has_blocks = any(row < records.rows[-1] for row in lines)
    if titles and not (named or has_blocks):
        title = quoted(text_of(table, titles[-1]))
        ledger.account.note(f"The title {title} gave no sign; sides can give it one.")
    lines = sorted([*(named or (titles if has_blocks else []))[-1:], *lines])
    blocks = np.searchsorted(lines, records.rows) - 1
    found, is_kept = np.zeros(len(blocks), dtype=np.int64), np.ones(len(blocks), dtype=bool)
    unknown, follows_owed = [], False
    for block, row in enumerate(lines):
        text, is_under = text_of(table, row), blocks == block
        stated = given.get(words_of(text))
        # Under 1 the rows stay as they are, since a block may have minuses or sides of its own.
        sign = sign_of(text) if stated is None else min(stated, 0)
        # "Bonds" are held, unless they are a part of the liabilities.
        is_plain = words.PLAIN.fullmatch(words_of(text)) and not follows_owed
        follows_owed = sign < 0 or (follows_owed and not sign and stated is None)
        if not is_under.any():
            continue
        found[is_under] = sign
        if stated == 0:
            is_kept &= ~is_under
            ledger.account.note(f"Left out the rows under {quoted(text)}: sides gives it 0.")
        elif sign:
            meaning = "owed" if sign < 0 else "held"
            ledger.account.note(f"Read the rows under {quoted(text)} as {meaning}.")
        elif stated is None and not is_plain:
            unknown.append(row)
    if unknown:
        names = [f"{quoted(text_of(table, row))} in {table.row_name(row)}" for row in unknown]
        raise ReadError(
            f"it is not known whether the rows under {first_few(names, 30)} are held or owed; give "
            f"sides={{{text_of(table, unknown[0])!r}: -1}} if they are owed, 1 to take them as "
            "they stand, or 0 to leave them all out"
        )
    if not is_kept.any():
        raise ReadError("the book is empty: sides gives 0 to all its headings")
    records.keep(is_kept)
    return found[is_kept]


def sign_of(text: str) -> int:
    """A heading is a word for a side, or what could head a column of that side."""
    name = words_of(text)
    if words.LIKE_A_TOTAL.search(name):
        return 0
    fields = headed([re.sub(r"[()\[\]]", " ", text)], FIELDS, {})
    by_field = next((sign for field, sign in _SIGNS_OF_FIELDS.items() if field in fields), 0)
    return words.SIDES.get(name.replace(" ", ""), by_field)
