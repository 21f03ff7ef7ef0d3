"""Arithmetic, tensors and random draws that know nothing of filters or yields."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
