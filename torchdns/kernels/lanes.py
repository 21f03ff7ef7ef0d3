"""Numbers that stand for eight members of a batch at once. Only kernels can call these.

A kernel takes `lanes`, a tuple of length 1 or 8, and is written as for one member. Its numbers are
then floats, or vectors with the same arithmetic. A condition is a number too: 1 or 0 in each lane.
"""

import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing.templates import ConcreteTemplate, infer_global, signature
from numba.extending import intrinsic, lower_builtin, models, register_model

from torchdns.kernels.arrays import LANES

FLAGS = ("contract", "reassoc", "nsz")
DOUBLE, _INDEX = ir.DoubleType(), ir.IntType(32)
_VECTOR = ir.VectorType(DOUBLE, LANES)


class _Lanes(types.Type):
    pass


_EIGHT = _Lanes("lanes")
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def number_type(lanes: Any) -> Any:
    return types.float64 if len(lanes) == 1 else _EIGHT


def repeated(builder: Any, value: Any, kind: Any) -> Any:
    """A value of the LLVM type `kind`: itself, or a number in every lane."""
    if value.type == kind:
        return value
    first = builder.insert_element(ir.Constant(kind, None), value, _INDEX(0))
    return builder.shuffle_vector(
        first, first, ir.Constant(ir.VectorType(_INDEX, kind.count), None)
    )


def total(builder: Any, vector: Any) -> Any:
    name = f"llvm.vector.reduce.fadd.v{vector.type.count}f64"
    kind = ir.FunctionType(DOUBLE, [DOUBLE, vector.type])
    add = cgutils.get_or_insert_function(builder.module, kind, name)
    return builder.call(add, [DOUBLE(-0.0), vector], fastmath=FLAGS)


def _define(instruction: str, *operators: Any) -> None:
    """As a table of signatures, so that none of this runs when other code is compiled."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        both = [repeated(builder, own, _VECTOR) for own in arguments]
        return getattr(builder, instruction)(*both, flags=FLAGS)

    pairs = (_EIGHT, _EIGHT), (_EIGHT, types.float64), (types.float64, _EIGHT)
    cases = [signature(_EIGHT, *pair) for pair in pairs]
    for own in operators:
        infer_global(own)(type("Arithmetic", (ConcreteTemplate,), {"cases": cases}))
        for pair in pairs:
            lower_builtin(own, *pair)(generate)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul, operator.imul)
_define("fdiv", operator.truediv)


def _by_lane(emit: Callable[..., Any]) -> Any:
    """An operation on up to three numbers, of which any may be plain floats."""

    @intrinsic
    def operation(typing: Any, first: Any, second: Any = None, third: Any = None) -> Any:
        kinds = first, second, third
        result = _EIGHT if _EIGHT in kinds else types.float64
        given = [own is _EIGHT or isinstance(own, types.Float) for own in kinds]

        def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
            kind = context.get_value_type(result)
            return emit(builder, *[repeated(builder, own, kind) for own in arguments[: sum(given)]])

        return result(*[own or types.none for own in kinds]), generate

    return operation


def _is_true(builder: Any, value: Any) -> Any:
    return builder.fcmp_unordered("!=", value, ir.Constant(value.type, None))


#: Conditions, which are false for NaN; and `where(condition, if so, if not)`.
below = _by_lane(lambda builder, a, b: builder.uitofp(builder.fcmp_ordered("<", a, b), a.type))
is_number = _by_lane(lambda builder, a: builder.uitofp(builder.fcmp_ordered("==", a, a), a.type))
where = _by_lane(lambda builder, test, a, b: builder.select(_is_true(builder, test), a, b))


def _built_in(name: str, builder: Any, value: Any) -> Any:
    name = f"llvm.{name}.f64" if value.type == DOUBLE else f"llvm.{name}.v{LANES}f64"
    kind = ir.FunctionType(value.type, [value.type])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [value])


log, rint = _by_lane(partial(_built_in, "log")), _by_lane(partial(_built_in, "rint"))


@_by_lane
def two_to(builder: Any, whole: Any) -> Any:
    """The sum's last bits are the exponent's. It is 0 at -1023, and infinite at 1024."""
    bits = ir.IntType(64) if whole.type == DOUBLE else ir.VectorType(ir.IntType(64), LANES)
    last = builder.bitcast(builder.fadd(whole, whole.type(2.0**52 + 1023)), bits)
    return builder.bitcast(builder.shl(last, bits(52)), whole.type)


def is_anywhere(builder: Any, number: Any) -> Any:
    flags = _is_true(builder, number)
    if number.type == DOUBLE:
        return flags
    return cgutils.is_not_null(builder, builder.bitcast(flags, ir.IntType(LANES)))


@intrinsic
def anywhere(typing: Any, number: Any) -> Any:
    """Whether any lane is not zero."""
    return types.boolean(number), lambda _, builder, __, given: is_anywhere(builder, *given)


@intrinsic
def everywhere(typing: Any, lanes: Any, value: Any) -> Any:
    """A float in each lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return repeated(builder, arguments[1], context.get_value_type(signature.return_type))

    return number_type(lanes)(lanes, types.float64), generate


@intrinsic
def in_lanes(typing: Any, lanes: Any, array: Any) -> Any:
    """An array whose last axis is the lanes, as one of numbers. It must be aligned to them."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        given = context.make_array(array)(context, builder, arguments[1])
        shape = cgutils.unpack_tuple(builder, given.shape)[:-1]
        return array_at(context, builder, signature.return_type, given.data, shape)

    return types.Array(number_type(lanes), array.ndim - 1, "C")(lanes, array), generate


def array_at(context: Any, builder: Any, kind: Any, data: Any, shape: list[Any]) -> Any:
    array, number = context.make_array(kind)(context, builder), context.get_data_type(kind.dtype)
    strides = [context.get_constant(types.intp, context.get_abi_sizeof(number))]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(length, strides[0]))
    data = builder.bitcast(data, number.as_pointer())
    context.populate_array(
        array, data=data, shape=shape, strides=strides, itemsize=strides[-1], meminfo=None
    )
    return array._getvalue()


def _transfer(move: Callable[[Any, Any, list[Any]], None]) -> Any:
    """Between a `table` of numbers and a `field`, `(members or 1, dates or 1, ...)`, at date `t`.

    The lanes are the members from `first` on, and spare ones repeat the last. A field that is
    constant in time is left alone, except `anyway`.
    """

    def define(builder: Any, cells: Any, data: Any, *counts: Any) -> None:
        members, dates, count, first, t = counts

        def run(lanes: int) -> None:
            own = [clipped(builder, builder.add(first, t.type(i)), members) for i in range(lanes)]
            rows = [builder.add(builder.mul(member, dates), date) for member in own]
            starts = [builder.gep(data, [builder.mul(row, count)]) for row in rows]
            with cgutils.for_range(builder, count) as loop:
                pointers = [builder.gep(start, [loop.index]) for start in starts]
                move(builder, builder.gep(cells, [loop.index]), pointers)
            builder.ret_void()

        date = clipped(builder, t, dates)
        if cells.type.pointee != DOUBLE:
            with builder.if_then(builder.icmp_signed(">", members, t.type(1))):
                run(LANES)
        run(1)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        table, field = [
            context.make_array(kind)(context, builder, own)
            for kind, own in zip(signature.args, arguments[:2], strict=False)
        ]
        members, dates, *own = cgutils.unpack_tuple(builder, field.shape)
        given = table.data, field.data, members, dates, reduce(builder.mul, own), *arguments[2:4]
        # A function of its own, since a copy at each use would take far longer to compile.
        kind = ir.FunctionType(ir.VoidType(), [own.type for own in given])
        function = cgutils.get_or_insert_function(builder.module, kind, move.__name__)
        if function.is_declaration:
            function.linkage = "internal"
            define(ir.IRBuilder(function.append_basic_block()), *function.args)
        with builder.if_then(
            builder.or_(arguments[4], builder.icmp_signed(">", dates, dates.type(1)))
        ):
            builder.call(function, given)
        return context.get_dummy_value()

    @intrinsic
    def transfer(typing: Any, table: Any, field: Any, first: Any, t: Any, anyway: Any) -> Any:
        return types.void(table, field, types.intp, types.intp, types.boolean), generate

    return transfer


def clipped(builder: Any, index: Any, length: Any) -> Any:
    last = builder.sub(length, length.type(1))
    return builder.select(builder.icmp_signed("<", index, last), index, last)


def _read(builder: Any, cell: Any, pointers: list[Any]) -> None:
    value = repeated(builder, builder.load(pointers[0]), cell.type.pointee)
    for lane, pointer in enumerate(pointers[1:], 1):
        value = builder.insert_element(value, builder.load(pointer), _INDEX(lane))
    builder.store(value, cell)


def _add(builder: Any, cell: Any, pointers: list[Any]) -> None:
    parts = [value := builder.load(cell)]
    if len(pointers) > 1:
        parts = [builder.extract_element(value, _INDEX(lane)) for lane in range(LANES)]
    elif value.type != DOUBLE:
        parts = [total(builder, value)]
    for pointer, part in zip(pointers, parts, strict=True):
        builder.store(builder.fadd(builder.load(pointer), part), pointer)
    builder.store(ir.Constant(value.type, None), cell)


#: `fetch` fills the table from the field. `flush` adds the table to the field, and zeroes it.
fetch, flush = _transfer(_read), _transfer(_add)
