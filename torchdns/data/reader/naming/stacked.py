"""Tables with a column per maturity whose rows belong to several curves, such as currencies."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from torchdns.data.reader import limits
from torchdns.data.reader.account import Account, first_few, quoted
from torchdns.data.reader.locating.header import Header
from torchdns.data.reader.naming.series import Series
from torchdns.data.reader.naming.vocabulary import ISSUER
from torchdns.data.reader.opening.cells import NUMBER, WORD
from torchdns.data.reader.options import matching, plain
from torchdns.errors import ReadError


def one_of_stacked(
    series: list[Series], header: Header, wanted: str | None, account: Account
) -> list[Series]:
    """Narrow the header's layout to the rows that `wanted` names, unless it is in a header."""
    layout, table = header.layout, header.layout.table
    if series[0].among is not None or layout.own_dates:
        return series
    keys, has_repeats = {}, len(np.unique(layout.dates)) < len(layout.dates)
    for column in sorted({*header.columns[: limits.SEARCHED]}.difference(header.filled)):
        is_word = table.kinds[layout.rows, column] == WORD
        # A name may be written in the first of its rows alone.
        above = np.maximum.accumulate(np.arange(len(is_word)) * (is_word | (not has_repeats)))
        codes = table.codes[layout.rows[above], column]
        if is_word[0] and (codes != codes[0]).any():
            keys[column] = codes

    def names(column: int) -> dict[int, str]:
        distinct = np.unique(keys[column])[: limits.SERIES]
        return dict(zip(distinct.tolist(), table.texts(distinct), strict=True))

    def rows_of(text: str) -> NDArray[np.bool_] | None:
        for column, codes in keys.items():
            own = names(column)
            same = [at for at, name in enumerate(own.values()) if plain(name) == plain(text)]
            if found := same or matching(text, [[name] for name in own.values()]):
                return np.isin(codes, np.array(list(own))[found])
        return None

    kept = np.ones(len(layout.rows), dtype=bool)
    if wanted is not None and keys and not matching(wanted, [one.texts for one in series]):
        parts = [wanted] if rows_of(wanted) is not None else wanted.split(",")
        kept = np.all([~kept if (own := rows_of(part)) is None else own for part in parts], axis=0)
        header.layout = replace(layout, rows=layout.rows[kept], dates=layout.dates[kept])
        series = [replace(one, texts=[*one.texts, wanted]) for one in series]
        account.note(f"Read the {kept.sum():,} rows of series={wanted!r}, of {len(kept):,}.")
    keys = {at: codes[kept] if kept.any() else codes for at, codes in keys.items()}
    choices = {
        at: f"{quoted(layout.heading(at) or table.column_name(at))} has "
        + first_few([quoted(name) for name in sorted(names(at).values())], 30)
        for at in keys
        if len(names(at)) > 1
    }
    if not kept.any():
        raise ReadError(f"series={wanted!r} is in no header or row; {'; '.join(choices.values())}")
    # Rows of one date that merely complete each other are one curve.
    if choices and has_repeats and any(_disagree(one, header) for one in series if one.months):
        raise ReadError(
            f"a date is repeated with other values, and {'; '.join(choices.values())}; give series "
            "with the one to read" + (", or one of each with commas between" * (len(keys) > 1))
        )
    for at in filter(lambda at: ISSUER.search(layout.heading(at)), choices):
        account.doubt(f"{choices[at]}, but all rows were read as one curve; series chooses.")
    return series


def _disagree(series: Series, header: Header) -> bool:
    layout = header.layout
    is_quoted = layout.table.kinds[layout.rows, series.column] == NUMBER
    days, codes = layout.dates[is_quoted], layout.table.codes[layout.rows[is_quoted], series.column]
    return len(set(zip(days.tolist(), codes.tolist(), strict=True))) > len(np.unique(days))
