"""Arithmetic on rows and small square matrices: unrolled, or as vector instructions.

Only kernels can call these. Numba's own loops over so few numbers run several times slower, and
take longer to compile. The first argument of each function is as long as a row. A matrix may be
transposed, as `A.T`, and a number stands for every cell.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.types.containers import BaseTuple, StarArgTuple
from numba.extending import intrinsic

from torchdns.kernels.compiler import length_of
from torchdns.kernels.lanes import DOUBLE, FLAGS, is_anywhere, repeated, total

_STRIDE = 4


class _Cells(NamedTuple):
    """An array in the code that is being made. A step of None is to the next number."""

    data: Any
    steps: list[Any]


class _Code:
    def __init__(self, context: Any, builder: Any, kind: Any, size: Any, negated: bool) -> None:
        self.builder, self.length = builder, length_of(context, builder, kind, size)
        self.is_short = isinstance(kind, BaseTuple)
        self._combine = builder.fsub if negated else builder.fadd

    def at(self, cells: Any, index: Any) -> Any:
        if not isinstance(cells, _Cells):
            return cells
        step, *rest = cells.steps
        place = index if step is None else self.builder.mul(index, step)
        return _Cells(self.builder.gep(cells.data, [place]), rest)

    def each(self, *arrays: Any) -> Iterator[list[Any]]:
        """A loop along the first axis of all."""
        with cgutils.for_range(self.builder, self.length) as loop:
            yield [self.at(own, loop.index) for own in arrays]

    def vectors(self, *arrays: Any) -> Iterator[list[Any]]:
        """For each vector's worth of the cells: its address in the first array, and all values."""
        builder, length, number = self.builder, self.length, arrays[0].data.type.pointee
        steps = [own.steps for own in arrays if isinstance(own, _Cells)]
        if not steps[0]:
            yield self._loaded(number, arrays)
        elif number != DOUBLE or self.is_short or any(own != [None] for own in steps):
            # Short rows unroll, and stay scalar: a vector of three stalls on its cells' stores.
            for parts in self.each(*arrays):
                yield from self.vectors(*parts)
        else:
            whole = builder.and_(length, length.type(-_STRIDE))
            with cgutils.for_range_slice(
                builder, whole.type(0), whole, whole.type(_STRIDE)
            ) as loop:
                yield self._loaded(ir.VectorType(DOUBLE, _STRIDE), arrays, loop[0])
            for width in (2, 1):
                is_left = cgutils.is_not_null(builder, builder.and_(length, length.type(width)))
                with builder.if_then(is_left):
                    start = builder.and_(length, length.type(-2 * width))
                    yield self._loaded(ir.VectorType(DOUBLE, width), arrays, start)

    def _loaded(self, kind: Any, arrays: Any, start: Any = None) -> list[Any]:
        builder, found = self.builder, list[Any]()
        for own in arrays if start is None else [self.at(own, start) for own in arrays]:
            if isinstance(own, _Cells):
                address = builder.bitcast(own.data, kind.as_pointer())
                found += [] if found else [address]
                own = builder.load(address, align=8)
            found.append(repeated(builder, own, kind))
        return found

    def assign(self, target: _Cells, source: Any) -> None:
        for address, _, new in self.vectors(target, source):
            self.builder.store(new, address, align=8)

    def add(self, target: _Cells, scale: Any, source: _Cells) -> None:
        for address, old, *factors in self.vectors(target, scale, source):
            new = self._combine(old, self.builder.fmul(*factors, flags=FLAGS), flags=FLAGS)
            self.builder.store(new, address, align=8)

    def add_outer(self, target: _Cells, scale: Any, left: _Cells, right: _Cells) -> None:
        for row, weight in self.each(target, left):
            self._add_weighted(row, scale, weight, right)

    def add_product(self, target: _Cells, scale: Any, left: _Cells, right: _Cells) -> None:
        for row, weights in self.each(target, left) if len(left.steps) > 1 else [(target, left)]:
            for weight, source in self.each(weights, right):
                self._add_weighted(row, scale, weight, source)

    def multiply(self, target: _Cells, left: _Cells, right: _Cells) -> None:
        self.assign(target, DOUBLE(0.0))
        self.add_product(target, DOUBLE(1.0), left, right)

    def symmetrize(self, target: _Cells, source: _Cells) -> None:
        mirrored = _Cells(source.data, source.steps[::-1])
        for address, _, half, *both in self.vectors(target, DOUBLE(0.5), source, mirrored):
            self.builder.store(self.builder.fmul(half, self.builder.fadd(*both)), address, align=8)

    def dot(self, left: _Cells, right: _Cells) -> Any:
        builder, number = self.builder, left.data.type.pointee
        found = cgutils.alloca_once_value(builder, repeated(builder, DOUBLE(-0.0), number))
        for _, *factors in self.vectors(left, right):
            products = builder.fmul(*factors, flags=FLAGS)
            part = products if products.type == number else total(builder, products)
            builder.store(builder.fadd(builder.load(found), part, flags=FLAGS), found)
        return builder.load(found)

    def _add_weighted(self, row: _Cells, scale: Any, weight: _Cells, source: _Cells) -> None:
        """With many states most weights are zero, and skipping those makes noise states cheap."""
        builder, value = self.builder, self.builder.load(weight.data)
        with builder.if_then(cgutils.true_bit if self.is_short else is_anywhere(builder, value)):
            self.add(row, builder.fmul(repeated(builder, scale, value.type), value), source)


def _operation(emit: Callable[..., Any], negated: bool = False) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        size, rest = arguments[0], cgutils.unpack_tuple(builder, arguments[1])
        for place, kind in enumerate(signature.args[1]):
            if isinstance(kind, types.Array):
                array = context.make_array(kind)(context, builder, rest[place])
                shape = cgutils.unpack_tuple(builder, array.shape)
                steps = [None, shape[0]] if kind.layout == "F" else [*shape[1:], None]
                rest[place] = _Cells(array.data, steps)
        found = emit(_Code(context, builder, signature.args[0], size, negated), *rest)
        return context.get_dummy_value() if found is None else found

    @intrinsic
    def operation(typing: Any, size: Any, *rest: Any) -> Any:
        if all(getattr(kind, "layout", "C") in "CF" for kind in rest):
            result = rest[0].dtype if emit is _Code.dot else types.void
            return result(size, StarArgTuple.from_types(rest)), generate

    return operation


#: `target[:] = source`; the same for `(source + source.T) / 2`; and the number `left @ right`.
assign, symmetrize, dot = map(_operation, (_Code.assign, _Code.symmetrize, _Code.dot))
#: `target += scale * source`.
add_scaled = _operation(_Code.add)
#: `target[:] = left @ right`, for a row or a matrix `left`; and `target += scale * left @ right`.
multiply, add_product = _operation(_Code.multiply), _operation(_Code.add_product)
#: `target += scale * outer(left, right)`, and the same with `-=`.
add_outer, subtract_outer = _operation(_Code.add_outer), _operation(_Code.add_outer, negated=True)
