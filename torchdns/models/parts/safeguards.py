"""The adaptive model's settings for a crisis, the floor and the far future."""

import math
from numbers import Real
from typing import Literal, NamedTuple

from torchdns.errors import InputError, require_positive

LowerBound = float | Literal["auto"] | None


class Safeguards(NamedTuple):
    """See `AdaptiveNelsonSiegel`. None switches one off, as all are in what 0.2.0 saved."""

    lower_bound: LowerBound = None
    largest_move: float | None = None
    reversion_time: float | None = None
    smoothness: float | None = None

    def checked(self) -> "Safeguards":
        bound, *rest = self
        if isinstance(bound, Real) and not isinstance(bound, bool) and math.isfinite(bound):
            bound = float(bound)
        elif bound not in ("auto", None):
            raise InputError(
                f"lower_bound must be 'auto', a number in percent, or None; got {bound!r}"
            )
        sizes = [
            None if value is None else require_positive(name, value)
            for name, value in zip(self._fields[1:], rest, strict=True)
        ]
        if sizes[0] is not None and sizes[0] < 1:
            raise InputError(f"largest_move is in usual moves, so at least 1; got {sizes[0]:g}")
        return Safeguards(bound, *sizes)

    def as_numbers(self) -> list[float]:
        """For a state dict, which holds only tensors. Zeros stand for None."""
        bound, *rest = self
        is_fixed = isinstance(bound, float)
        numbers = [bound == "auto", is_fixed, bound if is_fixed else 0, *rest]
        return [float(number or 0) for number in numbers]

    @classmethod
    def from_numbers(cls, numbers: list[float]) -> "Safeguards":
        is_auto, is_fixed, bound, *rest = numbers or cls().as_numbers()
        chosen: LowerBound = "auto" if is_auto else bound if is_fixed else None
        return cls(chosen, *(number or None for number in rest))
