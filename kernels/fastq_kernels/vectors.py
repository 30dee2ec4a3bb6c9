"""Sixteen numbers that kernels treat as one value, so that the inner loops are vector code by construction.

Numba's auto-vectoriser needs hundreds of lanes in memory, and each lane pays for its own warm-up. Sixteen lanes in
registers are faster. LLVM splits the vectors to suit the CPU, and they give the same numbers on all.
Inside a kernel, integers take + - & | ^ << >> < > == and floats take + - * / < >, with their like or with a scalar
on the right; >> is arithmetic. Joining masks with & is slow: keep such conditions in sign bits.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 16

Vector = Any

_SCALARS = {
    types.boolean: ir.IntType(1),
    types.int32: ir.IntType(32),
    types.int64: ir.IntType(64),
    types.float32: ir.FloatType(),
    types.float64: ir.DoubleType(),
}


class _VectorType(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any) -> None:
        self.dtype, self.real = dtype, isinstance(dtype, types.Float)
        super().__init__(name=f"Lanes[{dtype}]")


def _llvm(dtype: Any) -> Any:
    return ir.VectorType(_SCALARS[dtype], LANES)


class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _VectorType) -> None:
        super().__init__(manager, kind, _llvm(kind.dtype))


register_model(_VectorType)(_VectorModel)


def _as_vector(context: Any, builder: Any, value: Any, kind: Any, dtype: Any) -> Any:
    """A vector as it is, or a scalar in every lane."""
    if isinstance(kind, _VectorType):
        return value
    blank = ir.Constant(_llvm(dtype), ir.Undefined)
    first = builder.insert_element(blank, context.cast(builder, value, kind, dtype), ir.Constant(ir.IntType(32), 0))
    return builder.shuffle_vector(first, blank, ir.Constant(_llvm(types.int32), [0] * LANES))


def maximum(left: Vector, right: Vector) -> Vector:
    """Lane by lane, in kernels only."""


def minimum(left: Vector, right: Vector) -> Vector:
    """Lane by lane, in kernels only."""


def _define_operator(function: Any, instruction: str) -> None:
    compares, picks = not instruction.strip("<>="), function in (maximum, minimum)

    def typer(left: Any, right: Any) -> Any:
        if isinstance(left, _VectorType) and (right == left or isinstance(right, types.Number)):
            return _VectorType(types.boolean) if compares and not picks else left
        return None

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind, left = signature.args[0], arguments[0]
        right = _as_vector(context, builder, arguments[1], signature.args[1], kind.dtype)
        if not compares:
            return getattr(builder, "f" * kind.real + instruction)(left, right)
        mask = (builder.fcmp_ordered if kind.real else builder.icmp_signed)(instruction, left, right)
        return builder.select(mask, left, right) if picks else mask

    type_callable(function)(lambda context: typer)
    for other in (_VectorType, types.Number):
        lower_builtin(function, _VectorType, other)(lower)


for _function, _instruction in {
    operator.add: "add",
    operator.sub: "sub",
    operator.mul: "mul",
    operator.truediv: "div",
    operator.and_: "and_",
    operator.or_: "or_",
    operator.xor: "xor",
    operator.lshift: "shl",
    operator.rshift: "ashr",
    operator.lt: "<",
    operator.gt: ">",
    operator.eq: "==",
    maximum: ">",
    minimum: "<",
}.items():
    _define_operator(_function, _instruction)


def _row_pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind = signature.args[0]
    array = context.make_array(kind)(context, builder, arguments[0])
    row = context.cast(builder, arguments[1], signature.args[1], types.intp)
    if context.enable_boundscheck:
        from numba.core import cgutils

        cgutils.do_boundscheck(context, builder, row, builder.sdiv(array.nitems, row.type(LANES)), 0)
    first = builder.gep(array.data, [builder.mul(row, row.type(LANES))])
    return builder.bitcast(first, _llvm(kind.dtype).as_pointer())


def _load(typing: Any, array: Any, row: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_row_pointer(context, builder, signature, arguments), align=4)

    return _VectorType(array.dtype)(array, row), build


def _store(typing: Any, array: Any, row: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value = _as_vector(context, builder, arguments[2], signature.args[2], array.dtype)
        builder.store(value, _row_pointer(context, builder, signature, arguments), align=4)
        return context.get_dummy_value()

    return types.void(array, row, vector), build


def _spread(typing: Any, scalar: Any) -> Any:
    dtype = types.float64 if isinstance(scalar, types.Float) else types.int32

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _as_vector(context, builder, arguments[0], signature.args[0], dtype)

    return _VectorType(dtype)(scalar), build


def _where(typing: Any, mask: Any, chosen: Any, other: Any) -> Any:
    dtype = next((kind.dtype for kind in (chosen, other) if isinstance(kind, _VectorType)), types.int32)

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sides = [_as_vector(context, builder, arguments[i], signature.args[i], dtype) for i in (1, 2)]
        return builder.select(arguments[0], *sides)

    return _VectorType(dtype)(mask, chosen, other), build


def _convert(typing: Any, vector: Any, to: Any) -> Any:
    dtype = to.instance_type
    if vector.real:
        instruction = "fpext"
    else:
        instruction = "sitofp" if isinstance(dtype, types.Float) else "sext" if dtype == types.int64 else "trunc"

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(arguments[0], _llvm(dtype))

    return _VectorType(dtype)(vector, to), build


def _view(typing: Any, vector: Any, to: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], _llvm(to.instance_type))

    return _VectorType(to.instance_type)(vector, to), build


def _lane_bits(typing: Any, mask: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.zext(builder.bitcast(arguments[0], ir.IntType(LANES)), ir.IntType(64))

    return types.int64(mask), build


def _lowest_lane(typing: Any, bits: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.Constant(ir.IntType(1), 0))

    return types.int64(types.int64), build


def _rotate(typing: Any, vector: Any, places: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left = _as_vector(context, builder, arguments[1], signature.args[1], vector.dtype)
        right = builder.sub(ir.Constant(left.type, [vector.dtype.bitwidth] * LANES), left)
        return builder.or_(builder.shl(arguments[0], left), builder.lshr(arguments[0], right))

    return vector(vector, places), build


def _borrowed(typing: Any, array: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        copy = context.make_array(array)(context, builder, arguments[0])
        copy.meminfo = ir.Constant(copy.meminfo.type, None)
        return copy._getvalue()

    return array(array), build


def _flattened(typing: Any, array: Any, to: Any) -> Any:
    kind = types.Array(to.instance_type, 1, "C")

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        old, new = context.make_array(array)(context, builder, arguments[0]), context.make_array(kind)(context, builder)
        size = old.itemsize.type(kind.dtype.bitwidth // 8)
        data = builder.bitcast(old.data, new.data.type)
        length = builder.sdiv(builder.mul(old.nitems, old.itemsize), size)
        context.populate_array(new, data=data, shape=[length], strides=[size], itemsize=size, meminfo=None)
        return new._getvalue()

    return kind(array, to), build


flattened = intrinsic(_flattened)
"""flattened(array, dtype), of a contiguous array that is used again later: a `view` that compiles far faster."""
borrowed = intrinsic(_borrowed)
"""borrowed(array), of a kernel's argument: the same array without the reference count that each call would update."""
load = intrinsic(_load)
"""load(array, row): sixteen numbers of a contiguous array. Rows count on through all its leading axes."""
store = intrinsic(_store)
"""store(array, row, vector or scalar)"""
spread = intrinsic(_spread)
"""spread(scalar): in every lane, as 32-bit integers or 64-bit floats."""
where = intrinsic(_where)
"""where(mask, chosen, other), lane by lane. Two scalars give 32 bits."""
convert = intrinsic(_convert)
"""convert(vector, dtype), by value: integers to any other type, or floats to more bits."""
view = intrinsic(_view)
"""view(vector, dtype): the same bits."""
lane_bits = intrinsic(_lane_bits)
"""lane_bits(mask): an integer with a bit for each lane where it holds."""
lowest_lane = intrinsic(_lowest_lane)
"""lowest_lane(bits): the first of those lanes. `bits &= bits - 1` then drops it."""
rotate = intrinsic(_rotate)
"""rotate(vector, places): the bits, leftwards."""
