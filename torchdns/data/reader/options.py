"""What the caller states about a file."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from torchdns.data.labels import LONGEST_MONTHS, months_of, parse_label, to_months
from torchdns.errors import InputError, ReadError

_YIELD_UNITS = {
    "percent": ("%", "percent", "percentage", "pct", "pc"),
    "decimal": ("decimal", "fraction"),
    "bp": ("bp", "basispoint"),
}
_MATURITY_UNITS = {
    "days": ("day", "d"),
    "business days": ("businessday", "tradingday", "workingday", "bd"),
    "weeks": ("week", "w"),
    "months": ("month", "m"),
    "years": ("year", "y"),
}
_COMPOUNDINGS = {
    "continuous": ("continuous", "continuously"),
    "annual": ("annual", "annually", "yearly"),
    "half-yearly": ("halfyearly", "semiannual", "semiannually"),
    "quarterly": ("quarterly",),
    "monthly": ("monthly",),
    "simple": ("simple",),
    "discount": ("discount", "discountbasis"),
}
# A header may hold commas and equals signs of its own.
_PAIR = re.compile(r"(.+?)=([^=,]+)(?:,|$)")


@dataclass
class Options:
    """The options of `read_yields`, checked and with their units in one spelling.

    `columns` holds months. `files` has the name of each source that is a file, and `found` gathers
    the keys of `columns` that some source has had.
    """

    sheet: str | int | None = None
    yield_unit: str | None = None
    maturity_unit: str | None = None
    dayfirst: bool | None = None
    series: str | None = None
    columns: Any = None
    date_column: Any = None
    drop_outliers: bool = False
    compounding: str | None = None
    files: list[str] = field(default_factory=list)
    found: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        self.yield_unit = _unit("yield_unit", self.yield_unit, _YIELD_UNITS)
        self.maturity_unit = _unit("maturity_unit", self.maturity_unit, _MATURITY_UNITS)
        self.compounding = _unit("compounding", self.compounding, _COMPOUNDINGS)
        if self.dayfirst not in (None, True, False):
            raise ReadError(f"dayfirst must be True or False, got {self.dayfirst!r}")
        if not isinstance(self.series, str | None):
            raise ReadError(f"series must be text from a header, got {self.series!r}")
        if self.drop_outliers not in (True, False):
            raise ReadError(f"drop_outliers must be True or False, got {self.drop_outliers!r}")
        self.date_column = None if self.date_column is None else str(self.date_column)
        given = {} if self.columns is None else _as_mapping(self.columns)
        self.columns = {str(key): self._months(key, value) for key, value in given.items()}
        self._keys = {plain(key): key for key in self.columns}

    def key_for(self, text: str) -> str | None:
        """The key of `columns` that is this text, apart from case and spacing."""
        return text if text in self.columns else self._keys.get(plain(text))

    def _months(self, key: Any, maturity: Any) -> float:
        try:
            months = months_of(maturity)
        except InputError as error:
            raise ReadError(f"columns[{key!r}]: {error}") from None
        if self.maturity_unit and parse_label(str(maturity)) is None:
            months = to_months(months, self.maturity_unit)
        if not plain(str(key)) or isinstance(maturity, bool) or not 0 <= months <= LONGEST_MONTHS:
            raise ReadError(f"columns[{key!r}]={maturity!r} is no header with a plausible maturity")
        return months


def plain(text: str) -> str:
    """Text as it is compared with an option."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def matching(wanted: str, texts: list[list[str]]) -> list[int]:
    """The lists that have this text, by place. Whole words come first, so "A" is no "AAA"."""
    text = re.escape(plain(wanted))
    for pattern in (rf"(?<![^\W_]){text}(?![^\W_])", text):
        search = re.compile(pattern).search
        if found := [at for at, own in enumerate(texts) if any(map(search, map(plain, own)))]:
            return found
    return []


def as_pairs(columns: Any) -> Any:
    """Text such as "a=1,b=2" as a mapping, and anything else as it is."""
    if isinstance(columns, str) and not _PAIR.sub("", columns):
        return {key.strip(): value.strip() for key, value in _PAIR.findall(columns)}
    return columns


def _as_mapping(columns: Any) -> Mapping[Any, Any]:
    columns = as_pairs(columns)
    if not isinstance(columns, Mapping) or not columns:
        raise ReadError(
            "columns must map headers to maturities, like {'GDBR2': '2Y', 'GDBR10': '10Y'} or "
            f"'GDBR2=2Y,GDBR10=10Y'; got {columns!r}"
        )
    return columns


def _unit(name: str, value: Any, spellings: Mapping[str, tuple[str, ...]]) -> str | None:
    if value is None:
        return None
    word = "".join(letter for letter in str(value).lower() if letter not in " _-")
    for unit, words in spellings.items():
        if word in words or word.removesuffix("s") in words:
            return unit
    raise ReadError(f"{name}={value!r} is not known; choose from {', '.join(spellings)}")
