"""A compiler pipeline in which the commonest operations are emitted in place.

Numba writes `min`, `max`, `int`, `np.empty`, `np.zeros`, a complex product, a square and a tuple's item in Python, and
compiles each afresh for each set of types in each process. Here they give the same results, in the forms that
kernels use.
"""

import operator
from collections.abc import Iterator
from functools import reduce
from typing import Any

from fastq_kernels.interrupts import interrupts_deferred

with interrupts_deferred():
    import numpy as np
    from numba import types
    from numba.core import cgutils, compiler, ir
    from numba.core.compiler_machinery import FunctionPass, register_pass
    from numba.extending import intrinsic

_UNUSED_PASSES = {
    "with_lifting",
    "inline_closure_likes",
    "make_function_op_code_to_jit_function",
    "find_literally",
    "literal_unroll",
    "LiteralPropagation",
    "inline_overloads",
}
"""Kernels have no `with`, closures, comprehensions or literal types."""


def _extreme(beats: Any) -> Any:
    def typed(typing: Any, first: Any, second: Any, third: Any = None) -> Any:
        given = [first, second] + [third] * (third is not None)
        kind = reduce(typing.unify_pairs, map(types.unliteral, given))

        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            compare = context.get_function(beats, types.boolean(kind, kind))
            return reduce(lambda a, b: builder.select(compare(builder, (b, a)), b, a), arguments[: len(given)])

        return kind(kind, kind, types.none if third is None else kind), build

    return intrinsic(typed)


def _integer(typing: Any, number: Any) -> Any:
    kind = number if isinstance(number, types.Integer) else types.int64
    return kind(number), lambda context, builder, _, arguments: context.cast(builder, arguments[0], number, kind)


def _allocator(cleared: bool) -> Any:
    def typed(typing: Any, shape: Any, dtype: Any = None) -> Any:
        whole = isinstance(shape, types.BaseTuple)
        kind = types.Array(types.float64 if dtype is None else dtype.instance_type, len(shape) if whole else 1, "C")

        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            lengths = cgutils.unpack_tuple(builder, arguments[0]) if whole else arguments[:1]
            strides = [cgutils.intp_t(context.get_abi_sizeof(context.get_data_type(kind.dtype)))]
            wrong = cgutils.false_bit
            for length in reversed(lengths):
                product, overflows = cgutils.unpack_tuple(builder, builder.smul_with_overflow(length, strides[0]), 2)
                wrong = builder.or_(wrong, builder.or_(overflows, cgutils.is_neg_int(builder, length)))
                strides.insert(0, product)
            with builder.if_then(wrong, likely=False):
                context.call_conv.return_user_exc(builder, ValueError, ("An array's size is negative or too large.",))
            size, array = strides.pop(0), context.make_array(kind)(context, builder)
            memory = context.nrt.meminfo_alloc_aligned(builder, size, 32)
            data = builder.bitcast(context.nrt.meminfo_data(builder, memory), array.data.type)
            if cleared:
                cgutils.memset(builder, data, size, 0)
            context.populate_array(
                array, data=data, shape=lengths, strides=strides, itemsize=strides[-1], meminfo=memory
            )
            return array._getvalue()

        return kind(types.UniTuple(types.intp, kind.ndim) if whole else types.intp, dtype or types.none), build

    return intrinsic(typed)


def _complex_product(typing: Any, left: Any, right: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        z, w, product = (context.make_complex(builder, left, value) for value in (*arguments, None))
        product.real = builder.fsub(builder.fmul(z.real, w.real), builder.fmul(z.imag, w.imag))
        product.imag = builder.fadd(builder.fmul(z.real, w.imag), builder.fmul(z.imag, w.real))
        return product._getvalue()

    return left(left, right), build


_BUILTINS = {"min": _extreme(operator.lt), "max": _extreme(operator.gt), "int": intrinsic(_integer)}
_PRODUCT = intrinsic(_complex_product)
_OF_NUMPY = {"empty": _allocator(cleared=False), "zeros": _allocator(cleared=True)}


def _assignments(state: Any) -> Iterator[Any]:
    return (each for block in state.func_ir.blocks.values() for each in block.find_insts(ir.Assign))


@register_pass(mutates_CFG=False, analysis_only=False)
class _BeforeTyping(FunctionPass):  # type: ignore[misc]
    _name = "fastq_before_typing"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        known: dict[str, Any] = {}
        for assignment in _assignments(state):
            node = assignment.value
            if isinstance(node, ir.Global) and node.name in _BUILTINS:
                assignment.value = ir.Global(node.name, _BUILTINS[node.name], node.loc)
            elif (
                isinstance(node, ir.Global | ir.Const) and len(state.func_ir._definitions[assignment.target.name]) == 1
            ):
                known[assignment.target.name] = node.value
            elif not isinstance(node, ir.Expr):
                continue
            elif node.op == "getattr" and node.attr in _OF_NUMPY and known.get(node.value.name) is np:
                assignment.value = ir.Global(node.attr, _OF_NUMPY[node.attr], node.loc)
            elif node.op == "getitem" and type(index := known.get(node.index.name)) is int:
                assignment.value = ir.Expr.static_getitem(node.value, index, node.index, node.loc)
            elif node.op == "binop" and node.fn is operator.pow and repr(known.get(node.rhs.name)) == "2":
                node.fn, node.rhs = operator.mul, node.lhs
        return True


@register_pass(mutates_CFG=False, analysis_only=False)
class _AfterTyping(FunctionPass):  # type: ignore[misc]
    _name = "fastq_after_typing"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        for node, signature in state.calltypes.items():
            if getattr(node, "op", None) in ("binop", "inplace_binop") and signature.args == (types.complex128,) * 2:
                field = "fn" if node.op == "binop" else "immutable_fn"
                if getattr(node, field) is operator.mul:
                    setattr(node, field, _PRODUCT)
        return True


class Pipeline(compiler.CompilerBase):  # type: ignore[misc]
    def define_pipelines(self) -> list[Any]:
        manager = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        passes = []
        for each in manager.passes:
            if each[0].name() == "nopython_type_inference":
                passes += [(_BeforeTyping, "shortcuts"), each, (_AfterTyping, "shortcuts")]
            elif each[0].name() not in _UNUSED_PASSES:
                passes.append(each)
        manager.passes = passes
        manager.finalize()
        return [manager]
