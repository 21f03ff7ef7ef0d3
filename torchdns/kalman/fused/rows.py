"""Arithmetic on short contiguous rows, as vector instructions. Only kernels can call these.

Numba unrolls a short loop into scalar code, which is several times slower.
The first argument of each function is a tuple as long as the rows.
"""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

_FLAGS = ("contract", "reassoc", "nsz")
_DOUBLE, _INDEX = ir.DoubleType(), ir.IntType(32)


class _Rows:
    """Generates the loads and stores of one call's array arguments."""

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        self.builder = builder
        self.type = ir.VectorType(_DOUBLE, len(signature.args[0]))
        self._pointers = {
            position: builder.bitcast(
                context.make_array(kind)(context, builder, arguments[position]).data,
                self.type.as_pointer(),
            )
            for position, kind in enumerate(signature.args)
            if isinstance(kind, types.Array) and kind.layout == "C"
        }

    def load(self, position: int) -> Any:
        return self.builder.load(self._pointers[position], align=8)

    def accumulate(self, position: int, left: Any, right: Any) -> None:
        product = self.builder.fmul(left, right, flags=_FLAGS)
        total = self.builder.fadd(self.load(position), product, flags=_FLAGS)
        self.builder.store(total, self._pointers[position], align=8)


@intrinsic
def add_scaled(typing: Any, size: Any, target: Any, scale: Any, source: Any) -> Any:
    """`target += scale * source`, for a number `scale`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rows = _Rows(context, builder, signature, arguments)
        first = builder.insert_element(ir.Constant(rows.type, None), arguments[2], _INDEX(0))
        everywhere = ir.Constant(ir.VectorType(_INDEX, len(size)), None)
        rows.accumulate(1, builder.shuffle_vector(first, first, everywhere), rows.load(3))
        return context.get_dummy_value()

    return types.void(size, target, types.float64, source), generate


@intrinsic
def add_product(typing: Any, size: Any, target: Any, left: Any, right: Any) -> Any:
    """`target += left * right`, for three rows."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rows = _Rows(context, builder, signature, arguments)
        rows.accumulate(1, rows.load(2), rows.load(3))
        return context.get_dummy_value()

    return types.void(size, target, left, right), generate


@intrinsic
def dot(typing: Any, size: Any, left: Any, right: Any) -> Any:
    """`left @ right`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rows = _Rows(context, builder, signature, arguments)
        kind = ir.FunctionType(_DOUBLE, [_DOUBLE, rows.type])
        name = f"llvm.vector.reduce.fadd.v{len(size)}f64"
        total = cgutils.get_or_insert_function(builder.module, kind, name)
        products = builder.fmul(rows.load(1), rows.load(2), flags=_FLAGS)
        return builder.call(total, [_DOUBLE(0.0), products], fastmath=_FLAGS)

    return types.float64(size, left, right), generate
