"""Arithmetic on short contiguous rows, as vector instructions. Only kernels can call these.

Numba unrolls a short loop into scalar code, which is several times slower.
The first argument of each function is as long as the rows, and the second is a row.
"""

from collections.abc import Callable, Iterator
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.types.containers import BaseTuple
from numba.extending import intrinsic

from torchdns.kernels.compiler import length_of
from torchdns.kernels.lanes import DOUBLE, FLAGS, repeated, total

_STRIDE = 4


def _pieces(context: Any, builder: Any, signature: Any, arguments: Any) -> Iterator[list[Any]]:
    """For each vector's worth of the rows: its address in the first, and each argument's value."""
    size, *kinds = signature.args

    def piece(kind: Any, start: Any) -> list[Any]:
        addresses, values = [], []
        for own, argument in zip(kinds, arguments[1:], strict=True):
            if isinstance(own, types.Array):
                data = builder.gep(
                    context.make_array(own)(context, builder, argument).data, [start]
                )
                addresses.append(builder.bitcast(data, kind.as_pointer()))
                argument = builder.load(addresses[-1], align=8)
            values.append(repeated(builder, argument, kind))
        return [addresses[0], *values]

    length = length_of(context, builder, size, arguments[0])
    if kinds[0].dtype != types.float64:
        # Each number is a vector already.
        for start in range(len(size)):
            yield piece(context.get_value_type(kinds[0].dtype), length.type(start))
    elif isinstance(size, BaseTuple):
        yield piece(ir.VectorType(DOUBLE, len(size)), length.type(0))
    else:
        whole = builder.and_(length, length.type(-_STRIDE))
        strides = cgutils.for_range_slice(builder, length.type(0), whole, length.type(_STRIDE))
        with strides as (start, _):
            yield piece(ir.VectorType(DOUBLE, _STRIDE), start)
        for width in (2, 1):
            is_left = cgutils.is_not_null(builder, builder.and_(length, length.type(width)))
            with builder.if_then(is_left):
                start = builder.and_(length, length.type(-2 * width))
                yield piece(ir.VectorType(DOUBLE, width), start)


def _storing(compute: Callable[..., Any]) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        for address, *values in _pieces(context, builder, signature, arguments):
            builder.store(compute(builder, *values), address, align=8)
        return context.get_dummy_value()

    return generate


@intrinsic
def assign(typing: Any, size: Any, target: Any, source: Any) -> Any:
    """`target[:] = source`, for a row or a number."""
    return types.void(size, target, source), _storing(lambda builder, old, new: new)


def _scaled(negated: bool) -> Any:
    def compute(builder: Any, old: Any, scale: Any, source: Any) -> Any:
        combine = builder.fsub if negated else builder.fadd
        return combine(old, builder.fmul(scale, source, flags=FLAGS), flags=FLAGS)

    @intrinsic
    def accumulate(typing: Any, size: Any, target: Any, scale: Any, source: Any) -> Any:
        return types.void(size, target, scale, source), _storing(compute)

    return accumulate


#: `target += scale * source` and `target -= scale * source`, for a number `scale`.
add_scaled, subtract_scaled = _scaled(negated=False), _scaled(negated=True)


@intrinsic
def dot(typing: Any, size: Any, left: Any, right: Any) -> Any:
    """`left @ right`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        number = context.get_value_type(left.dtype)
        found = cgutils.alloca_once_value(builder, repeated(builder, DOUBLE(-0.0), number))
        for _, first, second in _pieces(context, builder, signature, arguments):
            products = builder.fmul(first, second, flags=FLAGS)
            part = products if products.type == number else total(builder, products)
            builder.store(builder.fadd(builder.load(found), part, flags=FLAGS), found)
        return builder.load(found)

    return left.dtype(size, left, right), generate
