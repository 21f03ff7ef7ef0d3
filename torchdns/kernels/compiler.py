"""How the kernels are compiled, and their scratch space.

Every kernel takes `size`, whose length is the number of states. For a few states it is a tuple: its
length is part of its type, so Numba compiles a version per count, with the loops unrolled. For more
it is an array, which one version serves, and which holds the scratch matrices.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import cgutils, types
from numba.core.types.containers import BaseTuple, NamedUniTuple, UniTuple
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
    return cast(_Function, compiled)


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
def vector(typing: Any, lanes: Any, size: Any) -> Any:
    """Scratch space for a row, in registers or on the stack. Call it outside any loop."""
    return types.Array(number_type(lanes), 1, "C")(lanes, size), _on_the_stack


@intrinsic
def squares(typing: Any, lanes: Any, size: Any) -> Any:
    """The same for three square matrices."""
    square = types.Array(number_type(lanes), 2, "C")

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if isinstance(size, BaseTuple):
            call = square(lanes, size, size), [*arguments, arguments[1]]
            three = [_on_the_stack(context, builder, *call) for _ in range(3)]
        else:
            n = length_of(context, builder, size, arguments[1])
            data = context.make_array(size)(context, builder, arguments[1]).data
            starts = [
                builder.gep(data, [builder.mul(builder.mul(n, n), n.type(i))]) for i in range(3)
            ]
            three = [array_at(context, builder, square, start, [n, n]) for start in starts]
        return context.make_tuple(builder, signature.return_type, three)

    return UniTuple(square, 3)(lanes, size), generate


@intrinsic
def array_from(typing: Any, address: Any, block: Any) -> Any:
    """The float64 at an address as `(members, 1, numbers)`, for a `block` of those two lengths."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lengths = context.make_array(block)(context, builder, arguments[1]).data
        members, numbers = (builder.load(cgutils.gep(builder, lengths, axis)) for axis in (0, 1))
        data = builder.inttoptr(arguments[0], cgutils.voidptr_t)
        shape = [members, members.type(1), numbers]
        return array_at(context, builder, signature.return_type, data, shape)

    return types.float64[:, :, ::1](address, block), generate


@intrinsic
def row_of(typing: Any, fields: Any, index: Any) -> Any:
    """From a named tuple of matrices, the same tuple of one row of each."""
    row = types.float64[::1]

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rows = []
        for field in cgutils.unpack_tuple(builder, arguments[0]):
            matrix = context.make_array(fields.dtype)(context, builder, field)
            width = builder.extract_value(matrix.shape, 1)
            start = builder.gep(matrix.data, [builder.mul(arguments[1], width)])
            rows.append(array_at(context, builder, row, start, [width]))
        return context.make_tuple(builder, signature.return_type, rows)

    return NamedUniTuple(row, len(fields), fields.instance_class)(fields, types.intp), generate


def length_of(context: Any, builder: Any, kind: Any, size: Any) -> Any:
    if isinstance(kind, BaseTuple):
        return context.get_constant(types.intp, len(kind))
    return builder.extract_value(context.make_array(kind)(context, builder, size).shape, 0)


def _on_the_stack(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kinds, number = signature.args[1:], context.get_data_type(signature.return_type.dtype)
    shape = [length_of(context, builder, *own) for own in zip(kinds, arguments[1:], strict=True)]
    if isinstance(kinds[0], BaseTuple):
        data = cgutils.alloca_once(builder, number, len(kinds[0]) ** len(kinds))
    else:
        data = builder.alloca(number, shape[0])
    data.align = 64
    return array_at(context, builder, signature.return_type, data, shape)
