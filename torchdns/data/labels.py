"""Reading maturities from labels."""

import re
from typing import Any

from torchdns.errors import InputError

_LABEL = re.compile(r"(\d+(?:\.\d+)?)\s*(m|mo|months?|y|yr|years?)", re.IGNORECASE)


def parse_label(label: str) -> float | None:
    """The months that a label such as "3M" or "10 Yr" stands for, or None."""
    match = _LABEL.fullmatch(label.strip())
    if match is None:
        return None
    return float(match[1]) * (12 if match[2].lower().startswith("y") else 1)


def months_of(maturity: Any) -> float:
    """A maturity given as an argument: a label, or a number of months."""
    if isinstance(maturity, str) and (months := parse_label(maturity)) is not None:
        return months
    try:
        return float(maturity)
    except (TypeError, ValueError):
        raise InputError(f"{maturity!r} is not a maturity; write it as 3M, 10Y or 120") from None
