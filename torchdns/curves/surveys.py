"""Surveys: forecasts of one maturity's mean yield over some months ahead."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchdns.errors import InputError
from torchdns.kalman.horizons import DAYS, as_time
from torchdns.numerics.linalg import identity_like
from torchdns.pieces import piece

_NAME = re.compile(r"(.+?) ?@ ?(\d{1,4})(?: ?[-–] ?(\d{1,4}))?")


class Survey(NamedTuple):
    """A forecast of a maturity's mean yield, over the months `first` to `last` ahead."""

    maturity: float
    first: int
    last: int

    @classmethod
    def named(cls, name: str) -> "Survey":
        """From a name such as "3M@5-7", or "10Y@12" for one month."""
        match = _NAME.fullmatch(name.strip())
        if not (
            match and (time := as_time(match[1])) and int(match[2]) <= int(match[3] or match[2])
        ):
            raise InputError(
                f"{name!r} names no survey; write the maturity and the months ahead, like 3M@5-7 "
                "or 10Y@12"
            )
        months = round(time[0] * DAYS[time[1]] / DAYS["m"], 10)
        return cls(months, int(match[2]), int(match[3] or match[2]))

    def steps(self, dt: float) -> tuple[int, int]:
        """The first and the last date ahead, where dates are `dt` years apart."""
        return round(self.first / (12 * dt)), round(self.last / (12 * dt))


def distinct_surveys(names: Sequence[str]) -> tuple[Survey, ...]:
    """Two forecasters may answer one question, but each column needs a name of its own."""
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"the survey {repeated[0]!r} is repeated")
    return tuple(map(Survey.named, names))


@piece(2)
def mean_powers(transition: Tensor, *, spans: Sequence[tuple[int, int]]) -> Tensor:
    """`(..., spans, n, n)`: the mean of `transition ** h` over each span of `h`, ends included."""
    means = []
    for first, last in spans:
        count = last - first + 1
        means.append(_powers(transition, first)[0] @ _powers(transition, count)[1] / count)
    return torch.stack(means, -3)


def _powers(matrix: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """`matrix ** count`, and the sum of the powers below it, by doubling."""
    power, total = torch.zeros_like(matrix) + identity_like(matrix), torch.zeros_like(matrix)
    for digit in f"{count:b}":
        power, total = power @ power, total + power @ total
        if digit == "1":
            power, total = power @ matrix, total + power
    return power, total
