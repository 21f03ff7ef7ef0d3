"""Turning users' values into tensors, and knowing when a tensor's values may be looked at."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchdns.errors import InputError
from torchdns.numerics.internals import is_recorded, is_transformed

_may_wait = ContextVar("may wait for a GPU", default=True)


def as_tensor(value: Any, name: str, like: Tensor | None = None) -> Tensor:
    """A tensor, array, DataFrame, list or number as a tensor with the dtype and device of `like`.

    Without `like` the dtype is float64. A tensor keeps its autograd history.
    """
    if not isinstance(value, Tensor):
        if hasattr(value, "yields") and hasattr(value, "dates"):
            part = "maturities" if name == "maturities" else "yields"
            raise InputError(f"{name} must be a tensor; got a panel, so pass panel.{part}")
        index = getattr(value, "index", None)
        if hasattr(index, "to_period") and not getattr(index, "is_monotonic_increasing", True):
            raise InputError(f"the dates of {name} must ascend; use sort_index()")
        if value is None:
            raise InputError(f"{name} must hold numbers, got None")
        try:
            if hasattr(value, "to_numpy"):
                value = value.to_numpy(dtype=np.float64, na_value=np.nan)
            elif np.ma.isMaskedArray(value):
                value = np.ma.filled(value.astype(np.float64), np.nan)
            value = torch.from_numpy(np.array(value, dtype=np.float64, order="C"))
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(f"{name} must hold only numbers, in equal rows: {error}") from None
    tensor: Tensor = value
    if like is None:
        return tensor.double()
    # Even a `to` that does nothing costs a share of a small model's gradient.
    return (
        tensor if tensor.dtype is like.dtype and tensor.is_cpu and like.is_cpu else tensor.to(like)
    )


def as_rows(value: Any, name: str, like: Tensor | None = None) -> Tensor:
    """`as_tensor`, for a row per date: a vector is one column."""
    rows = as_tensor(value, name, like)
    return rows.unsqueeze(-1) if rows.ndim == 1 else rows


def refuse_infinities(data: Tensor) -> None:
    if len(places := data.isinf().nonzero()):
        where = tuple(places[0].tolist())
        raise InputError(f"the data have an infinite value at {where}; mark a gap with NaN")


class Movable:
    """A frozen dataclass of tensors that moves as a tensor does. Lightning looks for `to`."""

    def to(self, *args: Any, **options: Any) -> Self:
        """A copy whose tensors have gone through `Tensor.to`."""

        def moved(value: Any) -> Any:
            if isinstance(value, dict):
                return {name: moved(item) for name, item in value.items()}
            return value.to(*args, **options) if isinstance(value, Tensor | Movable) else value

        twin = object.__new__(type(self))
        vars(twin).update(moved(vars(self)))
        return twin


def is_traced() -> bool:
    return torch.compiler.is_compiling() or is_transformed() or is_recorded()


def holds_its_numbers(tensor: Tensor) -> bool:
    """Whether its memory has its values. Torch's lazy zeros and lazy negations have not."""
    return tensor.layout is torch.strided and not tensor.is_neg() and tensor.data_ptr() != 0


def is_capturing(like: Tensor) -> bool:
    """Whether work on `like` is being recorded as a CUDA graph, where nothing may wait for it."""
    if not like.is_cuda or is_traced():
        return False
    try:
        return torch.cuda.is_current_stream_capturing()
    except RuntimeError:  # This torch was built without CUDA.
        return False


def values_are_readable(tensor: Tensor) -> bool:
    """Whether Python can branch on `tensor` without stalling a GPU or breaking a trace."""
    return tensor.is_cpu and not is_traced()


def values_can_be_checked(tensor: Tensor) -> bool:
    """Whether to look for bad input in `tensor`. That is worth a wait for a GPU, if allowed."""
    if is_traced() or tensor.is_meta:
        return False
    return tensor.is_cpu or (_may_wait.get() and not is_capturing(tensor))


@contextmanager
def without_waiting() -> Iterator[None]:
    """Skip the checks of values that would wait for a GPU."""
    token = _may_wait.set(False)
    try:
        yield
    finally:
        _may_wait.reset(token)
