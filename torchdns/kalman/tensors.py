"""Turning users' values into tensors, and knowing when a tensor's values may be looked at."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdns.errors import InputError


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
    return tensor.double() if like is None else tensor.to(like)


def is_transformed() -> bool:
    """Whether `torch.func` or forward-mode differentiation is tracing the current call."""
    return (
        torch._C._are_functorch_transforms_active() or torch.autograd.forward_ad._current_level >= 0
    )


def values_are_readable(tensor: Tensor) -> bool:
    """Whether Python can branch on `tensor` without stalling a GPU or breaking a trace."""
    return tensor.is_cpu and not torch.compiler.is_compiling() and not is_transformed()
