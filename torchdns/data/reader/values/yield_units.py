"""Values in percent, by the unit that the file or the caller states and never by a guess."""

import re

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from torchdns.data.reader.account import Account
from torchdns.data.reader.locating.layout import Layout
from torchdns.data.reader.naming.series import Series
from torchdns.data.reader.opening import cells
from torchdns.errors import ReadError

Values = NDArray[np.float64]

_POWERS = {"percent": 0, "decimal": 2, "bp": -2}
_NAMES = {"percent": "percent", "decimal": "decimals", "bp": "basis points"}
# After a number, as in "5% coupon" or "up 25 bp", these are amounts and not the table's unit.
_STATEMENTS = {
    unit: re.compile(rf"(?<![\d.])(?<!\d )(?:{words})", re.IGNORECASE)
    for unit, words in {
        "percent": r"%|(?<![a-z])(?:per ?cent(?:age)?|pro[zcs]ent|pour ?cent(?:age)?|pct|pcpa)"
        r"(?![a-z])|パーセント",
        "bp": r"(?<![a-z])(?:basis[ _]?(?:points?|punkten?)|points de base|bps?)(?![a-z])",
        "decimal": r"(?:\bin |\bas |\bunits?\W+|[(\[_]|^(?=decimal$))(?:a )?"
        r"(?:decimals?|fractions?)(?![a-z]| places?| points?| comma)"
        r"|\bdecimal (?:form|fraction|unit)",
    }.items()
}
_ABOUT_OTHER_SERIES = re.compile(r"\b(?:spreads?|changes?|errors?|premi[ua]\w*)\b", re.IGNORECASE)
# In percent. Below this, yields read as basis points would be ordinary ones in percent.
_SMALL = 0.25


def yields_in_percent(
    series: list[Series], layout: Layout, titles: list[str], given: str | None, account: Account
) -> tuple[list[Values], float]:
    """Each series' values, NaN where missing; and the largest size of those that state no unit."""
    for_all = _stated([title for title in titles if not _ABOUT_OTHER_SERIES.search(title)])
    results, unstated = [], []
    for one in series:
        stated = _stated(one.texts) or for_all
        if given and stated and given != stated:
            account.doubt(f"The file says {_NAMES[stated]}, but yield_unit={given!r} was followed.")
        unit = given or stated
        values, signed = parse_values(one, layout, _POWERS[unit or "percent"], unit == "bp")
        _refuse_mixed_scales(one, layout, values, signed, unit)
        bare = values[~signed & ~np.isnan(values)]
        if unit is None:
            unstated.append(bare)
        elif unit != "percent" and len(bare):
            account.note(f"Converted from {_NAMES[unit]} to percent.")
        results.append(values)
    is_bp = (given or for_all) == "bp" and not any(_stated(one.texts) for one in series)
    if is_bp and not (given and for_all) and not any((abs(own) > _SMALL).any() for own in results):
        account.doubt(
            "The yields were read as basis points, but would be plausible in percent; "
            + ("check yield_unit." if given else "give yield_unit to confirm either.")
        )
    return results, float(np.abs(np.concatenate([[], *unstated])).max(initial=0))


def parse_values(
    series: Series, layout: Layout, power: int = 0, may_be_large: bool = True
) -> tuple[Values, NDArray[np.bool_]]:
    """The numbers times 10 ** `power`, and which cells had a unit of their own, which prevails."""
    series.refuse_words(layout)
    table, rows = layout.table, series.rows(layout)
    at = np.flatnonzero(table.kinds[rows, series.column] == cells.NUMBER)
    words = table.words.take(table.codes[rows[at], series.column])
    thousands = _thousands(series, layout, words) if may_be_large else ""
    values, signed = np.full(len(rows), np.nan), np.zeros(len(rows), dtype=bool)
    percent, points = cells.matches(words, "%"), cells.matches(words, "bp")
    for mask, own_power in ((~percent & ~points, power), (percent, 0), (points, -2)):
        if mask.any():
            values[at[mask]] = cells.to_numbers(words.filter(mask), own_power, thousands)
    signed[at] = percent | points
    if len(infinite := series.positions(layout)[np.isinf(values)]):
        raise ReadError(f"{series.cell(layout, infinite[0])} is infinite; correct it or empty it")
    return values, signed


def _thousands(series: Series, layout: Layout, words: pa.Array) -> str:
    mark = cells.thousands_mark(words)
    if mark is None:
        # The other columns may show which mark is the decimal one.
        table = layout.table
        sample = layout.rows[:1000]
        numbers = table.codes[sample][table.kinds[sample] == cells.NUMBER]
        mark = cells.thousands_mark(pa.concat_arrays([words, table.words.take(numbers)]))
    if mark is None and not cells.matches(words, ",").all():
        return ","
    if mark is None:
        raise ReadError(
            f"the comma in {series.cell(layout, series.positions(layout)[0])} may mark decimals "
            "or thousands; save the numbers with a decimal point and no grouping"
        )
    return mark


def _stated(texts: list[str]) -> str | None:
    units = {unit for unit, words in _STATEMENTS.items() if any(map(words.search, texts))}
    return units.pop() if len(units) == 1 else None


def _refuse_mixed_scales(
    series: Series, layout: Layout, values: Values, signed: NDArray[np.bool_], unit: str | None
) -> None:
    """In a column of 4.25%, a cell that lost its format holds 0.0425."""
    sizes = np.abs(values)
    bare, marked = ~signed & (sizes > 0), signed & (sizes > 0)
    is_mixed = unit in (None, "percent") and bare.any() and marked.any()
    if is_mixed and 20 * np.median(sizes[bare]) < np.median(sizes[marked]):
        cell = series.cell(layout, series.positions(layout)[bare.argmax()])
        raise ReadError(
            f"{cell} is far smaller than the cells with a percent sign; format all alike, "
            "or give yield_unit='decimal' for those without one"
        )
