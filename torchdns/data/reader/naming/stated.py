"""The option `columns`: finding what it names, and drafting it for a file that needs it."""

import re
from dataclasses import replace

import pandas as pd

from torchdns.curves.maturities import maturity_label
from torchdns.data.labels import parse_label
from torchdns.data.reader import limits
from torchdns.data.reader.account import Account, first_few, quoted
from torchdns.data.reader.locating.header import Header
from torchdns.data.reader.locating.quote_fields import is_field
from torchdns.data.reader.naming.long import code_column, row_series
from torchdns.data.reader.naming.series import Series
from torchdns.data.reader.naming.single_series import is_one_instrument, maturity_in_name
from torchdns.data.reader.naming.wide import column_series, refuse_data_in_header
from torchdns.data.reader.opening.cells import WORD
from torchdns.data.reader.options import Options, plain
from torchdns.errors import ReadError

_MOST_SHOWN = 40


def stated_series(header: Header, options: Options, account: Account) -> list[Series]:
    """The series that `columns` names, with its maturities."""
    layout = header.layout
    # A whole text comes before a word in one, which could be there by chance.
    named = _named(header, options, account, False) or _named(header, options, account, True)
    if not named:
        raise ask_for_columns(header, options, "columns names nothing in it")
    options.found.update(key for _, key in named if key)
    rest = [
        quoted(one.name or "unnamed") for one, key in named if not key and one.has_numbers(layout)
    ]
    account.left_out("series", rest, "not in columns")
    series = [replace(one, months=options.columns[key]) for one, key in named if key]
    if series[0].among is None:
        has_words = (layout.table.kinds[layout.header][:, header.filled] == WORD).any(axis=1)
        rows = [row for row, texts in header.rows.items() if any(map(options.key_for, texts))]
        labels = {one.column: one.months or 0.0 for one in series}
        refuse_data_in_header(header, rows or layout.header[has_words].tolist() or [-1], labels)
    return series


def _named(
    header: Header, options: Options, account: Account, by_word: bool
) -> list[tuple[Series, str | None]]:
    """Each series and its key: by its header, its code in a long table, or as the whole table."""
    series = column_series(header)
    texts = [[*one.texts, header.layout.table.column_name(one.column)] for one in series]
    keys = _keys_in(texts, options, by_word)
    if not any(key for one, key in zip(series, keys, strict=True) if one.column in header.filled):
        if (column := _column_with_keys(header, options, by_word)) is not None:
            series = row_series(header, column, options, account)
            keys = _keys_in([[one.name] for one in series], options, by_word)
        else:
            key = key_of_table(header, options, by_word)
            keys = [key if one.column in header.filled else None for one in series]
    return list(zip(series, keys, strict=True)) if any(keys) else []


def key_of_table(header: Header, options: Options, by_word: bool = False) -> str | None:
    """The key that names the whole table: its sheet, its file, or a ticker in its title."""
    table = header.layout.table
    whole = _key_in([table.sheet], options, False) or _key_in([table.file], options, False)
    return whole or _key_in(header.titles, options, by_word)


def ask_for_columns(header: Header, options: Options, problem: str) -> ReadError:
    """A refusal that shows the series' names, and the option that would read them."""
    seen = first_few([quoted(name) for name in dict.fromkeys(_names(header)) if name])
    draft = draft_columns(header, options)
    return ReadError(
        f"{problem} ({seen or 'it has none'}); for those that are yields, give {draft}"
    )


def draft_columns(header: Header, options: Options) -> str:
    """The option as it would be typed, with the maturities that the names tell."""
    layout, table, names = header.layout, header.layout.table, _names(header)
    is_long = code_column(header) is not None
    is_one = layout.own_dates or is_one_instrument(header, column_series(header))
    if table.file and is_one and not (is_long or layout.blocks):
        draft = {name: maturity_in_name(name) for name in options.files}
        if not layout.own_dates and not any(map(is_field, names)):
            draft[table.file] = parse_label(" ".join(names[:1]))
    elif is_long or (all(names) and (len(set(names)) > 1 or len(names) == 1)):
        draft = {name: parse_label(name) for name in names}
    else:
        draft = dict.fromkeys(map(table.column_name, header.filled))
    pairs = []
    for name, told in draft.items():
        months = options.columns.get(name, told)
        pairs.append(f"{name!r}: {'?' if months is None else maturity_label(months)!r}")
    option = f"columns={{{first_few(pairs, _MOST_SHOWN)}}}"
    has_blanks = any("'?'" in pair for pair in pairs)
    return f"{option}, with a maturity such as 3M or 10Y for each '?'" if has_blanks else option


def _names(header: Header) -> list[str]:
    layout = header.layout
    if (column := code_column(header)) is None:
        return [one.name for one in column_series(header) if one.column in header.filled]
    return layout.table.texts(pd.unique(layout.table.codes[layout.rows, column])[: _MOST_SHOWN + 1])


def _keys_in(texts: list[list[str]], options: Options, by_word: bool) -> list[str | None]:
    """Each series' key. Once one key is a whole text, those that are not may be words."""
    keys = [_key_in(own, options, by_word) for own in texts]
    if by_word or not any(keys):
        return keys
    words = [_key_in(own, options, True) for own in texts]
    return [
        key or (word if word not in keys else None) for key, word in zip(keys, words, strict=True)
    ]


def _key_in(texts: list[str], options: Options, by_word: bool) -> str | None:
    """The key that is one of the texts or, `by_word`, a word in one."""
    keys = {key for text in texts if (key := options.key_for(text))}
    if by_word and not keys:
        words = {word for text in texts for word in re.split(r"[ ()]+", plain(text))}
        keys = {key for word in words if not word.isdigit() and (key := options.key_for(word))}
    if len({options.columns[key] for key in keys}) > 1:
        both = first_few(sorted(map(quoted, keys)))
        raise ReadError(f"columns gives one series several maturities, under {both}; keep one")
    return min(keys, default=None)


def _column_with_keys(header: Header, options: Options, by_word: bool) -> int | None:
    """In a long table, the column whose cells are most of the keys."""
    layout, table, found = header.layout, header.layout.table, []
    for column in header.columns[: limits.SEARCHED]:
        codes = pd.unique(table.codes[layout.rows, column])
        if len(codes) <= limits.SERIES and header.filled != [column]:
            keys = {_key_in([text], options, by_word) for text in table.texts(codes)} - {None}
            found += [(len(keys), -len(codes), column)] if keys else []
    return max(found)[-1] if found else None
