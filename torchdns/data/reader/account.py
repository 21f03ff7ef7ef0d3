"""What the reader has to say about a file: its decisions and its doubts."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from torchdns.errors import counted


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


def first_few(items: Sequence[object], most: int = 5) -> str:
    """The first few items, for a message."""
    shown = ", ".join(str(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown}, ..."


def first_days(dates: NDArray[np.datetime64]) -> str:
    return first_few([str(day)[:10] for day in dates[:6]])


def quoted(text: str, longest: int = 60) -> str:
    """A cell for a message: short, on one line, and with no control characters."""
    half = longest // 2
    return repr(text if len(text) <= longest else f"{text[:half]}...{text[-half:]}")
