"""What the caller states about a file."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from torchdns.errors import ReadError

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


@dataclass
class Options:
    """The options of `read_yields`, checked and with their units in one spelling."""

    sheet: str | int | None = None
    yield_unit: str | None = None
    maturity_unit: str | None = None
    dayfirst: bool | None = None
    series: str | None = None

    def __post_init__(self) -> None:
        self.yield_unit = _unit("yield_unit", self.yield_unit, _YIELD_UNITS)
        self.maturity_unit = _unit("maturity_unit", self.maturity_unit, _MATURITY_UNITS)
        if self.dayfirst not in (None, True, False):
            raise ReadError(f"dayfirst must be True or False, got {self.dayfirst!r}")
        if not isinstance(self.series, str | None):
            raise ReadError(f"series must be text from a header, got {self.series!r}")


def _unit(name: str, value: Any, spellings: Mapping[str, tuple[str, ...]]) -> str | None:
    if value is None:
        return None
    word = "".join(letter for letter in str(value).lower() if letter not in " _-")
    for unit, words in spellings.items():
        if word.removesuffix("s") in words:
            return unit
    raise ReadError(f"{name}={value!r} is not known; choose from {', '.join(spellings)}")
