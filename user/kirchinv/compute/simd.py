"""Vectors of float32 for kernels, so that inner loops read as formulas and are vector code by construction.

They are LLVM's portable vectors: one register with AVX-512, two with AVX2, four on ARM. The operators + - * / and
abs work on them, with scalars broadcast. The functions here exist only inside kernels.

Each `@operation` is a numba intrinsic. It is called while a kernel compiles, with the types of its arguments, and
returns their signature and a function `lower` that writes the LLVM instructions.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

Vec = Any
LANES = 16
PATCH = 8  # lanes in each half of a vector, which is one register with AVX2
F32 = ir.FloatType()
I32 = ir.IntType(32)
I64 = ir.IntType(64)
# The three rounds of an 8 x 8 transpose: how far apart the rows that are shuffled together lie, and the two orders.
_TRANSPOSE_STAGES = (
    (1, (0, 8, 1, 9, 4, 12, 5, 13), (2, 10, 3, 11, 6, 14, 7, 15)),
    (2, (0, 1, 8, 9, 4, 5, 12, 13), (2, 3, 10, 11, 6, 7, 14, 15)),
    (4, (0, 1, 2, 3, 8, 9, 10, 11), (4, 5, 6, 7, 12, 13, 14, 15)),
)
_FLAGS = ("contract", "nsz", "nnan")  # allow fused multiply-adds; assume no signed zeros and no NaN


class VectorType(types.Type):
    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        super().__init__(name=f"Vector{lanes}")


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: VectorType) -> None:
        super().__init__(manager, kind, ir.VectorType(F32, kind.lanes))


def _broadcast(builder: Any, scalar: Any, lanes: int) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, lanes), ir.Undefined)
    return shuffle(builder, builder.insert_element(empty, scalar, I32(0)), empty, [0] * lanes)


def shuffle(builder: Any, first: Any, second: Any, order: Any) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(I32, len(order)), list(order)))


def _vectors(context: Any, builder: Any, kinds: Any, values: Any, lanes: int) -> list[Any]:
    return [
        value
        if isinstance(kind, VectorType)
        else _broadcast(builder, context.cast(builder, value, kind, types.float32), lanes)
        for kind, value in zip(kinds, values, strict=True)
    ]


def call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def _unary(name: str) -> Callable[..., Any]:
    return lambda builder, a: call(builder, f"llvm.{name}.v{a.type.count}f32", a.type, a)


def _select(builder: Any, relation: str, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(relation, a, b), a, b, flags=("nsz",))


def _least(builder: Any, a: Any, b: Any) -> Any:
    return _select(builder, "<", a, b)


def _greatest(builder: Any, a: Any, b: Any) -> Any:
    return _select(builder, ">", a, b)


def _lowering(emit: Callable[..., Any]) -> Callable[..., Any]:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *_vectors(context, builder, signature.args, values, signature.return_type.lanes))

    return lower


def _result(*kinds: Any) -> Any:
    """The vector type among the types of an operation's arguments."""
    return next((kind for kind in kinds if isinstance(kind, VectorType)), None)


def _overload_binary(emit: Callable[..., Any], *functions: Any) -> None:
    for function in functions:
        type_callable(function)(lambda _: lambda a, b: _result(a, b))
        for kinds in (VectorType, VectorType), (VectorType, types.Number), (types.Number, VectorType):
            lower_builtin(function, *kinds)(_lowering(emit))


def _overload_unary(emit: Callable[..., Any], function: Any) -> None:
    type_callable(function)(lambda _: lambda a: _result(a))
    lower_builtin(function, VectorType)(_lowering(emit))


_overload_binary(lambda builder, a, b: builder.fadd(a, b, flags=_FLAGS), operator.add, operator.iadd)
_overload_binary(lambda builder, a, b: builder.fsub(a, b, flags=_FLAGS), operator.sub, operator.isub)
_overload_binary(lambda builder, a, b: builder.fmul(a, b, flags=_FLAGS), operator.mul, operator.imul)
_overload_binary(lambda builder, a, b: builder.fdiv(a, b, flags=_FLAGS), operator.truediv, operator.itruediv)
_overload_unary(lambda builder, a: builder.fneg(a), operator.neg)
_overload_unary(_unary("fabs"), abs)


def operation(function: Callable[..., Any]) -> Any:
    return intrinsic(function)


@operation
def zero_index(_: Any) -> Any:
    """0 as a plain integer. Passed the literal, numba would compile the callee once more."""
    return types.int64(), lambda *_: I64(0)


@operation
def vmin(_: Any, a: Any, b: Any) -> Any:
    """Gives `b` where `a` is NaN."""
    return _result(a, b)(a, b), _lowering(_least)


@operation
def vmax(_: Any, a: Any, b: Any) -> Any:
    """Gives `b` where `a` is NaN."""
    return _result(a, b)(a, b), _lowering(_greatest)


@operation
def vsqrt(_: Any, a: Any) -> Any:
    return a(a), _lowering(_unary("sqrt"))


def has_feature(context: Any, name: str) -> bool:
    return f"+{name}" in context.codegen().magic_tuple()[2].split(",")


def has_avx512(context: Any) -> bool:
    return has_feature(context, "avx512f")


def _estimate(name: str, exact: Callable[..., Any]) -> Any:
    """The operation 1 / exact(a): by the AVX-512 instruction `name` if there is one, and else by division."""

    def lower(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        a = values[0]
        if a.type.count == LANES and has_avx512(context):
            return call(builder, f"llvm.x86.avx512.{name}14.ps.512", a.type, a, a, ir.IntType(16)(-1))
        return builder.fdiv(ir.Constant(a.type, [1.0] * a.type.count), exact(builder, a))

    return operation(lambda _, a: (a(a), lower))


# 1 / a and 1 / sqrt(a), within 6e-5: several times faster, and good enough for weights and angles.
rough_inverse = _estimate("rcp", lambda _, a: a)
rough_inverse_root = _estimate("rsqrt", _unary("sqrt"))


@operation
def vfloor(_: Any, a: Any) -> Any:
    return a(a), _lowering(_unary("floor"))


@operation
def floor(_: Any, value: Any) -> Any:
    """Of a scalar, as an integer. math.floor would be a call, around which every vector register is saved."""

    def lower(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return builder.fptosi(call(builder, f"llvm.floor.f{value.bitwidth}", values[0].type, values[0]), I64)

    return types.int64(value), lower


@operation
def where_less(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """In each lane, `then` if a < b, and else `otherwise`."""

    def emit(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)

    return _result(a, b, then, otherwise)(a, b, then, otherwise), _lowering(emit)


@operation
def splat(_: Any, value: Any) -> Any:
    """A scalar in every lane."""
    return VectorType(LANES)(value), _lowering(lambda _, a: a)


def _counter(lanes: int) -> Any:
    numbers = ir.Constant(ir.VectorType(F32, lanes), list(map(float, range(lanes))))
    return operation(lambda _: (VectorType(lanes)(), lambda *_: numbers))


# The vectors 0, 1, 2, ...
lane_numbers = _counter(LANES)
lane_numbers8 = _counter(8)


@operation
def splat8(_: Any, value: Any) -> Any:
    return VectorType(8)(value), _lowering(lambda _, a: a)


@operation
def lane(_: Any, vector: Any, index: Any) -> Any:
    """One element of a vector."""
    return types.float32(vector, index), lambda _c, builder, _s, values: builder.extract_element(*values)


def _reduction(combine: Callable[..., Any]) -> Any:
    def lower(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        vector = values[0]
        while (half := vector.type.count // 2) >= 1:
            halves = (shuffle(builder, vector, vector, range(start, start + half)) for start in (0, half))
            vector = combine(builder, *halves)
        return builder.extract_element(vector, I32(0))

    return operation(lambda _, vector: (types.float32(vector), lower))


# The least, the greatest and the sum of a vector's lanes.
lowest = _reduction(_least)
highest = _reduction(_greatest)
total = _reduction(lambda builder, a, b: builder.fadd(a, b))


def _rearrangement(*orders: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        a, b = values
        return context.make_tuple(builder, signature.return_type, [shuffle(builder, a, b, o) for o in orders])

    return operation(lambda _, a, b: (types.UniTuple(a, 2)(a, b), lower))


# Between real and imaginary parts apart, and the two vectors that hold them interleaved.
unzipped = _rearrangement(range(0, 2 * LANES, 2), range(1, 2 * LANES, 2))
zipped = _rearrangement(*([half + i // 2 + i % 2 * LANES for i in range(LANES)] for half in (0, LANES // 2)))


def address(context: Any, builder: Any, signature: Any, values: Any, pointee: Any) -> Any:
    """The address of element values[1] of the contiguous array values[0], whatever its shape."""
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    index = context.cast(builder, values[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [index]), pointee.as_pointer())


def is_floats(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float32 and array.layout == "C"


def _loader(lanes: int) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(address(context, builder, signature, values, ir.VectorType(F32, lanes)), align=4)

    return operation(lambda _, array, at: (VectorType(lanes)(array, at), lower) if is_floats(array) else None)


# load(array, at) is the vector that starts at that flat position of a contiguous float32 array.
load = _loader(LANES)
load8 = _loader(8)


@operation
def load_by_patch(_: Any, array: Any, at: Any) -> Any:
    """The vector with array[at] in all lanes of its first half, and array[at + 1] in all of its second."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = address(context, builder, signature, values, F32)
        halves = [_broadcast(builder, builder.load(builder.gep(first, [I32(half)])), PATCH) for half in range(2)]
        return shuffle(builder, halves[0], halves[1], range(LANES))

    return (VectorType(LANES)(array, at), lower) if is_floats(array) else None


@operation
def store(_: Any, array: Any, at: Any, vector: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], address(context, builder, signature, values, values[2].type), align=4)

    return (types.void(array, at, vector), lower) if is_floats(array) else None


@operation
def peek(_: Any, array: Any, at: Any) -> Any:
    """One element by its flat position, without the test for a negative index."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(address(context, builder, signature, values, context.get_data_type(signature.return_type)))

    return array.dtype(array, at), lower


@operation
def poke(_: Any, array: Any, at: Any, value: Any) -> Any:
    """The counterpart of peek."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        element = context.cast(builder, values[2], signature.args[2], signature.args[0].dtype)
        builder.store(element, address(context, builder, signature, values, element.type))

    return types.void(array, at, value), lower


@operation
def transposed8(_: Any, array: Any, at: Any) -> Any:
    """The eight columns of the 8 x 8 matrix that starts at array[at]."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start = address(context, builder, signature, values, ir.VectorType(F32, 8))
        rows = [builder.load(builder.gep(start, [I32(i)]), align=4) for i in range(8)]
        for apart, low, high in _TRANSPOSE_STAGES:
            pairs = [(rows[i], rows[i + apart]) for i in range(8) if not i & apart]
            rows = [shuffle(builder, a, b, order) for a, b in pairs for order in (low, high)]
        return context.make_tuple(builder, signature.return_type, [rows[i] for i in (0, 2, 4, 6, 1, 3, 5, 7)])

    return (types.UniTuple(VectorType(8), 8)(array, at), lower) if is_floats(array) else None


@operation
def prefetch(_: Any, array: Any, at: Any) -> Any:
    """Ask the processor to bring array[at] into its cache."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        place = address(context, builder, signature, values, ir.IntType(8))
        call(builder, "llvm.prefetch.p0", ir.VoidType(), place, I32(0), I32(3), I32(1))

    return types.void(array, at), lower
