"""What every call of a `KalmanFilter` goes through: its precision, and its arguments."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

from torch import Tensor

from torchdns.errors import InputError
from torchdns.kalman.system import StateSpace
from torchdns.numerics.precision import precisely
from torchdns.numerics.tensors import as_rows, is_traced, values_can_be_checked, without_waiting
from torchdns.pieces.choosing import without_pieces

_Method = TypeVar("_Method", bound=Callable[..., Any])


def in_full_precision(method: _Method) -> _Method:
    """Run a method without autocast or TF32; and under the scan, without waiting for a GPU."""

    @functools.wraps(method)
    def wrapper(self: Any, *args: Any, **kwargs: Any) -> Any:
        like, work = self._like, lambda: method(self, *args, **kwargs)
        if self.backend == "reference" and not is_traced():
            with without_pieces():
                return precisely(like, work)
        stays = self.backend == "scan" and not (like.is_cpu or is_traced())
        # Data from the host must be waited for in any case, so they are checked.
        if stays and not any(map(_is_on_the_host, (*args, *kwargs.values()))):
            with without_waiting():
                return precisely(like, work)
        return precisely(like, work)

    return cast(_Method, wrapper)


def _is_on_the_host(value: Any) -> bool:
    return value.is_cpu if isinstance(value, Tensor) else hasattr(value, "__len__")


class Posed(NamedTuple):
    """A call's arguments as a plain filtering problem.

    After a `state`, row 0 stands for the date that the state describes, and `first` is 1.
    A forecast's dates are empty rows at the end. A nonlinear model's system is a `BentSystem`.
    """

    system: StateSpace
    observations: Tensor
    first: int
    inputs: dict[str, Tensor]
    memory: Tensor | None


def checked_input(name: str, value: Any, dates: int, horizon: int, like: Tensor) -> Tensor:
    rows = as_rows(value, name, like)
    if rows.ndim < 2 or rows.shape[-2] != dates + horizon:
        future = f" ({dates} for the data and {horizon} for the future)" if horizon else ""
        raise InputError(
            f"{name} must have shape (..., {dates + horizon}, width), a row per date{future}; "
            f"got {tuple(rows.shape)}"
        )
    if values_can_be_checked(rows) and not rows.isfinite().all():
        row = int((~rows.isfinite()).nonzero()[0, -2])
        raise InputError(f"{name} is missing or infinite in row {row}; an input cannot have gaps")
    return rows
