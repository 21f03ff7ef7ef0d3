"""How the kernels are compiled, and their scratch space.

Every kernel takes `size`, whose length is the number of states. For a few states it is a tuple: its
length is part of its type, so Numba compiles a version per count, with the loops unrolled. For more
it is an array, which one version serves, and which holds the scratch matrices.
"""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import cgutils, types
from numba.core.types.containers import BaseTuple, UniTuple
from numba.extending import intrinsic

from torchdns.kernels.arrays import Array
from torchdns.kernels.cache import KernelCache
from torchdns.kernels.lanes import FLAGS, array_at, clipped, number_type

Size = tuple[int, ...] | Array
_Function = TypeVar("_Function", bound=Callable[..., Any])

# A larger matrix on the stack is split over registers, and shuffling those costs more than memory.
_MOST_UNROLLED = 6
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    # Not the whole of fastmath, which would assume away the NaN that marks a singular forecast.
    "fastmath": set(FLAGS),
    "error_model": "numpy",
    # Kernels allocate nothing, and counting references to views would double the time to compile.
    "_nrt": False,
    "no_cfunc_wrapper": True,
}
#: The `lanes` of a kernel that takes one member at a time.
ALONE: tuple[int, ...] = (0,)


def size_for(states: int) -> Size:
    return (0,) * states if states <= _MOST_UNROLLED else np.empty((states, 3 * states))


def kernel(function: _Function) -> _Function:
    """Compile on first use, and keep on disk."""
    compiled = numba.njit(**_OPTIONS)(function)
    compiled._cache = KernelCache(f"{function.__module__.split('.')[-1]}.{function.__name__}")
    compiled.compile = _without_collection()(compiled.compile)
    return cast(_Function, compiled)


@contextmanager
def _without_collection() -> Iterator[None]:
    """Compiling makes so many objects that Python would spend seconds on looking for garbage."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def inner(function: _Function) -> _Function:
    """For what only kernels call: it is compiled into them, and cached with them."""
    return cast(
        _Function, numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)
    )


# Only kernels can call what follows.


@intrinsic
def at(typing: Any, index: Any, length: Any) -> Any:
    """`min(index, length - 1)`: the position on an axis that has length 1 where it is shared."""
    return types.uintp(types.intp, types.intp), lambda _, builder, __, both: clipped(builder, *both)


@intrinsic
def on(typing: Any, field: Any, member: Any, date: Any) -> Any:
    """A field of a `Problem`, for one member on one date."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(field)(context, builder, arguments[0])
        shape = cgutils.unpack_tuple(builder, array.shape)
        place = [clipped(builder, *own) for own in zip(arguments[1:], shape, strict=False)]
        start = cgutils.get_item_pointer(
            context, builder, field, array, place + [shape[0].type(0)] * (len(shape) - 2)
        )
        return array_at(context, builder, signature.return_type, start, shape[2:])

    return field.copy(ndim=field.ndim - 2)(field, types.intp, types.intp), generate


def _scratch(axes: int, count: int) -> Any:
    @intrinsic
    def scratch(typing: Any, lanes: Any, size: Any) -> Any:
        kind, is_unrolled = types.Array(number_type(lanes), axes, "C"), isinstance(size, BaseTuple)

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            n, arrays = length_of(context, builder, size, arguments[1]), []
            number = context.get_data_type(kind.dtype)
            for place in range(count):
                if is_unrolled:
                    data = cgutils.alloca_once(builder, number, len(size) ** axes)
                elif axes == 1:
                    data = builder.alloca(number, n)
                else:
                    start = context.make_array(size)(context, builder, arguments[1]).data
                    data = builder.gep(start, [builder.mul(builder.mul(n, n), n.type(place))])
                data.align = 64
                arrays.append(array_at(context, builder, kind, data, [n] * axes))
            return context.make_tuple(builder, signature.return_type, arrays)

        return UniTuple(kind, count)(lanes, size), generate

    return scratch


#: From `(lanes, size)` to space for four rows, or three matrices. Call them outside any loop.
vectors, squares = _scratch(1, 4), _scratch(2, 3)


@intrinsic
def array_from(typing: Any, address: Any, block: Any) -> Any:
    """The float64 at an address, as an array whose shape is the three lengths in `block`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lengths = context.make_array(block)(context, builder, arguments[1]).data
        shape = [builder.load(cgutils.gep(builder, lengths, axis)) for axis in range(3)]
        data = builder.inttoptr(arguments[0], cgutils.voidptr_t)
        return array_at(context, builder, signature.return_type, data, shape)

    return types.float64[:, :, ::1](address, block), generate


def length_of(context: Any, builder: Any, kind: Any, size: Any) -> Any:
    if isinstance(kind, BaseTuple):
        return context.get_constant(types.intp, len(kind))
    return builder.extract_value(context.make_array(kind)(context, builder, size).shape, 0)
