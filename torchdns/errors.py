"""The errors and warnings that torchdns raises on purpose."""

from collections.abc import Collection


class InputError(ValueError):
    """Data or an argument that cannot be used. The message names the cause and the way out."""


class ReadError(InputError):
    """A file that cannot be read, or could be read in more than one way."""


class DataWarning(UserWarning):
    """The data were accepted, but may not be what was meant."""


class FitWarning(UserWarning):
    """A fit ended somewhere that deserves a look before it is used."""


def require_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Raise unless `value` is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(repr(choice) for choice in choices)
        raise InputError(f"{name}={value!r} is not known; choose from {listed}")


def require_count(name: str, value: object, minimum: int = 1) -> None:
    """Raise unless `value` is a whole number of at least `minimum`."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, got {value!r}")
