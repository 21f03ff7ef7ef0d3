"""Whether each row is held or owed, and whether it pays fixed amounts, by the words beside it."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchdns.data.books import headings, words
from torchdns.data.reader.account import first_few, quoted
from torchdns.data.reader.ledger import Ledger, words_of
from torchdns.data.reader.opening.cells import MISSING, WORD
from torchdns.data.reader.options import as_pairs
from torchdns.errors import InputError, ReadError
from torchdns.numerics import Array

Signs = NDArray[np.int64]
_SIGNS = {"1": 1, "+1": 1, "1.0": 1, "+": 1, "-1": -1, "-1.0": -1, "-": -1}
# A header that says what its letters are.
_LETTERS_UNDER = {
    "long ?short|l ?s": {"l": 1, "s": -1},
    "asset ?(?:or )?liability|a ?l": {"a": 1, "l": -1},
}


def given_sides(sides: Any) -> dict[str, int]:
    """The argument `sides`, checked, and with its words as they are compared."""
    sides = as_pairs({} if sides is None else sides)
    if not isinstance(sides, Mapping):
        raise InputError(f"sides must map words to 1, -1 or 0, like {{'S': -1}}; got {sides!r}")
    choices = _SIGNS | {"0": 0, "0.0": 0}
    for word, sign in sides.items():
        if str(sign) not in choices:
            raise InputError(
                f"sides[{word!r}] must be 1 (held), -1 (owed) or 0 (left out), got {sign!r}"
            )
    return {_key(str(word)): choices[str(sign)] for word, sign in sides.items()}


def _key(text: str) -> str:
    """The minus of -1 is no mere sign between words."""
    return text if text in _SIGNS else words_of(text) or text


def read(ledger: Ledger, given: Mapping[str, int], by_heading: Signs, are_bonds: bool) -> Signs:
    """1 for each row that is held, -1 for each that is owed, and 0 where no word says."""
    records = ledger.records
    sides, types = ledger.open("side"), ledger.open("type")
    stated = [by_heading]
    implied = [np.zeros(len(by_heading), dtype=np.int64)]
    for column in ledger.open():
        is_position = words_of(records.headers[column]) == "position"
        if not (column in sides or is_position or (records.kinds(column) == WORD).any()):
            continue
        texts = records.texts(column)
        distinct = [*pd.unique(texts[(records.kinds(column) > MISSING) | (texts == "-")])]
        if column in sides or (column not in types and _holds_sides(ledger, column, given)):
            signs, found = (
                _of_side(ledger, ledger.use(column, "the sides"), distinct, given),
                stated,
            )
        elif column in types:
            ledger.use(column, "the types")
            signs, found = _of_type(ledger, column, distinct, given, are_bonds), implied
        else:
            signs, found = _of_names(ledger, column, distinct, given, are_bonds), implied
        found.append(np.array([signs.get(text, 0) for text in texts]))
        _note(ledger, column, signs)

    # An asset may be sold short, but a liability cannot be received.
    is_owed = (np.array(stated + implied) < 0).any(axis=0)
    if (is_both := is_owed & (np.array(stated) > 0).any(axis=0)).any():
        raise ReadError(
            f"one word in {records.row_name(int(is_both.argmax()))} says that it is held, and "
            "another that it is owed; correct that, or give one's column 'ignore' in columns"
        )
    return np.where(is_owed, -1, np.max(stated + implied, axis=0))


def signed(ledger: Ledger, amounts: Array, signs: Signs) -> Array:
    """What is owed is paid out, whether or not the table also gives it a minus."""
    owed = amounts[signs < 0]
    if (owed > 0).any() and (owed < 0).any():
        ledger.account.doubt(
            "Some of the amounts that are owed have a minus, and some have none; all were taken "
            "as paid out."
        )
    if (is_odd := (signs > 0) & (amounts < 0)).any():
        ledger.account.doubt(
            f"The amount in {ledger.records.row_name(int(is_odd.argmax()))} is negative, but its "
            "side says that it is held; the minus was kept."
        )
    return np.where(signs < 0, -np.abs(amounts), amounts)


def doubt_names(
    ledger: Ledger, is_received: NDArray[np.bool_], given: Mapping[str, int], amounts: int
) -> None:
    """A name, a title or a total gives no sign, but may show that one is missing."""
    records, table = ledger.records, ledger.records.table
    for column in ledger.open():
        is_odd = is_received & records.where(column, _sounds_owed)
        if is_odd.any():
            text = quoted(records.texts(column)[is_odd][0])
            ledger.account.doubt(
                f"{text} under {ledger.name(column)} has an amount that was taken as received; "
                f"give sides={{{text}: -1}} if it is owed, or 1."
            )
    others = np.setdiff1d(np.arange(len(table.codes)), [records.header_row, *records.rows])
    labels = table.texts(np.unique(table.codes[others][table.kinds[others] == WORD]))
    titles = [table.file, table.sheet, *(text for text in labels if text not in records.headers)]
    remedy = (
        "give them a side"
        if records.candidates("coupon")
        else f"give {ledger.option(amounts, 'liabilities')}"
    )
    for title in titles if is_received.all() else []:
        is_owed = re.search(r"\bliabilit", words_of(title)) and "asset" not in title.lower()
        # A word as short as "out" is a common name for a file.
        is_side = len(title) > 5 and headings.sign_of(title) < 0
        if (is_owed or is_side) and _key(title) not in given:
            ledger.account.doubt(
                f"The book says {quoted(title)}, but all its amounts were taken as received; if "
                f"they are owed, {remedy}."
            )


def _sounds_owed(text: str) -> bool:
    name = words_of(text)
    is_side = words.SIDES.get(name.replace(" ", "")) == -1
    return is_side or bool(re.search(r"\bliabilit(?:y|ies)\b", name))


def _sign_of(text: str, given: Mapping[str, int]) -> int:
    word = _key(text)
    return given.get(word) or _SIGNS.get(word) or words.SIDES.get(word.replace(" ", ""), 0)


def _holds_sides(ledger: Ledger, column: int, given: Mapping[str, int]) -> bool:
    """Whether a column under another header has nothing but words for sides."""
    records = ledger.records
    texts = set(records.texts(column)[records.kinds(column) > MISSING])
    found = {_key(text) for text in texts}
    are_known = all(_sign_of(text, {}) for text in texts)
    if words_of(records.headers[column]) == "position" and column not in records.given:
        if (
            are_known
            or found <= given.keys()
            or any(found <= pair.keys() for pair in words.LETTERS)
        ):
            return True
        if len(found) < 3 and all(map(str.isalpha, found)):
            ledger.account.doubt(
                f"{_listed(sorted(texts))} under {ledger.name(column)} was read as a name, and not "
                f"as a side; give sides, or {ledger.option(column, 'name')}."
            )
    if column in ledger.open("bond", "name", "currency"):
        return False
    if found <= given.keys() and "side" not in records:
        return True
    is_paired = any(found == pair.keys() for pair in words.LETTERS)
    if is_paired or (are_known and "short" in found):
        # They may as well be long and short terms, or grades.
        raise ledger.refusal(column, "the sides", f"give {ledger.option(column, 'side')}")
    return are_known


def _letters(ledger: Ledger, column: int, texts: list[str]) -> dict[str, int]:
    """The signs of the single letters, if the header or their company decides them."""
    letters = {word for word in map(words_of, texts) if len(word) == 1}
    for header, signs in _LETTERS_UNDER.items():
        if re.fullmatch(header, words_of(ledger.records.headers[column])):
            return signs
    pairs = [pair for pair in words.LETTERS if letters <= pair.keys()]
    if letters == {"l"}:
        ledger.account.doubt(
            f"'L' under {ledger.name(column)} was read as a liability; give sides={{'L': 1}} if "
            "it is long, or -1."
        )
        return {"l": -1}
    return pairs[0] if pairs and letters != {"p"} and letters != {"c"} else {}


def _known(
    ledger: Ledger, column: int, texts: list[str], given: Mapping[str, int], by_letter: bool = True
) -> dict[str, int]:
    signs = {text: _sign_of(text, given) for text in texts}
    if by_letter and any(len(words_of(text)) == 1 and not signs[text] for text in texts):
        letters = _letters(ledger, column, texts)
        signs = {text: sign or letters.get(words_of(text), 0) for text, sign in signs.items()}
    return signs


def _of_side(
    ledger: Ledger, column: int, texts: list[str], given: Mapping[str, int]
) -> dict[str, int]:
    # A dash is a minus only beside a plus. Otherwise it is an empty cell.
    texts = [text for text in texts if text != "-" or "+" in texts or "-" in given]
    signs = _known(ledger, column, texts, given)
    if unknown := [quoted(text) for text in texts if not signs[text]]:
        problem = f"{first_few(unknown)} under {ledger.name(column)} is no side that is known"
        remedy = f"give sides={{{unknown[0]}: 1}} for what is held, or -1 for what is owed"
        if not _goes_with_minuses(ledger, column):
            raise ReadError(f"{problem}; {remedy}")
        ledger.account.doubt(f"{problem}, so the amounts kept their signs; {remedy}.")
    is_blank = ledger.records.where(column, lambda text: text not in signs)
    if is_blank.any():
        ledger.account.doubt(
            f"{ledger.records.row_name(int(is_blank.argmax())).capitalize()} has no side under "
            f"{ledger.name(column)}; its amount kept its sign."
        )
    return signs


def _goes_with_minuses(ledger: Ledger, column: int) -> bool:
    """Whether the amounts have signs already, and each word stands beside only one."""
    records = ledger.records
    for amounts in filter(records.has_numbers, ledger.open("amount", "nominal", "units")):
        is_negative = pd.Series(records.money(amounts) < 0)
        if is_negative.any():
            return bool((is_negative.groupby(records.texts(column)).nunique() == 1).all())
    return False


def _of_type(
    ledger: Ledger, column: int, texts: list[str], given: Mapping[str, int], are_bonds: bool
) -> dict[str, int]:
    texts = [text for text in texts if text != "-"]
    letters = {word for word in map(words_of, texts) if len(word) == 1}
    by_letter = letters == {"l"} or any(letters == pair.keys() for pair in words.LETTERS)
    signs, unknown = _known(ledger, column, texts, given, by_letter), []
    for text in texts:
        name = words_of(text)
        if signs[text] or words.PLAIN.fullmatch(name):
            continue
        kind = _not_fixed(name) or ("no plain bond" if words.OTHER_INSTRUMENTS.search(name) else "")
        if kind and are_bonds:
            at = int((ledger.records.texts(column) == text).argmax())
            raise ReadError(
                f"{quoted(text)} under {ledger.name(column)}, first in "
                f"{ledger.records.row_name(at)}, is {kind}, and only fixed payments are valued; "
                f"give sides={{{quoted(text)}: 0}} to leave those out, or 1 to take them as fixed"
            )
        unknown.append(text)
    if unknown:
        ledger.account.doubt(
            f"Not known under {ledger.name(column)}, and taken as fixed payments with the sign "
            f"that they have: {_listed(unknown, 30)}. In sides, give each 1 if it is held, -1 if "
            "it is owed, or 0 to leave it out."
        )
    return signs


def _of_names(
    ledger: Ledger, column: int, texts: list[str], given: Mapping[str, int], are_bonds: bool
) -> dict[str, int]:
    """Any other text gives a sign only if `sides` has it, but may show a floater."""
    # A letter may as well be a rating or a ticker.
    signs = {text: given.get(_key(text), 0) for text in texts if len(text) > 1}
    texts = [*signs]
    kinds = {text: _not_fixed(words_of(text)) for text in texts if are_bonds and not signs[text]}
    for kind in filter(None, dict.fromkeys(kinds.values())):
        names = _listed([text for text in kinds if kinds[text] == kind])
        ledger.account.doubt(
            f"{names} under {ledger.name(column)} may be {kind}, but was valued as fixed; in "
            "sides, give each 0 to leave it out, or 1 to keep it."
        )
    return signs


def _not_fixed(name: str) -> str | None:
    return next((kind for kind, found in words.NOT_FIXED.items() if found.search(name)), None)


def _note(ledger: Ledger, column: int, signs: Mapping[str, int]) -> None:
    parts = [
        f"{_listed(texts)} as {meaning}"
        for sign, meaning in ((1, "held"), (-1, "owed"))
        if (texts := [text for text in signs if signs[text] == sign])
    ]
    if parts:
        ledger.account.note(f"Under {ledger.name(column)}, read {' and '.join(parts)}.")


def _listed(texts: Iterable[str], most: int = 5) -> str:
    return first_few([quoted(text) for text in texts], most)
