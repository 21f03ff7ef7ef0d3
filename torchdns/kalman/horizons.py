"""A horizon is a number of dates, or a time such as "6M" or "5Y"."""

import re
from collections.abc import Callable
from typing import Any

from torchdns import limits
from torchdns.errors import InputError, require_count, require_length, require_within

Horizon = int | str
_TIME = re.compile(r"(\d+(?:\.\d+)?) ?(d|w|m|q|y)(?:ays?|eeks?|onths?|uarters?|ears?|o|r)?")
DAYS = {"d": 1, "w": 7, "m": 365.25 / 12, "q": 365.25 / 4, "y": 365.25}
# A month may stand for four weeks, but not for a quarter.
_SLACK = 0.1


def as_time(horizon: Any) -> tuple[float, str] | None:
    """The count and the unit's letter, in lower case; or None if this is no time."""
    match = isinstance(horizon, str) and _TIME.fullmatch(horizon.strip().lower())
    return (float(match[1]), match[2]) if match else None


def dates_in(
    horizon: Any, dt: float | None, name: str = "horizon", maximum: int = limits.DATES
) -> int:
    """The number of dates in a horizon, where they are `dt` years apart.

    On daily data, days are the data's own: "10D" is ten business days.
    """
    if not isinstance(horizon, str):
        require_count(name, horizon, maximum=maximum)
        return int(horizon)
    if (time := as_time(horizon)) is None:
        raise InputError(
            f"{name} must be a number of dates, or a time such as '6M' or '5Y'; got {horizon!r}"
        )
    if dt is None:
        raise InputError(
            f"{name}={horizon!r} is a time, but the time between dates is not known; "
            "give a number of dates"
        )
    count, unit = time
    is_the_step = (unit == "d" and 1 / 366 < dt < 1 / 200) or (unit == "w" and dt == 1 / 52)
    steps = count if is_the_step else count * DAYS[unit] / (365.25 * dt)
    require_within(f"the number of dates in {name}={horizon!r}", round(steps, 0), maximum)
    if steps == 0 or abs(steps - round(steps)) > _SLACK * steps:
        raise InputError(
            f"{name}={horizon!r} is no whole number of dates, which are {365.25 * dt:.3g} days "
            "apart; choose a multiple of that"
        )
    return round(steps)


def steps_in(horizons: Any, count_dates: Callable[[Any], int] | None = None) -> list[int]:
    """The dates ahead, in the order of a list of horizons. A single horizon stands for 1 to it."""
    count_dates = count_dates or (lambda horizon: dates_in(horizon, None))
    horizons = horizons.tolist() if hasattr(horizons, "tolist") else horizons
    if isinstance(horizons, str) or not hasattr(horizons, "__len__"):
        horizons = range(1, count_dates(horizons) + 1)
    require_length("horizons", horizons, limits.LIST_LENGTH)
    if len(horizons) == 0:
        raise InputError("horizons is empty; give a list such as [1, 6, 12]")
    return [count_dates(horizon) for horizon in horizons]
