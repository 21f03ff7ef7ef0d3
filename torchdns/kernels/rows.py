"""Arithmetic on short contiguous rows, as vector instructions. Only kernels can call these.

Numba unrolls a short loop into scalar code, which is several times slower.
The first argument of each function is as long as the rows.
"""

from collections.abc import Iterator
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.types.containers import BaseTuple
from numba.extending import intrinsic

from torchdns.kernels.compiler import length_of

_FLAGS = ("contract", "reassoc", "nsz")
_DOUBLE, _INDEX = ir.DoubleType(), ir.IntType(32)
_STRIDE = 4


class _Rows:
    """Generates loads and stores of a call's array arguments: `width` numbers from `start`."""

    def __init__(self, call: tuple[Any, ...], width: int, start: Any = None) -> None:
        context, builder, signature, arguments = call
        self.builder, self.width, self.type = builder, width, ir.VectorType(_DOUBLE, width)
        self._pointers = {}
        for position, kind in enumerate(signature.args):
            if position and isinstance(kind, types.Array) and kind.layout == "C":
                data = context.make_array(kind)(context, builder, arguments[position]).data
                data = data if start is None else builder.gep(data, [start])
                self._pointers[position] = builder.bitcast(data, self.type.as_pointer())

    def load(self, position: int) -> Any:
        return self.builder.load(self._pointers[position], align=8)

    def repeat(self, number: Any) -> Any:
        first = self.builder.insert_element(ir.Constant(self.type, None), number, _INDEX(0))
        everywhere = ir.Constant(ir.VectorType(_INDEX, self.width), None)
        return self.builder.shuffle_vector(first, first, everywhere)

    def store(self, position: int, values: Any) -> None:
        self.builder.store(values, self._pointers[position], align=8)

    def accumulate(self, position: int, left: Any, right: Any) -> None:
        product = self.builder.fmul(left, right, flags=_FLAGS)
        self.store(position, self.builder.fadd(self.load(position), product, flags=_FLAGS))


def _pieces(*call: Any) -> Iterator[_Rows]:
    """The whole rows, if their type has their length; else a loop's strides, then the rest."""
    context, builder, signature, arguments = call
    if isinstance(signature.args[0], BaseTuple):
        yield _Rows(call, len(signature.args[0]))
        return
    length = length_of(context, builder, signature.args[0], arguments[0])
    whole = builder.and_(length, length.type(-_STRIDE))
    strides = cgutils.for_range_slice(builder, length.type(0), whole, length.type(_STRIDE))
    with strides as (start, _):
        yield _Rows(call, _STRIDE, start)
    for width in (2, 1):
        is_left = cgutils.is_not_null(builder, builder.and_(length, length.type(width)))
        with builder.if_then(is_left):
            yield _Rows(call, width, builder.and_(length, length.type(-2 * width)))


@intrinsic
def assign(typing: Any, size: Any, target: Any, source: Any) -> Any:
    """`target[:] = source`, for a row or a number."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        for rows in _pieces(context, builder, signature, arguments):
            is_row = isinstance(source, types.Array)
            rows.store(1, rows.load(2) if is_row else rows.repeat(arguments[2]))
        return context.get_dummy_value()

    return types.void(size, target, source), generate


@intrinsic
def add_scaled(typing: Any, size: Any, target: Any, scale: Any, source: Any) -> Any:
    """`target += scale * source`, for a number `scale`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        for rows in _pieces(context, builder, signature, arguments):
            rows.accumulate(1, rows.repeat(arguments[2]), rows.load(3))
        return context.get_dummy_value()

    return types.void(size, target, types.float64, source), generate


def _product(negated: bool) -> Any:
    @intrinsic
    def accumulate(typing: Any, size: Any, target: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            for rows in _pieces(context, builder, signature, arguments):
                factor = builder.fneg(rows.load(2)) if negated else rows.load(2)
                rows.accumulate(1, factor, rows.load(3))
            return context.get_dummy_value()

        return types.void(size, target, left, right), generate

    return accumulate


#: `target += left * right` and `target -= left * right`, for `size` and three rows.
add_product, subtract_product = _product(negated=False), _product(negated=True)


@intrinsic
def dot(typing: Any, size: Any, left: Any, right: Any) -> Any:
    """`left @ right`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total = cgutils.alloca_once_value(builder, _DOUBLE(0.0))
        for rows in _pieces(context, builder, signature, arguments):
            kind = ir.FunctionType(_DOUBLE, [_DOUBLE, rows.type])
            name = f"llvm.vector.reduce.fadd.v{rows.width}f64"
            add = cgutils.get_or_insert_function(builder.module, kind, name)
            products = builder.fmul(rows.load(1), rows.load(2), flags=_FLAGS)
            builder.store(
                builder.call(add, [builder.load(total), products], fastmath=_FLAGS), total
            )
        return builder.load(total)

    return types.float64(size, left, right), generate
