"""How the kernels are compiled, and their scratch space.

Every kernel takes `size`, whose length is the number of states. For a few states it is a tuple: its
length is part of its type, so Numba compiles a version per count, with the loops unrolled. For more
it is an array, which one version serves, and which holds the scratch matrices.
"""

import sys
import warnings
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import cgutils, event, types
from numba.core.types.containers import BaseTuple, UniTuple
from numba.extending import intrinsic

from torchdns.kernels.arrays import Array

Size = tuple[int, ...] | Array
_Function = TypeVar("_Function", bound=Callable[..., Any])

# A larger matrix on the stack is split over registers, and shuffling those costs more than memory.
_MOST_UNROLLED = 6
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    # Not the whole of fastmath, which would assume away the NaN that marks a singular forecast.
    "fastmath": {"contract", "reassoc", "nsz"},
    "error_model": "numpy",
    # Kernels allocate nothing, and counting references to views would double the time to compile.
    "_nrt": False,
    "no_cfunc_wrapper": True,
}


def size_for(states: int) -> Size:
    return (0,) * states if states <= _MOST_UNROLLED else np.empty((states, 3 * states))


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


def inner(function: _Function) -> _Function:
    """For what only kernels call: it is compiled into them, and cached with them."""
    return cast(_Function, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


class _Announcer(event.Listener):  # type: ignore[misc]
    """Says once, on a terminal, what the wait is."""

    said = False

    def on_start(self, started: Any) -> None:
        ours = started.data["dispatcher"].py_func.__module__.startswith(__package__)
        if ours and not self.said and sys.stderr is not None and sys.stderr.isatty():
            self.said = True
            print("torchdns: compiling the filter for a few seconds, this once", file=sys.stderr)

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Announcer())


# Only kernels can call what follows.


@intrinsic
def at(typing: Any, index: Any, length: Any) -> Any:
    """`min(index, length - 1)`: the position on an axis that has length 1 where it is shared."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        position, last = arguments[0], builder.sub(arguments[1], arguments[1].type(1))
        return builder.select(builder.icmp_signed("<", position, last), position, last)

    return types.uintp(types.intp, types.intp), generate


@intrinsic
def vector(typing: Any, size: Any) -> Any:
    """Scratch space for a row, in registers or on the stack. Call it outside any loop."""
    return types.float64[::1](size), _on_the_stack


@intrinsic
def matrix(typing: Any, rows: Any, columns: Any) -> Any:
    """The same for a matrix, whose `columns` are a tuple."""
    return types.float64[:, ::1](rows, columns), _on_the_stack


@intrinsic
def squares(typing: Any, size: Any) -> Any:
    """Three square matrices."""
    square = types.float64[:, ::1]

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if isinstance(size, BaseTuple):
            call = square(size, size), [arguments[0]] * 2
            three = [_on_the_stack(context, builder, *call) for _ in range(3)]
        else:
            n = length_of(context, builder, size, arguments[0])
            data = context.make_array(size)(context, builder, arguments[0]).data
            starts = [
                builder.gep(data, [builder.mul(builder.mul(n, n), n.type(i))]) for i in range(3)
            ]
            three = [_array(context, builder, square, start, [n, n]) for start in starts]
        return context.make_tuple(builder, signature.return_type, three)

    return UniTuple(square, 3)(size), generate


def length_of(context: Any, builder: Any, kind: Any, size: Any) -> Any:
    if isinstance(kind, BaseTuple):
        return context.get_constant(types.intp, len(kind))
    return builder.extract_value(context.make_array(kind)(context, builder, size).shape, 0)


def _on_the_stack(context: Any, builder: Any, signature: Any, sizes: Any) -> Any:
    shape = [length_of(context, builder, *own) for own in zip(signature.args, sizes, strict=True)]
    number = context.get_data_type(types.float64)
    if all(isinstance(kind, BaseTuple) for kind in signature.args):
        data = cgutils.alloca_once(builder, number, int(np.prod([*map(len, signature.args)])))
    else:
        data = builder.alloca(number, shape[0] if len(shape) == 1 else builder.mul(*shape))
    data.align = 64
    return _array(context, builder, signature.return_type, data, shape)


def _array(context: Any, builder: Any, kind: Any, data: Any, shape: list[Any]) -> Any:
    array, item = context.make_array(kind)(context, builder), context.get_constant(types.intp, 8)
    strides = [item] if len(shape) == 1 else [builder.mul(shape[1], item), item]
    context.populate_array(
        array, data=data, shape=shape, strides=strides, itemsize=item, meminfo=None
    )
    return array._getvalue()
