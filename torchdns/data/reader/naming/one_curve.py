"""Choosing one curve from a file that holds other series too."""

import re
from collections import defaultdict

import numpy as np

from torchdns.curves.maturities import maturity_label
from torchdns.data.labels import parse_label
from torchdns.data.reader import limits
from torchdns.data.reader.account import Account, first_few, quoted
from torchdns.data.reader.locating.header import Header
from torchdns.data.reader.locating.layout import Layout
from torchdns.data.reader.locating.quote_fields import closing_quotes
from torchdns.data.reader.naming.other_quantities import doubt_odd_headers, other_quantities
from torchdns.data.reader.naming.series import Series
from torchdns.data.reader.opening.cells import MISSING
from torchdns.data.reader.options import Options, matching
from torchdns.errors import ReadError

_KINDS = {
    kind: re.compile(rf"(?<![a-z])(?:{words})(?![a-z])", re.IGNORECASE)
    for kind, words in {
        "no yields": r"spreads?|minus|change|chg|diff|break.?even|volatility|vol|volume"
        r"|turnover|premium|discount factors?|flags?|status",
        # Terminals call any quote the last price.
        "prices": r"(?<!last )price",
        "forward rates": r"forwards?(?!.fill)|fwds?|(?:sven|tips)1?f\d\d|threeff\d+|if_\d+[ym]\w*",
        "par yields": r"par(?=[ _](?:yield|rate|curve|\d)|\W*$)|(?:sven|tips)py\d\d|py_\d+[ym]\w*",
        "zero yields": r"zero(?![ -]lower)|spot|(?:sven|tips)y\d\d|sr_\d+[ym]\w*"
        r"|zc\d+yr|threefy\d+",
        "real yields": r"real|reell|indexed|linked|linker|tips\w*|[dw]?fii\d+|xii",
    }.items()
}
_NO_RATES = ("no yields", "prices")
_RATES = ("forward rates", "par yields", "zero yields")


def is_kind(series: Series, kind: str) -> bool:
    # A long comment can mention anything; a label or a short tag says what the series is.
    telling = (text for text in series.texts if len(text) <= 40 or parse_label(text) is not None)
    return any(_KINDS[kind].search(text) for text in telling)


def choose_curve(
    series: list[Series], header: Header, options: Options, account: Account
) -> list[Series]:
    """One series for each maturity, with a note on all that is left out."""
    layout, wanted = header.layout, options.series

    def without(unwanted: list[Series], reason: str) -> list[Series]:
        names = [quoted(one.name) if one.name else "unnamed" for one in unwanted]
        account.left_out("series", names, reason)
        gone = set(map(id, unwanted))
        return [one for one in series if id(one) not in gone]

    series = [one for one in series if one.months is not None or _has_content(one, layout)]
    _doubt_near_misses(series, layout, account)
    series = without([one for one in series if one.months is None], "no single maturity is named")
    if wanted is not None:
        series = without(_not_matching(series, wanted), f"series={wanted!r} is not in the header")
    quoted_months = {one.months for one in series if one.has_numbers(layout)}
    empty = [one for one in series if not one.has_numbers(layout)]
    for one in empty:
        if one.months not in quoted_months and not any(is_kind(one, k) for k in _NO_RATES):
            one.refuse_words(layout)
    if layout.table.is_frame:
        empty = [one for one in empty if one.months in quoted_months or _has_content(one, layout)]
    series = without(empty, "no numbers")
    if not quoted_months:
        raise ReadError("none of its maturities has a number")

    fields = _other_fields(series)
    series = [one for one in series if id(one) not in fields]
    account.left_out("field", list(dict.fromkeys(fields.values())), "not the closing yield")
    # What `columns` names is meant, so none of it is left out for its label.
    for kind in (*_NO_RATES, "forward rates"):
        found = [one for one in series if is_kind(one, kind)]
        if len(found) < len(series) and not options.columns:
            series = without(found, kind)
    if wanted is None:
        _doubt_kind(series, header, account)
    real = []
    if not options.columns:
        series = without(other_quantities(series, layout, account), "another quantity")
        par = [one for one in series if is_kind(one, "par yields")]
        if any(is_kind(one, "zero yields") and not is_kind(one, "par yields") for one in series):
            series = without(par, "par yields, where there are zero yields too")
        real = [one for one in series if is_kind(one, "real yields")]
    if real and 2 * len(real) < len(series):
        account.doubt("There are real yields among nominal ones; give series to choose them.")
        series = without(real, "real yields")
    series = without(_copies(series, layout), "the same as another series")
    if real and any(one is real[0] for one in series) and len(real) < len(series):
        nominal = next(one for one in series if not is_kind(one, "real yields"))
        raise _two_curves("real and nominal yields are mixed", real[0], nominal, layout)
    limits.check_maturities(len(series))
    if not options.columns:
        doubt_odd_headers(series, layout, account)
    return series


def _other_fields(series: list[Series]) -> dict[int, str]:
    """Each maturity's open, high, low and the like, by `id`, with what sets them apart."""
    others = {}
    for rivals in _by_maturity(series).values():
        kept = closing_quotes([one.texts for one in rivals]) if len(rivals) > 1 else [0]
        for at in sorted({*range(len(rivals))}.difference(kept)):
            others[id(rivals[at])] = quoted(_own_text(rivals[at], rivals[kept[0]]))
    return others


def _own_text(one: Series, other: Series) -> str:
    return next((text for text in one.texts if text not in other.texts), one.name)


def _doubt_kind(series: list[Series], header: Header, account: Account) -> None:
    """Prices are not among these: a yield is often headed so, and real ones show by their size."""
    for kind in ("no yields", "forward rates"):
        if names := [one.name for one in series if is_kind(one, kind)]:
            account.doubt(f"By their labels, such as {quoted(names[0])}, these are {kind}.")
            return
    # A title that names several kinds describes a larger file, or a method.
    kinds = kinds_in_titles(header)
    if set(kinds) == {"forward rates"} and not any(is_kind(one, "zero yields") for one in series):
        title = kinds["forward rates"]
        account.doubt(f"By the name {quoted(title)}, these are forward rates, and not yields.")


def kinds_in_titles(header: Header) -> dict[str, str]:
    """The kinds of rates that the titles name, each with the first title that does."""
    titles = [text for text in (header.layout.table.sheet, *header.titles) if len(text) <= 80]
    return {kind: text for text in reversed(titles) for kind in _RATES if _KINDS[kind].search(text)}


def _by_maturity(series: list[Series]) -> dict[float, list[Series]]:
    found = defaultdict(list)
    for one in series:
        found[one.months or 0.0].append(one)
    return found


def _doubt_near_misses(series: list[Series], layout: Layout, account: Account) -> None:
    """A column that names no maturity is ordinary, unless it seems meant to."""
    first = min(one.column for one in series if one.months is not None)
    for one in series:
        if one.months is not None or not one.has_numbers(layout):
            continue
        if re.fullmatch(r"[-−]\d+(?:\.\d+)? ?[a-zA-Z]*", one.name):
            raise ReadError(f"the maturity {quoted(one.name)} is negative; correct it")
        if re.fullmatch(r"\d+[ .-]?[^\W\d]+", one.name):
            account.doubt(f"{quoted(one.name)} was not understood; write it like 3M or 10Y.")
        elif not one.name and one.column > first:
            account.doubt(f"The numbers in {layout.table.column_name(one.column)} have no label.")


def _has_content(series: Series, layout: Layout) -> bool:
    return bool((layout.table.kinds[series.rows(layout), series.column] > MISSING).any())


def _not_matching(series: list[Series], wanted: str) -> list[Series]:
    if found := set(matching(wanted, [one.texts for one in series])):
        return [one for at, one in enumerate(series) if at not in found]
    names = first_few([quoted(one.name) for one in series])
    raise ReadError(f"series={wanted!r} is in the header of none of {names}")


def _copies(series: list[Series], layout: Layout) -> list[Series]:
    """Columns that repeat another. Two that share a maturity but differ are an error."""
    copies = []
    for months, (first, *rest) in _by_maturity(series).items():
        for other in rest:
            # A long table may spell one maturity as 12M on some dates and as 1Y on the others.
            if first.among is not None and first.texts[1:] == other.texts[1:]:
                days = [layout.dates[one.positions(layout)] for one in (first, other)]
                if len(rest) == 1 and not np.isin(days[0], days[1]).any():
                    continue
            codes = [layout.table.codes[one.rows(layout), one.column] for one in (first, other)]
            days = [layout.dates_of(one.column) for one in (first, other)]
            is_copy = np.array_equal(*codes) and days[0].tobytes() == days[1].tobytes()
            if first.among is not None or not is_copy:
                problem = f"there are two series for {maturity_label(months)}"
                raise _two_curves(problem, first, other, layout)
            copies.append(other)
    return copies


def _two_curves(problem: str, first: Series, second: Series, layout: Layout) -> ReadError:
    def described(one: Series, other: Series) -> str:
        place = layout.table.column_name(one.column)
        if one.among is not None:
            place = f"from {layout.table.row_name(one.rows(layout)[0])}"
        return f"{quoted(_own_text(one, other), longest=100)} ({place})"

    return ReadError(
        f"{problem}: {described(first, second)} and {described(second, first)}; give series with "
        "text that only the wanted ones have in their header, or name the wanted ones in columns"
    )
