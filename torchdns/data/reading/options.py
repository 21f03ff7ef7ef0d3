"""What the caller states about a file, and what the reader has to say in return."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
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


@dataclass
class Account:
    """Decisions, which become the panel's notes, and doubts, which also become warnings."""

    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    _sources_by_note: dict[str, list[str]] = field(default_factory=dict)

    def include(self, name: str, other: "Account") -> None:
        """Take in the account of the source `name`."""
        self.doubts += [f"{name}: {doubt}" for doubt in other.doubts]
        for note in other.notes:
            self._sources_by_note.setdefault(note, []).append(name)

    def sentences(self, sources: int) -> list[str]:
        """All notes. One that is not true of every source names those of which it is."""
        return [
            note if len(names) == sources else f"{first_few(names)}: {note}"
            for note, names in self._sources_by_note.items()
        ] + self.notes

    def note(self, sentence: str) -> None:
        if sentence not in self.notes:
            self.notes.append(sentence)

    def doubt(self, sentence: str) -> None:
        if sentence not in self.doubts:
            self.note(sentence)
            self.doubts.append(sentence)

    def left_out(self, noun: str, names: Sequence[object], reason: str) -> None:
        if len(names):
            self.note(f"Left out {counted(len(names), noun)} ({first_few(names)}): {reason}.")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 or noun.endswith('s') else 's'}"


def first_few(items: Sequence[object], most: int = 5) -> str:
    """The first few items, for a message."""
    shown = ", ".join(str(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown}, ..."


def quoted(text: str, longest: int = 60) -> str:
    """A cell for a message: short, on one line, and with no control characters."""
    half = longest // 2
    return repr(text if len(text) <= longest else f"{text[:half]}...{text[-half:]}")


def _unit(name: str, value: Any, spellings: Mapping[str, tuple[str, ...]]) -> str | None:
    if value is None:
        return None
    word = "".join(letter for letter in str(value).lower() if letter not in " _-")
    for unit, words in spellings.items():
        if word.removesuffix("s") in words:
            return unit
    raise ReadError(f"{name}={value!r} is not known; choose from {', '.join(spellings)}")
