"""Values that become part of a kernel: keyword arguments, and tensors that a function captures.

Nothing here keeps a caller's tensor, which might be changed later, or come from inference mode.
"""

import weakref
from contextlib import suppress
from enum import Enum
from types import BuiltinFunctionType, NoneType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdns.numerics.tensors import holds_its_numbers

_PLAIN = (NoneType, int, float, str, Enum, torch.dtype, BuiltinFunctionType)


class NotPlain(Exception):
    """A keyword argument cannot become part of a kernel."""


class _Table(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    content: bytes


def key_for(setting: Any) -> tuple[type, Any]:
    """What tells a keyword argument from any other. With the types, 1 is neither 1.0 nor True."""
    if isinstance(setting, _PLAIN):
        return type(setting), setting
    if isinstance(setting, tuple):
        return type(setting), tuple([key_for(item) for item in setting])
    if isinstance(setting, Tensor) and not setting.requires_grad and _is_readable(setting):
        numbers = setting.numpy()
        return Tensor, _Table(numbers.shape, numbers.dtype, numbers.tobytes())
    raise NotPlain


def setting_from(key: Any) -> Any:
    """The keyword argument that has this key."""
    kind, value = key
    if kind is Tensor:
        with torch.inference_mode(False):
            numbers = np.frombuffer(value.content, value.dtype).reshape(value.shape)
            return torch.from_numpy(numbers.copy())
    if issubclass(kind, tuple):
        return getattr(kind, "_make", kind)([setting_from(item) for item in value])
    return value


def outer_values(function: Any) -> tuple[Any, ...]:
    """The plain values and arrays that a function names from outside it, as they are now."""
    if not hasattr(function, "__code__"):
        return ()
    values = [function.__globals__.get(name) for name in function.__code__.co_names]
    for cell in function.__closure__ or ():
        # A variable may be bound only later.
        with suppress(ValueError):
            values.append(cell.cell_contents)
    return tuple([_fingerprint(value) for value in values])


def _fingerprint(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.shape, value.dtype, value.tobytes()
    # NaN is unequal to itself, but its text is not.
    return repr(value) if isinstance(value, int | float | str) else None


class Captured:
    """A tensor that a function read from outside, and what it held then."""

    def __init__(self, tensor: Tensor) -> None:
        self.tensor = weakref.ref(tensor)
        self._held = _content(tensor)

    def is_unchanged(self) -> bool:
        tensor = self.tensor()
        return tensor is not None and _content(tensor) == self._held


def _content(tensor: Tensor) -> tuple[Any, ...]:
    numbers = tensor if _is_readable(tensor) else tensor.detach().cpu().double()
    return tensor.shape, tensor.dtype, tensor.requires_grad, numbers.numpy(force=True).tobytes()


def _is_readable(tensor: Tensor) -> bool:
    """Whether NumPy can look at it as it is."""
    is_on_the_host = tensor.is_cpu and tensor.dtype != torch.bfloat16
    return is_on_the_host and (tensor.numel() == 0 or holds_its_numbers(tensor))
