"""Pointers, and vectors of eight real or complex numbers, for Numba.

Numba's auto-vectoriser finds neither Durbin's recursion nor an FFT, so these intrinsics emit LLVM vector
instructions, which LLVM lowers to whatever the processor has. The kernels pass pointers, which compile and
run faster than views of arrays. Nothing checks their bounds, and the caller keeps their arrays alive.
"""

import ctypes
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.extending import lower_builtin, models, register_model, type_callable

from gpts.compiling import INCLUDED

INCLUDED.add(__name__)

Pointer: TypeAlias = Any
Vector: TypeAlias = Any

WIDE = 8

_TAYLOR = tuple(1 / math.factorial(k) for k in range(13, -1, -1))
# log 2 in two parts, the first with few enough bits that whole multiples of it are exact.
_LOG2_HIGH, _LOG2_LOW = 0.693145751953125, 1.4286068203094173e-06
# Adding this rounds to a whole number, and leaves it, plus the exponent's bias, in a float's lowest bits.
_SHIFTER = 1.5 * 2.0**52 + 1023
_FUSE = ("contract",)
_INDEX = ir.IntType(32)


class _Type(types.Type):
    def __init__(self, name: str, llvm: Any) -> None:
        super().__init__(name=name)
        self.llvm = llvm


@register_model(_Type)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, numba_type.llvm)


_REAL = _Type("gpts_real", ir.VectorType(ir.DoubleType(), WIDE))
# In memory too, eight real parts are followed by their imaginary ones.
_COMPLEX = _Type("gpts_complex", ir.ArrayType(_REAL.llvm, 2))
_POINTER = types.CPointer(types.float64)


def _operation(result: Any, *arguments: Any) -> Callable[[Callable[..., Any]], Any]:
    """Make ``emit(builder, *values)`` a function of these types for compiled code."""

    def define(emit: Callable[..., Any]) -> Any:
        def name() -> None:
            """Stands for the operation in compiled code."""

        _implement(name, emit, result, *arguments)
        return name

    return define


def _implement(function: Any, emit: Callable[..., Any], result: Any, *arguments: Any) -> None:
    def infer(*given: Any) -> Any:
        return result(*arguments) if tuple(map(types.unliteral, given)) == arguments else None

    typers: dict[int, Any] = {
        1: lambda a: infer(a),
        2: lambda a, b: infer(a, b),
        3: lambda a, b, c: infer(a, b, c),
    }
    type_callable(function)(lambda context: typers[len(arguments)])

    @lower_builtin(function, *(type(t) if isinstance(t, types.CPointer) else t for t in arguments))
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        # These loops are vectorised by hand. Unrolling them gains nothing, and takes long to compile.
        builder.function.attributes.add("optsize")
        value = emit(builder, *values)
        return context.get_dummy_value() if result is types.none else value


def _parts(builder: Any, z: Any) -> list[Any]:
    return [builder.extract_value(z, k) for k in range(2)]


def _joined(builder: Any, first: Any, second: Any) -> Any:
    empty = ir.Constant(ir.ArrayType(first.type, 2), ir.Undefined)
    return builder.insert_value(builder.insert_value(empty, first, 0), second, 1)


def _pick(builder: Any, a: Any, b: Any, lanes: Sequence[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_INDEX, len(lanes)), list(lanes)))


def _at(builder: Any, pointer: Any, index: Any, times: int = 1, plus: int = 0, kind: Any = _REAL.llvm) -> Any:
    offset = builder.add(builder.mul(index, index.type(times)), index.type(plus))
    return builder.bitcast(builder.gep(pointer, [offset]), kind.as_pointer())


def _row(typing_context: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        fields = context.make_array(signature.args[0])(context, builder, args[0])
        start = builder.bitcast(fields.data, ir.IntType(8).as_pointer())
        offset = builder.mul(args[1], builder.extract_value(fields.strides, 0))
        return builder.bitcast(builder.gep(start, [offset]), fields.data.type)

    return types.CPointer(array.dtype)(array, types.intp), emit


#: ``row(array, i)`` points to the start of ``array[i]``.
row: Any = extending.intrinsic(_row)


@_operation(_REAL, _POINTER, types.intp)
def load(builder: Any, pointer: Any, index: Any) -> Any:
    return builder.load(_at(builder, pointer, index), align=8)


@_operation(types.none, _POINTER, types.intp, _REAL)
def store(builder: Any, pointer: Any, index: Any, value: Any) -> None:
    builder.store(value, _at(builder, pointer, index), align=8)


@_operation(_COMPLEX, _POINTER, types.intp)
def load_complex(builder: Any, pointer: Any, index: Any) -> Any:
    return _joined(builder, *(builder.load(_at(builder, pointer, index, 2, k), align=8) for k in (0, WIDE)))


@_operation(types.none, _POINTER, types.intp, _COMPLEX)
def store_complex(builder: Any, pointer: Any, index: Any, value: Any) -> None:
    for k, part in enumerate(_parts(builder, value)):
        builder.store(part, _at(builder, pointer, index, 2, k * WIDE), align=8)


def _tiling(count: int) -> Any:
    @_operation(_COMPLEX, _POINTER, types.intp)
    def tile(builder: Any, pointer: Any, index: Any) -> Any:
        kind = ir.VectorType(ir.DoubleType(), 2 * count)
        run = builder.load(_at(builder, pointer, index, 2 * count, kind=kind), align=8)
        lanes = ([2 * (lane % count) + k for lane in range(WIDE)] for k in range(2))
        return _joined(builder, *(_pick(builder, run, run, own) for own in lanes))

    return tile


#: The k-th run of 1, 2, 4 or 8 numbers of an array of NumPy's complex type, repeated to fill a vector.
tile1, tile2, tile4, tile8 = map(_tiling, (1, 2, 4, 8))


def _spread(builder: Any, number: Any) -> Any:
    first = builder.insert_element(ir.Constant(_REAL.llvm, ir.Undefined), number, _INDEX(0))
    return _pick(builder, first, first, [0] * WIDE)


splat = _operation(_REAL, types.float64)(_spread)


@_operation(types.float64, _REAL)
def total(builder: Any, value: Any) -> Any:
    """The sum of the lanes, by halves."""
    for width in (4, 2, 1):
        value = builder.fadd(*(_pick(builder, value, value, range(k, k + width)) for k in (0, width)))
    return builder.extract_element(value, _INDEX(0))


@_operation(_REAL, _REAL, types.float64)
def exp(builder: Any, x: Any, lowest: Any) -> Any:
    """exp(max(x, lowest)), to the last bit or two."""

    def constant(number: float) -> Any:
        return ir.Constant(_REAL.llvm, [number] * WIDE)

    def add_product(a: Any, b: Any, c: Any) -> Any:
        return builder.fadd(builder.fmul(a, b, flags=_FUSE), c, flags=_FUSE)

    for order, bound in (("<", _spread(builder, lowest)), (">", constant(709.0))):
        x = builder.select(builder.fcmp_ordered(order, x, bound), bound, x)
    shifted = add_product(x, constant(1 / math.log(2)), constant(_SHIFTER))
    whole = builder.fsub(shifted, constant(_SHIFTER))
    rest = add_product(whole, constant(-_LOG2_LOW), add_product(whole, constant(-_LOG2_HIGH), x))
    value = constant(_TAYLOR[0])
    for coefficient in _TAYLOR[1:]:
        value = add_product(value, rest, constant(coefficient))
    bits = ir.VectorType(ir.IntType(64), WIDE)
    power = builder.shl(builder.bitcast(shifted, bits), ir.Constant(bits, [52] * WIDE))
    return builder.fmul(value, builder.bitcast(power, _REAL.llvm))


#: The lanes in reverse; and those of the second vector moved up by one, behind the first one's last.
flip = _operation(_REAL, _REAL)(lambda builder, a: _pick(builder, a, a, range(WIDE)[::-1]))
delay = _operation(_REAL, _REAL, _REAL)(lambda builder, a, b: _pick(builder, a, b, range(7, 15)))
join = _operation(_COMPLEX, _REAL, _REAL)(_joined)
real = _operation(_REAL, _COMPLEX)(lambda builder, z: _parts(builder, z)[0])
imag = _operation(_REAL, _COMPLEX)(lambda builder, z: _parts(builder, z)[1])


@_operation(_COMPLEX, _COMPLEX)
def conj(builder: Any, z: Any) -> Any:
    x, y = _parts(builder, z)
    return _joined(builder, x, builder.fneg(y, flags=_FUSE))


def _dealing(lanes: Sequence[int]) -> Any:
    @_operation(types.UniTuple(_COMPLEX, 2), _COMPLEX, _COMPLEX)
    def deal(builder: Any, a: Any, b: Any) -> Any:
        pairs = list(zip(_parts(builder, a), _parts(builder, b), strict=True))
        halves = ([_pick(builder, *pair, own) for pair in pairs] for own in (lanes[:WIDE], lanes[WIDE:]))
        return _joined(builder, *(_joined(builder, *half) for half in halves))

    return deal


#: Two vectors with their lanes interleaved, and the way back.
interleave = _dealing([lane // 2 + WIDE * (lane % 2) for lane in range(2 * WIDE)])
separate = _dealing([*range(0, 2 * WIDE, 2), *range(1, 2 * WIDE, 2)])


def _arithmetic(operation: Any, instruction: str) -> None:
    def on_real(builder: Any, a: Any, b: Any) -> Any:
        return getattr(builder, instruction)(a, b, flags=_FUSE)

    def on_complex(builder: Any, a: Any, b: Any) -> Any:
        (x, y), (u, v) = _parts(builder, a), _parts(builder, b)
        if operation is not operator.mul:
            return _joined(builder, on_real(builder, x, u), on_real(builder, y, v))
        xu, yv, xv, yu = (on_real(builder, *pair) for pair in ((x, u), (y, v), (x, v), (y, u)))
        return _joined(builder, builder.fsub(xu, yv, flags=_FUSE), builder.fadd(xv, yu, flags=_FUSE))

    _implement(operation, on_real, _REAL, _REAL, _REAL)
    _implement(operation, on_complex, _COMPLEX, _COMPLEX, _COMPLEX)


def _scaled(builder: Any, factor: Any, z: Any) -> Any:
    return _joined(builder, *(builder.fmul(factor, part, flags=_FUSE) for part in _parts(builder, z)))


_arithmetic(operator.add, "fadd")
_arithmetic(operator.sub, "fsub")
_arithmetic(operator.mul, "fmul")
_implement(operator.mul, _scaled, _COMPLEX, _REAL, _COMPLEX)
_implement(operator.add, lambda builder, p, k: builder.gep(p, [k]), _POINTER, _POINTER, types.intp)
_implement(
    operator.sub, lambda builder, p, k: builder.gep(p, [builder.neg(k)]), _POINTER, _POINTER, types.intp
)


def aligned(*shape: int) -> np.ndarray:
    """An empty array that starts on a cache line."""
    raw = np.empty(math.prod(shape) + WIDE)
    skip = -(ctypes.addressof(ctypes.c_char.from_buffer(raw.data)) // 8) % WIDE
    return raw[skip : skip - WIDE].reshape(shape)
