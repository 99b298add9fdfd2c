"""Short vectors of float64 for Numba.

Numba's auto-vectoriser finds neither form of Levinson's recursion reliably, so these intrinsics emit LLVM
vector instructions, which LLVM lowers to whatever the processor has. In a narrow vector each lane is a
series, and no arithmetic crosses lanes. A wide one holds consecutive entries of one series.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

from gpts.compiling import compiled

# Callers omit the first argument of an intrinsic, which Numba's own annotations do not express.
intrinsic: Any = extending.intrinsic

LANES, WIDE = 4, 8


class _VectorType(types.Type):
    def __init__(self, width: int) -> None:
        super().__init__(name=f"gpts_vector{width}")
        self.width, self.llvm = width, ir.VectorType(ir.DoubleType(), width)


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, numba_type.llvm)


def _memory(vector: _VectorType, stride: int) -> tuple[Any, Any, Any]:
    """`load`, `store` and `splat` for one width. An index counts ``stride`` entries of a C array."""

    def address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        offset = builder.mul(args[1], args[1].type(stride))
        return builder.bitcast(builder.gep(data, [offset], inbounds=True), vector.llvm.as_pointer())

    @intrinsic
    def load(typing_context: Any, array: Any, index: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.load(address(context, builder, signature, args), align=8)

        return vector(array, types.intp), emit

    @intrinsic
    def store(typing_context: Any, array: Any, index: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            builder.store(args[2], address(context, builder, signature, args), align=8)
            return context.get_dummy_value()

        return types.none(array, types.intp, vector), emit

    @intrinsic
    def splat(typing_context: Any, number: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            result = ir.Constant(vector.llvm, ir.Undefined)
            for lane in range(vector.width):
                result = builder.insert_element(result, args[0], ir.IntType(32)(lane))
            return result

        return vector(types.float64), emit

    return load, store, splat


#: By the row of an array (rows, LANES).
load, store, splat = _memory(_VectorType(LANES), LANES)
#: From any entry of a flat array.
load_wide, store_wide, splat_wide = _memory(_VectorType(WIDE), 1)


@intrinsic
def fma(typing_context: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c, in one instruction where the processor has it."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind, name = ir.FunctionType(a.llvm, [a.llvm] * 3), f"llvm.fmuladd.v{a.width}f64"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)

    return a(a, a, a), emit


@intrinsic
def if_positive(typing_context: Any, test: Any, then: Any, otherwise: Any) -> Any:
    """Lane by lane, ``then`` where ``test > 0`` and ``otherwise`` elsewhere."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", args[0], ir.Constant(test.llvm, None)), *args[1:])

    return test(test, test, test), emit


@intrinsic
def total(typing_context: Any, vector: Any) -> Any:
    """The sum of the lanes, by halves."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value, width, index = args[0], vector.width, ir.IntType(32)
        while width > 1:
            width //= 2
            masks = (ir.Constant(ir.VectorType(index, width), list(range(k, k + width))) for k in (0, width))
            value = builder.fadd(*[builder.shuffle_vector(value, value, mask) for mask in masks])
        return builder.extract_element(value, index(0))

    return types.float64(vector), emit


def _define(operation: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(typing_context: Any, a: Any, b: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return getattr(builder, instruction)(*args)

        return a(a, a), emit

    def implementation(a: Any, b: Any) -> Any:
        return apply(a, b)

    @overload(operation)
    def choose(a: Any, b: Any) -> Any:
        return implementation if isinstance(a, _VectorType) and a == b else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


@compiled()
def aligned(size: int) -> np.ndarray:
    """A flat array that starts on a cache line."""
    raw = np.empty(size + 8)
    skip = -(np.intp(raw.ctypes.data) // 8) % 8
    return raw[skip : skip + size]
