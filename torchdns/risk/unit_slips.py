"""Arguments whose unit is easily mistaken: years for months."""

import warnings
from collections.abc import Iterable
from typing import Any

from torchdns.data.labels import months_of, parse_label
from torchdns.errors import DataWarning, InputError

# Terms in years are seldom as long as the first, and never longer than the second.
_USUAL_YEARS, _MOST_YEARS = 60, 100


def refuse_years(name: str, maturities: Iterable[Any]) -> None:
    if problem := _like_years(name, maturities):
        raise InputError(problem)


def doubt_years(name: str, maturity: Any) -> None:
    if problem := _like_years(name, [maturity]):
        warnings.warn(problem, DataWarning, stacklevel=3)


def _like_years(name: str, maturities: Iterable[Any]) -> str | None:
    bare = [
        months_of(maturity)
        for maturity in maturities
        if not isinstance(maturity, str) or parse_label(maturity) is None
    ]
    longest = max(bare, default=0)
    # Terms in months are whole quarters, but for the shortest.
    is_uneven = any(number > 6 and number % 3 for number in bare)
    if not (0 < longest < _USUAL_YEARS or (longest <= _MOST_YEARS and is_uneven)):
        return None
    return (
        f"{longest:g} in {name} means {longest:g} months, which is short for it; write "
        f"{longest:g}Y for years, or {longest:g}M if months are meant"
    )
