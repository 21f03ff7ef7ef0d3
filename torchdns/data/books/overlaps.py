"""Columns of amounts that may count the same money twice: totals, and versions of one thing."""

import re
from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchdns.data.books import blanks, words
from torchdns.data.books.headers import COSTS, PARTS, subject_of
from torchdns.data.reader.account import first_few
from torchdns.data.reader.ledger import IGNORE, Ledger, words_of
from torchdns.errors import ReadError
from torchdns.numerics import Array

# Among more columns than this, only neighbours are tried as the parts of a total.
_FEW_COLUMNS = 8
# Columns whose sum is within this share of a total are likely its parts.
_ROUGHLY = 0.02


class Part(NamedTuple):
    """A column of amounts, and the field that it is."""

    column: int
    field: str
    amounts: Array


def counted_once(ledger: Ledger, parts: list[Part]) -> list[Part]:
    """The columns that can be added up. Where that is not known, the book is refused."""
    parts = _without_totals(ledger, parts)
    # A column that is called a total goes first, so that none of its parts is taken for one.
    for total in sorted(parts, key=lambda part: not _is_called_total(ledger, part)):
        if total.field in PARTS and any(total is part for part in parts):
            left_out = _settle_subtotal(ledger, total, parts)
            parts = [part for part in parts if part.column not in left_out]
    parts = _without_rivals(ledger, parts)
    _refuse_versions(ledger, parts)
    return parts


def is_total(total: Part, parts: list[Part]) -> bool:
    return bool(parts) and bool(_adds_up(total, parts).all())


def _adds_up(total: Part, parts: list[Part]) -> NDArray[np.bool_]:
    """The rows where a column is the sum of others, or what they receive less what they pay."""
    table = np.nan_to_num([part.amounts for part in parts])
    signs = np.array([PARTS.get(part.field, (1,))[0] for part in parts])
    net, stated = signs @ table, np.nan_to_num(total.amounts)
    # Each column may have been rounded.
    slack = min(0.5 * (len(parts) + 1), 0.005 * np.abs(stated).max())
    ways = [np.isclose(stated, sums, 1e-6, slack) for sums in (net, -net, table.sum(axis=0))]
    return max(ways, key=np.count_nonzero)


def _is_called_total(ledger: Ledger, part: Part) -> bool:
    header = ledger.records.headers[part.column]
    return bool(words.LIKE_A_TOTAL.search(words_of(header)) or "total" in header.lower())


def _without_totals(ledger: Ledger, parts: list[Part]) -> list[Part]:
    """Leave out a column that sums up those of other fields."""
    for total in [*parts]:
        others = [part for part in parts if part is not total]
        groups = {
            "amount": [others, [part for part in others if part.field != "amount"]],
            "liabilities": [
                [part for part in others if part.field in fields]
                for fields in (("benefits", "liabilities"), ("benefits", "premiums"))
            ],
            "assets": [[part for part in others if part.field in ("interest", "principal")]],
        }.get(total.field, [])
        # Two equal columns may be two positions.
        groups = [group for group in groups if len(group) > 1 or total.field != "assets"]
        if total.column not in ledger.records.given and any(is_total(total, g) for g in groups):
            ledger.leave_out(total.column, "as the total of other columns")
            parts = others
    return parts


def _groups(parts: list[Part], fewest: int) -> Iterator[list[Part]]:
    """The sets of columns that a total may sum up, the largest first."""
    for size in range(len(parts), fewest - 1, -1):
        if len(parts) <= _FEW_COLUMNS:
            yield from map(list, combinations(parts, size))
        else:
            yield from (parts[at : at + size] for at in range(len(parts) - size + 1))


def _settle_subtotal(ledger: Ledger, total: Part, parts: list[Part]) -> list[int]:
    """The columns to leave out, if this one is the sum of some others of its field."""
    records, is_called = ledger.records, _is_called_total(ledger, total)
    is_chosen = total.column in records.given
    others = [
        part
        for part in parts
        if part is not total and part.field == total.field and np.nan_to_num(part.amounts).any()
        if not (is_chosen and part.column in records.given)
    ]
    if is_chosen and not is_called:
        return []
    # "Lump sums" is not known, but the total shows what it is.
    unknown = [
        Part(at, total.field, blanks.amounts_of(ledger, at))
        for at in ledger.open()
        if is_called and not records.is_recognised(at) and records.holds(at, "number")
        if not records.where(at, re.compile("%|bp", re.IGNORECASE).search).any()
    ]
    is_stated = np.nan_to_num(total.amounts) != 0
    nearest: list[Part] = []
    roughly: list[Part] = []
    is_right = np.zeros_like(is_stated)
    for group in _groups(sorted(others + unknown, key=lambda part: part.column), 2 - is_called):
        agrees = _adds_up(total, group)
        if agrees.all():
            is_known = all(records.is_recognised(part.column) for part in group)
            if is_known and not is_chosen:
                ledger.leave_out(total.column, "as the total of other columns")
                return [total.column]
            for part in group:
                ledger.leave_out(part.column, f"as {ledger.name(total.column)} is their total")
            return [part.column for part in group]
        if (agrees & is_stated).sum() > (is_right & is_stated).sum():
            nearest, is_right = group, agrees
        sums = np.nansum([part.amounts for part in group])
        if is_called and np.isclose(sums, np.nansum(total.amounts), _ROUGHLY):
            roughly = roughly or group
    if 2 * (is_right & is_stated).sum() > is_stated.sum():
        problem = f"is not their sum in {records.row_name(int(is_right.argmin()))}"
        raise _total_or_parts(ledger, total, nearest, problem)
    inside = [part for part in others if is_called and _may_hold(ledger, total, part)]
    if roughly or inside:
        raise _total_or_parts(ledger, total, roughly or inside, "is not their sum")
    return []


def _may_hold(ledger: Ledger, total: Part, part: Part) -> bool:
    """A total holds nothing that is far larger, and one of benefits holds no costs."""
    is_cost, is_of_costs = (
        bool(re.search(COSTS, ledger.records.headers[one.column].lower())) for one in (part, total)
    )
    is_larger = np.nansum(np.abs(part.amounts)) > 2 * np.nansum(np.abs(total.amounts))
    return not is_larger and (is_of_costs or not is_cost)


def _total_or_parts(ledger: Ledger, total: Part, parts: list[Part], problem: str) -> ReadError:
    columns = [part.column for part in parts]
    return ReadError(
        f"{ledger.name(total.column)} may be the total of {first_few([*map(ledger.name, columns)])}"
        f", but {problem}; correct it, or give {ledger.option(columns, IGNORE)} to use the total, "
        f"or {ledger.option(total.column, IGNORE)} to use the parts, or "
        f"{ledger.option([*columns, total.column], total.field)} to add them all"
    )


def _refuse_versions(ledger: Ledger, parts: list[Part]) -> None:
    """Columns such as "Gross claims" and "Expected claims" are likely the same claims."""
    records, seen = ledger.records, dict[tuple[str, str], int]()
    for part in [part for part in parts if part.field in PARTS]:
        first = seen.setdefault((part.field, subject_of(records.headers[part.column])), part.column)
        both = [first, part.column]
        if first != part.column and not all(column in records.given for column in both):
            column, other = reversed(both) if part.column not in records.given else both
            raise ledger.refusal(
                column,
                f"another version of {ledger.name(other)}",
                f"give {ledger.option(both, part.field)} to add them",
            )


def _without_rivals(ledger: Ledger, parts: list[Part]) -> list[Part]:
    """Refuse columns that may count the same money twice, unless `columns` has chosen."""
    given = ledger.records.given
    whole = {"amount": (*PARTS, "amount"), "assets": ("assets", "interest", "principal")}
    whole["liabilities"] = ("liabilities", "benefits", "interest", "principal")
    for total in sorted(parts, key=lambda part: part.column not in given):
        if all(total is not part for part in parts):
            continue
        for rival in [part for part in parts if part.field in whole.get(total.field, ())]:
            if rival is total or (rival.column in given and total.column in given):
                continue
            if total.column not in given and rival.column not in given:
                if ledger.says_nothing(rival.column):
                    continue
                if _is_called_total(ledger, total):
                    raise ledger.refusal(
                        total.column,
                        f"the total of columns such as {ledger.name(rival.column)}, but is not "
                        "their sum",
                        "correct it",
                    )
                raise ledger.refusal(
                    rival.column,
                    f"a second column of amounts, beside {ledger.name(total.column)}",
                    "to add them, call each 'assets' or 'liabilities' in columns",
                )
            # It stays open, so the ledger judges it if it is not the same field.
            loser = rival if total.column in given else total
            parts = [part for part in parts if part is not loser]
            if rival.field == total.field:
                ledger.leave_out(loser.column, "as columns chooses other amounts")
    return parts
