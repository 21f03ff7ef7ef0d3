"""How the kernels are compiled.

Every kernel takes `size`, a tuple with one item per state. A tuple's length is part of its type,
so Numba compiles and caches one version per state count, with the loops over states unrolled.
"""

import warnings
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import cgutils, types
from numba.core.types.misc import CPointer
from numba.extending import intrinsic, overload
from numpy.typing import NDArray

Array = NDArray[np.float64]
Size = tuple[int, ...]
_Function = TypeVar("_Function", bound=Callable[..., Any])

# A larger matrix on the stack is split over registers, and shuffling those costs more than memory.
_MOST_ON_STACK = 36
# Not the whole of fastmath, which would assume away the NaN that marks a singular forecast.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"contract", "reassoc", "nsz"},
    "error_model": "numpy",
}


def kernel(function: _Function) -> _Function:
    """Compile on first use, and cache beside the source or else in the user's cache folder."""
    try:
        return cast(_Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:
        warnings.warn(
            "no folder can hold the compiled filter, so every process compiles it again; "
            "set NUMBA_CACHE_DIR to a writable folder",
            stacklevel=1,
        )
        return cast(_Function, numba.njit(**_OPTIONS)(function))


def vector(size: Size) -> Array:
    """Scratch space for a row. In a kernel it lives in registers or on the stack."""
    return np.empty(len(size))


def matrix(rows: Size, columns: Size) -> Array:
    """Scratch space for a matrix."""
    return np.empty((len(rows), len(columns)))


def _on_stack(count: int) -> Any:
    @intrinsic
    def allocate(typing_context: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return cgutils.alloca_once(builder, context.get_data_type(types.float64), size=count)

        return CPointer(types.float64)(), generate

    return allocate


@overload(vector, inline="always", strict=False)
def _compile_vector(size: Any) -> Any:
    n = len(size)
    allocate = _on_stack(n)
    return lambda size: numba.carray(allocate(), (n,))


@overload(matrix, inline="always", strict=False)
def _compile_matrix(rows: Any, columns: Any) -> Any:
    m, n = len(rows), len(columns)
    if m * n > _MOST_ON_STACK:
        return lambda rows, columns: np.empty((m, n))
    allocate = _on_stack(m * n)
    return lambda rows, columns: numba.carray(allocate(), (m, n))
