"""What a table says of par or zero, compounding and discount basis."""

import re

from torchdns.data.conventions import LONGEST_BILL, Convention
from torchdns.data.reader import limits
from torchdns.data.reader.locating.header import Header
from torchdns.data.reader.naming.one_curve import is_kind, kinds_in_titles
from torchdns.data.reader.naming.series import Series


def _compounded(often: str) -> str:
    """The word "annual" alone may be the dates' step, or the "per annum" of any rate."""
    noun = "(?:compound(?:ed|ing)?|comp|verzinsung|capitalisation)"
    before = rf"{noun}(?: convention| frequency| basis| method| is)? (?:{often})"
    # "Continuously compounded annual rates" say nothing of annual compounding.
    return rf"(?:{often}) {noun}|(?!(?<=ly )compounded){before}"


_TREASURYS = r"[dw]?gs\d+(?:mo?)?|[dw]?fii\d+|riflgfc\w+|bc \d+\w*"
# Matched in lower case, with a space for any punctuation but commas and semicolons.
_COMPOUNDINGS = {
    name: re.compile(rf"\b(?:{words})\b")
    for name, words in {
        "continuous": _compounded(r"continuous(?:ly)?|cont|stetige?") + r"|(?:sven|tips)y\d\d",
        "annual": _compounded(r"(?<!semi )(?<!half )(?:annual(?:ly)?|yearly|jährliche?)")
        + "|effective annual|annual effective",
        "half-yearly": _compounded(r"semi ?annual(?:ly)?|half ?yearly|twice a year")
        + rf"|(?:bond|coupon) equivalent|investment basis|(?:sven|tips)py\d\d|{_TREASURYS}",
        "quarterly": _compounded("quarterly"),
        "monthly": _compounded("monthly"),
        "simple": _compounded("simple") + "|simple (?:interest|rates?|yields?)",
        "discount": r"discount basis|basis discount|bank discount|bills? discount"
        r"|[dw]?tb\d+(?:ms|wk|yr)?|rifsgfs[mwy]\d+",
    }.items()
}
_CONSTANT_MATURITY = re.compile(rf"constant maturit|\b(?:{_TREASURYS})\b")
_TREASURY_LABELS = {"3 Mo", "6 Mo", "1 Yr", "2 Yr", "3 Yr", "5 Yr", "7 Yr", "10 Yr"}


def stated_conventions(series: list[Series], header: Header) -> dict[float, Convention]:
    """By maturity: what a series' own texts say, or else the table's, unless they say several."""
    table = header.layout.table
    lines = [table.sheet, *header.titles, *header.lines]
    for_all, kinds = _compoundings(lines), set(kinds_in_titles(header))
    # Others write "1 Yr" too, but the Treasury's own files always have these.
    if not kinds and {one.name for one in series} >= _TREASURY_LABELS:
        kinds = {"par yields"}
    found, has_bonds = {}, any((one.months or 0) > LONGEST_BILL for one in series)
    for one in series:
        months = one.months or 0.0
        may_be_bill = months <= LONGEST_BILL
        named = _compoundings([*one.texts, *_with_their_names(one, header)]) or for_all
        # A title may give the bills' basis and the bonds' compounding.
        is_bill = may_be_bill and "discount" in named and (has_bonds or len(named) == 1)
        compounding = (
            "discount" if is_bill else _only(named if may_be_bill else named - {"discount"})
        )
        own = {
            kind for kind in ("par yields", "zero yields", "forward rates") if is_kind(one, kind)
        }
        if not own and any(_CONSTANT_MATURITY.search(_words(text)) for text in one.texts):
            own = (kinds - {"forward rates"}) or {"par yields"}
        kind = {"par yields": "par", "zero yields": "zero"}.get(_only(own or kinds) or "")
        found[months] = Convention(None if compounding == "discount" else kind, compounding)
    return found


def _with_their_names(one: Series, header: Header) -> list[str]:
    """Metadata such as "Annual", after the name of their row or column, such as "Compounding"."""
    layout = header.layout
    row = one.rows(layout)[0]
    beside = {*header.columns[: limits.SEARCHED]}.difference(header.filled)
    return [f"{header.corner(at)} {texts[one.column]}" for at, texts in header.rows.items()] + [
        f"{layout.heading(at)} {layout.table.text(row, at)}" for at in beside
    ]


def _compoundings(texts: list[str]) -> set[str]:
    text = "\n".join(map(_words, texts))
    return {name for name, pattern in _COMPOUNDINGS.items() if pattern.search(text)}


def _words(text: str) -> str:
    return re.sub(r"(?:[^\w,;]|_)+", " ", text.lower())


def _only(found: set[str]) -> str | None:
    return min(found) if len(found) == 1 else None
