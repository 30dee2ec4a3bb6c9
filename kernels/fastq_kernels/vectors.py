"""Sixteen numbers that kernels treat as one value, so that the inner loops are vector code by construction.

Numba's auto-vectoriser needs hundreds of lanes in memory, and each lane pays for its own warm-up. Sixteen lanes in
registers are faster. LLVM splits the vectors to suit the CPU, and they give the same numbers on all.
Inside a kernel, integers take + - & | ^ << >> < > == and floats take + - * / < >, with their like or with a scalar
on the right; >> is arithmetic.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 16

Vector = Any


class _VectorType(types.Type):  # type: ignore[misc]
    def __init__(self, bits: int) -> None:
        self.bits = bits
        super().__init__(name=f"Lanes{bits}")


_FLOAT = 0
"""In place of a number of bits, for 64-bit floats."""


def _llvm(bits: int) -> Any:
    return ir.VectorType(ir.DoubleType() if bits == _FLOAT else ir.IntType(bits), LANES)


def _bits(dtype: Any) -> int:
    return _FLOAT if dtype == types.float64 else dtype.bitwidth


class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _VectorType) -> None:
        super().__init__(manager, kind, _llvm(kind.bits))


register_model(_VectorType)(_VectorModel)


def _spread(context: Any, builder: Any, value: Any, kind: Any, bits: int) -> Any:
    """A vector as it is, or a scalar in every lane."""
    if isinstance(kind, _VectorType):
        return value
    scalar = context.cast(builder, value, kind, types.float64 if bits == _FLOAT else types.Integer.from_bitwidth(bits))
    blank = ir.Constant(_llvm(bits), ir.Undefined)
    first = builder.insert_element(blank, scalar, ir.Constant(ir.IntType(32), 0))
    return builder.shuffle_vector(first, blank, ir.Constant(_llvm(32), [0] * LANES))


def _define_operator(function: Any, instruction: str) -> None:
    compares = not instruction.strip("<>=")

    def typer(left: Any, right: Any) -> Any:
        if isinstance(left, _VectorType) and (right == left or isinstance(right, types.Number)):
            return _VectorType(1) if compares else left
        return None

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left = arguments[0]
        right = _spread(context, builder, arguments[1], signature.args[1], signature.args[0].bits)
        if signature.args[0].bits == _FLOAT:
            if compares:
                return builder.fcmp_ordered(instruction, left, right)
            return getattr(builder, "f" + instruction)(left, right)
        return builder.icmp_signed(instruction, left, right) if compares else getattr(builder, instruction)(left, right)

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
}.items():
    _define_operator(_function, _instruction)


def _row_pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind = signature.args[0]
    array = context.make_array(kind)(context, builder, arguments[0])
    row = context.cast(builder, arguments[1], signature.args[1], types.intp)
    if context.enable_boundscheck:
        cgutils.do_boundscheck(context, builder, row, builder.extract_value(array.shape, 0), 0)
    first = builder.gep(array.data, [builder.mul(row, row.type(LANES))])
    return builder.bitcast(first, _llvm(_bits(kind.dtype)).as_pointer())


def _load(typing: Any, array: Any, row: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_row_pointer(context, builder, signature, arguments), align=4)

    return _VectorType(_bits(array.dtype))(array, row), build


def _store(typing: Any, array: Any, row: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _row_pointer(context, builder, signature, arguments), align=4)
        return context.get_dummy_value()

    return types.void(array, row, vector), build


def _where(typing: Any, mask: Any, chosen: Any, other: Any) -> Any:
    bits = next((kind.bits for kind in (chosen, other) if isinstance(kind, _VectorType)), 32)

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sides = [_spread(context, builder, arguments[i], signature.args[i], bits) for i in (1, 2)]
        return builder.select(arguments[0], *sides)

    return _VectorType(bits)(mask, chosen, other), build


def _widen(typing: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.sext(arguments[0], _llvm(64))

    return _VectorType(64)(vector), build


def _rotate(typing: Any, vector: Any, places: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left = _spread(context, builder, arguments[1], signature.args[1], vector.bits)
        right = builder.sub(ir.Constant(left.type, [vector.bits] * LANES), left)
        return builder.or_(builder.shl(arguments[0], left), builder.lshr(arguments[0], right))

    return vector(vector, places), build


load = intrinsic(_load)
"""load(array, row): one row of a contiguous array of 16 columns."""
store = intrinsic(_store)
"""store(array, row, vector)"""
where = intrinsic(_where)
"""where(mask, chosen, other), lane by lane. Two scalars give 32 bits."""
widen = intrinsic(_widen)
"""widen(vector): to 64 bits."""
rotate = intrinsic(_rotate)
"""rotate(vector, places): the bits, leftwards."""
