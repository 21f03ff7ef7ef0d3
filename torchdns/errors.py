"""The errors and warnings that torchdns raises on purpose."""

import math
from collections.abc import Collection, Sized
from numbers import Real
from typing import Any

from torchdns.limits import ANY_COUNT


class InputError(ValueError):
    """Data or an argument that cannot be used. The message names the cause and the way out."""


class ReadError(InputError):
    """A file that cannot be read, or could be read in more than one way."""


class FilterError(InputError):
    """A nonlinear filter found no state for a date.

    `row` is its index in the filtered data. After `state=`, row 0 is the state's own date.
    """

    def __init__(self, message: str, row: int = 0) -> None:
        super().__init__(message)
        self.row = row


class DataWarning(UserWarning):
    """The data were accepted, but may not be what was meant."""


class FitWarning(UserWarning):
    """A fit ended somewhere that deserves a look before it is used."""


def require_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Raise unless `value` is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(repr(choice) for choice in choices)
        raise InputError(f"{name}={value!r} is not known; choose from {listed}")


def require_count(name: str, value: object, minimum: int = 1, maximum: float = ANY_COUNT) -> None:
    """Raise unless `value` is a whole number from `minimum` to `maximum`, one of `limits`."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, got {value!r}")
    require_within(name, value.__index__(), maximum)


def require_within(name: str, amount: float, limit: float) -> None:
    """Raise if `amount` is over one of `limits`."""
    if amount > limit:
        shown = f"{amount:,}".removesuffix(".0")
        raise InputError(f"{name} is {shown}, over the limit of {limit:,}; ask for less")


def require_length(name: str, values: object, limit: int) -> None:
    """Raise if a list is too long, before anything is made of it. A single value passes."""
    if isinstance(values, Sized) and getattr(values, "ndim", 1) > 0:
        try:
            length: float = len(values)
        except OverflowError:  # A range can be longer than Python can count.
            length = math.inf
        require_within(f"the number of {name}", length, limit)


def require_positive(name: str, value: Any, or_zero: bool = False) -> float:
    """`value` as a float. Raises unless it is a finite number above zero, or at it if allowed."""
    usable = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if not (usable and (float(value) > 0 or (or_zero and value == 0))):
        raise InputError(
            f"{name} must be {'0 or ' if or_zero else ''}a positive number, got {value!r}"
        )
    return float(value)


def counted(count: int, noun: str) -> str:
    """For a message: "1 row", or "2 rows"."""
    is_plural = count != 1 and not noun.endswith("s")
    return f"{count:,} {noun}s" if is_plural else f"{count:,} {noun}"
